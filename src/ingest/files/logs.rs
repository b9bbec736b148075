//! The three logs as a source. They are read and sorted whole first, so their order plays no part.

use std::path::{Path, PathBuf};

use crossbeam_channel::Receiver;

use super::scan::{FileDigests, FileScanner, FileSummary, ProgressCallback, ScanGroup, ScannedRecord};
use super::selection::{EventSelection, ExposureTrace, RowPlaces};
use super::sort::{EventGroup, ExternalSorter, SortedEvents};
use crate::config::Settings;
use crate::ingest::clock::{ORDINARY_JUMP, StreamClock};
use crate::ingest::decode::{EventDecoder, KeepJson};
use crate::ingest::position::SourceProgress;
use crate::ingest::readers::EventReader;
use crate::ingest::rejections::RejectionLog;
use crate::ingest::source::{Frontier, Source, SourceBacklog, SourceEvent};
use crate::ingest::stall::Traffic;
use crate::state::{WriteBatch, keys};
use crate::types::{Error, Event, EventCounts, EventTime, PerStream, Result, Stream};

/// The files of each stream.
pub type LogPaths = PerStream<Vec<PathBuf>>;

/// The files of each stream, and what to take from them.
pub struct LogFiles<'a> {
    pub paths: &'a LogPaths,
    pub selection: EventSelection<'a>,
    pub keep: fn(Stream) -> KeepJson,
}

/// Files that have been decoded and sorted. They can be trained on any number of times.
#[derive(Clone)]
pub struct DecodedFiles {
    pub sorted: SortedEvents,
    pub summaries: Vec<(Stream, FileSummary)>,
}

/// Gives sorted files to the training loop, as a [`Source`].
pub struct FileSource {
    events: Receiver<Result<EventGroup>>,
    total: u64,
    taken: u64,
    summaries: Vec<(Stream, FileSummary)>,
    digests: FileDigests,
    clocks: PerStream<StreamClock>,
    frontier: Frontier,
}

impl LogFiles<'_> {
    /// Decodes the files, and sorts their events in `scratch`. Fails if all exposures are rejected, or all of
    /// ten or more clicks or conversions.
    pub fn read(
        &self,
        settings: &Settings,
        scratch: &Path,
        rejections: &mut RejectionLog,
        progress: ProgressCallback<'_>,
    ) -> Result<DecodedFiles> {
        self.read_share(settings, scratch, rejections, progress, ScanGroup::SINGLE)
    }

    /// Does what [`read`](Self::read) does, for this worker's share of the files.
    pub fn read_share(
        &self,
        settings: &Settings,
        scratch: &Path,
        rejections: &mut RejectionLog,
        progress: ProgressCallback<'_>,
        group: ScanGroup<'_>,
    ) -> Result<DecodedFiles> {
        let readers = EventReader::all(settings);
        let paths = readers.iter().map(|reader| reader.paths(self.paths)).collect::<Result<Vec<_>>>()?;
        let is_pipe = |path: &&PathBuf| !super::can_reread(path) && **path != Path::new("/dev/null");
        if let Some(pipe) = paths
            .iter()
            .skip(Stream::all_read(settings).count())
            .flatten()
            .find(is_pipe)
            .filter(|path| path.exists() || **path == Path::new("-"))
        {
            let message = "is a pipe, which cannot be read again for each goal; save it to a file";
            return Err(Error::Settings(format!("{} {message}", pipe.display())));
        }
        let scanner = FileScanner::new(paths.iter().flatten(), progress)?.shared_by(group);
        let mut sorter = ExternalSorter::new(scratch);
        let mut summaries = Vec::new();
        for (EventReader { stream, role, section, .. }, paths) in readers.into_iter().zip(&paths) {
            let traced = self.selection.traced.filter(|_| stream == Stream::Exposure);
            let decoder =
                EventDecoder::new(settings, role, (self.keep)(stream))?.keeping(traced.unwrap_or_default());
            let mut places = RowPlaces::new(true);
            let files = scanner.scan(paths, decoder, |file, entry| match entry {
                ScannedRecord::Event { time, .. } if !self.selection.bounds.contains(time) => Ok(()),
                ScannedRecord::Event { time, body, line } if traced.is_some() => {
                    sorter.push(time, stream, ExposureTrace::add(places.next(file, line), body).bytes())
                }
                ScannedRecord::Event { time, body, .. } => sorter.push(time, stream, body),
                ScannedRecord::Rejected(rejected) => rejections.add(rejected),
            })?;
            let needed =
                stream == Stream::Exposure || files.iter().map(|file| file.rejected).sum::<u64>() >= 10;
            rejections.require(&section, files.iter().any(|file| file.events > 0) || !needed)?;
            summaries.extend(files.into_iter().map(|file| (stream, file)));
        }
        Ok(DecodedFiles { sorted: sorter.finish()?, summaries })
    }
}

