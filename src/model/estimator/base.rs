//! Separate CTR and CVR networks, the second fitted to clicked rows alone. This is the biased baseline.
//!
//! ```text
//! loss = CE(o, p) + o·CE(r, q)
//! ```

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `base` estimator.
pub struct Base;

impl Estimator for Base {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign::SEPARATE
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + o * Loss::cross_entropy(Cvr, r, z[Cvr])
    }
}
