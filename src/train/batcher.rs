//! Samples and corrections to columnar mini-batches.
//!
//! A batch ends when it is full, at a `max_wait` boundary of event time, or on a flush. Nothing else ends
//! one, so where a run stops and resumes makes no difference to the model.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rebalance::RebalancedRows;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::ColumnEncoder;
use crate::join::{ClickId, JoinOutput, JoinSink};
use crate::model::{Batch, BatchRow};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, EventBody, EventCounts, EventTime, Labels, Result, Span};

#[derive(Default, Serialize, Deserialize)]
struct PartialBatch {
    rows: Vec<BatchRow>,
    /// For the rows that this worker holds until the batch ends.
    bodies: Vec<Option<EventBody>>,
    /// How many of the rows are samples of a first epoch.
    counted: u64,
    time: EventTime,
    /// The next `max_wait` boundary after its first row.
    deadline: Option<EventTime>,
    samples: u64,
    oldest_open_click: ClickId,
}

pub struct Batcher<'a> {
    partial: PartialBatch,
    size: usize,
    max_wait: Option<Span>,
    corrections: bool,
    comm: Communicator,
    encoder: ColumnEncoder,
    deliver: Box<dyn FnMut(Batch) -> Result<()> + 'a>,
}

impl<'a> Batcher<'a> {
    /// Goes on with the partial batch on `shelf`, if there is one.
    pub fn open(
        settings: &Settings,
        store: &(dyn StateStore + 'static),
        comm: &Communicator,
        deliver: impl FnMut(Batch) -> Result<()> + 'a,
    ) -> Result<Self> {
        Ok(Self {
            partial: store.unpack(keys::BATCH)?.unwrap_or_default(),
            size: settings.train.batch,
            max_wait: settings.train.max_wait,
            corrections: settings.model.corrections,
            comm: comm.clone(),
            encoder: ColumnEncoder::new(settings.features.values().map(|feature| feature.kind)),
            deliver: Box::new(deliver),
        })
    }

    pub fn save(&self, writes: &mut WriteBatch) -> Result<()> {
        writes.pack(keys::BATCH, &self.partial)
    }

    /// Exposures that wait for the batch to end. Every worker sees them all, so only the first counts them.
    pub fn pending(&self) -> u64 {
        if self.comm.is_root() { self.partial.counted } else { 0 }
    }

    /// No correction will come for a hold below this.
    pub fn expire_before(&mut self, click_id: ClickId) {
        self.partial.oldest_open_click = click_id;
    }

    /// Adds a row whose labels are final. Only a first epoch is counted.
    pub fn push_joined(
        &mut self,
        time: EventTime,
        body: EventBody,
        first_epoch: bool,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let Labels { click, conversion } = Labels::of(body.bytes());
        let row = BatchRow::Sample {
            id: self.partial.samples,
            click,
            conversion: click && conversion,
            click_id: None,
        };
        let own = self.comm.owns_index(self.partial.samples);
        self.push(time, row, own.then_some(body), first_epoch, counts)
    }

    /// Ends the batch if `time` is past its boundary.
    pub fn advance(&mut self, time: EventTime, counts: &mut EventCounts) -> Result<()> {
        if self.partial.deadline.is_some_and(|deadline| time >= deadline) { self.end(counts) } else { Ok(()) }
    }

    pub fn end(&mut self, counts: &mut EventCounts) -> Result<()> {
        counts.exposures.used += self.pending();
        let partial = &mut self.partial;
        if partial.rows.is_empty() {
            return Ok(());
        }
        let rows = std::mem::replace(&mut partial.rows, Vec::with_capacity(self.size));
        let held = (0..)
            .zip(&partial.bodies)
            .filter_map(|(at, body)| Some((at, body.as_ref()?.part(BodyPart::Features))));
        let received;
        let own = if self.comm.is_single() {
            held.collect()
        } else {
            received = RebalancedRows::exchange(&rows, held, &self.comm)?;
            received.rows()
        };
        let is_occurrence = |at: u32| matches!(rows[at as usize], BatchRow::Sample { .. });
        let columns = self.encoder.encode(own.iter().map(|(at, features)| (*features, is_occurrence(*at))));
        let own = own.iter().map(|(at, _)| *at).collect();
        partial.bodies.clear();
        (partial.deadline, partial.counted) = (None, 0);
        (self.deliver)(Batch {
            rows,
            local_rows: own,
            columns,
            time: partial.time,
            oldest_open_click: partial.oldest_open_click,
        })
    }

    fn push(
        &mut self,
        time: EventTime,
        row: BatchRow,
        body: Option<EventBody>,
        counted: bool,
        counts: &mut EventCounts,
    ) -> Result<()> {
        self.advance(time, counts)?;
        let partial = &mut self.partial;
        if partial.rows.is_empty() && time > EventTime::MIN {
            partial.deadline = self.max_wait.map(|wait| time - Span(time.0.rem_euclid(wait.0)) + wait);
        }
        partial.time = partial.time.max(time);
        partial.samples += u64::from(matches!(row, BatchRow::Sample { .. }));
        partial.counted += u64::from(counted);
        partial.rows.push(row);
        partial.bodies.push(body);
        if partial.rows.len() >= self.size { self.end(counts) } else { Ok(()) }
    }
}

impl JoinSink for Batcher<'_> {
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        match output {
            JoinOutput::Sample { body, click, converted } => {
                let click_id = click.filter(|_| !converted);
                let row = BatchRow::Sample {
                    id: self.partial.samples,
                    click: click.is_some(),
                    conversion: converted,
                    click_id,
                };
                self.push(due, row, body, true, counts)
            }
            JoinOutput::Correction { .. } if !self.corrections => Ok(()),
            JoinOutput::Correction { click_id, body } => {
                self.push(due, BatchRow::Correction { click_id }, body, false, counts)
            }
            JoinOutput::Expiry { .. } => Ok(()),
        }
    }
}

/// Takes one worker's share of the partial batch that another number of workers saved.
pub fn reshard_batch(
    parts: &[Arc<dyn StateStore>],
    comm: &Communicator,
    writes: &mut WriteBatch,
) -> Result<()> {
    let mut whole = PartialBatch::default();
    for part in parts {
        let earlier = std::mem::replace(&mut whole, part.unpack(keys::BATCH)?.unwrap_or_default());
        whole
            .bodies
            .iter_mut()
            .zip(earlier.bodies)
            .for_each(|(body, earlier)| *body = body.take().or(earlier));
    }
    (0..).zip(&mut whole.bodies).filter(|(at, _)| !comm.owns_index(*at)).for_each(|(_, body)| *body = None);
    writes.pack(keys::BATCH, &whole)
}
