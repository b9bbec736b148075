//! The gradient and the curvature of a row's plain likelihood, at the logit of its prediction.

use super::levels::Trials;

/// The share of the curvature that is taken from the squared error. Without it, a confident mistake would have no
/// curvature, and so an undamped step.
const ERROR_CURVATURE: f32 = 0.1;

/// The gradient and the curvature of a row that was predicted at `rate`.
#[inline(always)]
pub fn of_rate(rate: f32, Trials { trials, successes }: Trials, weight: f32) -> [f32; 2] {
    let gradient = trials * rate - successes;
    let curvature =
        (1.0 - ERROR_CURVATURE) * trials.abs() * rate * (1.0 - rate) + ERROR_CURVATURE * gradient * gradient;
    [weight * gradient, weight * curvature]
}

/// The same for a row that adds so many `conversions`, and an amount at this `ratio` to its prediction. Its curvature is the mean of
/// the expected and the observed one, so that a huge amount damps its own step.
pub fn of_amount(conversions: f32, ratio: f32, weight: f32) -> [f32; 2] {
    [weight * (conversions - ratio), weight * (conversions.abs() + ratio.abs()) / 2.0]
}
