//! `join`: the join alone, with each exposure written once its labels are final.

use std::path::PathBuf;

use clap::Args;

use super::flags::{Config, Logs};
use super::output::Output;
use super::print::Summary;
use super::row_writer::Lines;
use super::terminal::Terminal;
use crate::config::{Purpose, Settings};
use crate::ingest::files::LogFiles;
use crate::ingest::{ADDED_BY_JOIN, Bounds, Keep, Rejects};
use crate::train::{Control, Labelled, label};
use crate::types::{Counts, Doing, Result};

#[derive(Args)]
#[command(after_help = "Example: postclick join --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --output joined.jsonl")]
pub struct Join {
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    logs: Logs,
    #[command(flatten)]
    output: Output,
}

impl Join {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        let (paths, settings) = self.logs.open(&mut self.config, Purpose::Join)?;
        let output = &self.output;
        let counts = terminal.watch("joining", |_| {}, |control| join(&settings, &paths, output, control))?;
        let summary = Summary { counts: &counts, steps: 0, skipped_steps: 0 };
        if output.path().is_some() {
            return terminal.print(summary.json(), &summary.text("written/joined"));
        }
        let (rows, clicks, conversions) =
            (counts.exposures.used, counts.clicks.used, counts.conversions.used);
        tracing::info!("wrote {rows} rows, with {clicks} clicks and {conversions} conversions");
        Ok(())
    }
}

fn join(
    settings: &Settings,
    paths: &[Vec<PathBuf>; 3],
    output: &Output,
    control: &Control<'_>,
) -> Result<Counts> {
    let mut rows =
        Lines::create(output.open(paths.iter().flatten(), settings, &ADDED_BY_JOIN)?, Labelled::write);
    let scratch = tempfile::tempdir().doing("create a temporary directory")?;
    let mut rejects = Rejects::open(settings)?;
    let files = LogFiles { paths, bounds: Bounds::ALL, keep: [Keep::Cleaned, Keep::Nothing, Keep::Nothing] };
    let logs = files.read(settings, scratch.path(), &mut rejects, &|share| control.reading(share))?;
    let counts = label(settings, logs, scratch.path(), control, |row| rows.push(row))?;
    rows.finish()?;
    rejects.flush(control.grace()).map(|()| counts)
}
