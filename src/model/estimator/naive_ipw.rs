//! IPW with an independent propensity model, which is a logistic regression.
//!
//! ```text
//! loss = CE(o, p) + (o/p)·CE(r, q)
//! ```

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `naive-ipw` estimator.
pub struct NaiveIpw;

impl Estimator for NaiveIpw {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { logistic_ctr: true, debiases: true, ..EstimatorDesign::SEPARATE }
    }

    fn loss(&self, Sample { o, r, p, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + (o / p) * Loss::cross_entropy(Cvr, r, z[Cvr])
    }
}
