//! The mean worth of a conversion, by the gamma deviance. The CVR tower's output `z` is its logarithm.
//!
//! ```text
//! loss = z + y·e⁻ᶻ
//! ```
//!
//! The gradient is linear in the amount `y`, so it vanishes at the mean of the amounts, however heavy their tail. A squared
//! error of logarithms would give their geometric mean, which is lower. For the same reason, a further order or a refund is
//! a row with just the change in the amount.

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::Cvr;

/// An amount counts as at most this many times its prediction, which keeps one step finite.
const MAX_RATIO: f64 = 1e4;

/// The estimator of the model of a value. A sample's `r` is its amount, and `o` the number of conversions that it adds.
pub struct MeanValue;

/// The amount over its prediction, whose logarithm is `z`.
pub fn value_ratio(amount: f64, z: f64) -> f64 {
    (amount * (-z).min(80.0).exp()).clamp(-MAX_RATIO, MAX_RATIO)
}

impl Estimator for MeanValue {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { towers: &[(Cvr, 0)], ..EstimatorDesign::SHARED }
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        let ratio = value_ratio(r, z[Cvr]);
        Loss::term(Cvr, o * z[Cvr] + ratio, o - ratio)
    }
}
