//! Decodes a file on all cores, and hands on its events in file order.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::open::{check_readable, open};
use super::records::{Block, Records};
use crate::config::Format;
use crate::error::{Error, Result};
use crate::event::{Coverage, Decoder, Reader, Table};
use crate::source::Rejected;
use crate::time::EventTime;

/// The files that a checkpoint has taken, by section and digest, each with the last line that was taken.
pub type Digests = BTreeMap<String, u64>;

pub enum Entry<'a> {
    Event { line: u64, time: EventTime, body: &'a [u8] },
    Rejected(&'a Rejected),
}

/// What reading one file came to.
#[derive(Clone)]
pub struct Scanned {
    /// A key of [`Digests`].
    pub digest: String,
    events: u64,
    pub rejected: u64,
}

/// Hears the share of the input that has been read, and may stop the reading with an error.
pub type Progress<'a> = &'a (dyn Fn(f64) -> Result<()> + Sync);

pub struct Scanner<'a> {
    total: u64,
    read: Arc<AtomicU64>,
    progress: Progress<'a>,
}

enum Outcome {
    Event { line: u64, time: EventTime, body: Range<usize> },
    Rejected(Box<Rejected>),
}

#[derive(Default)]
struct Harvest {
    bodies: Vec<u8>,
    outcomes: Vec<Outcome>,
    /// Lines that lack their last cells.
    short: Vec<u64>,
    coverage: Coverage,
}

impl<'a> Scanner<'a> {
    /// Checks that all the files are there, before any is read.
    pub fn new<'p>(paths: impl IntoIterator<Item = &'p PathBuf>, progress: Progress<'a>) -> Result<Self> {
        let total = paths.into_iter().map(|path| check_readable(path)).sum::<Result<u64>>()?;
        Ok(Self { total, read: Arc::default(), progress })
    }

    /// Calls `each` with the number of the file, for every event and rejection in it.
    pub fn scan(
        &self,
        paths: &[PathBuf],
        decoder: Decoder,
        mut each: impl FnMut(usize, Entry<'_>) -> Result<()> + Send,
    ) -> Result<Vec<Scanned>> {
        let (decoder, mut coverage) = (Arc::new(decoder), Coverage::default());
        let files = paths
            .iter()
            .enumerate()
            .map(|(file, path)| self.scan_file(path, &decoder, &mut coverage, |entry| each(file, entry)));
        let scanned: Vec<Scanned> = files.collect::<Result<_>>()?;
        let mut first_with = BTreeMap::new();
        for (path, file) in paths.iter().zip(&scanned).filter(|(_, file)| file.events > 0) {
            if let Some(twin) = first_with.insert(&file.digest, path) {
                tracing::warn!(
                    "{} has the same contents as {}, and both are read",
                    path.display(),
                    twin.display()
                );
            }
        }
        decoder.warn_of_unseen(&coverage);
        Ok(scanned)
    }

    fn scan_file(
        &self,
        path: &Path,
        decoder: &Arc<Decoder>,
        coverage: &mut Coverage,
        mut each: impl FnMut(Entry<'_>) -> Result<()> + Send,
    ) -> Result<Scanned> {
        let mut records = Records::new(open(path, self.read.clone())?);
        let layout = Layout::detect(path, decoder, &mut records)?;
        let (mut rejected, mut short, mut first_short, before) = (0, 0, None, coverage.events);
        let mut consume = |decoded: Harvest| {
            coverage.merge(&decoded.coverage);
            short += decoded.short.len();
            first_short = first_short.or(decoded.short.first().copied());
            decoded.outcomes.iter().try_for_each(|outcome| match outcome {
                Outcome::Event { line, time, body } => {
                    each(Entry::Event { line: *line, time: *time, body: &decoded.bodies[body.clone()] })
                }
                Outcome::Rejected(event) => {
                    rejected += 1;
                    each(Entry::Rejected(event))
                }
            })
        };
        // While one group of blocks is decoded, the last is handed on and the next is read.
        let (mut blocks, mut decoded) = (read_group(path, &mut records)?, Vec::new());
        while !blocks.is_empty() || !decoded.is_empty() {
            let (next, fresh) = rayon::join(
                || decoded.drain(..).try_for_each(&mut consume).and_then(|()| read_group(path, &mut records)),
                || blocks.par_iter().map(|block| layout.decode(block)).collect(),
            );
            (blocks, decoded) = (next?, fresh);
            (self.progress)((self.read.load(Ordering::Relaxed) as f64 / self.total.max(1) as f64).min(1.0))?;
        }
        if let Some(line) = first_short {
            tracing::warn!(
                "{}, line {line}: the row lacks its last cells, which are read as missing ({short} such rows)",
                path.display()
            );
        }
        Ok(Scanned {
            digest: format!("{}:{:032x}", decoder.section, records.digest()),
            events: coverage.events - before,
            rejected,
        })
    }
}

fn read_group(path: &Path, records: &mut Records) -> Result<Vec<Block>> {
    let blocks = std::iter::from_fn(|| records.next_block().transpose())
        .take(4 * rayon::current_num_threads().min(16));
    blocks.collect::<io::Result<_>>().map_err(|error| unreadable(path, records.line, &error))
}

fn unreadable(path: &Path, line: u64, error: &io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput => {
            "; the gzip stream is cut off or damaged, so copy the file again"
        }
        _ => "",
    };
    Error::Input(format!("cannot read {} past line {line}: {error}{advice}", path.display()))
}

