//! Source, merge and join, one behind the other.

use std::sync::Arc;

use super::diagnosis::{self, Witness};
use crate::config::{self, Settings};
use crate::counts::Counts;
use crate::error::Result;
use crate::join::{Join, Sink};
use crate::shelf::{Shelf, keys};
use crate::source::{Arrival, Frontier, Merge, Overlap, Rejects, Source};
use crate::time::{EventTime, Span};

pub struct Streams {
    pub(super) source: Box<dyn Source>,
    pub(super) merge: Merge,
    pub(super) join: Join,
    rules: config::Join,
    /// See [`Merge::advance`].
    patience: Span,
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
            source: source(merge.overlap(rules.disorder))?,
            merge,
            join: Join::open(rules, shelf)?,
            rules,
            patience: if to_be_continued {
                Span(rules.window.0 + rules.attribution.0 + rules.disorder.0)
            } else {
                Span::ZERO
            },
            witness: Witness::default(),
            arrivals: Vec::new(),
        })
    }

    /// Moves a few events on. Returns false at the end of the input.
    pub fn pump(&mut self, sink: &mut impl Sink, counts: &mut Counts, rejects: &mut Rejects) -> Result<bool> {
        let frontier = self.source.pull(&mut self.arrivals, counts, rejects)?;
        for Arrival { event, late } in self.arrivals.drain(..) {
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(late || event.time < self.merge.watermark());
            self.witness.note(&event);
            self.merge.push(event);
        }
        self.merge.advance(frontier, self.rules.disorder, self.patience);
        self.release(self.merge.watermark(), sink, counts)?;
        self.witness.warn_if_unjoined(counts, self.rules, diagnosis::MANY_WHILE_RUNNING);
        Ok(frontier != Frontier::Ended)
    }

    /// Joins every event that is held, and closes every window.
    pub fn flush(&mut self, sink: &mut impl Sink, counts: &mut Counts) -> Result<()> {
        self.merge.flush();
        self.release(EventTime::MAX, sink, counts)?;
        self.join.flush(counts, sink)
    }

    /// Flushes, and lets the clicked exposures go too. No event can follow.
    pub fn drain(&mut self, sink: &mut impl Sink, counts: &mut Counts) -> Result<()> {
        self.flush(sink, counts)?;
        self.join.advance(EventTime::MAX, counts, sink)
    }

    pub fn review(&mut self, before: &Counts, after: &Counts) {
        self.witness.warn_if_unjoined(after, self.rules, diagnosis::MANY);
        diagnosis::review(before, after);
    }

    pub fn done(&self) -> Option<f64> {
        self.source.backlog().done
    }

    fn release(&mut self, before: EventTime, sink: &mut impl Sink, counts: &mut Counts) -> Result<()> {
        while let Some(event) = self.merge.release(before, self.rules.disorder) {
            self.join.push(event, counts, sink)?;
        }
        self.join.advance(self.merge.watermark(), counts, sink)
    }
}
