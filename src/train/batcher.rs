//! Collects rows into columnar mini-batches.
//!
//! A batch ends when it is full, at a `max_wait` boundary of event time, or on a flush. Nothing else ends
//! one, so where a run stops and resumes makes no difference to the model.

use std::sync::Arc;

use super::negatives::NegativeSampling;
use super::partial_batch::PartialBatch;
use super::rebalance::RebalancedRows;
use super::recent_rows::RecentRows;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{ColumnEncoder, FeatureColumn, NumberScale};
use crate::join::DelayCurve;
use crate::lookup::{CountedRow, Counters};
use crate::model::{Batch, BatchRow, ModelProgress};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, EventBody, EventTime, Result, RowTail, Span};

const LIGHT_WEIGHT: f32 = 0.01;

/// Fills batches, and passes each one to `deliver` when it ends. Every worker must add the same rows, because
/// ending a batch exchanges data.
pub struct Batcher {
    partial: PartialBatch,
    size: usize,
    max_wait: Option<Span>,
    /// The delays of each of the model's outputs.
    delays: Vec<Arc<DelayCurve>>,
    negatives: NegativeSampling,
    comm: Communicator,
    encoder: ColumnEncoder,
    counters: Option<Counters>,
    /// Whether the rows' weights or times are needed.
    has_tails: bool,
    /// Whether light weights have been reported.
    has_warned: bool,
    /// The exposures whose batches have ended in this run. Every worker sees them all, so only the root counts them.
    pub trained: u64,
    /// When the first row of this run fell due.
    pub first_due: Option<EventTime>,
    pub recent: RecentRows,
    deliver: Box<dyn FnMut(Batch) -> Result<()>>,
}

impl Batcher {
    /// Opens the batcher, with the partial batch that `store` holds, if any.
    pub fn open(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
        deliver: impl FnMut(Batch) -> Result<()> + 'static,
    ) -> Result<Self> {
        Ok(Self {
            partial: store.state(keys::BATCH)?.unwrap_or_default(),
            size: settings.train.batch,
            max_wait: settings.train.max_wait,
            delays: vec![Arc::default(); 1 + settings.further_outputs().len()],
            negatives: NegativeSampling::new(&settings.train),
            comm: comm.clone(),
            encoder: ModelProgress::read(store)?.encoder(settings),
            counters: Counters::open(settings, store)?,
            has_tails: settings.weight_field().is_some() || settings.has_counters(),
            has_warned: false,
            trained: 0,
            first_due: None,
            recent: RecentRows::default(),
            deliver: Box::new(deliver),
        })
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        writes.put_state(keys::BATCH, &self.partial);
        match &mut self.counters {
            Some(counters) => counters.save(writes),
            None => Ok(()),
        }
    }

    /// Exposures that wait for the batch to end. Every worker sees them all, so only the root counts them.
    pub fn pending(&self) -> u64 {
        if self.comm.is_root() { self.partial.counted } else { 0 }
    }

    /// Tells the next batch that no row will come for a click id below this, so the model can drop their weights.
    pub fn expire_before(&mut self, click_id: ClickId) {
        self.partial.oldest_open_click = click_id;
    }

    /// Takes over the partial batch of the model that this one starts from. No row may have been added.
    pub fn inherit(&mut self, partial: PartialBatch) {
        self.partial = partial;
    }

    /// The id of the next sample, and whether this worker is to keep its features if all workers have them.
    pub fn next_sample(&self) -> (u64, bool) {
        (self.partial.samples, self.comm.owns_index(self.partial.samples))
    }

    /// Takes the delays of the model's output with this number.
    pub fn set_delays(&mut self, output: usize, curve: &Arc<DelayCurve>) {
        self.delays[output] = curve.clone();
    }

    pub fn is_root(&self) -> bool {
        self.comm.is_root()
    }

    /// The columns of rows that are only scored. Each row is the features part of a body.
    pub fn columns(&mut self, rows: &[&[u8]]) -> Result<Vec<FeatureColumn>> {
        let mut columns = self.encoder.encode(rows.iter().map(|row| (*row, false)));
        if let Some(counters) = &mut self.counters {
            counters.fill(&mut columns, rows.len())?;
        }
        self.encoder.link_histories(&mut columns);
        Ok(columns)
    }

    /// Moves the clock back to `time`, after it had run into the future.
    pub fn rewind(&mut self, time: EventTime) {
        self.partial.time = self.partial.time.min(time);
        self.partial.deadline = self.partial.deadline.map(|deadline| deadline.min(time));
    }

    /// Ends the batch if `time` is past its boundary.
    pub fn end_if_due(&mut self, time: EventTime) -> Result<()> {
        if self.partial.deadline.is_some_and(|deadline| time >= deadline) { self.end() } else { Ok(()) }
    }

