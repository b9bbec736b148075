//! Rows that carry their labels, fed in time or file order, and then reshuffled for each later epoch.
//!
//! Each worker decodes its share of the files, but all see every row, and so agree on which are new.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batcher::Batcher;
use super::feed::Feed;
use super::status::Share;
use crate::comm::{Crew, Interleaving};
use crate::config::Settings;
use crate::ingest::files::{Cursor, Decoded, Digests, Scanned, Sorted, Sorter, file_and_line};
use crate::ingest::{Bounds, Merge, Overlap, Rejects, Seen};
use crate::state::{Changes, Shelf, keys};
use crate::types::{Counts, Draw, Event, EventTime, Labels, Result, Span, Stream};

/// Stands for the last line of a file that has been taken to its end.
const WHOLE: u64 = u64::MAX;

/// Knows the rows that other runs took: timed ones by their time, the others by their file and line.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Taken {
    timed: Overlap,
    lines: Vec<u64>,
}

/// How far the passes over one set of files have got.
#[derive(Default, Serialize, Deserialize)]
struct Job {
    identity: String,
    /// What had been taken before this job began. Its rows are the others.
    before: Taken,
    epoch: u32,
    /// Rows of that epoch that have been fed.
    fed: u64,
    /// The timed rows of all jobs.
    seen: Seen,
}

/// The time of the newest joined row that has been taken.
pub fn newest(shelf: &Arc<dyn Shelf>) -> Result<EventTime> {
    Ok(shelf.unpack::<Job>(keys::JOB)?.unwrap_or_default().seen.newest_exposure())
}

/// The rows of all workers, or this worker's own copy of them.
struct Rows(Cursor, Interleaving<Event>);

impl Rows {
    fn new(sorted: &Sorted, crew: &Crew) -> Self {
        Self(sorted.cursor(), Interleaving::new(crew))
    }

    fn next(&mut self) -> Result<Option<Event>> {
        Ok(self.1.next(|| self.0.next().transpose())?.map(|(row, _)| row))
    }
}

pub struct Joined {
    crew: Crew,
    job: Job,
    sorted: Sorted,
    files: Vec<Scanned>,
    digests: Digests,
    counted_rejected: bool,
    timed: bool,
    bounds: Bounds,
    /// This run's place. It starts from the top, and passes over what the job has fed.
    epoch: u32,
    place: u64,
    rows: Rows,
    taken: Taken,
    read: u64,
    total: u64,
    epochs: u32,
    shuffle: Draw,
    scratch: PathBuf,
}

impl Joined {
    pub fn open(
        settings: &Settings,
        decoded: Decoded,
        bounds: Bounds,
        shelf: &Arc<dyn Shelf>,
        scratch: &Path,
        crew: &Crew,
    ) -> Result<Self> {
        let (timed, Decoded { sorted, scanned }) = (settings.joined.time.is_some(), decoded);
        let files: Vec<_> = scanned.into_iter().map(|(_, file)| file).collect();
        let digests: Digests = shelf.json(keys::FILES)?.unwrap_or_default();
        let mut job: Job = shelf.unpack(keys::JOB)?.unwrap_or_default();
        let names: Vec<_> = files.iter().map(|file| file.digest.as_str()).collect();
        let identity = format!("{} {timed} {} {}", names.join(" "), bounds.from.0, bounds.until.0);
        if job.identity != identity {
            let lines: Vec<_> =
                files.iter().map(|file| digests.get(&file.digest).copied().unwrap_or(0)).collect();
            let streamed = shelf.unpack::<Merge>(keys::MERGE)?.unwrap_or_default().newest_exposure();
            let until = if lines.iter().all(|line| *line == WHOLE) { EventTime::MAX } else { streamed };
            let before = Taken { timed: job.seen.overlap([].into_iter()).and_all_until(until), lines };
            job = Job { identity, before, epoch: 0, fed: 0, seen: job.seen };
        }

        Ok(Self {
            taken: job.before.clone(),
            crew: crew.clone(),
            rows: Rows::new(&sorted, crew),
            total: crew.combine(sorted.len(), |a, b| a + b)?,
            job,
            sorted,
            files,
            digests,
            counted_rejected: false,
            timed,
            bounds,
            epoch: 0,
            place: 0,
            read: 0,
            epochs: settings.train.epochs,
            shuffle: Draw::seeded(settings.train.seed).named("shuffle"),
            scratch: scratch.into(),
        })
    }

