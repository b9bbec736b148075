//! Joins the samples with the guessed settings.

use super::JoinRate;
use super::log::SampledLog;
use super::sample::ColumnarSample;
use super::times::TimeField;
use crate::config::{InputFormat, Settings, SettingsPurpose};
use crate::ingest::files::{LogFiles, LogPaths};
use crate::ingest::{KeepJson, RejectionLog, TimeRange};
use crate::train::{RunControl, label};
use crate::types::{IoContext, Result, Span, Stream, StreamCounts};

/// The result of joining the samples.
pub struct TrialJoin {
    pub rates: JoinRate,
    /// The exposures, with their labels.
    pub rows: ColumnarSample,
    pub rejections: Vec<String>,
}

/// Joins the samples with the settings in `toml`. `timing` is that of the first log.
pub fn run(
    logs: &[(Stream, SampledLog)],
    timing: &TimeField,
    toml: &str,
    control: &RunControl<'_>,
) -> Result<TrialJoin> {
    let mut settings = Settings::parse("the guessed settings", toml, &[], SettingsPurpose::Join)?;
    // The samples are JSON in UTF-8, whatever they came from.
    (settings.click.format, settings.click.encoding) = (InputFormat::Json, None);
    (settings.conversion.format, settings.conversion.encoding) = (InputFormat::Json, None);
    if settings.has_exposures() {
        (settings.exposure.format, settings.exposure.encoding) = (InputFormat::Json, None);
    }
    let (scratch, mut paths) =
        (tempfile::tempdir().context("create a temporary directory")?, LogPaths::default());
    for (stream, log) in logs {
        let path = scratch.path().join(format!("sampled-{}", stream.plural()));
        std::fs::write(&path, log.events.join("\n")).at("write", &path)?;
        paths[*stream].push(path);
    }
    let (from, last) = timing.span();
    let bounds =
        if logs[0].1.is_whole() { TimeRange::ALL } else { TimeRange { from, until: last + Span(1) } };
    let files = LogFiles { paths: &paths, bounds, keep: KeepJson::for_labelling };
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
