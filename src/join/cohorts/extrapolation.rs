//! Guesses how many conversions come at ages that no click has reached, as in a model's first day.
//!
//! Log-normal and Weibull distributions and power laws, each with a share of conversions that come at once, are weighed by how
//! well they fit the longest delays that have been seen.

use super::grid::AgeGrid;
use crate::state::schema::AgeBucketRecord;

/// The fit uses this many of the oldest buckets that have been seen, which span a factor of 32.
const FITTED_BUCKETS: usize = 10;
/// No shape is exactly right, so the fit is never more certain than this many conversions would make it.
const MAX_CONVERSIONS: f64 = 1500.0;
/// No shape rules out a conversion in any bucket: each has at least this share of those before its end.
const MIN_SHARE: f64 = 1e-4;
/// A bucket shows the rate of conversions so far once it has this many clicks.
const CLICKS_FOR_RATE: f64 = 100.0;

const LOG_NORMAL_DEVIATIONS: [f64; 7] = [0.25, 0.5, 0.8, 1.2, 1.6, 2.0, 2.5];
/// The exponential distribution, with the shape 1, is listed twice for twice the prior weight.
const WEIBULL_SHAPES: [f64; 7] = [0.35, 0.5, 0.7, 1.0, 1.0, 1.5, 3.0];
const POWERS: [f64; 6] = [0.15, 0.25, 0.33, 0.5, 0.7, 1.0];
/// The typical delays that are tried are the horizon over 2 to the power of a third of each of these.
const SCALE_STEPS: std::ops::Range<i32> = 0..36;
/// The shares of conversions that come at once, each with its prior weight.
const AT_ONCE: [(f64, f64); 4] = [(0.0, 6.0), (0.25, 1.0), (0.5, 1.0), (0.8, 1.0)];

/// One distribution of delays.
struct Shape {
    log_prior: f64,
    /// For each edge, the share of conversions that have come by then.
    shares: Vec<f64>,
    /// For each edge, the log chance that a conversion which has come by then came before its bucket, and in it.
    log_chances: Vec<[f32; 2]>,
}

/// The distributions that are tried on one grid.
pub struct DelayShapes(Vec<Shape>);

impl DelayShapes {
    pub fn on(grid: &AgeGrid) -> Self {
        let horizon = grid.edges()[grid.last()].as_seconds();
        let ages: Vec<_> = grid.edges().iter().map(|edge| edge.as_seconds() / horizon).collect();
        let mut shapes = Vec::new();
        let mut add = |prior: f64, distribution: &dyn Fn(f64) -> f64| {
            let late: Vec<_> = ages.iter().map(|age| distribution(*age)).collect();
            // An attribution window is chosen to hold most conversions.
            let prior = prior * distribution(1.0).powi(4);
            shapes.extend(AT_ONCE.map(|(at_once, weight)| Shape::new(prior * weight, at_once, &late)));
        };
        for scale in SCALE_STEPS.map(|step| libm::exp2(-f64::from(step) / 3.0)) {
            for deviation in LOG_NORMAL_DEVIATIONS {
                add(1.0, &|age| {
                    libm::erfc(-libm::log(age / scale) / deviation / std::f64::consts::SQRT_2) / 2.0
                });
            }
            for shape in WEIBULL_SHAPES {
                add(1.0, &|age| -libm::expm1(-libm::pow(age / scale, shape)));
            }
        }
        for power in POWERS {
            add(3.0, &|age| libm::pow(age, power));
        }
        Self(shapes)
    }

    /// The mean share of conversions by each edge, given the buckets that have been `seen`.
    pub fn fit(&self, seen: &[AgeBucketRecord]) -> Vec<f64> {
        let first = seen.len().saturating_sub(FITTED_BUCKETS).max(2).min(seen.len());
        let arrivals = |bucket: &AgeBucketRecord| (bucket.left - bucket.entered).max(0.0);
        let certainty = (MAX_CONVERSIONS / seen[first..].iter().map(arrivals).sum::<f64>()).min(1.0);
        let rated = seen.iter().rposition(|bucket| bucket.clicks >= CLICKS_FOR_RATE);
        let score = |shape: &Shape| {
            let likelihood = |(bucket, [before, within]): (&AgeBucketRecord, &[f32; 2])| {
                bucket.entered * f64::from(*before) + arrivals(bucket) * f64::from(*within)
            };
            let likelihood: f64 = seen.iter().zip(&shape.log_chances).skip(first).map(likelihood).sum();
            let needs_cvr_above_one =
                rated.is_some_and(|edge| seen[edge].left > seen[edge].clicks * shape.shares[edge]);
            if needs_cvr_above_one { f64::MIN } else { shape.log_prior + certainty * likelihood }
        };
        let scores: Vec<_> = self.0.iter().map(score).collect();
        let best = scores.iter().copied().fold(f64::MIN, f64::max);
        let mut shares = vec![0.0; self.0[0].shares.len()];
        let mut total = 0.0;
        for (shape, score) in self.0.iter().zip(scores) {
            let weight = libm::exp(score - best);
            shares.iter_mut().zip(&shape.shares).for_each(|(sum, share)| *sum += weight * share);
            total += weight;
        }
        shares.into_iter().map(|sum| sum / total).collect()
    }
}

impl Shape {
    /// `late` is the distribution function at each edge of the conversions that do not come `at_once`.
    fn new(prior: f64, at_once: f64, late: &[f64]) -> Self {
        let total = late[late.len() - 1];
        let mut shares: Vec<_> = late.iter().map(|late| at_once + (1.0 - at_once) * late / total).collect();
        shares[0] = 0.0;
        let log_chances = |edge: usize| {
            let before = shares[edge.saturating_sub(1)] / shares[edge].max(f64::MIN_POSITIVE);
            let before = before.clamp(MIN_SHARE, 1.0 - MIN_SHARE);
            [before, 1.0 - before].map(|chance| libm::log(chance) as f32)
        };
        Self {
            log_prior: libm::log(prior),
            log_chances: (0..shares.len()).map(log_chances).collect(),
            shares,
        }
    }
}
