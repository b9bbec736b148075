//! Rows that carry their labels, fed in time or file order unless that would mislead, and then reshuffled for each later epoch.
//!
//! Each worker decodes its share of the files, but all see every row, and so agree on which are new.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::epoch_progress::{ConsumedRows, EpochProgress};
use super::feed::SampleFeed;
use super::joined_labels::{JoinedLabels, TimeSurvey};
use super::learner::Learner;
use super::row_order::{self, OrderSurvey};
use super::status::WorkerStatus;
use super::table_sync::TableSync;
use crate::comm::{Communicator, SortedMerge};
use crate::config::{JoinSettings, Settings};
use crate::ingest::files::{
    DecodedFiles, ExternalSorter, FileDigests, FileSummary, MergeCursor, SortedEvents, file_and_line,
};
use crate::ingest::{RejectionLog, ReorderBuffer, TimeRange};
use crate::join::RowSink;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{
    BodyPart, Event, EventCounts, EventTime, GoalOutcome, Labels, Result, RngKey, Span, Stream,
};

/// Stands for the last line of a file that has been taken to its end.
const WHOLE: u64 = u64::MAX;

/// Reads the sorted rows of all workers as one sequence.
struct MergedRows(MergeCursor, SortedMerge<Event>);

impl MergedRows {
    fn new(sorted: &SortedEvents, comm: &Communicator) -> Self {
        Self(sorted.cursor(), SortedMerge::new(comm))
    }

    fn next(&mut self) -> Result<Option<Event>> {
        Ok(self.1.next(|| self.0.next().transpose())?.map(|(row, _)| row))
    }
}

/// Feeds the batcher with the rows of joined files.
pub struct JoinedFeed {
    comm: Communicator,
    progress: EpochProgress,
    sorted: SortedEvents,
    files: Vec<FileSummary>,
    digests: FileDigests,
    counted_rejected: bool,
    timed: bool,
    /// For `[conversion]`, and then for each goal.
    labels: Vec<JoinedLabels>,
    join_settings: JoinSettings,
    bounds: TimeRange,
    /// With `position`, where this run is. It starts at the first row, and skips those that `progress` has had.
    epoch: u32,
    position: u64,
    rows: MergedRows,
    /// Whether the first epoch's `rows` have been shuffled.
    is_shuffled: bool,
    consumed: ConsumedRows,
    read: u64,
    total: u64,
    epochs: u32,
    shuffle: RngKey,
    scratch: PathBuf,
    tables: Option<TableSync>,
    has_counters: bool,
}

