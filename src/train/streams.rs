//! Source, merge and join, one behind the other. Events change hands between the first two.

use std::sync::Arc;

use super::batcher::Batcher;
use super::feed::SampleFeed;
use super::join_diagnostics::JoinDiagnostics;
use super::pacer::SourcePacer;
use super::status::WorkerStatus;
use super::{diagnosis, joined};
use crate::comm::Communicator;
use crate::config::{JoinSettings, Settings};
use crate::ingest::{DedupFilter, Frontier, RejectionLog, ReorderBuffer, Source, SourceEvent};
use crate::join::{Join, Routing};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{EventCounts, Result};

pub struct StreamFeed {
    comm: Communicator,
    pacer: SourcePacer,
    /// What earlier runs took, unless the source skips that itself.
    taken: Option<DedupFilter>,
    reorder: ReorderBuffer,
    join: Join,
    join_settings: JoinSettings,
    routing: Routing,
    /// See [`Merge::advance`].
    to_be_continued: bool,
    diagnostics: JoinDiagnostics,
}

impl StreamFeed {
    /// Resumes from `shelf`. `source` may take the filter for the events that were taken so far, and apply it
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
        let reorder: ReorderBuffer = store.unpack(keys::REORDER)?.unwrap_or_default();
        let mut taken = Some(
            comm.all_reduce(reorder.dedup_filter(), DedupFilter::merged)?
                .with_all_until(joined::newest(store)?),
        );
        Ok(Self {
            comm: comm.clone(),
            pacer: SourcePacer::new(source(&mut taken)?, comm),
            taken,
            reorder,
            join: Join::open(join_settings, routing, store, comm)?,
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
        batcher: &mut Batcher<'_>,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<bool> {
        let (arrivals, frontier) = self.pacer.round(&self.comm, counts, rejections)?;
        for arrival in self.comm.shuffle(arrivals, |arrival| self.routing.first_key(&arrival.event))? {
            let SourceEvent { event, late, .. } = &arrival;
            if self.taken.as_mut().is_some_and(|taken| taken.is_duplicate(event)) {
                counts[event.stream].skipped += 1;
                continue;
            }
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.reorder.watermark());
            self.diagnostics.record(event);
            self.reorder.push(arrival);
        }
        self.reorder.advance(frontier, self.join_settings.disorder, self.to_be_continued, &self.comm)?;
        self.join.take(
            self.reorder.release(self.join_settings.disorder),
            self.reorder.watermark(),
            counts,
            batcher,
        )?;
        batcher.expire_before(self.join.oldest_open_click());
        batcher.advance(self.reorder.watermark(), counts)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, batcher: &mut Batcher<'_>, counts: &mut EventCounts) -> Result<()> {
        let events = self.reorder.flush(self.join_settings.disorder, &self.comm)?;
        self.join.flush(events, self.reorder.watermark(), counts, batcher)
    }

    fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        self.pacer.source.save(writes)?;
        writes.pack(keys::REORDER, &self.reorder)?;
        self.join.save(writes)
    }

    fn on_checkpoint_complete(&mut self) {
        self.pacer.source.on_checkpoint_complete();
    }

    fn describe(&self, share: &mut WorkerStatus) {
        let (held, joining) = (self.reorder.buffered(), self.join.pending());
        share.counts.pending = std::array::from_fn(|stream| held[stream] + joining[stream]);
        (share.watermark, share.backlog) = (self.reorder.watermark(), self.pacer.source.backlog());
        (share.clicked, share.worker.join_bytes) = (self.join.clicked(), self.join.bytes());
    }

    fn diagnose(&mut self, before: &EventCounts, now: &EventCounts, ended: bool) -> Result<()> {
        let many = if ended { diagnosis::MANY } else { diagnosis::MANY_WHILE_RUNNING };
        if ended && self.comm.is_root() {
            diagnosis::warn_if_late(before, now, self.reorder.watermark());
        }
        self.diagnostics.warn_if_unjoined(now, self.join_settings, many, &self.comm)
    }
}
