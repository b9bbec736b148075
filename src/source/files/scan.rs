//! Decodes a file on all cores, and hands on its events in file order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_128;

use super::find::check_readable;
use super::layout::{Harvest, Layout, Outcome};
use super::records::{Block, Blocks};
use crate::error::{Error, Result};
use crate::event::{Coverage, Decoder};
use crate::source::Rejected;
use crate::time::EventTime;

/// A file that starts with so many rejections is of another kind, or a bomb, and reading stops.
const HOPELESS: u64 = 100_000;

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

impl<'a> Scanner<'a> {
    /// Checks that all the files are there, before any is read.
    pub fn new<'p>(paths: impl IntoIterator<Item = &'p PathBuf>, progress: Progress<'a>) -> Result<Self> {
        let total = paths.into_iter().map(|path| check_readable(path)).sum::<Result<u64>>()?;
        Ok(Self { total, read: Arc::default(), progress })
    }

    /// Of all the files, what has been read.
    pub fn share(&self) -> f64 {
        (self.read.load(Ordering::Relaxed) as f64 / self.total.max(1) as f64).min(1.0)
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
        let (layout, mut records) = Layout::open(path, decoder, self.read.clone())?;
        let mut read_group = || read_group(&layout, &mut *records);
        let (mut rejected, mut short, mut first_short, before) = (0, 0, None, coverage.events);
        let mut consume = |decoded: Harvest| {
            coverage.merge(&decoded.coverage);
            short += decoded.short.len();
            first_short = first_short.or(decoded.short.first().copied());
            decoded.outcomes.iter().try_for_each(|outcome| match outcome {
                Outcome::Event { line, time, body } => {
                    each(Entry::Event { line: *line, time: *time, body: &decoded.bodies[body.clone()] })
                }
                Outcome::Rejected(event) if rejected == HOPELESS && coverage.events == before => {
                    let Rejected { place, cause, .. } = &**event;
                    Err(Error::Input(format!(
                        "{place}: {cause}; so were all {HOPELESS} before it, and reading stops"
                    )))
                }
                Outcome::Rejected(event) => {
                    rejected += 1;
                    each(Entry::Rejected(event))
                }
            })
        };
        // While one group of blocks is decoded, the last is handed on and the next is read.
        let (mut blocks, mut decoded) = (read_group()?, Vec::new());
        while !blocks.is_empty() || !decoded.is_empty() {
            let (next, fresh) = rayon::join(
                || decoded.drain(..).try_for_each(&mut consume).and_then(|()| read_group()),
                || blocks.par_iter().map(|block| layout.decode(block)).collect(),
            );
            (blocks, decoded) = (next?, fresh);
            (self.progress)(self.share())?;
        }
        if let Some(line) = first_short {
            tracing::warn!(
                "{}, line {line}: the row lacks its last cells, which are read as missing ({short} such rows)",
                path.display()
            );
        }
        let in_use = layout.constants.iter().filter(|(name, _)| decoder.wants(name));
        let digest = in_use.fold(records.digest(), |sum, (name, value)| {
            sum ^ xxh3_128(format!("{name}={value}").as_bytes())
        });
        Ok(Scanned {
            digest: format!("{}:{digest:032x}", decoder.section),
            events: coverage.events - before,
            rejected,
        })
    }
}

fn read_group(layout: &Layout<'_>, records: &mut dyn Blocks) -> Result<Vec<Block>> {
    let blocks = std::iter::from_fn(|| records.next_block().transpose())
        .take(4 * rayon::current_num_threads().min(16));
    blocks.collect::<std::io::Result<_>>().map_err(|error| layout.unreadable(records.place(), &error))
}
