//! How widely the amounts scatter around the model of their value. It tells the ids how far to trust one.

use serde::{Deserialize, Serialize};

use super::estimator::value_ratio;

/// About how many of the latest amounts the estimate covers.
const MEMORY: f32 = 2000.0;
/// For the ids, an amount is at most this many standard deviations above its prediction. The published value is trained on
/// the whole amount, and so makes up for the rest.
const MAX_DEVIATIONS: f32 = 12.0;

/// The mean squared relative error of the predicted values.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Dispersion {
    pub mean: f32,
    /// How many amounts the mean rests on.
    pub amounts: f32,
}

impl Default for Dispersion {
    /// That of an exponential distribution, held as firmly as a few amounts would hold it.
    fn default() -> Self {
        Self { mean: 1.0, amounts: 30.0 }
    }
}

impl Dispersion {
    pub fn variance(self) -> f32 {
        self.mean.clamp(0.5, 100.0)
    }

    /// An amount over its prediction, whose logarithm is `logit`, as far as that is believed.
    pub fn ratio(self, amount: f32, logit: f64) -> f32 {
        let largest = 1.0 + MAX_DEVIATIONS * self.variance().sqrt();
        (value_ratio(amount.into(), logit) as f32).clamp(-largest, largest)
    }

    /// Takes a new amount, and the logarithm of its prediction.
    pub fn record(&mut self, amount: f32, logit: f64) {
        self.amounts = (self.amounts + 1.0).min(MEMORY);
        self.mean += ((self.ratio(amount, logit) - 1.0).powi(2) - self.mean) / self.amounts;
    }
}
