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
use crate::config::{JoinSettings, Settings};
use crate::ingest::{
    BufferExtent, DedupFilter, Frontier, RejectionLog, ReorderBuffer, Source, SourceEvent, SourceProgress,
};
use crate::join::Routing;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{EventCounts, EventTime, Result};

/// Feeds the batcher with the samples and corrections that the join makes of the three streams.
pub struct StreamFeed {
    comm: Communicator,
    aligned: AlignedSource,
    /// Drops the events that earlier runs took. It is `None` if the source does that itself.
    dedup: Option<DedupFilter>,
    reorder: ReorderBuffer,
    join: ShardedJoin,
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
        let (join_settings, routing) = (settings.join, Routing::of(settings));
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
            join: ShardedJoin::open(join_settings, routing, store, comm)?,
            join_settings,
            routing,
            to_be_continued,
            diagnostics: JoinDiagnostics::default(),
        })
    }
}

impl SampleFeed for StreamFeed {
    fn advance(
        &mut self,
        batcher: &mut Batcher,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<bool> {
        let (arrivals, frontier) = self.aligned.round(&self.comm, counts, rejections)?;
        for arrival in self.comm.shuffle(arrivals, |arrival| self.routing.first_key(&arrival.event))? {
            let SourceEvent { event, late, .. } = &arrival;
            if self.dedup.as_mut().is_some_and(|dedup| dedup.is_duplicate(event)) {
                counts[event.stream].skipped += 1;
                continue;
            }
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.reorder.watermark());
            self.diagnostics.record(event);
            self.reorder.push(arrival);
        }
        let (disorder, extent) =
            (self.join_settings.disorder, self.comm.all_reduce(self.reorder.extent(), BufferExtent::merged)?);
        self.reorder.advance(frontier, extent, disorder, self.to_be_continued);
        let watermark = self.reorder.watermark();
        self.join.process(self.reorder.release_before(watermark, disorder), watermark, counts, batcher)?;
        batcher.expire_before(self.join.shard.oldest_open_click());
        batcher.advance(watermark, counts)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, batcher: &mut Batcher, counts: &mut EventCounts) -> Result<()> {
        let events = self.reorder.release_before(EventTime::MAX, self.join_settings.disorder);
        let last = events.last().map_or(EventTime::MIN, |event| event.time);
        self.reorder.advance_to(self.comm.all_reduce(last, EventTime::max)?);
        self.join.flush(events, self.reorder.watermark(), counts, batcher)
    }

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let progress = self.comm.all_reduce(self.aligned.source.progress(), SourceProgress::merged)?;
        self.aligned.source.save(progress, writes)?;
        writes.put_state(keys::REORDER, &self.reorder);
        self.join.save(writes)
    }

    fn newest_event(&self) -> EventTime {
        self.reorder.newest()
    }

    fn on_checkpoint_complete(&mut self) {
        self.aligned.source.on_checkpoint_complete();
    }

    fn describe(&self, share: &mut WorkerStatus) {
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
                sample.warn(stream, now, self.join_settings);
            }
        }
        Ok(())
    }
}