/// How the records of one file are decoded.
struct Layout<'a> {
    path: &'a Path,
    decoder: &'a Arc<Decoder>,
    table: Option<Arc<Table>>,
    /// The last line of the title and header.
    header: u64,
}

impl<'a> Layout<'a> {
    fn detect(path: &'a Path, decoder: &'a Arc<Decoder>, records: &mut Records) -> Result<Self> {
        let wrong = |cause: &str| Error::Input(format!("cannot read {}: {cause}", path.display()));
        let (numbers, lines): (Vec<u64>, Vec<&[u8]>) =
            records.head().map_err(|error| unreadable(path, 1, &error))?.into_iter().unzip();
        let first = lines.first().map_or(&b"{"[..], |line| line.trim_ascii_start());
        let named =
            |ending: &str| path.file_name().is_some_and(|name| name.to_string_lossy().contains(ending));
        let is_json = match decoder.reading.format {
            Format::Auto if decoder.reading.columns.is_empty() => {
                let some_object = lines.iter().any(|line| line.starts_with(b"{\"") && line.ends_with(b"}"));
                first.starts_with(b"{")
                    || first.starts_with(b"[{")
                    || first == b"["
                    || named(".json")
                    || (some_object && !named("sv"))
            }
            Format::Auto => first.starts_with(b"{") && (first.ends_with(b"}") || lines.is_empty()),
            format => format == Format::Json || lines.is_empty(),
        };
        if !is_json {
            let (table, before) = Table::detect(decoder, &lines).map_err(|cause| wrong(&cause))?;
            records.delimiter = Some(table.delimiter);
            let header = before.checked_sub(1).map_or(0, |last| numbers[last]);
            return Ok(Self { path, decoder, table: Some(Arc::new(table)), header });
        }
        if first == b"[" || (first.starts_with(b"[{") && !lines.iter().any(|line| line.ends_with(b"}"))) {
            return Err(wrong("it is one JSON array; write one object per line, as `jq -c '.[]'` does"));
        }
        Ok(Self { path, decoder, table: None, header: 0 })
    }

    fn decode(&self, block: &Block) -> Harvest {
        let mut reader = Reader::new(self.decoder.clone(), self.table.clone());
        let mut decoded = Harvest {
            bodies: Vec::with_capacity(block.text.len()),
            outcomes: Vec::with_capacity(block.records.len()),
            ..Harvest::default()
        };
        let now = EventTime::now();
        for record in block.records.iter().filter(|record| record.line > self.header) {
            let (bytes, line, start) = (&block.text[record.bytes.clone()], record.line, decoded.bodies.len());
            let cause = match reader.read(bytes, now, &mut decoded.bodies) {
                Ok(None) => continue,
                Ok(Some(_)) if reader.short_by > 0 && record.unterminated => {
                    "the file ends in the middle of it".into()
                }
                Ok(Some(time)) => {
                    decoded.short.extend((reader.short_by > 0).then_some(line));
                    decoded.outcomes.push(Outcome::Event { line, time, body: start..decoded.bodies.len() });
                    continue;
                }
                Err(cause) => cause,
            };
            let place = format!("{}, line {line}", self.path.display());
            decoded.outcomes.push(Outcome::Rejected(Box::new(Rejected {
                section: self.decoder.section,
                place,
                cause,
                bytes: bytes.to_vec(),
            })));
        }
        Harvest { coverage: reader.coverage, ..decoded }
    }
}
