//! Samples logs of which nothing is known, and guesses settings for them.
//!
//! The guesses are tried on the sample with the real join. That gives the join rates to expect, and the labels
//! by which fields that leak them are found.

mod draft;
mod features;
mod keys;
mod lists;
mod log;
mod roles;
mod sample;
mod sampling;
mod times;
mod trial;
mod windows;
mod words;

use serde::Serialize;

use self::draft::SettingsDraft;
use self::keys::KeyGuess;
use self::log::SampledLog;
use self::roles::AssignedLogs;
use self::sampling::InitOptions;
pub use self::sampling::SampleSources;
use self::times::TimeField;
use crate::config::{Settings, SettingsPurpose};
use crate::train::RunControl;
use crate::types::{Error, Result, Stream};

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

/// Samples the sources, and guesses their settings. `options` are reading options, or keys of `[kafka]` and
/// `[registry]`.
pub fn guess(
    sources: &SampleSources,
    options: &[String],
    control: &RunControl<'_>,
) -> Result<GuessedSettings> {
    let mut draft = SettingsDraft::default();
    let options = InitOptions(options);
    let logs = roles::assign(sampling::sample_logs(sources, &options, control)?, &mut draft)?;
    let command = logs.command(sources);
    let join_rate = match logs {
        AssignedLogs::Joined(log, labels) => {
            guess_joined(&log, &labels, &mut draft).map(|()| JoinRate::default())?
        }
        AssignedLogs::Streams(logs) => guess_streams(logs, &mut draft, control)?,
    };
    draft.connection(&options.connection());
    let config = draft.toml();
    Ok(GuessedSettings { config, command, join_rate, notes: draft.notes })
}

fn guess_joined(log: &SampledLog, labels: &[String; 2], draft: &mut SettingsDraft) -> Result<()> {
    draft.section("joined", &log.describe());
    ["click", "conversion"].iter().zip(labels).for_each(|(key, name)| draft.set(key, name.as_str(), ""));
    let timing = TimeField::find(&log.sample, &log.options);
    match &timing {
        Some(timing) => timing.write(draft),
        None => draft.comment("No field looks like a time, so the rows are trained in file order."),
    }
    log.write_options(None, draft);
    features::choose(&log.sample, labels, timing.as_ref(), draft)?;
    if log.is_whole() && log.sample.rows < 200_000 {
        draft.section("train", "");
        draft.set("epochs", 3, "so few rows need more than one pass");
        draft.set("batch", 256, "");
    }
    Settings::parse("the guessed settings", &draft.toml(), &[], SettingsPurpose::ReplayJoined).map(drop)
}

/// Guesses the settings for separate logs. The first of them has the features.
fn guess_streams(
    mut logs: Vec<(Stream, SampledLog)>,
    draft: &mut SettingsDraft,
    control: &RunControl<'_>,
) -> Result<JoinRate> {
    lists::unroll_ids(&mut logs);
    let timing = |(_, log): &(Stream, SampledLog)| {
        let advice = "name its pattern with --set time_format=…";
        let missing = || {
            format!("no field of {} looks like a time; {advice}. It has {}", log.name, log.sample.describe())
        };
        TimeField::find(&log.sample, &log.options).ok_or_else(|| Error::Input(missing()))
    };
    let timings = logs.iter().map(timing).collect::<Result<Vec<_>>>()?;
    let first = (&logs[0].1, &timings[0]);
    let key = |((_, log), timing): (&(Stream, SampledLog), &TimeField)| KeyGuess::find(first, (log, timing));
    let join_keys = logs.iter().zip(&timings).skip(1).map(key).collect::<Result<Vec<_>>>()?;
    for (at, ((stream, log), timing)) in logs.iter().zip(&timings).enumerate() {
        draft.section(stream.name(), &log.describe());
        if !log.topics.is_empty() {
            draft.set("topic", log.topics.clone(), "");
        }
        timing.write(draft);
        let key = at.checked_sub(1).map(|at| &join_keys[at]);
        match key {
            Some(key) => key.write_key(draft),
            None if *stream == Stream::Exposure => join_keys[0].write_id(first, draft),
            None => {
                draft.note("There are no exposures, so only CVR is trained, and nothing can be debiased.")
            }
        }
        log.write_options(key, draft);
    }
    if logs.iter().all(|(stream, _)| *stream != Stream::Conversion) {
        draft.section("conversion", "");
        draft.note("There are no conversions, so CVR cannot be learned. Describe them under [conversion] once there are.");
        timings[1].write(draft);
        join_keys[0].write_key(draft);
    }
    draft.section("join", "");
    for (((stream, _), timing), key) in logs.iter().zip(&timings).skip(1).zip(&join_keys) {
        key.delays.check_clocks([(logs[0].0, &timings[0]), (*stream, timing)], draft);
        key.delays.write_window(*stream, draft);
    }
    join_keys[0].delays.write_skew(draft);

    let trial = trial::run(&logs, &timings[0], &draft.toml(), control)?;
    trial.rejections.iter().for_each(|rejection| draft.note(&format!("In the sample, {rejection}.")));
    for (name, rate) in [("clicks", trial.rates.clicks), ("conversions", trial.rates.conversions)] {
        rate.inspect(|rate| {
            draft.note(&format!(
                "Expect about {:.0}% of the {name} to be joined, as in the sample.",
                100.0 * rate
            ))
        });
    }
    if !logs[0].1.sample.nulls.is_empty() {
        draft.section("joined", "How `evaluate` and `predict` read rows.");
        draft.set("null", logs[0].1.sample.nulls.clone(), "");
    }
    let timing =
        trial.rows.column(&timings[0].field).and_then(|column| TimeField::of(column, &logs[0].1.options));
    features::choose(&trial.rows, &["click".into(), "conversion".into()], timing.as_ref(), draft)?;
    Settings::parse("the guessed settings", &draft.toml(), &[], SettingsPurpose::Replay)?;
    Ok(trial.rates)
}
