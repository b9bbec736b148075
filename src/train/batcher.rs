//! Samples and corrections to columnar mini-batches.
//!
//! A batch ends when it is full, at a `max_wait` boundary of event time, or on a flush. Nothing else ends
//! one, so where a run stops and resumes makes no difference to the model.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rebalance::Hand;
use crate::comm::Crew;
use crate::config::Settings;
use crate::features::Transposer;
use crate::join::{Hold, Output, Sink};
use crate::model::{Batch, Row};
use crate::state::{Changes, Shelf, keys};
use crate::types::{Body, Counts, EventTime, Labels, Part, Result, Span};

#[derive(Default, Serialize, Deserialize)]
struct Partial {
    rows: Vec<Row>,
    /// For the rows that this worker holds until the batch ends.
    bodies: Vec<Option<Body>>,
    /// How many of the rows are samples of a first epoch.
    counted: u64,
    time: EventTime,
    /// The next `max_wait` boundary after its first row.
    deadline: Option<EventTime>,
    samples: u64,
    expired: Hold,
}

pub struct Batcher<'a> {
    partial: Partial,
    size: usize,
    max_wait: Option<Span>,
    corrections: bool,
    crew: Crew,
    transposer: Transposer,
    deliver: Box<dyn FnMut(Batch) -> Result<()> + 'a>,
}

impl<'a> Batcher<'a> {
    /// Goes on with the partial batch on `shelf`, if there is one.
    pub fn open(
        settings: &Settings,
        shelf: &(dyn Shelf + 'static),
        crew: &Crew,
        deliver: impl FnMut(Batch) -> Result<()> + 'a,
    ) -> Result<Self> {
        Ok(Self {
            partial: shelf.unpack(keys::BATCH)?.unwrap_or_default(),
            size: settings.train.batch,
            max_wait: settings.train.max_wait,
            corrections: settings.model.corrections,
            crew: crew.clone(),
            transposer: Transposer::new(settings.features.values().map(|feature| feature.kind)),
            deliver: Box::new(deliver),
        })
    }

    pub fn save(&self, changes: &mut Changes) -> Result<()> {
        changes.pack(keys::BATCH, &self.partial)
    }

    /// Exposures that wait for the batch to end. Every worker sees them all, so only the first counts them.
    pub fn pending(&self) -> u64 {
        if self.crew.is_first() { self.partial.counted } else { 0 }
    }

    /// No correction will come for a hold below this.
    pub fn expire_before(&mut self, hold: Hold) {
        self.partial.expired = hold;
    }

    /// Adds a row whose labels are final. Only a first epoch is counted.
    pub fn push_joined(
        &mut self,
        time: EventTime,
        body: Body,
        first_epoch: bool,
        counts: &mut Counts,
    ) -> Result<()> {
        let Labels { click, conversion } = Labels::of(body.bytes());
        let row =
            Row::Sample { id: self.partial.samples, click, conversion: click && conversion, hold: None };
        let own = self.crew.has_turn(self.partial.samples);
        self.push(time, row, own.then_some(body), first_epoch, counts)
    }

    /// Ends the batch if `time` is past its boundary.
    pub fn advance(&mut self, time: EventTime, counts: &mut Counts) -> Result<()> {
        if self.partial.deadline.is_some_and(|deadline| time >= deadline) { self.end(counts) } else { Ok(()) }
    }

    pub fn end(&mut self, counts: &mut Counts) -> Result<()> {
        counts.exposures.used += self.pending();
        let partial = &mut self.partial;
        if partial.rows.is_empty() {
            return Ok(());
        }
        let rows = std::mem::replace(&mut partial.rows, Vec::with_capacity(self.size));
        let held = (0..)
            .zip(&partial.bodies)
            .filter_map(|(at, body)| Some((at, body.as_ref()?.part(Part::Features))));
        let hand;
        let own = if self.crew.is_alone() {
            held.collect()
        } else {
            hand = Hand::deal(&rows, held, &self.crew)?;
            hand.rows()
        };
        let sighting = |at: u32| matches!(rows[at as usize], Row::Sample { .. });
        let columns = self.transposer.columns(own.iter().map(|(at, features)| (*features, sighting(*at))));
        let own = own.iter().map(|(at, _)| *at).collect();
        partial.bodies.clear();
        (partial.deadline, partial.counted) = (None, 0);
        (self.deliver)(Batch { rows, own, columns, time: partial.time, expired: partial.expired })
    }

    fn push(
        &mut self,
        time: EventTime,
        row: Row,
        body: Option<Body>,
        counted: bool,
        counts: &mut Counts,
    ) -> Result<()> {
        self.advance(time, counts)?;
        let partial = &mut self.partial;
        if partial.rows.is_empty() && time > EventTime::MIN {
            partial.deadline = self.max_wait.map(|wait| time - Span(time.0.rem_euclid(wait.0)) + wait);
        }
        partial.time = partial.time.max(time);
        partial.samples += u64::from(matches!(row, Row::Sample { .. }));
        partial.counted += u64::from(counted);
        partial.rows.push(row);
        partial.bodies.push(body);
        if partial.rows.len() >= self.size { self.end(counts) } else { Ok(()) }
    }
}

impl Sink for Batcher<'_> {
    fn emit(&mut self, due: EventTime, output: Output, counts: &mut Counts) -> Result<()> {
        match output {
            Output::Sample { body, click, converted } => {
                let hold = click.filter(|_| !converted);
                let row = Row::Sample {
                    id: self.partial.samples,
                    click: click.is_some(),
                    conversion: converted,
                    hold,
                };
                self.push(due, row, body, true, counts)
            }
            Output::Correction { .. } if !self.corrections => Ok(()),
            Output::Correction { hold, body } => {
                self.push(due, Row::Correction { hold }, body, false, counts)
            }
            Output::Expiry { .. } => Ok(()),
        }
    }
}

/// Takes one worker's share of the partial batch that another number of workers saved.
pub fn reshard_batch(parts: &[Arc<dyn Shelf>], crew: &Crew, changes: &mut Changes) -> Result<()> {
    let mut whole = Partial::default();
    for part in parts {
        let earlier = std::mem::replace(&mut whole, part.unpack(keys::BATCH)?.unwrap_or_default());
        whole
            .bodies
            .iter_mut()
            .zip(earlier.bodies)
            .for_each(|(body, earlier)| *body = body.take().or(earlier));
    }
    (0..).zip(&mut whole.bodies).filter(|(at, _)| !crew.has_turn(*at)).for_each(|(_, body)| *body = None);
    changes.pack(keys::BATCH, &whole)
}
