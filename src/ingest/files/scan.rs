//! Decodes a file on all cores, and hands on its events in file order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::file_decoder::{DecodedBlock, FileDecoder, RecordOutcome};
use super::find::{can_reread, check_readable};
use super::records::{BlockReader, RecordBlock};
use crate::ingest::decode::{EventDecoder, FieldCoverage};
use crate::ingest::rejections::RejectedRecord;
use crate::types::{Error, EventTime, Result, Worker};

/// A file that starts with this many rejections is of another kind, or a decompression bomb, so reading stops.
const MAX_LEADING_REJECTIONS: u64 = 100_000;

/// Workers that share a file take turns, this many lines each.
const LINES_PER_TURN: u64 = 64;

/// The files that a checkpoint has taken, by section and digest, each with the last line that was taken.
pub type FileDigests = BTreeMap<String, u64>;

/// An event or a rejection, as a scan passes it on.
pub enum ScannedRecord<'a> {
    Event { line: u64, time: EventTime, body: &'a [u8] },
    Rejected(&'a RejectedRecord),
}

/// What was found in one file, by all workers together.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FileSummary {
    /// The file's key in [`FileDigests`].
    pub digest: String,
    pub events: u64,
    pub rejected: u64,
    /// How many of the rejected events this worker found.
    pub rejected_here: u64,
}

/// Is called with the share of the input that has been read, and may stop the reading by returning an error.
pub type ProgressCallback<'a> = &'a (dyn Fn(f64) -> Result<()> + Sync);

/// What one worker found in each file of a scan, and which fields it saw.
pub type ScanReport = (Vec<FileSummary>, FieldCoverage);

/// The workers that read one set of files between them.
#[derive(Clone, Copy)]
pub struct ScanGroup<'a> {
    pub worker: Worker,
    /// Takes this worker's report, and returns those of all workers.
    pub all_gather: &'a (dyn Fn(ScanReport) -> Result<Vec<ScanReport>> + Sync),
}

impl ScanGroup<'static> {
    /// One process that reads everything.
    pub const SINGLE: Self = Self { worker: Worker::SINGLE, all_gather: &|report| Ok(vec![report]) };
}

/// Reads files, and keeps track of how much of all of them has been read.
pub struct FileScanner<'a> {
    total: u64,
    read: Arc<AtomicU64>,
    progress: ProgressCallback<'a>,
    group: ScanGroup<'a>,
}

