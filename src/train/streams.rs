//! Source, merge and join, one behind the other. Events change hands between the first two.

use std::sync::Arc;

use super::batcher::Batcher;
use super::feed::Feed;
use super::join_diagnostics::Witness;
use super::pacer::Intake;
use super::status::Share;
use super::{diagnosis, joined};
use crate::comm::Crew;
use crate::config::{self, Settings};
use crate::ingest::{Arrival, Frontier, Merge, Overlap, Rejects, Source};
use crate::join::{Join, Routes};
use crate::state::{Changes, Shelf, keys};
use crate::types::{Counts, Result};

pub struct Streams {
    crew: Crew,
    intake: Intake,
    /// What earlier runs took, unless the source skips that itself.
    taken: Option<Overlap>,
    merge: Merge,
    join: Join,
    rules: config::Join,
    routes: Routes,
    /// See [`Merge::advance`].
    to_be_continued: bool,
    witness: Witness,
}

impl Streams {
    /// Resumes from `shelf`. `source` may take the filter for the events that were taken so far, and apply it
    /// where it has no position. A run that is `to_be_continued` has an end, past which another run may bring
    /// more exposures.
    pub fn open(
        settings: &Settings,
        shelf: &Arc<dyn Shelf>,
        crew: &Crew,
        to_be_continued: bool,
        source: impl FnOnce(&mut Option<Overlap>) -> Result<Box<dyn Source>>,
    ) -> Result<Self> {
        let (rules, routes) = (settings.join, Routes::of(settings));
        let merge: Merge = shelf.unpack(keys::MERGE)?.unwrap_or_default();
        let mut taken =
            Some(crew.combine(merge.overlap(), Overlap::and)?.and_all_until(joined::newest(shelf)?));
        Ok(Self {
            crew: crew.clone(),
            intake: Intake::new(source(&mut taken)?, crew),
            taken,
            merge,
            join: Join::open(rules, routes, shelf, crew)?,
            rules,
            routes,
            to_be_continued,
            witness: Witness::default(),
        })
    }
}

impl Feed for Streams {
    fn pump(
        &mut self,
        batcher: &mut Batcher<'_>,
        counts: &mut Counts,
        rejects: &mut Rejects,
    ) -> Result<bool> {
        let (arrivals, frontier) = self.intake.round(&self.crew, counts, rejects)?;
        for arrival in self.crew.deal(arrivals, |arrival| self.routes.first_key(&arrival.event))? {
            let Arrival { event, late, .. } = &arrival;
            if self.taken.as_mut().is_some_and(|taken| taken.knows(event)) {
                counts[event.stream].skipped += 1;
                continue;
            }
            counts[event.stream].read += 1;
            counts[event.stream].late += u64::from(*late || event.time < self.merge.watermark());
            self.witness.note(event);
            self.merge.push(arrival);
        }
        self.merge.advance(frontier, self.rules.disorder, self.to_be_continued, &self.crew)?;
        self.join.take(self.merge.release(self.rules.disorder), self.merge.watermark(), counts, batcher)?;
        batcher.expire_before(self.join.expired());
        batcher.advance(self.merge.watermark(), counts)?;
        Ok(frontier != Frontier::Ended)
    }

    fn flush(&mut self, batcher: &mut Batcher<'_>, counts: &mut Counts) -> Result<()> {
        let events = self.merge.flush(self.rules.disorder, &self.crew)?;
        self.join.flush(events, self.merge.watermark(), counts, batcher)
    }

    fn save(&mut self, changes: &mut Changes) -> Result<()> {
        self.intake.source.save(changes)?;
        changes.pack(keys::MERGE, &self.merge)?;
        self.join.save(changes)
    }

    fn saved(&mut self) {
        self.intake.source.saved();
    }

    fn describe(&self, share: &mut Share) {
        let (held, joining) = (self.merge.held(), self.join.pending());
        share.counts.pending = std::array::from_fn(|stream| held[stream] + joining[stream]);
        (share.watermark, share.backlog) = (self.merge.watermark(), self.intake.source.backlog());
        (share.clicked, share.worker.join_bytes) = (self.join.clicked(), self.join.bytes());
    }

    fn review(&mut self, before: &Counts, now: &Counts, ended: bool) -> Result<()> {
        let many = if ended { diagnosis::MANY } else { diagnosis::MANY_WHILE_RUNNING };
        if ended && self.crew.is_first() {
            diagnosis::review_lateness(before, now, self.merge.watermark());
        }
        self.witness.warn_if_unjoined(now, self.rules, many, &self.crew)
    }
}
