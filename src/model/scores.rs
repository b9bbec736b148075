//! What a step saw of its rows, for the levels, the gate and the training metrics.

use super::estimator::Logits;
use super::levels::{FittedRate, Trials};
use super::tower::PerTower;

/// A logit whose sigmoid is 1.
pub const CERTAIN_LOGIT: f64 = 40.0;

/// One row as the model saw it before the step.
#[derive(Clone, Copy, Default)]
pub struct RowScores {
    pub z: Logits,
    /// The propensity, floored at τ. A click's later rows have that of its sample.
    pub propensity: f64,
    pub floored: bool,
    /// What the row says of a conversion, at the rate that the model gave it.
    pub conversion: Trials,
    /// What the levels are fitted to.
    pub fitted: FittedRate,
}

/// The loss of a batch, with the scores that it came from.
pub struct BatchLoss {
    /// Each tower's loss, summed over the batch.
    pub loss: PerTower<f64>,
    pub scored: Vec<RowScores>,
    /// For each goal and value that the same model predicts.
    pub further: Vec<OutputSums>,
}

/// Sums over the rows of one goal or value, each as it was scored before the step.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputSums {
    /// The clicks of a goal, or the conversions of a value.
    pub trials: f64,
    /// Their conversions or their amounts, as they were observed and as they were predicted.
    pub observed: f64,
    pub predicted: f64,
    /// The log loss of a goal.
    pub loss: f64,
}

impl OutputSums {
    pub fn add(&mut self, weight: f64, other: Self) {
        self.trials += weight * other.trials;
        self.observed += weight * other.observed;
        self.predicted += weight * other.predicted;
        self.loss += weight * other.loss;
    }
}
