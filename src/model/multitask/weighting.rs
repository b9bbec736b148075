//! Turns the rows' weights into amounts of evidence.
//!
//! A row that stands for a thousand exposures is still one draw from the log, so its gradient is a thousand times as noisy as
//! its curvature suggests. Weights are therefore measured in a *unit*: that of the typical row. A log in which all weights are
//! large is then believed, and a row that is far heavier than the others is not. Weights that differ carry less evidence than
//! their sum, by the *design effect* of survey sampling.

use crate::state::schema::{LabelStatisticsRecord, RunningMeanRecord};

/// About how many of the latest rows a unit rests on.
const MEMORY: f32 = 2000.0;
/// A row's gradient is taken as it is up to this many units, and never exceeds twice as many.
const MAX_UNITS: f32 = 8.0;

fn add(mean: &mut Option<RunningMeanRecord>, value: f32) {
    let mean = mean.get_or_insert_default();
    mean.count = (mean.count + 1.0).min(MEMORY);
    mean.mean += (value - mean.mean) / mean.count;
}

impl LabelStatisticsRecord {
    /// Takes the weight of a row, and the rate that it was expected to have unless it was a success.
    pub(super) fn observe_weight(&mut self, weight: f32, failed_at: Option<f32>) {
        let (mean, size) = match failed_at {
            Some(rate) => (&mut self.failure_weights, weight * rate),
            None => (&mut self.success_weights, weight),
        };
        if size > 0.0 {
            add(mean, libm::logf(size));
        }
    }

    /// The size of a typical row's gradient, and at least 1.
    pub(super) fn unit(&self) -> f32 {
        let logarithms =
            [self.success_weights, self.failure_weights].map(|mean| mean.unwrap_or_default().mean);
        libm::expf(logarithms.into_iter().fold(0.0, f32::max))
    }

    /// Takes the [`bounded`] weight of a row, and its gradient at a weight of 1.
    pub(super) fn observe_error(&mut self, weight: f32, error: f32) {
        let mean = self.mean_weight.get_or_insert_default();
        let count = weight * error * error;
        if count > 0.0 {
            mean.count = (mean.count + count).min(MEMORY);
            mean.mean += (weight - mean.mean) * count / mean.count;
        }
    }

    /// By how much the variance of the weighted gradients exceeds their curvature, because the weights differ.
    pub(super) fn design_effect(&self) -> f32 {
        self.mean_weight.map_or(1.0, |own| own.mean.max(1.0))
    }
}

/// What a row of this weight, in units, counts for if its gradient would be `error` at a weight of 1. A heavier row always counts
/// for more, so the rows of one cell of a report still balance at the cell's own rate.
pub fn bounded(weight: f32, error: f32) -> f32 {
    let size = weight * error.abs();
    if size <= MAX_UNITS { weight } else { weight * MAX_UNITS * (2.0 - MAX_UNITS / size) / size }
}

/// The weights for the levels, which cannot know a row's error. None is far above the median of those that `count`.
pub fn bounded_by_median(weights: &[f32], counts: impl Fn(usize) -> bool) -> Vec<f32> {
    let mut counted: Vec<_> = (0..weights.len()).filter(|row| counts(*row)).map(|row| weights[row]).collect();
    let middle = counted.len().saturating_sub(1) / 2;
    let median =
        if counted.is_empty() { 1.0 } else { *counted.select_nth_unstable_by(middle, f32::total_cmp).1 };
    weights.iter().map(|weight| weight.min(2.0 * MAX_UNITS * median.max(1.0))).collect()
}
