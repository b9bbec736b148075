//! The `checkpoints` and `rollback` commands: what a training directory holds, and the way back to an earlier model.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::terminal::Terminal;
use crate::eval::report::table;
use crate::model::ModelProgress;
use crate::state::{CatalogEntry, CheckpointLocation, CheckpointMark};
use crate::types::{EventTime, Result};

#[derive(Args)]
#[command(after_help = "Example: postclick checkpoints --checkpoint checkpoints/shop --pin ckpt-0000000042")]
pub struct CheckpointsCommand {
    /// A training directory, or its URL in a bucket
    #[arg(long, value_name = "DIR|URL")]
    checkpoint: PathBuf,
    /// Never prune this checkpoint
    #[arg(long, value_name = "NAME")]
    pin: Vec<String>,
    /// Let this checkpoint be pruned again
    #[arg(long, value_name = "NAME")]
    unpin: Vec<String>,
    /// Serve this checkpoint though it is unhealthy, and have the trainer take what it shows as normal
    #[arg(long, value_name = "NAME")]
    accept: Vec<String>,
}

#[derive(Args)]
#[command(after_help = "Stop the trainer first. A running `serve` follows by itself.\n\n\
    Example: postclick rollback --checkpoint checkpoints/shop --to 2025-06-01T09:00:00Z")]
pub struct RollbackCommand {
    /// A training directory, or its URL in a bucket
    #[arg(long, value_name = "DIR|URL")]
    checkpoint: PathBuf,
    /// A checkpoint's name, or an event time: then the last healthy checkpoint before it
    #[arg(long, value_name = "NAME|TIME")]
    to: String,
}

impl CheckpointsCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let mut directory = CheckpointLocation::of(&self.checkpoint)?.require_directory()?;
        let changes = [
            (&self.pin, CheckpointMark::Pinned, true),
            (&self.unpin, CheckpointMark::Pinned, false),
            (&self.accept, CheckpointMark::Accepted, true),
        ];
        let changes = changes
            .into_iter()
            .flat_map(|(names, mark, is_set)| names.iter().map(move |name| (name, mark, is_set)));
        // A wrong name changes nothing.
        let changes = changes.map(|(name, mark, is_set)| Ok((directory.find(name)?.number, mark, is_set)));
        for (number, mark, is_set) in changes.collect::<Result<Vec<_>>>()? {
            directory.mark(number, mark, is_set)?;
        }

        let [mut in_use, mut set_aside] = [directory.catalog()?.collect(), directory.set_aside()?]
            .map(|entries| Vec::from_iter(entries.into_iter().map(|entry| completed(&mut directory, entry))));
        let served = in_use.iter().find(|entry| entry.is_servable()).map(CatalogEntry::name);
        in_use.reverse();
        set_aside.reverse();
        let all =
            in_use.iter().map(|entry| (entry, false)).chain(set_aside.iter().map(|entry| (entry, true)));
        let row = |(entry, is_set_aside): (&CatalogEntry, bool)| {
            let info = entry.info.clone().unwrap_or_default();
            let date =
                |time: EventTime| time.date().map_or("-".into(), |date| date.strftime("%F %TZ").to_string());
            let notes = [
                (served == Some(entry.name()), "served"),
                (entry.pinned, "pinned"),
                (is_set_aside, "set aside"),
            ];
            let notes: Vec<_> = notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect();
            vec![
                entry.name(),
                info.step.to_string(),
                date(info.trained_until.unwrap_or_default()),
                date(info.written_at),
                entry.verdict().into(),
                notes.join(", "),
            ]
        };
        let reasons: String = all
            .clone()
            .flat_map(|(entry, _)| {
                entry.reasons().into_iter().map(|reason| format!("\n{}: {reason}", entry.name()))
            })
            .collect();
        let text =
            table(["checkpoint", "step", "trained until", "written", "verdict", ""], all.map(row)) + &reasons;
        let list = |entries: &[CatalogEntry]| Value::from_iter(entries.iter().map(describe));
        terminal.print(
            json!({ "checkpoints": list(&in_use), "set_aside": list(&set_aside), "served": served }),
            &text,
        )
    }
}

impl RollbackCommand {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let mut directory = CheckpointLocation::of(&self.checkpoint)?.require_directory()?;
        let (target, set_aside) = directory.roll_back(&self.to)?;
        let target = completed(&mut directory, target);
        let names: Vec<_> = set_aside.iter().map(CatalogEntry::name).collect();
        let text = format!(
            "Readers and training now use {}. {} later checkpoints were set aside.\n\
             Training will read on from there: to leave a bad period out, set join.exclude.",
            target.name(),
            names.len(),
        );
        let mut json = describe(&target);
        json["set_aside"] = names.into();
        terminal.print(json, &text)
    }
}

/// Fills in the step and the times of a checkpoint whose manifest does not have them, as in format 1.
fn completed(directory: &mut CheckpointLocation, mut entry: CatalogEntry) -> CatalogEntry {
    if entry.info.as_ref().is_some_and(|info| info.written_at == EventTime::MIN)
        && let Ok(progress) = directory.open(&entry).and_then(|snapshot| ModelProgress::read(&snapshot.store))
        && let Some(info) = &mut entry.info
    {
        info.step = progress.steps;
        info.trained_until = progress.trained_until();
    }
    entry
}

fn describe(entry: &CatalogEntry) -> Value {
    let info = entry.info.as_ref();
    json!({
        "name": entry.name(),
        "checkpoint": entry.path.to_string_lossy(),
        "step": info.map(|info| info.step),
        "trained_until": info.and_then(|info| info.trained_until).map(EventTime::millis),
        "written_at": info.map(|info| info.written_at).filter(|time| *time > EventTime::MIN).map(EventTime::millis),
        "verdict": entry.verdict(),
        "reasons": entry.reasons(),
        "pinned": entry.pinned,
    })
}
