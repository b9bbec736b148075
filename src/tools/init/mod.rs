//! Samples logs of which nothing is known, and guesses settings for them.
//!
//! The data decides, and names break ties. Where the data leaves a setting open, `init` stops and lists the candidates.
//! The guesses are then tried on the sample with the real join. That gives the join rates to expect, and the labels
//! by which fields that leak them are found.

mod changes;
mod draft;
mod evidence;
mod feature_kinds;
mod features;
mod given;
mod header;
mod keys;
mod kinds;
mod labels;
mod leaks;
mod lists;
mod log;
mod nesting;
mod options;
mod pairs;
mod parts;
mod proposals;
mod readings;
mod roles;
mod sample;
mod sampling;
mod sections;
mod spelling;
mod times;
mod trial;
mod undecided;
mod windows;
mod words;

use serde::Serialize;

use self::draft::SettingsDraft;
use self::labels::LabelFields;
use self::log::SampledLog;
use self::options::InitOptions;
use self::readings::LinkedLogs;
use self::roles::AssignedLogs;
use self::sample::ColumnarSample;
pub use self::sampling::SampleSources;
use self::sections::renamed;
use self::times::TimeField;
pub use self::undecided::for_shell;
use crate::config::{ReadOptions, Settings, SettingsPurpose};
use crate::ingest::POSITION;
use crate::train::RunControl;
use crate::types::{Result, Stream};

/// The result of `init`.
#[derive(Serialize)]
pub struct GuessedSettings {
    /// The settings, in TOML.
    pub config: String,
    /// The command to train with, without its `--config`.
    pub command: Vec<String>,
    /// The shares of the sampled clicks and conversions that were joined.
    pub join_rate: JoinRate,
    pub notes: Vec<String>,
}

/// The share of each stream's sampled events that found an exposure.
#[derive(Default, Serialize)]
pub struct JoinRate {
    clicks: Option<f64>,
    conversions: Option<f64>,
}

/// Samples the sources, and guesses their settings. `options` are those of `--set`.
pub fn guess(
    sources: &SampleSources,
    options: &[String],
    control: &RunControl<'_>,
) -> Result<GuessedSettings> {
    let mut draft = SettingsDraft::default();
    let options = InitOptions(options);
    let logs = sampling::sample_logs(sources, &options, control)?;
    let (files, join_rate) = match roles::assign(logs, &options, &mut draft)? {
        AssignedLogs::Joined(log, labels) => {
            write_joined(&log, &labels, &options, &mut draft)?;
            (flagged("joined", &log), JoinRate::default())
        }
        AssignedLogs::Streams(mut logs) => {
            let catalogues = std::mem::take(&mut logs.catalogues);
            let logs = readings::link(logs, &options)?;
            let mut files: Vec<_> =
                logs.all().flat_map(|timed| flagged(timed.stream().plural(), &timed.log)).collect();
            files.extend(
                ["--conversions".into(), "/dev/null".into()].into_iter().filter(|_| logs.lacks_conversions()),
            );
            let join_rate = write_streams(&logs, &options, &mut draft, control)?;
            proposals::write(&logs, &catalogues, &mut draft);
            (files, join_rate)
        }
    };
    let command = match sources {
        SampleSources::Topics(_) => vec!["train".into()],
        SampleSources::Files(_) => [vec!["replay".into()], files, vec!["--flush".into()]].concat(),
    };
    draft.connection(&options.connection());
    let config = draft.toml();
    Ok(GuessedSettings { config, command, join_rate, notes: draft.notes })
}

/// The words of a command that give a log's files.
fn flagged(flag: &str, log: &SampledLog) -> Vec<String> {
    [format!("--{flag}")]
        .into_iter()
        .chain(log.arguments.iter().map(|path| path.display().to_string()))
        .collect()
}

