//! `join`: the join alone, with each exposure written once its labels are final.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::flags::{Config, Logs};
use super::print::Summary;
use super::terminal::Terminal;
use crate::checkpoint::Rocks;
use crate::config::{Purpose, Settings};
use crate::counts::Counts;
use crate::error::{Doing, Error, Result};
use crate::event::{Keep, Part};
use crate::join::{Output, Sink};
use crate::shelf::Shelf;
use crate::source::files::LogFiles;
use crate::source::{Bounds, Rejects};
use crate::time::EventTime;
use crate::train::{Control, Status, Streams};

#[derive(Args)]
#[command(
    after_help = "Example: postclick join --config shop.toml --exposures e.jsonl --clicks c.jsonl --conversions v.jsonl --output joined.jsonl"
)]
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
        let output = self.output.as_deref().filter(|path| *path != Path::new("-"));
        let real = output.and_then(|path| path.canonicalize().ok());
        if real.is_some() && paths.iter().flatten().any(|path| path.canonicalize().ok() == real) {
            return Err(Error::Settings("--output is one of the inputs; choose another file".into()));
        }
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
    let shelf: Arc<dyn Shelf> = Arc::new(Rocks::writable(&scratch.path().join("db"))?);
    let mut rejects = Rejects::open(settings)?;
    let files = LogFiles { paths, bounds: Bounds::ALL, keep: [Keep::Cleaned, Keep::Nothing, Keep::Nothing] };
    let logs = files.read(settings, scratch.path(), &mut rejects, &|share| control.reading(share))?;
    let mut streams = Streams::open(settings, &shelf, false, |_| Ok(Box::new(logs)))?;
    let mut status = Status::default();
    let mut write = |out: &mut dyn Write| {
        let mut rows = Rows {
            out: BufWriter::with_capacity(256 << 10, out),
            name: output.unwrap_or(Path::new("stdout")),
        };
        while streams.pump(&mut rows, &mut status.counts, &mut rejects)? {
            status.backlog.done = streams.done();
            control.report(&status)?;
        }
        streams.drain(&mut rows, &mut status.counts)?;
        rows.out.flush().at("write", rows.name)
    };
    match output.map(|path| File::create(path).at("create", path).map(|file| (path, file))).transpose()? {
        None => write(&mut io::stdout().lock())?,
        Some((path, file)) if path.extension().is_some_and(|extension| extension == "gz") => {
            let mut packed = GzEncoder::new(file, Compression::fast());
            write(&mut packed).and_then(|()| packed.try_finish().at("write", path))?;
        }
        Some((_, mut file)) => write(&mut file)?,
    }
    streams.review(&Counts::default(), &status.counts);
    rejects.flush(control.grace()).map(|()| status.counts)
}

struct Rows<'a> {
    out: BufWriter<&'a mut dyn Write>,
    name: &'a Path,
}

impl Sink for Rows<'_> {
    fn emit(&mut self, _: EventTime, output: Output, counts: &mut Counts) -> Result<()> {
        let (body, clicked) = match output {
            Output::Sample { body, click: None, .. } => (body, None),
            Output::Expiry { body, click, conversion, .. } => {
                (body, Some((click.millis(), conversion.map(EventTime::millis))))
            }
            _ => return Ok(()),
        };
        counts.exposures.used += 1;
        let fields = body.part(Part::Json).strip_suffix(b"}").unwrap_or_default();
        let written = self.out.write_all(fields).and_then(|()| match clicked {
            None => self
                .out
                .write_all(b",\"click\":0,\"conversion\":0,\"click_time\":null,\"conversion_time\":null}\n"),
            Some((click, None)) => writeln!(
                self.out,
                r#","click":1,"conversion":0,"click_time":{click},"conversion_time":null}}"#
            ),
            Some((click, Some(conversion))) => writeln!(
                self.out,
                r#","click":1,"conversion":1,"click_time":{click},"conversion_time":{conversion}}}"#
            ),
        });
        written.at("write", self.name)
    }
}