impl<'a> FileScanner<'a> {
    /// Checks that all the files are there, before any is read.
    pub fn new<'p>(
        paths: impl IntoIterator<Item = &'p PathBuf>,
        progress: ProgressCallback<'a>,
    ) -> Result<Self> {
        let total = paths.into_iter().map(|path| check_readable(path)).sum::<Result<u64>>()?;
        Ok(Self { total, read: Arc::default(), progress, group: ScanGroup::SINGLE })
    }

    /// Splits the reading among a group of workers. Each reads whole files, or if there are fewer files than
    /// workers, its own runs of lines in every file.
    pub fn shared_by(self, group: ScanGroup<'a>) -> Self {
        Self { group, ..self }
    }

    /// The share of all the files' bytes that has been read.
    pub fn fraction_read(&self) -> f64 {
        (self.read.load(Ordering::Relaxed) as f64 / self.total.max(1) as f64).min(1.0)
    }

    /// Calls `each` with the number of the file, for every event and rejection in it.
    pub fn scan(
        &self,
        paths: &[PathBuf],
        decoder: EventDecoder,
        mut each: impl FnMut(usize, ScannedRecord<'_>) -> Result<()> + Send,
    ) -> Result<Vec<FileSummary>> {
        let decoder = Arc::new(decoder);
        let mut coverage = FieldCoverage::default();
        if let Some(pipe) = paths.iter().find(|path| {
            !self.group.worker.is_single() && !can_reread(path) && *path != Path::new("/dev/null")
        }) {
            return Err(Error::Settings(format!(
                "{} is a pipe, which workers cannot share; save it to a file",
                pipe.display()
            )));
        }
        let whole_files = paths.len() >= self.group.worker.size();
        let mut scanned = vec![FileSummary::default(); paths.len()];
        for (file, path) in paths.iter().enumerate() {
            if whole_files && !self.group.worker.owns_index(file as u64) {
                self.read.fetch_add(check_readable(path)?, Ordering::Relaxed);
                continue;
            }
            let is_own = |line: u64| whole_files || self.group.worker.owns_index(line / LINES_PER_TURN);
            scanned[file] =
                self.scan_file(path, &decoder, &is_own, &mut coverage, |entry| each(file, entry))?;
        }
        let all = (self.group.all_gather)((scanned.clone(), std::mem::take(&mut coverage)))?;
        all.iter().for_each(|(_, theirs)| coverage.merge(theirs));
        for (file, sum) in scanned.iter_mut().enumerate() {
            let shares = || all.iter().filter_map(|(files, _)| files.get(file));
            sum.digest = shares().map(|share| &share.digest).max().cloned().unwrap_or_default();
            sum.events = shares().map(|share| share.events).sum();
            sum.rejected = shares().map(|share| share.rejected).sum();
            let differs = shares().any(|share| !share.digest.is_empty() && share.digest != sum.digest);
            if differs || shares().count() < all.len() {
                return Err(Error::Input(format!(
                    "{} is not the same for all workers; put the files on a disk that they share",
                    paths[file].display()
                )));
            }
        }
        decoder.require_seen(&coverage)?;
        if !self.group.worker.is_root() {
            return Ok(scanned);
        }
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
        decoder: &Arc<EventDecoder>,
        is_own: &(dyn Fn(u64) -> bool + Sync),
        coverage: &mut FieldCoverage,
        mut each: impl FnMut(ScannedRecord<'_>) -> Result<()> + Send,
    ) -> Result<FileSummary> {
        let (layout, mut records) = FileDecoder::open(path, decoder, self.read.clone())?;
        let mut read_group = || read_group(&layout, &mut *records);
        let mut rejected = 0;
        let mut short = 0;
        let mut first_short = None;
        let before = coverage.events;
        let mut consume = |decoded: DecodedBlock| {
            coverage.merge(&decoded.coverage);
            short += decoded.short.len();
            first_short = first_short.or(decoded.short.first().copied());
            decoded.outcomes.iter().try_for_each(|outcome| match outcome {
                RecordOutcome::Event { line, time, body } => each(ScannedRecord::Event {
                    line: *line,
                    time: *time,
                    body: &decoded.bodies[body.clone()],
                }),
                RecordOutcome::Rejected(event)
                    if rejected == MAX_LEADING_REJECTIONS && coverage.events == before =>
                {
                    let RejectedRecord { place, cause, .. } = &**event;
                    Err(Error::Input(format!(
                        "{place}: {cause}; so were all {MAX_LEADING_REJECTIONS} before it, and reading stops"
                    )))
                }
                RecordOutcome::Rejected(event) => {
                    rejected += 1;
                    each(ScannedRecord::Rejected(event))
                }
            })
        };
        // While one group of blocks is decoded, the previous one is passed on and the next is read.
        let mut blocks = read_group()?;
        let mut decoded = Vec::new();
        while !blocks.is_empty() || !decoded.is_empty() {
            let (next, fresh) = rayon::join(
                || decoded.drain(..).try_for_each(&mut consume).and_then(|()| read_group()),
                || blocks.par_iter().map(|block| layout.decode(block, is_own)).collect(),
            );
            blocks = next?;
            decoded = fresh;
            (self.progress)(self.fraction_read())?;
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
        Ok(FileSummary {
            digest: format!("{}:{digest:032x}", decoder.section),
            events: coverage.events - before,
            rejected,
            rejected_here: rejected,
        })
    }
}

fn read_group(layout: &FileDecoder<'_>, records: &mut dyn BlockReader) -> Result<Vec<RecordBlock>> {
    let blocks = std::iter::from_fn(|| records.next_block().transpose())
        .take(4 * rayon::current_num_threads().min(16));
    blocks.collect::<std::io::Result<_>>().map_err(|error| layout.unreadable(records.position(), &error))
}
