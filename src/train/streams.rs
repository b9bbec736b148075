//! Source, merge and join, one behind the other.

use std::sync::Arc;

use super::diagnosis;
use super::feed::Feed;
use super::witness::Witness;
use super::{Status, joined};
use crate::batch::Batcher;
use crate::config::{self, Settings};
use crate::counts::Counts;
use crate::error::Result;
use crate::join::Join;
use crate::shelf::{Changes, Shelf, keys};
use crate::source::{Arrival, Frontier, Merge, Overlap, Rejects, Source};
use crate::time::EventTime;

pub struct Streams {
    source: Box<dyn Source>,
    merge: Merge,
    join: Join,
    rules: config::Join,
    /// See [`Merge::advance`].
    to_be_continued: bool,
    witness: Witness,
    arrivals: Vec<Arrival>,
}

impl Streams {
    /// Resumes from `shelf`. `source` is given a filter for the events that were taken so far.
    /// A run that is `to_be_continued` has an end, past which another run may bring more exposures.
    pub fn open(
        settings: &Settings,
        shelf: &Arc<dyn Shelf>,
        to_be_continued: bool,
        source: impl FnOnce(Overlap) -> Result<Box<dyn Source>>,
    ) -> Result<Self> {
        let rules = settings.join;
        let merge: Merge = shelf.unpack(keys::MERGE)?.unwrap_or_default();
        Ok(Self {
            source: source(merge.overlap().and_all_until(joined::newest(shelf)?))?,
            merge,
            join: Join::open(rules, shelf)?.with_all_clicked(!settings.has_exposures()),
            rules,
            to_be_continued,
            witness: Witness::default(),
            arrivals: Vec::new(),
        })
    }

    fn release(&mut self, before: EventTime, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()> {
        while let Some(event) = self.merge.release(before, self.rules.disorder) {
            self.join.push(event, counts, batcher)?;
        }
        self.join.advance(self.merge.watermark(), counts, batcher)
    }
}

impl Feed for Streams {
    fn pump(
        &mut self,
        batcher: &mut Batcher<'_>,
        counts: &mut Counts,
        rejects: &mut Rejects,
    ) -> Result<bool> {
        let frontier = self.source.pull(&mut self.arrivals, counts, rejects)?;
        for arrival in self.arrivals.drain(..) {
            let Arrival { event, late, .. } = &arrival;
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.merge.watermark());
            self.witness.note(event);
            self.merge.push(arrival);
        }
        self.merge.advance(frontier, self.rules.disorder, self.to_be_continued);
        self.release(self.merge.watermark(), batcher, counts)?;
        self.witness.warn_if_unjoined(counts, self.rules, diagnosis::MANY_WHILE_RUNNING);
        batcher.advance(self.merge.watermark(), counts)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()> {
        self.release(EventTime::MAX, batcher, counts)?;
        self.join.flush(counts, batcher)
    }

    fn save(&mut self, changes: &mut Changes) -> Result<()> {
        self.source.save(changes)?;
        changes.pack(keys::MERGE, &self.merge)?;
        self.join.save(changes)
    }

    fn saved(&mut self) {
        self.source.saved();
    }

    fn pending(&self) -> [u64; 3] {
        let (held, joining) = (self.merge.held(), self.join.pending());
        std::array::from_fn(|stream| held[stream] + joining[stream])
    }

    fn describe(&self, status: &mut Status) {
        status.watermark = self.merge.watermark();
        status.backlog = self.source.backlog();
        (status.clicked, status.join_bytes) = (self.join.clicked(), self.join.bytes());
    }

    fn review(&mut self, before: &Counts, after: &Counts) {
        self.witness.warn_if_unjoined(after, self.rules, diagnosis::MANY);
        diagnosis::review(before, after);
        diagnosis::review_lateness(before, after, self.merge.watermark());
    }
}