    fn feed(&mut self, row: Event, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()> {
        let first_epoch = self.epoch == 0;
        let foreign = first_epoch && self.taken.knows(&row, self.timed);
        let fresh = !foreign && (self.epoch, self.place) >= (self.job.epoch, self.job.fed);
        self.place += u64::from(!foreign);
        if first_epoch && self.crew.is_first() {
            count(Labels::of(row.body.bytes()), fresh, counts);
        }
        if !fresh {
            return Ok(());
        }
        (self.job.epoch, self.job.fed) = (self.epoch, self.place);
        if first_epoch && self.timed {
            self.job.seen.note(&row, Span::ZERO);
        } else if first_epoch {
            let (file, line) = file_and_line(&row);
            self.digests.get_mut(&self.files[file].digest).into_iter().for_each(|last| *last = line);
        }
        batcher.push_joined(
            if first_epoch && self.timed { row.time } else { EventTime::MIN },
            row.body,
            first_epoch,
            counts,
        )
    }

    /// Sorts the job's rows by a hash of the seed, the epoch and their place.
    fn reshuffle(&mut self) -> Result<()> {
        let (mut sorter, mut rows, mut taken) =
            (Sorter::new(&self.scratch), Rows::new(&self.sorted, &self.crew), self.job.before.clone());
        let (draw, mut place) = (self.shuffle.at(self.epoch.into()), 0);
        while let Some(row) = rows.next()? {
            if !taken.knows(&row, self.timed) {
                sorter.push(EventTime(draw.at(place).bits() as i64), row.stream, row.body.bytes())?;
                place += 1;
            }
        }
        (self.rows, self.place, self.read) = (Rows::new(&sorter.finish()?, &Crew::default()), 0, 0);
        Ok(())
    }
}

impl Taken {
    fn knows(&mut self, row: &Event, timed: bool) -> bool {
        let (file, line) = file_and_line(row);
        if timed { self.timed.knows(row) } else { line <= self.lines[file] }
    }
}

/// A row stands for an exposure, and maybe a click and a conversion. A conversion with no click is an orphan.
fn count(labels: Labels, fresh: bool, counts: &mut Counts) {
    for (stream, _) in
        Stream::ALL.into_iter().zip([true, labels.click, labels.conversion]).filter(|(_, happened)| *happened)
    {
        let counts = &mut counts[stream];
        *if fresh { &mut counts.read } else { &mut counts.skipped } += 1;
        if fresh && stream != Stream::Exposure {
            *if labels.click { &mut counts.used } else { &mut counts.orphan } += 1;
        }
    }
}

impl Feed for Joined {
    fn pump(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts, _: &mut Rejects) -> Result<bool> {
        if !std::mem::replace(&mut self.counted_rejected, true) {
            self.files.iter().for_each(|file| file.count_rejected(Stream::Exposure, &self.digests, counts));
            self.files.iter().for_each(|file| _ = self.digests.entry(file.digest.clone()).or_default());
        }
        for _ in 0..256 {
            let Some(row) = self.rows.next()? else {
                if self.bounds == Bounds::ALL {
                    self.digests.extend(self.files.iter().map(|file| (file.digest.clone(), WHOLE)));
                }
                self.epoch = self.job.epoch.max(self.epoch + 1);
                return if self.epoch < self.epochs { self.reshuffle().map(|()| true) } else { Ok(false) };
            };
            self.read += 1;
            self.feed(row, batcher, counts)?;
        }
        Ok(true)
    }

    fn flush(&mut self, _: &mut Batcher<'_>, _: &mut Counts) -> Result<()> {
        Ok(())
    }

    fn save(&mut self, changes: &mut Changes) -> Result<()> {
        changes.json(keys::FILES, &self.digests)?;
        changes.pack(keys::JOB, &self.job)
    }

    fn saved(&mut self) {}

    fn describe(&self, share: &mut Share) {
        let epochs = f64::from(self.epoch) + self.read as f64 / self.total.max(1) as f64;
        share.backlog.done = Some((epochs / f64::from(self.epochs)).min(1.0));
    }
}
