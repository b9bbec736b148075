//! `join`: the join alone, with each exposure written once its labels are final.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use crossbeam_channel::{Receiver, Sender};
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
    let out = Destination::open(output)?;
    let (chunks, inbox) = crossbeam_channel::bounded(4);
    let writer = std::thread::spawn(move || out.write_all(&inbox));
    let mut rows = Rows { text: Vec::new(), chunks };
    let joined = (|| {
        while streams.pump(&mut rows, &mut status.counts, &mut rejects)? {
            status.backlog.done = streams.done();
            control.report(&status)?;
        }
        streams.drain(&mut rows, &mut status.counts).and_then(|()| rows.send())
    })();
    drop(rows);
    let written = writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    written.at("write", output.unwrap_or(Path::new("stdout"))).and(joined)?;
    streams.review(&Counts::default(), &status.counts);
    rejects.flush(control.grace()).map(|()| status.counts)
}

enum Destination {
    Stdout,
    Plain(File),
    Gzip(File),
}

impl Destination {
    fn open(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::Stdout) };
        let file = File::create(path).at("create", path)?;
        Ok(if path.extension().is_some_and(|extension| extension == "gz") {
            Self::Gzip(file)
        } else {
            Self::Plain(file)
        })
    }

    fn write_all(self, chunks: &Receiver<Vec<u8>>) -> io::Result<()> {
        let copy = |out: &mut dyn Write| chunks.iter().try_for_each(|chunk| out.write_all(&chunk));
        match self {
            Self::Stdout => copy(&mut io::stdout().lock()),
            Self::Plain(mut file) => copy(&mut file),
            Self::Gzip(file) => {
                let mut packed = GzEncoder::new(file, Compression::fast());
                copy(&mut packed).and_then(|()| packed.try_finish())
            }
        }
    }
}

/// Collects lines, and hands them to the writer's thread in chunks.
struct Rows {
    text: Vec<u8>,
    chunks: Sender<Vec<u8>>,
}

impl Rows {
    const CHUNK: usize = 256 << 10;

    /// If the writer has gone, it has an error of its own to tell.
    fn send(&mut self) -> Result<()> {
        self.chunks
            .send(std::mem::replace(&mut self.text, Vec::with_capacity(Self::CHUNK + 4096)))
            .map_err(|_| Error::Interrupted)
    }

    fn add(&mut self, pieces: &[&str]) {
        pieces.iter().for_each(|piece| self.text.extend_from_slice(piece.as_bytes()));
    }
}

impl Sink for Rows {
    fn emit(&mut self, _: EventTime, output: Output, counts: &mut Counts) -> Result<()> {
        let (body, click, conversion) = match output {
            Output::Sample { body, click: None, .. } => (body, None, None),
            Output::Expiry { body, click, conversion, .. } => (body, Some(click), conversion),
            _ => return Ok(()),
        };
        counts.exposures.used += 1;
        self.text.extend_from_slice(body.part(Part::Json).strip_suffix(b"}").unwrap_or_default());
        let label = |time: Option<EventTime>| if time.is_some() { "1" } else { "0" };
        self.add(&[",\"click\":", label(click), ",\"conversion\":", label(conversion)]);
        for (name, time) in [(",\"click_time\":", click), (",\"conversion_time\":", conversion)] {
            let mut digits = itoa::Buffer::new();
            self.add(&[name, time.map_or("null", |time| digits.format(time.millis()))]);
        }
        self.add(&["}\n"]);
        if self.text.len() >= Self::CHUNK { self.send() } else { Ok(()) }
    }
}
