//! `join`: the join alone, with each exposure written once its labels are final.

use std::path::Path;
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::flags::{ConfigFlags, LogFlags, time_range};
use super::output::OutputFlags;
use super::print::RunSummary;
use super::row_writer::RowWriter;
use super::terminal::Terminal;
use crate::config::{Settings, SettingsPurpose};
use crate::ingest::files::{LogFiles, LogPaths};
use crate::ingest::{KeepJson, RejectionLog, TimeRange};
use crate::state::{RocksStore, StateStore};
use crate::train::{LabelledExposure, RunControl, TableSync, label};
use crate::types::{Error, EventCounts, EventTime, IoContext, PerStream, Result, Stream, TimeParser};

#[derive(Args)]
#[command(after_help = "Example: postclick join --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --output joined.jsonl")]
pub struct JoinCommand {
    #[command(flatten)]
    config: ConfigFlags,
    #[command(flatten)]
    logs: LogFlags,
    /// Write only the exposures from this time on. Their labels still come from the whole logs
    #[arg(long, value_name = "TIME", value_parser = TimeParser::read_argument)]
    from: Option<EventTime>,
    /// Write only the exposures before this time
    #[arg(long, value_name = "TIME", value_parser = TimeParser::read_argument)]
    until: Option<EventTime>,
    #[command(flatten)]
    output: OutputFlags,
}

impl JoinCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        let (paths, settings) = self.logs.open(&mut self.config, SettingsPurpose::Join)?;
        let output = &self.output;
        let range = time_range(self.from, self.until)?;
        let counts = terminal.with_progress(
            "joining",
            |_| {},
            |control| join(&settings, &paths, range, output, control),
        )?;
        let summary = RunSummary { counts: &counts, goals: &[], steps: 0, skipped_steps: 0 };
        if output.path().is_some() {
            return terminal.print(summary.json(), &summary.text("written/joined"));
        }
        let rows = counts[Stream::Exposure].used;
        let clicks = counts[Stream::Click].used;
        let conversions = counts[Stream::Conversion].used;
        tracing::info!("wrote {rows} rows, with {clicks} clicks and {conversions} conversions");
        Ok(())
    }
}

fn join(
    settings: &Settings,
    paths: &LogPaths,
    range: TimeRange,
    output: &OutputFlags,
    control: &RunControl<'_>,
) -> Result<EventCounts> {
    let mut rows = RowWriter::create(
        output.open(paths.values().flatten(), settings, settings.added_by_join())?,
        LabelledExposure::write,
    );
    let scratch = tempfile::tempdir().context("create a temporary directory")?;
    let mut rejections = RejectionLog::open(settings)?;
    let files = LogFiles { paths, selection: TimeRange::ALL.into(), keep: KeepJson::for_labelling };
    let logs = files.read(settings, scratch.path(), &mut rejections, &|share| control.reading(share))?;
    let mut tables = side_tables(settings, scratch.path(), &mut rejections, control)?;
    let mut left_out = PerStream::<u64>::default();
    let mut counts = label(settings, logs, scratch.path(), control, |mut row| {
        if !range.contains(row.exposed) {
            left_out[Stream::Exposure] += 1;
            left_out[Stream::Click] += u64::from(row.click.is_some());
            left_out[Stream::Conversion] += u64::from(row.conversion.is_some());
            return Ok(());
        }
        if let Some(TableSync { tables, .. }) = &mut tables {
            row.more.extend(
                tables
                    .fields_for(&row.body)?
                    .into_iter()
                    .map(|(name, value)| format!(",{}:{value}", json!(name))),
            );
        }
        rows.push(row)
    })?;
    rows.finish()?;
    for (stream, count) in left_out {
        counts[stream].read -= count;
        counts[stream].used -= count;
    }
    rejections.flush(control.grace_period()).map(|()| counts)
}

/// Loads the side tables, if they are files that can be read. The rows are of use without their columns too.
fn side_tables(
    settings: &Settings,
    scratch: &Path,
    rejections: &mut RejectionLog,
    control: &RunControl<'_>,
) -> Result<Option<TableSync>> {
    if settings.tables.is_empty() {
        return Ok(None);
    }
    if let Some((name, _)) = settings.tables.iter().find(|(_, table)| table.topic.is_some()) {
        tracing::warn!("tables.{name} is a topic, so the rows get no columns of side tables");
        return Ok(None);
    }
    let store: Arc<dyn StateStore> = Arc::new(RocksStore::writable(&scratch.join("tables"))?);
    match TableSync::open(settings, &store, scratch, rejections, &|share| control.reading(share)) {
        Err(error @ (Error::Input(_) | Error::Settings(_))) => {
            tracing::warn!("{error}; the rows get no columns of side tables");
            Ok(None)
        }
        opened => opened,
    }
}
