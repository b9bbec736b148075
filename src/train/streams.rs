//! The feed for the three streams: a source, the reorder buffer and the join, one behind the other.
//!
//! Events are shuffled to the workers that own their keys before they enter the reorder buffer.

use std::sync::Arc;

use super::alignment::AlignedSource;
use super::batcher::Batcher;
use super::diagnosis;
use super::epoch_progress::newest_joined_row;
use super::feed::SampleFeed;
use super::join_diagnostics::{JoinDiagnostics, KeySample};
use super::sharded_join::ShardedJoin;
use super::status::WorkerStatus;
use crate::comm::Communicator;
use crate::config::{JoinSettings, Period, Settings};
use crate::ingest::{
    BufferExtent, DedupFilter, Frontier, RejectionLog, ReorderBuffer, Source, SourceEvent, SourceProgress,
    Traffic,
};
use crate::join::{Censor, FollowUps, GapChange, Routing};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Event, EventCounts, EventTime, Result, Span, Stream};

/// How far ahead of the wall clock the watermark may be, beyond `join.disorder`, before that counts as the future.
const CLOCK_TOLERANCE: Span = Span::seconds(60);

/// Feeds the batcher with the samples and corrections that the join makes of the three streams.
pub struct StreamFeed {
    comm: Communicator,
    aligned: AlignedSource,
    /// Drops the events that earlier runs took. It is `None` if the source does that itself.
    dedup: Option<DedupFilter>,
    reorder: ReorderBuffer,
    join: ShardedJoin,
    censor: Censor,
    follow_ups: FollowUps,
    join_settings: JoinSettings,
    routing: Routing,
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
        let (join_settings, routing) = (settings.join.clone(), Routing::of(settings));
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
            join: ShardedJoin::open(&join_settings, routing, store, comm)?,
            censor: store.state(keys::CENSOR)?.unwrap_or_default(),
            follow_ups: FollowUps::open(settings, store)?,
            join_settings,
            routing,
            to_be_continued,
            diagnostics: JoinDiagnostics::default(),
        })
    }

    /// Joins the last `events`, and closes every window. No sample falls due later than an exposure at `newest` would.
    fn close_windows(
        &mut self,
        events: Vec<Event>,
        newest: EventTime,
        batcher: &mut Batcher,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let JoinSettings { window, skew, .. } = self.join_settings;
        let horizon = newest + window.max(skew) + skew;
        self.join.flush(
            events,
            self.reorder.watermark(),
            counts,
            &mut self.censor.before(&mut self.follow_ups.before(batcher), &self.join_settings, horizon),
        )?;
        self.report_gaps();
        Ok(())
    }

    /// Moves every clock back, if the watermark is in the future and the topics are not. Otherwise all events would be
    /// late until the wall clock had caught up.
    fn recover_from_the_future(
        &mut self,
        traffic: &Traffic,
        batcher: &mut Batcher,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let (watermark, newest) = (self.reorder.watermark(), traffic.newest[Stream::Exposure]);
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
        self.close_windows(Vec::new(), newest, batcher, counts)?;
        let time = newest - self.join_settings.disorder;
        self.reorder.rewind(time);
        self.join.shard.rewind(time);
        self.censor.rewind(time);
        self.follow_ups.rewind(time)?;
        batcher.rewind(time);
        Ok(())
    }

    fn report_gaps(&mut self) {
        for (stream, change) in self.censor.take_changes().into_iter().filter(|_| self.comm.is_root()) {
            let (events, effect) = (
                stream.plural(),
                if stream.is_conversion() { "train CTR alone" } else { "are censored, and not trained" },
            );
            match change {
                GapChange::Opened(from) => tracing::warn!(
                    "next to no {events} are joined, so the exposures from {from} on {effect}; check their producer, and {}.key",
                    stream.name()
                ),
                GapChange::Closed(Period { from, until }) => tracing::warn!(
                    "{events} are joined again; the exposures from {from} until {until} {effect}"
                ),
            }
        }
    }
}

impl SampleFeed for StreamFeed {
    fn advance(
        &mut self,
        batcher: &mut Batcher,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<bool> {
        let (arrivals, frontier, traffic) = self.aligned.round(&self.comm, counts, rejections)?;
        self.recover_from_the_future(&traffic, batcher, counts)?;
        for arrival in self.comm.shuffle(arrivals, |arrival| self.routing.first_key(&arrival.event))? {
            let SourceEvent { event, late, .. } = &arrival;
            if self.dedup.as_mut().is_some_and(|dedup| dedup.is_duplicate(event)) {
                counts[event.stream].skipped += 1;
                continue;
            }
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.reorder.watermark());
            self.diagnostics.record(event);
            self.reorder.push(arrival.event);
        }
        if traffic.needs_dedup {
            self.aligned
                .source
                .set_dedup(self.comm.all_reduce(self.reorder.dedup_filter(), DedupFilter::merged)?);
        }
        let (disorder, extent) =
            (self.join_settings.disorder, self.comm.all_reduce(self.reorder.extent(), BufferExtent::merged)?);
        self.reorder.advance(frontier, extent, &traffic, disorder, self.to_be_continued);
        let watermark = self.reorder.watermark();
        let events = self.reorder.release_before(watermark, disorder);
        self.join.process(
            events,
            watermark,
            counts,
            &mut self.censor.before(
                &mut self.follow_ups.before(batcher),
                &self.join_settings,
                EventTime::MAX,
            ),
        )?;
        self.report_gaps();
        batcher.expire_before(self.follow_ups.oldest_click(self.join.shard.oldest_open_click()));
        batcher.advance(watermark, counts)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, batcher: &mut Batcher, counts: &mut EventCounts) -> Result<()> {
        let events = self.reorder.release_before(EventTime::MAX, self.join_settings.disorder);
        self.reorder.advance_to(self.reorder.newest());
        self.close_windows(events, self.reorder.newest(), batcher, counts)
    }

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let progress = self.comm.all_reduce(self.aligned.source.progress(), SourceProgress::merged)?;
        self.aligned.source.save(progress, writes)?;
        writes.put_state(keys::REORDER, &self.reorder);
        writes.put_state(keys::CENSOR, &self.censor);
        self.follow_ups.save(writes)?;
        self.join.save(writes)
    }

    fn newest_event(&self) -> EventTime {
        self.reorder.newest()
    }

    fn on_checkpoint_complete(&mut self) {
        self.aligned.source.on_checkpoint_complete();
    }

    fn describe(&self, share: &mut WorkerStatus) {
        share.gaps = self.censor.open_gaps();
        share.counts.add_pending(self.reorder.buffered());
        share.counts.add_pending(self.join.shard.pending());
        (share.watermark, share.backlog) = (self.reorder.watermark(), self.aligned.source.backlog());
        (share.clicked, share.worker.join_bytes) = (self.join.shard.clicked(), self.join.shard.bytes());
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
