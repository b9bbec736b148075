//! The learning curve of a model's whole life, in a fixed number of points.

use serde::{Deserialize, Serialize};

use super::batch::BatchRow;
use super::estimator::softplus;
use super::objective::BatchLoss;
use super::tower::Tower;

const MAX_POINTS: usize = 48;

/// Steps, samples, clicks, and the summed log losses of CTR and of CVR on clicked rows.
type CurvePoint = [f64; 5];

/// Each row counts as it was scored before it was trained on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LearningCurve(Vec<CurvePoint>);

impl LearningCurve {
    pub(super) fn record(&mut self, rows: &[BatchRow], outcome: &BatchLoss) {
        let mut sums = [1.0, 0.0, 0.0, outcome.loss[Tower::Ctr], 0.0];
        for (row, scored) in rows.iter().zip(&outcome.scored) {
            let (click, conversion) = match *row {
                BatchRow::Sample { click, conversion, .. } => (click, conversion),
                BatchRow::Correction { .. } => (false, true),
            };
            sums[1] += f64::from(matches!(row, BatchRow::Sample { .. }));
            sums[2] += f64::from(click);
            sums[4] += if click { softplus(scored.z[Tower::Cvr]) } else { 0.0 }
                - f64::from(conversion) * scored.z[Tower::Cvr];
        }
        let add = |a: &CurvePoint, b: &CurvePoint| std::array::from_fn(|at| a[at] + b[at]);
        // Every point but the last has as many steps as the first.
        match &mut self.0[..] {
            [first, .., last] if last[0] < first[0] => *last = add(last, &sums),
            points if points.len() == MAX_POINTS => {
                self.0 = points.chunks(2).map(|pair| add(&pair[0], &pair[1])).chain([sums]).collect()
            }
            _ => self.0.push(sums),
        }
    }

    /// The samples so far, and the log losses of CTR and CVR since the last point. A loss may be NaN.
    pub fn points(&self) -> impl Iterator<Item = (f64, [f64; 2])> {
        let full = self.0.iter().filter(|point| 2.0 * point[0] >= self.0[0][0]);
        full.scan(0.0, |total, [_, samples, clicks, ctr, cvr]| {
            *total += samples;
            Some((*total, [ctr / samples, cvr / clicks]))
        })
    }
}