fn write_joined(
    log: &SampledLog,
    labels: &LabelFields,
    options: &InitOptions<'_>,
    draft: &mut SettingsDraft,
) -> Result<()> {
    draft.section("joined", &log.describe());
    if labels.iter().any(|name| words::label(name).is_none()) {
        draft.note(&format!("Check the labels: {}.", labels::describe(labels)));
    }
    for (key, field) in ["click", "conversion"].iter().zip(labels) {
        draft.set(key, renamed(&log.options, field), "");
    }
    let timing = TimeField::find(log, None)?;
    match &timing {
        Some(timing) => timing.write(renamed(&log.options, &timing.field), draft),
        None => draft.comment("No field looks like a time, so the rows are trained in file order."),
    }
    sections::write_options(log, &log.options, draft);
    let weight = write_weight("joined", &log.sample, &labels[0], &log.options, options, draft)?;
    features::choose(&log.sample, labels, &weight, timing.as_ref(), &log.options, draft)?;
    if log.is_whole() && log.sample.rows < 200_000 {
        draft.section("train", "");
        draft.set("epochs", 3, "so few rows need more than one pass");
        draft.set("batch", 256, "");
    }
    Settings::parse("the guessed settings", &draft.toml(), &[], SettingsPurpose::ReplayJoined).map(drop)
}

/// Adds the weight that was given or found to an earlier section, and returns its field. That is empty if there is none.
fn write_weight(
    section: &str,
    rows: &ColumnarSample,
    click: &str,
    reading: &ReadOptions,
    options: &InitOptions<'_>,
    draft: &mut SettingsDraft,
) -> Result<String> {
    let field = match options.settings(Some(Stream::Exposure))?.joined.weight {
        Some(given) => reading.source_of(&given).to_owned(),
        None => proposals::weight(rows, click).map(|column| column.name.clone()).unwrap_or_default(),
    };
    if !field.is_empty() {
        draft.set_in(section, "weight", renamed(reading, &field));
        draft.note(&format!(
            "{} is taken for the number of exposures that a row stands for.",
            words::shown(&field)
        ));
    }
    Ok(field)
}

fn write_streams(
    logs: &LinkedLogs,
    options: &InitOptions<'_>,
    draft: &mut SettingsDraft,
    control: &RunControl<'_>,
) -> Result<JoinRate> {
    let first = &logs.first;
    sections::write_streams(logs, options, draft)?;
    draft.section("join", "");
    for partner in &logs.partners {
        partner.key.delays.check_clocks([first, &partner.timed], draft)?;
        partner.key.delays.write_window(partner.timed.stream(), draft);
    }
    logs.partners[0].key.delays.write_skew(draft);

    let mut trial = trial::run(logs, &draft.toml(), control)?;
    trial.check(logs, options)?;
    trial.rejections.iter().for_each(|rejection| draft.note(&format!("In the sample, {rejection}.")));
    for (name, rate) in [("clicks", trial.rates.clicks), ("conversions", trial.rates.conversions)] {
        let expected =
            |rate| format!("Expect about {:.0}% of the {name} to be joined, as in the sample.", 100.0 * rate);
        rate.inspect(|rate| draft.note(&expected(*rate)));
    }
    if !first.log.sample.nulls.is_empty() {
        draft.section("joined", "How `evaluate` and `predict` read rows.");
        draft.set("null", first.log.sample.nulls.clone(), "");
    }
    // Where the items of a list have times of their own, their order is not that of a page.
    trial.rows.columns.retain(|column| column.name != POSITION || !first.log.is_of_item(&first.timing.field));
    let time = trial.rows.column(renamed(&first.log.options, &first.timing.field));
    let timing = time.and_then(|column| TimeField::of(column, &first.log.options));
    let weight = match first.stream() {
        Stream::Exposure => {
            write_weight("exposure", &trial.rows, "click", &ReadOptions::default(), options, draft)?
        }
        _ => String::new(),
    };
    features::choose(
        &trial.rows,
        &["click".into(), "conversion".into()],
        &weight,
        timing.as_ref(),
        &ReadOptions::default(),
        draft,
    )?;
    Settings::parse("the guessed settings", &draft.toml(), &[], SettingsPurpose::Replay)?;
    Ok(trial.rates)
}
