//! ESMM-NS: the loss of `esmm`, with embeddings that are not shared.

use super::esmm::Esmm;
use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};

/// The `esmm-ns` estimator.
pub struct EsmmNs;

impl Estimator for EsmmNs {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { towers: EstimatorDesign::SEPARATE.towers, ..Esmm.design() }
    }

    fn loss(&self, sample: Sample, z: Logits) -> Loss {
        Esmm.loss(sample, z)
    }
}
