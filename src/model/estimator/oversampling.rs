//! `base`, with each conversion counted five times. That helps rare conversions to rank, and inflates the rate.
//!
//! ```text
//! loss = CE(o, p) + o·(1 + 4r)·CE(r, q)
//! ```

use super::loss::{Loss, sigmoid};
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `oversampling` estimator.
pub struct Oversampling;

impl Estimator for Oversampling {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign::SEPARATE
    }

    fn clicked_rate(&self, sample: Sample) -> f64 {
        sigmoid(sample.cvr_logit - libm::log(5.0))
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + o * (1.0 + 4.0 * r) * Loss::cross_entropy(Cvr, r, z[Cvr])
    }
}
