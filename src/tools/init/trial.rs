//! Joins the samples with the guessed settings.

use super::JoinRate;
use super::options::InitOptions;
use super::readings::{LinkedLogs, PartnerLog};
use super::sample::ColumnarSample;
use super::undecided::{CandidateSetting, undecided};
use super::words::shown;
use crate::config::{Settings, SettingsPurpose};
use crate::ingest::files::{LogFiles, LogPaths};
use crate::ingest::{KeepJson, RejectionLog, TimeRange};
use crate::train::{RunControl, label};
use crate::types::{IoContext, Result, Span, Stream, StreamCounts};

/// Of the events that have an exposure's key, at least this share must be joined.
const MIN_JOINED: f64 = 0.2;

/// The result of joining the samples.
pub struct TrialJoin {
    pub rates: JoinRate,
    /// The exposures, with their labels.
    pub rows: ColumnarSample,
    pub rejections: Vec<String>,
}

impl TrialJoin {
    /// Fails if few of the events whose guessed key is an exposure's were joined.
    pub fn check(&self, logs: &LinkedLogs, options: &InitOptions<'_>) -> Result<()> {
        let is_zoned = logs.all().any(|timed| timed.log.options.timezone.is_some());
        for PartnerLog { timed, key } in logs.partners.iter().filter(|_| !is_zoned) {
            let stream = timed.stream();
            let rate = if stream == Stream::Click { self.rates.clicks } else { self.rates.conversions };
            let matched = key.matches.iter().flatten().count() as f64 / key.matches.len() as f64;
            if let Some(rate) =
                rate.filter(|rate| *rate < MIN_JOINED * matched && !options.has(Some(stream), "key"))
            {
                let fields: Vec<_> = key.fields.iter().map(|(own, _)| own.as_str()).collect();
                let problem = format!(
                    "{:.0}% of the {} have an exposure's key, but at the times in {} only {:.0}% are joined; check that \
                     this field has the time of day, and its zone.",
                    100.0 * matched,
                    stream.plural(),
                    shown(&timed.timing.field),
                    100.0 * rate
                );
                let candidate =
                    CandidateSetting::new("if the times are right").set(stream.name(), "key", fields);
                return Err(undecided(&problem, [candidate]));
            }
        }
        Ok(())
    }
}

/// Joins the samples with the settings in `toml`.
pub fn run(logs: &LinkedLogs, toml: &str, control: &RunControl<'_>) -> Result<TrialJoin> {
    // The samples are JSON in UTF-8, and are already unrolled, whatever they came from.
    let as_sampled = |stream: Stream| {
        ["format=json", "encoding=utf-8", "columns=[]", "unroll=[]"]
            .map(|option| format!("{}.{option}", stream.name()))
    };
    let overrides: Vec<_> = logs.all().flat_map(|timed| as_sampled(timed.stream())).collect();
    let settings = Settings::parse("the guessed settings", toml, &overrides, SettingsPurpose::Join)?;
    let scratch = tempfile::tempdir().context("create a temporary directory")?;
    let mut paths = LogPaths::default();
    for timed in logs.all() {
        let stream = timed.stream();
        let log = &timed.log;
        let path = scratch.path().join(format!("sampled-{}", stream.plural()));
        std::fs::write(&path, log.events.join("\n")).at("write", &path)?;
        paths[stream].push(path);
    }
    let (from, last) = logs.first.timing.span();
    let bounds =
        if logs.first.log.is_whole() { TimeRange::ALL } else { TimeRange { from, until: last + Span(1) } };
    let files = LogFiles { paths: &paths, selection: bounds.into(), keep: KeepJson::for_labelling };
    let mut rejections = RejectionLog::unlogged();
    let files = files.read(&settings, scratch.path(), &mut rejections, &|share| control.reading(share))?;
    let mut rows = Vec::new();
    let counts = label(&settings, files, scratch.path(), control, |row| {
        let mut json = Vec::new();
        row.write(&mut json);
        rows.push(String::from_utf8_lossy(&json).into_owned());
        Ok(())
    })?;
    let rate = |counts: StreamCounts| {
        (counts.read > counts.duplicate).then(|| counts.used as f64 / (counts.read - counts.duplicate) as f64)
    };
    let rates = JoinRate {
        clicks: rate(counts[Stream::Click]).filter(|_| settings.has_exposures()),
        conversions: rate(counts[Stream::Conversion]),
    };
    Ok(TrialJoin { rates, rows: ColumnarSample::of(&rows), rejections: rejections.summary() })
}
