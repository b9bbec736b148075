//! Multi-IPW: each clicked row stands for the 1/p exposures like it.
//!
//! ```text
//! loss = CE(o, p) + (o/p)·CE(r, q)
//! ```

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `multi-ipw` estimator.
pub struct MultiIpw;

impl Estimator for MultiIpw {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { debiases: true, ..EstimatorDesign::SHARED }
    }

    fn loss(&self, Sample { o, r, p, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + (o / p) * Loss::cross_entropy(Cvr, r, z[Cvr])
    }
}
