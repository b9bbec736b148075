//! `join`: the join alone, with each exposure written once its labels are final.

use clap::Args;

use super::flags::{ConfigFlags, LogFlags};
use super::output::OutputFlags;
use super::print::RunSummary;
use super::row_writer::RowWriter;
use super::terminal::Terminal;
use crate::config::{Settings, SettingsPurpose};
use crate::ingest::files::{LogFiles, LogPaths};
use crate::ingest::{KeepJson, RejectionLog, TimeRange};
use crate::train::{LabelledExposure, RunControl, label};
use crate::types::{EventCounts, IoContext, Result, Stream};

#[derive(Args)]
#[command(after_help = "Example: postclick join --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --output joined.jsonl")]
pub struct JoinCommand {
    #[command(flatten)]
    config: ConfigFlags,
    #[command(flatten)]
    logs: LogFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl JoinCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        let (paths, settings) = self.logs.open(&mut self.config, SettingsPurpose::Join)?;
        let output = &self.output;
        let counts =
            terminal.with_progress("joining", |_| {}, |control| join(&settings, &paths, output, control))?;
        let summary = RunSummary { counts: &counts, goals: &[], steps: 0, skipped_steps: 0 };
        if output.path().is_some() {
            return terminal.print(summary.json(), &summary.text("written/joined"));
        }
        let (rows, clicks, conversions) =
            (counts[Stream::Exposure].used, counts[Stream::Click].used, counts[Stream::Conversion].used);
        tracing::info!("wrote {rows} rows, with {clicks} clicks and {conversions} conversions");
        Ok(())
    }
}

fn join(
    settings: &Settings,
    paths: &LogPaths,
    output: &OutputFlags,
    control: &RunControl<'_>,
) -> Result<EventCounts> {
    let mut rows = RowWriter::create(
        output.open(paths.values().flatten(), settings, settings.added_by_join())?,
        LabelledExposure::write,
    );
    let scratch = tempfile::tempdir().context("create a temporary directory")?;
    let mut rejections = RejectionLog::open(settings)?;
    let files = LogFiles { paths, bounds: TimeRange::ALL, keep: KeepJson::for_labelling };
    let logs = files.read(settings, scratch.path(), &mut rejections, &|share| control.reading(share))?;
    let counts = label(settings, logs, scratch.path(), control, |row| rows.push(row))?;
    rows.finish()?;
    rejections.flush(control.grace_period()).map(|()| counts)
}
