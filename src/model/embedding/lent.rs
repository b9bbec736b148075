//! Lets a device update one batch's rows while the host fetches those of the next.
//!
//! A row that both batches have is *carried*: the host fetches it stale, and the device takes it from its own results.
//! A batch's *slots* are numbered through all features.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::layout::fading;
use super::{EmbeddingTables, FeatureLookup};
use crate::types::{EventTime, Span};

/// The rows that a device is updating. Until they are taken back, no fetch may [move](EmbeddingTables::would_move_rows) them.
pub struct LentRows {
    /// For each feature, the table's row for each slot.
    rows: Vec<Vec<u32>>,
    time: EventTime,
}

/// The lent rows that the next batch has too.
#[derive(Default)]
pub struct CarriedRows {
    /// For each feature, their slots in that batch and in the lent one, counted within the feature.
    slots: Vec<Vec<[u32; 2]>>,
    elapsed: Span,
}

impl EmbeddingTables {
    /// The lookups of the last fetch, by feature.
    pub fn lookups(&self) -> &[FeatureLookup] {
        &self.lookups
    }

    /// Notes which rows were fetched last.
    pub fn lend(&self) -> LentRows {
        let rows_of = |lookup: &FeatureLookup| lookup.fetched.iter().map(|fetched| fetched.row).collect();
        LentRows { rows: self.lookups.iter().map(rows_of).collect(), time: self.clock }
    }

    /// Finds the `lent` rows among those that were fetched last.
    pub fn carried(&self, lent: &LentRows) -> CarriedRows {
        let of_feature = |(lookup, lent): (&FeatureLookup, &Vec<u32>)| {
            let lent: HashMap<u32, u32> = lent.iter().copied().zip(0..).collect();
            let with_rows = (0..).zip(&lookup.fetched).filter(|(_, fetched)| fetched.row != 0);
            with_rows.filter_map(|(slot, fetched)| Some([slot, *lent.get(&fetched.row)?])).collect()
        };
        CarriedRows {
            slots: self.lookups.par_iter().zip(&lent.rows).map(of_feature).collect(),
            elapsed: if lent.time > EventTime::MIN { self.clock - lent.time } else { Span(0) },
        }
    }

    /// For each slot that was fetched last, where its row is in a list of those slots that is followed by the `lent` ones.
    pub fn origins(&self, lent: &LentRows, carried: &CarriedRows) -> Vec<u32> {
        let all: usize = self.lookups.iter().map(|lookup| lookup.fetched.len()).sum();
        let mut origins = Vec::from_iter(0..all as u32);
        let mut first = 0;
        let mut first_lent = all as u32;
        for ((lookup, lent), slots) in self.lookups.iter().zip(&lent.rows).zip(&carried.slots) {
            for [slot, lent_slot] in slots {
                origins[first + *slot as usize] = first_lent + lent_slot;
            }
            first += lookup.fetched.len();
            first_lent += lent.len() as u32;
        }
        origins
    }

    /// What each column of a `carried` row is divided by, as it fades from one batch to the next.
    pub fn fading(&self, carried: &CarriedRows) -> Vec<f32> {
        let FeatureLookup { layout, table, .. } = &self.lookups[0];
        let mut divisors = vec![1.0; table.dim];
        for (column, memory) in &layout.fading_columns {
            divisors[*column] = fading(carried.elapsed, *memory);
        }
        divisors
    }

    /// Stores the `numbers` of the `lent` slots, and fetches the `carried` rows again.
    pub fn take_back(&mut self, lent: &LentRows, mut numbers: &[f32], carried: &CarriedRows) {
        let mut of_features = Vec::new();
        for (lookup, rows) in self.lookups.iter_mut().zip(&lent.rows) {
            let (own, rest) = numbers.split_at(rows.len() * lookup.table.dim);
            of_features.push((lookup, rows, own));
            numbers = rest;
        }
        of_features.into_par_iter().enumerate().for_each(|(feature, (lookup, rows, numbers))| {
            let FeatureLookup { table, layout, batch, .. } = lookup;
            for (row, numbers) in
                rows.iter().zip(numbers.chunks_exact(table.dim)).filter(|(row, _)| **row != 0)
            {
                table.numbers.get_mut(*row).copy_from_slice(numbers);
            }
            for [slot, lent_slot] in carried.slots.get(feature).into_iter().flatten() {
                let row = table.numbers.get_mut(rows[*lent_slot as usize]);
                layout.fade(row, carried.elapsed);
                batch.weights[*slot as usize * batch.dim..][..batch.dim].copy_from_slice(row);
            }
        });
    }
}