    /// Ends the batch.
    pub fn end(&mut self) -> Result<()> {
        self.trained += self.pending();
        let partial = &mut self.partial;
        partial.deadline = None;
        partial.counted = 0;
        if partial.rows.is_empty() {
            return Ok(());
        }
        let rows = std::mem::replace(&mut partial.rows, Vec::with_capacity(self.size));
        let local = (0..)
            .zip(&partial.bodies)
            .filter_map(|(at, body)| Some((at, body.as_ref()?.part(BodyPart::Features))));
        let received;
        let own = if self.comm.is_single() {
            local.collect()
        } else {
            received = RebalancedRows::exchange(&rows, local, &self.comm)?;
            received.rows()
        };
        let to_encode = || own.iter().map(|(at, features)| (*features, rows[*at as usize].is_new()));
        let mut columns = self.encoder.encode(to_encode());
        let new_scales = fit_scales(&mut self.encoder, &columns, &self.comm)?;
        if !new_scales.is_empty() {
            columns = self.encoder.encode(to_encode());
        }
        let own_features = &own;
        let own = own.iter().map(|(at, _)| *at).collect::<Vec<_>>();
        let mut weights = vec![1.0; rows.len()];
        if self.has_tails {
            let tails =
                gather_rows(&self.comm, &own, self.encoder.tails.clone(), rows.len(), RowTail::PLAIN)?;
            weights = tails.iter().map(|tail| tail.weight).collect();
            let is_light = weights.iter().all(|weight| *weight < LIGHT_WEIGHT) && rows.len() == self.size;
            if is_light && !std::mem::replace(&mut self.has_warned, true) && self.comm.is_root() {
                tracing::warn!(
                    "all weights of a batch are below {LIGHT_WEIGHT}, so it teaches next to nothing; a weight is the number of \
                     exposures that a row stands for, so scale the weights until the least is about 1"
                );
            }
            if let Some(counters) = &mut self.counters {
                let counted: Vec<_> = rows.iter().map(as_counted).zip(tails).collect();
                counters.fill_and_count(&counted, &own, &mut columns, partial.time, |keys| {
                    gather_rows(&self.comm, &own, keys, rows.len(), Vec::new())
                })?;
                counters.expire_before(partial.oldest_open_click);
                if self.comm.is_root() {
                    counters.warn_if_sorted();
                }
            }
        }
        self.encoder.link_histories(&mut columns);
        weights.iter_mut().zip(&rows).for_each(|(weight, row)| *weight *= self.negatives.weight(row));
        self.recent.add(own_features, &rows, &weights, partial.time);
        partial.bodies.clear();
        (self.deliver)(Batch {
            rows,
            weights,
            local_rows: own,
            columns,
            new_scales,
            delays: self.delays.clone(),
            time: partial.time,
            oldest_open_click: partial.oldest_open_click,
        })
    }

    /// Adds a row that fell due at `time`. Only one worker has its `body`.
    #[inline]
    pub fn push(&mut self, time: EventTime, row: BatchRow, body: Option<EventBody>) -> Result<()> {
        self.end_if_due(time)?;
        let partial = &mut self.partial;
        if partial.rows.is_empty() && time > EventTime::MIN {
            partial.deadline = self.max_wait.map(|wait| time - Span(time.0.rem_euclid(wait.0)) + wait);
        }
        self.first_due.get_or_insert(time);
        partial.time = partial.time.max(time);
        partial.samples += u64::from(row.is_sample());
        partial.counted += u64::from(row.is_sample() && row.is_new());
        if !self.negatives.keeps(&row) {
            return Ok(());
        }
        partial.rows.push(row);
        partial.bodies.push(body);
        if partial.rows.len() >= self.size { self.end() } else { Ok(()) }
    }
}

/// Collects a value for each of a batch's `rows` from the worker that owns the row. `values` are those of this worker's
/// rows, whose indexes are `own`.
fn gather_rows<T: Clone + serde::Serialize + serde::de::DeserializeOwned>(
    comm: &Communicator,
    own: &[u32],
    values: Vec<T>,
    rows: usize,
    unowned: T,
) -> Result<Vec<T>> {
    let mut all = vec![unowned; rows];
    let indexed: Vec<_> = own.iter().copied().zip(values).collect();
    for (at, value) in comm.all_gather(indexed)?.into_iter().flatten() {
        all[at as usize] = value;
    }
    Ok(all)
}

fn as_counted(row: &BatchRow) -> CountedRow {
    match *row {
        BatchRow::Sample { click, label, click_id, .. } => {
            CountedRow::First { click, conversion: label.is_known().then_some(label.successes > 0), click_id }
        }
        BatchRow::Cohort { click_id, label } => {
            let is_first_label = label.has_cohort() && label.is_first();
            CountedRow::Again { click_id, conversions: label.successes, is_first_label }
        }
        BatchRow::Amount(_) if row.is_new() => {
            CountedRow::First { click: true, conversion: Some(true), click_id: None }
        }
        BatchRow::Further { click_id: Some(click_id), .. } => {
            CountedRow::Again { click_id, conversions: 0, is_first_label: false }
        }
        BatchRow::Amount(_) | BatchRow::Further { .. } => CountedRow::Uncounted,
    }
}

/// Gives a scale to each number that has its first values in these columns of any worker, and returns those scales.
fn fit_scales(
    encoder: &mut ColumnEncoder,
    columns: &[FeatureColumn],
    comm: &Communicator,
) -> Result<Vec<(usize, NumberScale)>> {
    let mut fitted = Vec::new();
    for (feature, encoding) in
        encoder.encodings.iter_mut().enumerate().filter(|(_, encoding)| encoding.scale.is_none())
    {
        encoding.scale = NumberScale::fit(comm.all_gather(columns[feature].unscaled.clone())?.concat());
        fitted.extend(encoding.scale.map(|scale| (feature, scale)));
    }
    Ok(fitted)
}
