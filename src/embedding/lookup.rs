//! One feature's part in one batch: its rows are fetched, pooled into the towers' input, and updated.

use xxhash_rust::xxh3::xxh3_64;

use super::optimizer::Update;
use super::record::is_expired;
use super::rows::Rows;
use crate::adam;
use crate::batch::{Column, Item};
use crate::error::Result;
use crate::shelf::Shelf;
use crate::time::EventTime;

/// What a batch does to the ids that it has.
#[derive(Clone, Copy)]
pub struct Visit {
    /// Ids last seen before this have expired.
    pub horizon: EventTime,
    pub tick: u32,
    /// In training: the time of the batch, and the sightings that admit an id.
    pub learning: Option<(EventTime, u32)>,
}

pub struct Lookup {
    pub rows: Rows,
    /// The feature's column in a batch, and its first column in the towers' input.
    pub column: usize,
    pub offset: usize,
    /// In a list, an id without a row adds nothing. Elsewhere it takes the shared row.
    is_list: bool,
    /// For each distinct id of the batch, its place in `fetched`. Place 0 is for those without a row.
    places: Vec<u32>,
    /// The numbers of the rows in use. Row 0 is all zeros, and is never updated.
    fetched: Vec<u32>,
    weights: Vec<f32>,
    gradients: Vec<f32>,
}

impl Lookup {
    pub fn new(rows: Rows, column: usize, offset: usize, is_list: bool) -> Self {
        Self {
            rows,
            column,
            offset,
            is_list,
            places: Vec::new(),
            fetched: Vec::new(),
            weights: Vec::new(),
            gradients: Vec::new(),
        }
    }

    pub fn fetch(&mut self, column: &Column, visit: Visit, shelf: &dyn Shelf) -> Result<()> {
        self.rows.prefetch(column.distinct.iter().map(|distinct| distinct.hash), &mut self.places);
        self.places.clear();
        self.fetched.clear();
        self.fetched.push(0);
        for distinct in &column.distinct {
            let id = column.id(distinct);
            let row = if id.is_empty() {
                0
            } else {
                self.row_of(id, distinct.hash, distinct.sightings, visit, shelf)?
            };
            self.places.push(if row == 0 { 0 } else { self.fetched.len() as u32 });
            self.fetched.extend((row != 0).then_some(row));
        }
        if !self.is_list && self.places.contains(&0) {
            self.fetched[0] = self.row_of(b"", xxh3_64(b""), u32::MAX, visit, shelf)?;
        }
        self.weights.clear();
        for row in &self.fetched {
            self.weights.extend_from_slice(&self.rows.numbers.get(*row)[..self.rows.dim]);
        }
        Ok(())
    }

    /// Zero if the id has no row.
    #[inline(always)]
    fn row_of(
        &mut self,
        id: &[u8],
        hash: u64,
        sightings: u32,
        visit: Visit,
        shelf: &dyn Shelf,
    ) -> Result<u32> {
        let found = self.rows.find(id, hash, shelf)?;
        let Some((time, admission)) = visit.learning else {
            let Some(entry) = found.map(|slot| self.rows.entry_mut(slot)) else { return Ok(0) };
            entry.used = visit.tick;
            return Ok(entry.row.filter(|_| !is_expired(id, entry.seen, visit.horizon)).map_or(0, u32::from));
        };
        let slot = found.unwrap_or_else(|| self.rows.insert(id, hash));
        let entry = self.rows.change(slot);
        if is_expired(id, entry.seen, visit.horizon) {
            (entry.sightings, entry.row) = (0, None);
        }
        (entry.seen, entry.used, entry.sightings) =
            (time, visit.tick, entry.sightings.saturating_add(sightings));
        if entry.row.is_none() && entry.sightings >= admission {
            self.rows.admit(slot);
        }
        Ok(self.rows.entry(slot).row.map_or(0, u32::from))
    }

    /// Writes the feature's columns of `input`, whose rows are `width` long and start with row `first`.
    #[inline(always)]
    pub fn pool(&self, column: &Column, first: usize, input: &mut [f32], width: usize) {
        let dim = self.rows.dim;
        for (row, input) in (first..).zip(input.chunks_exact_mut(width)) {
            let sum = &mut input[self.offset..][..dim];
            let weights = |item: &Item| &self.weights[self.places[item.id as usize] as usize * dim..][..dim];
            if let [item] = column.row(row)
                && item.weight == 1.0
            {
                sum.copy_from_slice(weights(item));
                continue;
            }
            sum.fill(0.0);
            for item in column.row(row) {
                add_scaled(sum, weights(item), item.weight);
            }
        }
    }

    /// Sums the input's gradient by id, and says whether the sums are safe to apply.
    #[inline(always)]
    pub fn collect(&mut self, column: &Column, input_gradient: &[f32], width: usize) -> bool {
        let dim = self.rows.dim;
        self.gradients.clear();
        self.gradients.resize(self.weights.len(), 0.0);
        for (row, gradient) in input_gradient.chunks_exact(width).enumerate() {
            for item in column.row(row) {
                let sum = &mut self.gradients[self.places[item.id as usize] as usize * dim..][..dim];
                add_scaled(sum, &gradient[self.offset..][..dim], item.weight);
            }
        }
        adam::is_safe(&self.gradients)
    }

    #[inline(always)]
    pub fn update(&mut self, update: Update) {
        for (row, gradient) in
            self.fetched.iter().zip(self.gradients.chunks_exact(self.rows.dim)).filter(|(row, _)| **row != 0)
        {
            update.apply(self.rows.numbers.get_mut(*row), gradient);
        }
    }
}

/// Embeddings are short, so the compiler's own vector loop would leave most of one to its scalar tail.
#[inline(always)]
fn add_scaled(sum: &mut [f32], values: &[f32], weight: f32) {
    let ((sums, sum_tail), (chunks, tail)) = (sum.as_chunks_mut::<8>(), values.as_chunks::<8>());
    for (sum, values) in sums.iter_mut().zip(chunks) {
        *sum = std::array::from_fn(|at| sum[at] + weight * values[at]);
    }
    for (sum, value) in sum_tail.iter_mut().zip(tail) {
        *sum += weight * value;
    }
}
