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
    let mut rows = Lines::create(output, render)?;
    let counts = label(settings, logs, scratch.path(), control, |row| rows.push(row))?;
    rows.finish()?;
    rejects.flush(control.grace()).map(|()| counts)
}

fn render(Labelled { body, click, conversion }: &Labelled, out: &mut Vec<u8>) {
    out.extend_from_slice(body.part(Part::Json).strip_suffix(b"}").unwrap_or_default());
    let Some(click) = click else {
        return out
            .extend_from_slice(br#","click":0,"conversion":0,"click_time":null,"conversion_time":null}"#);
    };
    let (label, time) = conversion.map_or((0, "null".into()), |time| (1, time.millis().to_string()));
    let labels = format!(
        r#","click":1,"conversion":{label},"click_time":{},"conversion_time":{time}}}"#,
        click.millis()
    );
    out.extend_from_slice(labels.as_bytes());
}