impl FileSummary {
    /// Counts the file's rejected events, or skips them if an earlier run read the file. They have no time by
    /// which a [`DedupFilter`](crate::ingest::DedupFilter) could know them.
    pub fn count_rejected(&self, stream: Stream, known: &FileDigests, counts: &mut EventCounts) {
        if known.contains_key(&self.digest) {
            counts[stream].skipped += self.rejected_here;
        } else {
            counts.reject(stream, self.rejected_here);
        }
    }
}

impl From<DecodedFiles> for FileSource {
    fn from(DecodedFiles { sorted, summaries }: DecodedFiles) -> Self {
        let events = sorted.cursor().read_ahead();
        Self {
            events,
            total: sorted.len(),
            taken: 0,
            summaries,
            digests: FileDigests::new(),
            clocks: PerStream::default(),
            frontier: Frontier::At(EventTime::MIN),
        }
    }
}

impl FileSource {
    /// Tells the source which files earlier runs have read.
    pub fn after(self, digests: FileDigests) -> Self {
        Self { digests, ..self }
    }

    /// Returns the next few events, or `None` at the end. The first call also counts the rejected events.
    pub fn next_events(&mut self, counts: &mut EventCounts) -> Result<Option<Vec<Event>>> {
        self.summaries.iter().for_each(|(stream, file)| file.count_rejected(*stream, &self.digests, counts));
        self.digests.extend(self.summaries.drain(..).map(|(_, file)| (file.digest, 0)));
        let events = self.events.recv().ok().transpose()?.map(|group| group.events().collect::<Vec<_>>());
        self.taken += events.as_ref().map_or(0, Vec::len) as u64;
        Ok(events)
    }
}

impl Source for FileSource {
    fn poll(
        &mut self,
        _: bool,
        arrivals: &mut Vec<SourceEvent>,
        counts: &mut EventCounts,
        _: &mut RejectionLog,
    ) -> Result<()> {
        let Some(events) = self.next_events(counts)? else {
            self.clocks.values_mut().for_each(|clock| clock.settle(EventTime::MAX, true));
            self.frontier = Frontier::Ended;
            return Ok(());
        };
        self.frontier = Frontier::At(events.last().map_or(EventTime::MIN, |event| event.time));
        // Sorted events are never out of order. The clocks only keep a few at the very end from moving time far ahead.
        for event in events.iter() {
            self.clocks[event.stream].observe(event.time, ORDINARY_JUMP, EventTime::MAX);
        }
        arrivals.extend(events.into_iter().map(SourceEvent::from));
        Ok(())
    }

    fn traffic(&self) -> Traffic {
        Traffic {
            now: EventTime::now(),
            newest: PerStream::from_fn(|stream| self.clocks[stream].now()),
            ..Traffic::default()
        }
    }

    fn frontier(&mut self, _: &Traffic) -> Frontier {
        self.frontier
    }

    fn save(&self, _: SourceProgress, writes: &mut WriteBatch) -> Result<()> {
        // Kafka may give these events again, so the next run on Kafka must build a new filter that includes
        // them.
        writes.delete(keys::DEDUP);
        writes.put_json(keys::FILES, &self.digests)
    }

    fn backlog(&self) -> SourceBacklog {
        SourceBacklog {
            done: (self.total > 0).then(|| self.taken as f64 / self.total as f64),
            ..SourceBacklog::default()
        }
    }
}