impl JoinedFeed {
    pub fn open(
        settings: &Settings,
        decoded: DecodedFiles,
        bounds: TimeRange,
        store: &Arc<dyn StateStore>,
        scratch: &Path,
        comm: &Communicator,
    ) -> Result<Self> {
        let timed = settings.joined.time.is_some();
        let DecodedFiles { sorted, summaries } = decoded;
        let files: Vec<_> = summaries.into_iter().map(|(_, file)| file).collect();
        let digests: FileDigests = store.json(keys::FILES)?.unwrap_or_default();
        let mut job: EpochProgress = store.state(keys::EPOCH)?.unwrap_or_default();
        let names: Vec<_> = files.iter().map(|file| file.digest.as_str()).collect();
        let identity = format!("{} {timed} {} {}", names.join(" "), bounds.from.0, bounds.until.0);
        let mut rows = MergedRows::new(&sorted, comm);
        let mut survey = OrderSurvey::default();
        let mut times = TimeSurvey::new(settings);
        while let Some(row) = rows.next()? {
            survey.add(&row);
            if timed {
                times.add(&row);
            }
        }
        let kinds = settings.conversion_kinds();
        let labels = kinds.iter().map(|kind| JoinedLabels::open(settings, kind, &times, bounds, store));
        let mut labels = labels.collect::<Result<Vec<_>>>()?;
        if job.identity != identity {
            let shuffled = if timed {
                survey.has_crowded_times()
            } else {
                settings.train.shuffle.unwrap_or_else(|| survey.is_sorted_by_label())
            };
            if shuffled && !timed && settings.train.shuffle.is_none() && comm.is_root() {
                tracing::info!("the rows are in order of their labels, so they are shuffled");
            }
            let lines: Vec<_> =
                files.iter().map(|file| digests.get(&file.digest).copied().unwrap_or(0)).collect();
            let streamed = store.state::<ReorderBuffer>(keys::REORDER)?.unwrap_or_default().newest_exposure();
            let until = if lines.iter().all(|line| *line == WHOLE) { EventTime::MAX } else { streamed };
            let before =
                ConsumedRows { timed: job.seen.dedup_filter([].into_iter()).with_all_until(until), lines };
            job = EpochProgress { identity, before, epoch: 0, fed: 0, seen: job.seen, shuffled };
            learn_delays(settings, MergedRows::new(&sorted, comm), job.before.clone(), &mut labels)?;
            for (kind, _) in kinds.iter().zip(&labels).filter(|(_, labels)| labels.curve().is_none()) {
                if timed && settings.has_conversions() && comm.is_root() {
                    let field = kind.joined_time();
                    tracing::info!(
                        "no row has `{field}`, so the labels are taken as complete; if the rows reach up to now, the newest may lack \
                         conversions that are still to come"
                    );
                }
            }
        }
        let shuffle = RngKey::seeded(settings.train.seed).named("shuffle");
        let mut rows = MergedRows::new(&sorted, comm);
        if job.shuffled && job.epoch == 0 {
            rows = MergedRows::new(
                &survey.shuffle(|| rows.next(), timed, shuffle.at(0), scratch)?,
                &Communicator::SINGLE,
            );
        }

        Ok(Self {
            consumed: job.before.clone(),
            comm: comm.clone(),
            rows,
            is_shuffled: job.shuffled && job.epoch == 0,
            total: comm.all_reduce(sorted.len(), |a, b| a + b)?,
            progress: job,
            sorted,
            files,
            digests,
            counted_rejected: false,
            timed,
            labels,
            join_settings: settings.join.clone(),
            bounds,
            epoch: 0,
            position: 0,
            read: 0,
            epochs: settings.train.epochs,
            shuffle,
            scratch: scratch.into(),
            tables: None,
            has_counters: settings.has_counters(),
        })
    }

    pub fn with_tables(self, tables: Option<TableSync>) -> Self {
        Self { tables, ..self }
    }

    fn feed(&mut self, row: Event, learners: &mut [Learner]) -> Result<()> {
        let first_epoch = self.epoch == 0;
        let row = if !first_epoch || self.is_shuffled { row_order::restore(row) } else { row };
        let consumed = first_epoch && self.consumed.contains(&row, self.timed);
        let fresh = !consumed && (self.epoch, self.position) >= (self.progress.epoch, self.progress.fed);
        self.position += u64::from(!consumed);
        if first_epoch && self.comm.is_root() {
            for (labels, learner) in self.labels.iter().zip(&mut *learners) {
                count(labels.labels(&row), fresh, &mut learner.counts);
            }
        }
        if !fresh {
            return Ok(());
        }
        self.progress.epoch = self.epoch;
        self.progress.fed = self.position;
        if first_epoch && self.timed {
            self.progress.seen.record(&row, Span::ZERO, EventTime::MAX);
        } else if first_epoch && !self.is_shuffled {
            let (file, line) = file_and_line(&row);
            if let Some(last) = self.digests.get_mut(&self.files[file].digest) {
                *last = line;
            }
        }
        if first_epoch && self.timed && self.join_settings.excludes(row.time) {
            if self.comm.is_root() {
                learners[0].counts[Stream::Exposure].censor();
            }
            return Ok(());
        }
        let time = if first_epoch && self.timed { row.time } else { EventTime::MIN };
        let row = match &mut self.tables {
            Some(TableSync { tables, .. }) => Event { body: tables.resolve(&row.body)?, ..row },
            None => row,
        };
        for (kind, learner) in learners.iter_mut().enumerate().skip(1) {
            let outcome = self.labels[kind].outcome(&row, first_epoch);
            // Only a model of the goal alone learns from its unclicked rows, and has counters of its own.
            let body = match learner.models.is_empty() {
                true if !outcome.click => continue,
                false if self.has_counters => {
                    GoalOutcome::read(row.body.part(BodyPart::Extra), kind).dating(&row.body)
                }
                _ => row.body.clone(),
            };
            learner.rows.push_joined(time, body, outcome, first_epoch)?;
        }
        let outcome = self.labels[0].outcome(&row, first_epoch);
        learners[0].rows.push_joined(time, row.body, outcome, first_epoch)
    }

