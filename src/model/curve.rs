//! The learning curve of a model's whole life, in a bounded number of points.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::batch::Batch;
use super::estimator::softplus;
use super::scores::BatchLoss;
use super::tower::Tower;

const MAX_POINTS: usize = 48;

/// Sums over a run of steps.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct CurvePoint {
    steps: f64,
    samples: f64,
    clicks: f64,
    /// The log loss of CTR over all samples.
    ctr_loss: f64,
    /// The log loss of CVR over the trials of the clicks.
    cvr_loss: f64,
}

impl CurvePoint {
    fn merged(self, other: Self) -> Self {
        Self {
            steps: self.steps + other.steps,
            samples: self.samples + other.samples,
            clicks: self.clicks + other.clicks,
            ctr_loss: self.ctr_loss + other.ctr_loss,
            cvr_loss: self.cvr_loss + other.cvr_loss,
        }
    }
}

/// Progressive log losses, for the report: each row counts as it was scored before it was trained on.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LearningCurve(Vec<CurvePoint>);

impl LearningCurve {
    /// Adds one step. When the curve is full, neighbouring points are merged to make room.
    pub(super) fn record(&mut self, batch: &Batch, outcome: &BatchLoss) {
        let mut step = CurvePoint { steps: 1.0, ctr_loss: outcome.loss[Tower::Ctr], ..CurvePoint::default() };
        for ((row, scored), weight) in batch.rows.iter().zip(&outcome.scored).zip(&batch.weights) {
            let [trials, successes] = [scored.conversion.trials, scored.conversion.successes].map(f64::from);
            let logit = scored.z[Tower::Cvr];
            let weight = f64::from(*weight);
            step.samples += weight * f64::from(row.is_sample());
            if trials != 0.0 || successes != 0.0 {
                step.clicks += weight * trials;
                step.cvr_loss += weight * (trials * softplus(logit) - successes * logit);
            }
        }
        // Every point but the last has as many steps as the first.
        match &mut self.0[..] {
            [first, .., last] if last.steps < first.steps => *last = last.merged(step),
            points if points.len() == MAX_POINTS => {
                self.0 = points.chunks(2).map(|pair| pair[0].merged(pair[1])).chain([step]).collect()
            }
            _ => self.0.push(step),
        }
    }

    /// How many clicks CVR has been trained on.
    pub(super) fn clicks(&self) -> f64 {
        self.0.iter().map(|point| point.clicks).sum()
    }

    /// For each point, the samples so far and the mean log losses of CTR and CVR since the point before. A loss is NaN
    /// where there were no rows for it. A last point with under half of its steps is left out as too noisy.
    pub fn points(&self) -> impl Iterator<Item = (f64, [f64; 2])> {
        let full = self.0.iter().filter(|point| 2.0 * point.steps >= self.0[0].steps);
        full.scan(0.0, |total, point| {
            *total += point.samples;
            Some((*total, [point.ctr_loss / point.samples, point.cvr_loss / point.clicks]))
        })
    }
}
