//! The three logs as a source. They are read and sorted whole first, so their order plays no part.

use std::path::{Path, PathBuf};

use crossbeam_channel::Receiver;

use super::scan::{Digests, Entry, Progress, Scanned, Scanner};
use super::sort::{Group, Sorted, Sorter};
use crate::comm::Crew;
use crate::config::Settings;
use crate::ingest::decode::{Decoder, Keep, Role};
use crate::ingest::rejections::Rejects;
use crate::ingest::source::{Arrival, Backlog, Bounds, Frontier, Source};
use crate::state::{Changes, keys};
use crate::types::{Counts, Event, EventTime, Result, Stream};

/// The files of each stream, and what to take from them.
pub struct LogFiles<'a> {
    pub paths: &'a [Vec<PathBuf>; 3],
    pub bounds: Bounds,
    pub keep: [Keep; 3],
}

/// Files that have been decoded and sorted. They can be trained on any number of times.
#[derive(Clone)]
pub struct Decoded {
    pub sorted: Sorted,
    pub scanned: Vec<(Stream, Scanned)>,
}

pub struct Logs {
    events: Receiver<Result<Group>>,
    total: u64,
    taken: u64,
    scanned: Vec<(Stream, Scanned)>,
    digests: Digests,
}

impl LogFiles<'_> {
    /// Sorts in `scratch`. Fails if all the exposures are rejected, or all of ten or more clicks or conversions.
    pub fn read(
        &self,
        settings: &Settings,
        scratch: &Path,
        rejects: &mut Rejects,
        progress: Progress<'_>,
    ) -> Result<Decoded> {
        self.read_share(settings, scratch, rejects, progress, &Crew::default())
    }

    /// Reads one worker's share.
    pub fn read_share(
        &self,
        settings: &Settings,
        scratch: &Path,
        rejects: &mut Rejects,
        progress: Progress<'_>,
        crew: &Crew,
    ) -> Result<Decoded> {
        let scanner = Scanner::new(self.paths.iter().flatten(), progress)?.shared_by(crew);
        let (mut sorter, mut scanned) = (Sorter::new(scratch), Vec::new());
        for (stream, origin) in Stream::all_read(settings) {
            let decoder = Decoder::new(settings, Role::Event(stream), self.keep[stream as usize])?;

            let files = scanner.scan(&self.paths[origin as usize], decoder, |_, entry| match entry {
                Entry::Event { time, body, .. } => {
                    if self.bounds.contains(time) {
                        sorter.push(time, stream, body)
                    } else {
                        Ok(())
                    }
                }
                Entry::Rejected(rejected) => rejects.add(rejected),
            })?;
            let needed =
                stream == Stream::Exposure || files.iter().map(|file| file.rejected).sum::<u64>() >= 10;
            rejects.require(origin.name(), files.iter().any(|file| file.events > 0) || !needed)?;
            scanned.extend(files.into_iter().map(|file| (stream, file)));
        }
        Ok(Decoded { sorted: sorter.finish()?, scanned })
    }
}

impl Scanned {
    /// Rejected events have no time to know them by, so they are counted the first time that their file is seen.
    pub fn count_rejected(&self, stream: Stream, known: &Digests, counts: &mut Counts) {
        if known.contains_key(&self.digest) {
            counts[stream].skipped += self.rejected_here;
        } else {
            counts.reject(stream, self.rejected_here);
        }
    }
}

impl From<Decoded> for Logs {
    fn from(Decoded { sorted, scanned }: Decoded) -> Self {
        let events = sorted.cursor().read_ahead();
        Self { events, total: sorted.len(), taken: 0, scanned, digests: Digests::new() }
    }
}

impl Logs {
    /// Knows the files that earlier runs took.
    pub fn after(self, digests: Digests) -> Self {
        Self { digests, ..self }
    }

    /// The next few events, until there are none. The first call counts those that were rejected.
    pub fn next_events(&mut self, counts: &mut Counts) -> Result<Option<Vec<Event>>> {
        self.scanned.iter().for_each(|(stream, file)| file.count_rejected(*stream, &self.digests, counts));
        self.digests.extend(self.scanned.drain(..).map(|(_, file)| (file.digest, 0)));
        let events = self.events.recv().ok().transpose()?.map(|group| group.events().collect::<Vec<_>>());
        self.taken += events.as_ref().map_or(0, Vec::len) as u64;
        Ok(events)
    }
}

impl Source for Logs {
    fn pull(
        &mut self,
        _: bool,
        arrivals: &mut Vec<Arrival>,
        counts: &mut Counts,
        _: &mut Rejects,
    ) -> Result<Frontier> {
        let Some(events) = self.next_events(counts)? else { return Ok(Frontier::Ended) };
        let reached = events.last().map_or(EventTime::MIN, |event| event.time);
        arrivals.extend(events.into_iter().map(Arrival::from));
        Ok(Frontier::At(reached))
    }

    fn save(&self, changes: &mut Changes) -> Result<()> {
        // Kafka may give these events again, so it will need a new filter.
        changes.delete(keys::OVERLAP);
        changes.json(keys::FILES, &self.digests)
    }

    fn backlog(&self) -> Backlog {
        Backlog {
            done: (self.total > 0).then(|| self.taken as f64 / self.total as f64),
            ..Backlog::default()
        }
    }
}
