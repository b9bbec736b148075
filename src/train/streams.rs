//! Source, merge and join, one behind the other.

use std::sync::Arc;

use super::diagnosis::{self, Witness};
use super::joined;
use crate::config::{self, Settings};
use crate::counts::Counts;
use crate::error::Result;
use crate::join::{Join, Sink};
use crate::shelf::{Shelf, keys};
use crate::source::{Arrival, Frontier, Merge, Overlap, Rejects, Source};
use crate::time::EventTime;

pub struct Streams {
    pub(super) source: Box<dyn Source>,
    pub(super) merge: Merge,
    pub(super) join: Join,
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
            join: Join::open(rules, shelf)?,
            rules,
            to_be_continued,
            witness: Witness::default(),
            arrivals: Vec::new(),
        })
    }

    /// Moves a few events on. Returns false at the end of the input.
    pub fn pump(&mut self, sink: &mut impl Sink, counts: &mut Counts, rejects: &mut Rejects) -> Result<bool> {
        let frontier = self.source.pull(&mut self.arrivals, counts, rejects)?;
        for arrival in self.arrivals.drain(..) {
            let Arrival { event, late, .. } = &arrival;
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.merge.watermark());
            self.witness.note(event);
            self.merge.push(arrival);
        }
        self.merge.advance(frontier, self.rules.disorder, self.to_be_continued);
        self.release(self.merge.watermark(), sink, counts)?;
        self.witness.warn_if_unjoined(counts, self.rules, diagnosis::MANY_WHILE_RUNNING);
        Ok(frontier != Frontier::Ended)
    }

    /// Joins every event that is held, and closes every window.
    pub fn flush(&mut self, sink: &mut impl Sink, counts: &mut Counts) -> Result<()> {
        self.release(EventTime::MAX, sink, counts)?;
        self.join.flush(counts, sink)
    }

    pub fn review(&mut self, before: &Counts, after: &Counts) {
        self.witness.warn_if_unjoined(after, self.rules, diagnosis::MANY);
        diagnosis::review(before, after);
        diagnosis::review_lateness(before, after, self.merge.watermark());
    }

    fn release(&mut self, before: EventTime, sink: &mut impl Sink, counts: &mut Counts) -> Result<()> {
        while let Some(event) = self.merge.release(before, self.rules.disorder) {
            self.join.push(event, counts, sink)?;
        }
        self.join.advance(self.merge.watermark(), counts, sink)
    }
}
