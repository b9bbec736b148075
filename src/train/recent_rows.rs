//! A few samples of each of the last batches, which the gate scores.

use std::collections::VecDeque;

use crate::model::BatchRow;
use crate::types::EventTime;

/// How many rows are kept, how many of them come from one batch, and how large one may be.
const ROWS: usize = 1024;
const ROWS_PER_BATCH: usize = 64;
const MAX_ROW_BYTES: usize = 16 << 10;

pub struct RecentRow {
    /// The time of its batch.
    time: EventTime,
    /// The features part of the exposure's body.
    pub features: Vec<u8>,
    pub click: bool,
    /// The row's weight over the mean weight of its batch.
    pub weight: f64,
}

#[derive(Default)]
pub struct RecentRows(VecDeque<RecentRow>);

impl RecentRows {
    /// Takes some of this worker's `own` rows of a batch, each of which is an index and features.
    pub fn add(&mut self, own: &[(u32, &[u8])], rows: &[BatchRow], weights: &[f32], time: EventTime) {
        let mean_weight = weights.iter().map(|weight| f64::from(*weight)).sum::<f64>() / weights.len() as f64;
        for (at, features) in own.iter().step_by(own.len() / ROWS_PER_BATCH + 1) {
            let weight = f64::from(weights[*at as usize]) / mean_weight;
            if let BatchRow::Sample { click, .. } = rows[*at as usize]
                && features.len() <= MAX_ROW_BYTES
                && weight > 0.0
            {
                self.0.push_back(RecentRow { time, features: features.to_vec(), click, weight });
            }
        }
        self.keep_newest();
    }

    /// Adds `newer` rows, but for those of batches up to the time `doubted_until`. Doubtful rows are better than none.
    pub fn append(&mut self, mut newer: Self, doubted_until: Option<EventTime>) {
        if !self.0.is_empty() {
            newer.0.retain(|row| Some(row.time) > doubted_until);
        }
        self.0.append(&mut newer.0);
        self.keep_newest();
    }

    fn keep_newest(&mut self) {
        self.0.drain(..self.0.len().saturating_sub(ROWS));
    }

    pub fn as_slice(&mut self) -> &[RecentRow] {
        self.0.make_contiguous()
    }
}
