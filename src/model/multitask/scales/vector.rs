//! The scale of a vector: the mean of its directions, which is taken off each. Other models' embeddings often share one large
//! component, which would hide how they differ.

use crate::features::{ColumnBuilder, FeatureColumn, add_length};
use crate::state::schema::VectorCentreRecord;

/// About how many of the latest vectors the mean covers.
const MEMORY: f64 = 1e6;
/// A centred direction is at most this many times as long as is usual.
const MAX_LENGTH: f64 = 3.0;
/// The least usual length, for vectors that are all the same.
const MIN_SPREAD: f64 = 0.01;

fn length(vector: impl Iterator<Item = f64>) -> f64 {
    vector.map(|number| number * number).sum::<f64>().sqrt()
}

impl VectorCentreRecord {
    /// Adds vectors, one after another, to the mean. A missing one is all NaN.
    pub(crate) fn observe(&mut self, values: &[f64]) {
        for vector in values.chunks_exact(self.mean.len()) {
            let length = length(vector.iter().copied());
            if length > 0.0 {
                self.count = (self.count + 1.0).min(MEMORY);
                for (mean, number) in self.mean.iter_mut().zip(vector) {
                    *mean += (number / length - *mean) / self.count;
                }
            }
        }
    }

    /// The root of the mean squared distance of a direction from the mean.
    pub(crate) fn spread(&self) -> f64 {
        (1.0 - length(self.mean.iter().copied()).powi(2)).max(MIN_SPREAD * MIN_SPREAD).sqrt()
    }

    /// Makes a column whose ids are each vector's indexes and the knots of its length. They count as the row's `occurrences`.
    pub(crate) fn encode(&self, values: &[f64], occurrences: impl Fn(usize) -> u32) -> FeatureColumn {
        let mut builder = ColumnBuilder::default();
        let spread = self.spread();
        builder.start(values.len() / self.mean.len());
        for index in 0..self.mean.len() {
            builder.count(itoa::Buffer::new().format(index).as_bytes(), 0);
        }
        for (row, vector) in values.chunks_exact(self.mean.len()).enumerate() {
            builder.push_row(occurrences(row), |ids| {
                let own = length(vector.iter().copied());
                if !own.is_nan() {
                    add_length(own, ids);
                }
                if own > 0.0 {
                    let centred = vector.iter().zip(&self.mean).map(|(number, mean)| number / own - mean);
                    let divisor = spread.max(length(centred.clone()) / MAX_LENGTH);
                    for (index, number) in (0..).zip(centred) {
                        ids.add_counted(index, (number / divisor) as f32);
                    }
                }
            });
        }
        builder.column
    }
}