    /// Sorts the job's rows by a hash of the seed, the epoch and their position.
    fn reshuffle(&mut self) -> Result<()> {
        let mut sorter = ExternalSorter::new(&self.scratch);
        let mut rows = MergedRows::new(&self.sorted, &self.comm);
        let mut consumed = self.progress.before.clone();
        let rng = self.shuffle.at(self.epoch.into());
        let mut position = 0;
        while let Some(row) = rows.next()? {
            let is_excluded = self.timed && self.join_settings.excludes(row.time);
            if !is_excluded && !consumed.contains(&row, self.timed) {
                sorter.push(
                    EventTime(rng.at(position).bits() as i64),
                    row.stream,
                    &row_order::with_time(&row, 0),
                )?;
                position += 1;
            }
        }
        self.rows = MergedRows::new(&sorter.finish()?, &Communicator::SINGLE);
        self.position = 0;
        self.read = 0;
        Ok(())
    }
}

/// Adds the rows that have not been `consumed` to what is known of the delays.
fn learn_delays(
    settings: &Settings,
    mut rows: MergedRows,
    mut consumed: ConsumedRows,
    labels: &mut [JoinedLabels],
) -> Result<()> {
    if labels.iter().all(|labels| labels.curve().is_none()) {
        return Ok(());
    }
    while let Some(row) = rows.next()? {
        if !consumed.contains(&row, true) && !settings.join.excludes(row.time) {
            for labels in labels.iter_mut() {
                labels.count_delay(&row);
            }
        }
    }
    labels.iter_mut().try_for_each(JoinedLabels::fit_delays)
}

/// Counts a joined row as an exposure, and maybe a click and a conversion. A conversion with no click is an
/// orphan.
fn count(labels: Labels, fresh: bool, counts: &mut EventCounts) {
    let happened = |stream: &Stream| match stream {
        Stream::Exposure => true,
        Stream::Click => labels.click,
        Stream::Conversion => labels.conversion,
    };
    for stream in Stream::ALL.into_iter().filter(happened) {
        let counts = &mut counts[stream];
        if !fresh {
            counts.skipped += 1;
            continue;
        }
        counts.read += 1;
        match stream {
            Stream::Exposure => {}
            _ if labels.click => counts.used += 1,
            _ => counts.orphan += 1,
        }
    }
}

impl SampleFeed for JoinedFeed {
    fn advance(&mut self, learners: &mut [Learner], _: &mut RejectionLog) -> Result<bool> {
        if !std::mem::replace(&mut self.counted_rejected, true) {
            for file in &self.files {
                file.count_rejected(Stream::Exposure, &self.digests, &mut learners[0].counts);
            }
            self.files.iter().for_each(|file| _ = self.digests.entry(file.digest.clone()).or_default());
            for (labels, learner) in self.labels.iter().zip(&mut *learners) {
                if let Some(curve) = labels.curve() {
                    learner.rows.set_delays(curve);
                }
            }
        }
        for _ in 0..256 {
            let Some(row) = self.rows.next()? else {
                if self.bounds == TimeRange::ALL {
                    self.digests.extend(self.files.iter().map(|file| (file.digest.clone(), WHOLE)));
                }
                self.epoch = self.progress.epoch.max(self.epoch + 1);
                return if self.epoch < self.epochs { self.reshuffle().map(|()| true) } else { Ok(false) };
            };
            self.read += 1;
            self.feed(row, learners)?;
        }
        Ok(true)
    }

    fn flush(&mut self, _: &mut [Learner]) -> Result<()> {
        Ok(())
    }

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        writes.put_json(keys::FILES, &self.digests)?;
        writes.put_state(keys::EPOCH, &self.progress);
        match &mut self.tables {
            Some(tables) => tables.save(writes),
            None => Ok(()),
        }
    }

    fn position(&self) -> u64 {
        0
    }

    fn has_unsaved_tables(&self) -> bool {
        self.tables.as_ref().is_some_and(TableSync::is_unsaved)
    }

    fn newest_event(&self) -> EventTime {
        self.progress.seen.newest_exposure()
    }

    fn on_checkpoint_complete(&mut self) {}

    fn describe(&self, share: &mut WorkerStatus) {
        let epochs = f64::from(self.epoch) + self.read as f64 / self.total.max(1) as f64;
        share.backlog.done = Some((epochs / f64::from(self.epochs)).min(1.0));
    }
}
