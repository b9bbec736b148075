//! The feed for the three streams: a source, the reorder buffer and the join, one behind the other.
//!
//! Events are shuffled to the workers that own their keys before they enter the reorder buffer.

use std::sync::Arc;

use super::alignment::AlignedSource;
use super::diagnosis;
use super::epoch_progress::newest_joined_row;
use super::feed::SampleFeed;
use super::goal_join::GoalJoin;
use super::inheritance::Inheritance;
use super::join_diagnostics::{JoinDiagnostics, KeySample};
use super::learner::Learner;
use super::status::WorkerStatus;
use super::table_sync::TableSync;
use crate::comm::Communicator;
use crate::config::{JoinSettings, Settings};
use crate::ingest::{
    BufferExtent, DedupFilter, Frontier, RejectionLog, ReorderBuffer, Source, SourceEvent, SourceProgress,
    Traffic, goal_of,
};
use crate::join::Routing;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Event, EventCounts, EventTime, PerStream, Result, Span, Stream};

/// How far ahead of the wall clock the watermark may be, beyond `join.disorder`, before that counts as the future.
const CLOCK_TOLERANCE: Span = Span::seconds(60);

/// Feeds the batcher with the rows that the join makes of the three streams.
pub struct StreamFeed {
    comm: Communicator,
    aligned: AlignedSource,
    /// Drops the events that earlier runs took. It is `None` if the source does that itself.
    dedup: Option<DedupFilter>,
    reorder: ReorderBuffer,
    tables: Option<TableSync>,
    /// The join of `[conversion]`, and then that of each goal.
    joins: Vec<GoalJoin>,
    join_settings: JoinSettings,
    /// See [`Settings::straggler_reach`].
    reach: PerStream<Span>,
    routing: Routing,
    inheritance: Option<Inheritance>,
    /// See [`ReorderBuffer::advance`].
    to_be_continued: bool,
    diagnostics: JoinDiagnostics,
}

impl StreamFeed {
    /// Resumes from `store`. `source` may take the filter for the events that were taken so far, and apply it
    /// where it has no position. A run that is `to_be_continued` has an end, past which another run may bring
    /// more exposures.
    pub fn open(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
        to_be_continued: bool,
        source: impl FnOnce(&mut Option<DedupFilter>) -> Result<Box<dyn Source>>,
    ) -> Result<Self> {
        let join_settings = settings.join.clone();
        let routing = Routing::of(settings);
        let reorder: ReorderBuffer = store.state(keys::REORDER)?.unwrap_or_default();
        let mut dedup = Some(
            comm.all_reduce(reorder.dedup_filter(), DedupFilter::merged)?
                .with_all_until(newest_joined_row(store)?),
        );
        Ok(Self {
            comm: comm.clone(),
            aligned: AlignedSource::new(source(&mut dedup)?, comm),
            dedup,
            reorder,
            tables: None,
            joins: GoalJoin::open_all(settings, store, comm)?,
            join_settings,
            reach: settings.straggler_reach(),
            routing,
            inheritance: None,
            to_be_continued,
            diagnostics: JoinDiagnostics::default(),
        })
    }

    pub fn with_tables(self, tables: Option<TableSync>) -> Self {
        Self { tables, ..self }
    }

    pub fn inheriting(self, inheritance: Option<Inheritance>) -> Self {
        Self { inheritance, ..self }
    }

    /// Takes over a warm start's open clicks, if the first event is about to be joined because it is before `time`.
    fn inherit_before(&mut self, time: EventTime, learners: &mut [Learner]) -> Result<()> {
        let Some(inheritance) = &self.inheritance else { return Ok(()) };
        let own = self.reorder.events().map(|event| event.time).min().unwrap_or(EventTime::MAX);
        let first = self.comm.all_reduce(own, EventTime::min)?;
        let until = if inheritance.keeps_positions { EventTime::MAX } else { first };
        let Some(inheritance) = self.inheritance.take_if(|own| own.keeps_positions || first < time) else {
            return Ok(());
        };
        for event in inheritance.take_over(until, &mut self.joins, learners)? {
            learners[goal_of(&event).unwrap_or(0)].counts[event.stream].read += 1;
            self.reorder.push(event);
        }
        Ok(())
    }

    /// Takes the events before `time` out of the reorder buffer, with the values of the side tables.
    fn release_before(&mut self, time: EventTime) -> Result<Vec<Event>> {
        let mut events = self.reorder.release_before(time, self.reach);
        if let Some(TableSync { tables, .. }) = &mut self.tables {
            for event in events.iter_mut().filter(|event| event.stream == Stream::Exposure) {
                event.body = tables.resolve(&event.body)?;
            }
        }
        Ok(events)
    }

    /// Whether the side tables of all workers have been read lately enough for the next round.
    fn has_tables(&mut self, rejections: &mut RejectionLog) -> Result<bool> {
        let Some(tables) = &mut self.tables else { return Ok(true) };
        Ok(!self.comm.any(!tables.refresh(
            self.reorder.watermark(),
            self.join_settings.disorder,
            rejections,
        )?)?)
    }

