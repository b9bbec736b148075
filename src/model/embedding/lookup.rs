//! One feature's part in one batch: its rows are fetched, and then updated.

use xxhash_rust::xxh3::xxh3_64;

use super::optimizer::Update;
use super::table::Rows;
use crate::features::{Column, Pool};
use crate::state::{Shelf, is_expired};
use crate::types::{EventTime, Result};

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
    /// Its place 0 is for the ids without a row.
    pub pool: Pool,
    /// In a list, an id without a row adds nothing. Elsewhere it takes the shared row.
    is_list: bool,
    /// The row at each place of the pool. Row 0 is all zeros, and is never updated.
    fetched: Vec<u32>,
}

impl Lookup {
    pub fn new(rows: Rows, column: usize, offset: usize, is_list: bool) -> Self {
        let pool = Pool { table: rows.table, column, offset, dim: rows.dim, ..Pool::default() };
        Self { rows, pool, is_list, fetched: Vec::new() }
    }

    pub fn fetch(&mut self, column: &Column, visit: Visit, shelf: &dyn Shelf) -> Result<()> {
        self.rows.prefetch(column.distinct.iter().map(|distinct| distinct.hash), &mut self.pool.places);
        self.pool.places.clear();
        self.fetched.clear();
        self.fetched.push(0);
        for distinct in &column.distinct {
            let id = column.id(distinct);
            let row = if id.is_empty() {
                0
            } else {
                self.row_of(id, distinct.hash, distinct.sightings, visit, shelf)?
            };
            self.pool.places.push(if row == 0 { 0 } else { self.fetched.len() as u32 });
            self.fetched.extend((row != 0).then_some(row));
        }
        if !self.is_list {
            self.fetched[0] = self.row_of(b"", xxh3_64(b""), u32::MAX, visit, shelf)?;
        }
        self.pool.weights.clear();
        for row in &self.fetched {
            self.pool.weights.extend_from_slice(&self.rows.numbers.get(*row)[..self.rows.dim]);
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

    #[inline(always)]
    pub fn update(&mut self, update: Update) {
        let gradients = self.pool.gradients.chunks_exact(self.rows.dim);
        for (row, gradient) in self.fetched.iter().zip(gradients).filter(|(row, _)| **row != 0) {
            update.apply(self.rows.numbers.get_mut(*row), gradient);
        }
    }
}
