//! `join`: the join alone, with each exposure written once its labels are final.

use std::path::{Path, PathBuf};

use clap::Args;

use super::flags::{Config, Logs};
use super::lines::{Lines, destination};
use super::print::Summary;
use super::terminal::Terminal;
use crate::config::{Purpose, Settings};
use crate::counts::Counts;
use crate::error::{Doing, Result};
use crate::event::{Keep, Part};
use crate::source::files::LogFiles;
use crate::source::{Bounds, Rejects};
use crate::time::EventTime;
use crate::train::{Control, Labelled, label};

#[derive(Args)]
#[command(after_help = "Example: postclick join --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --output joined.jsonl")]
pub struct Join {
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    logs: Logs,
    /// Write the rows here, with gzip if it ends in .gz, and the summary to stdout
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Join {
    pub fn run(self, terminal: &Terminal) -> Result<()> {
        let (paths, settings) = (self.logs.paths()?, self.config.load(Purpose::Join)?);
        let output = destination(self.output.as_deref(), paths.iter().flatten())?;
        let counts = terminal.watch("joining", |_| {}, |control| join(&settings, &paths, output, control))?;
        let summary = Summary { counts: &counts, steps: 0, skipped_steps: 0 };
        if output.is_some() {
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
    output: Option<&Path>,
    control: &Control<'_>,
) -> Result<Counts> {
    let scratch = tempfile::tempdir().doing("create a temporary directory")?;
    let mut rejects = Rejects::open(settings)?;
    let files = LogFiles { paths, bounds: Bounds::ALL, keep: [Keep::Cleaned, Keep::Nothing, Keep::Nothing] };
    let logs = files.read(settings, scratch.path(), &mut rejects, &|share| control.reading(share))?;
    let mut rows = Rows(Lines::create(output)?);
    let counts = label(settings, logs, scratch.path(), control, |row| rows.write(&row))?;
    rows.0.finish()?;
    rejects.flush(control.grace()).map(|()| counts)
}

struct Rows(Lines);

impl Rows {
    fn write(&mut self, Labelled { body, click, conversion }: &Labelled) -> Result<()> {
        let label = |time: &Option<EventTime>| if time.is_some() { b"1" } else { b"0" };
        let fields = body.part(Part::Json).strip_suffix(b"}").unwrap_or_default();
        self.0.add(&[fields, b",\"click\":", label(click), b",\"conversion\":", label(conversion)]);
        for (name, time) in [(&b",\"click_time\":"[..], click), (b",\"conversion_time\":", conversion)] {
            let mut digits = itoa::Buffer::new();
            self.0.add(&[name, time.map_or("null", |time| digits.format(time.millis())).as_bytes()]);
        }
        self.0.add(&[b"}"]);
        self.0.end_line()
    }
}