    /// Moves every clock back, if the watermark is in the future and the topics are not. Otherwise all events would be
    /// late until the wall clock had caught up.
    fn recover_from_the_future(&mut self, traffic: &Traffic, learners: &mut [Learner]) -> Result<()> {
        let watermark = self.reorder.watermark();
        let newest = traffic.newest[Stream::Exposure];
        let latest = traffic.now + self.join_settings.disorder + CLOCK_TOLERANCE;
        if watermark <= latest
            || traffic.exposures == 0
            || newest == EventTime::MIN
            || newest > latest - CLOCK_TOLERANCE
        {
            return Ok(());
        }
        if self.comm.is_root() {
            tracing::warn!(
                "the watermark is at {watermark}, in the future, but the exposures are at {newest}; going back to them"
            );
        }
        let time = newest - self.join_settings.disorder;
        GoalJoin::close_windows(&mut self.joins, Vec::new(), watermark, newest, learners)?;
        for (join, learner) in self.joins.iter_mut().zip(learners) {
            join.rewind(time, learner)?;
        }
        self.reorder.rewind(time);
        Ok(())
    }
}

impl SampleFeed for StreamFeed {
    fn advance(&mut self, learners: &mut [Learner], rejections: &mut RejectionLog) -> Result<bool> {
        if !self.has_tables(rejections)? {
            return Ok(true);
        }
        let (arrivals, frontier, traffic) =
            self.aligned.round(&self.comm, &mut learners[0].counts, rejections)?;
        self.recover_from_the_future(&traffic, learners)?;
        for arrival in self.comm.shuffle(arrivals, |arrival| self.routing.first_key(&arrival.event))? {
            let SourceEvent { event, late, .. } = &arrival;
            let goal = goal_of(event);
            let counts = &mut learners[goal.unwrap_or(0)].counts;
            if self.dedup.as_mut().is_some_and(|dedup| dedup.is_duplicate(event)) {
                counts[event.stream].skipped += 1;
                continue;
            }
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.reorder.watermark());
            if goal.is_none() {
                self.diagnostics.record(event);
            }
            self.reorder.push(arrival.event);
        }
        if traffic.needs_dedup {
            self.aligned
                .source
                .set_dedup(self.comm.all_reduce(self.reorder.dedup_filter(), DedupFilter::merged)?);
        }
        let disorder = self.join_settings.disorder;
        let extent = self.comm.all_reduce(self.reorder.extent(), BufferExtent::merged)?;
        self.reorder.advance(frontier, extent, &traffic, disorder, self.to_be_continued);
        let watermark = self.reorder.watermark();
        self.inherit_before(watermark, learners)?;
        let events = self.release_before(watermark)?;
        GoalJoin::process(&mut self.joins, events, watermark, learners)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, learners: &mut [Learner]) -> Result<()> {
        self.inherit_before(EventTime::MAX, learners)?;
        let events = self.release_before(EventTime::MAX)?;
        let newest = self.reorder.newest();
        self.reorder.advance_to(newest);
        GoalJoin::close_windows(&mut self.joins, events, self.reorder.watermark(), newest, learners)
    }

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let progress = self.comm.all_reduce(self.aligned.source.progress(), SourceProgress::merged)?;
        self.aligned.source.save(progress, writes)?;
        writes.put_state(keys::REORDER, &self.reorder);
        if let Some(tables) = &mut self.tables {
            tables.save(writes)?;
        }
        self.joins.iter_mut().try_for_each(GoalJoin::save)
    }

    fn position(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(
            &serde_json::to_vec(&self.aligned.source.progress().positions).unwrap_or_default(),
        )
    }

    fn has_unsaved_tables(&self) -> bool {
        self.tables.as_ref().is_some_and(TableSync::is_unsaved)
    }

    fn newest_event(&self) -> EventTime {
        self.reorder.newest()
    }

    fn on_checkpoint_complete(&mut self) {
        self.aligned.source.on_checkpoint_complete();
    }

    fn describe(&self, share: &mut WorkerStatus) {
        let main = &self.joins[0].join;
        let mut buffered = self.reorder.buffered();
        share.gaps = self.joins[0].censor.open_gaps();
        for (counts, goal) in share.goals.iter_mut().zip(&self.joins[1..]) {
            counts[Stream::Conversion].pending += goal.join.pending()[Stream::Conversion];
        }
        for goal in self.reorder.events().take_while(|_| self.joins.len() > 1).filter_map(goal_of) {
            share.goals[goal - 1][Stream::Conversion].pending += 1;
            buffered[Stream::Conversion] -= 1;
        }
        share.counts.add_pending(buffered);
        share.counts.add_pending(main.pending());
        share.watermark = self.reorder.watermark();
        share.backlog = self.aligned.source.backlog();
        share.clicked = main.clicked();
        share.worker.join_bytes = self.joins.iter().map(GoalJoin::bytes).sum();
    }

    fn diagnose(&mut self, before: &EventCounts, now: &EventCounts, ended: bool) -> Result<()> {
        let many = if ended { diagnosis::MANY } else { diagnosis::MANY_WHILE_RUNNING };
        if ended && self.comm.is_root() {
            diagnosis::warn_if_late(before, now, self.reorder.watermark());
        }
        for (stream, sample) in self.diagnostics.take_unjoined(now, many) {
            let sample = self.comm.all_reduce(sample, KeySample::merged)?;
            if self.comm.is_root() {
                sample.warn(stream, now, &self.join_settings);
            }
        }
        Ok(())
    }
}
