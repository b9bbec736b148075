//! Every exposure trains the CVR network, the unclicked ones as negatives. So `q` learns CTR × CVR.
//!
//! ```text
//! loss = CE(o, p) + CE(o·r, q)
//! ```

use super::loss::{Loss, sigmoid};
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `naive-imputation` estimator.
pub struct NaiveImputation;

impl Estimator for NaiveImputation {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { unclicked: UnclickedRows::All, ..EstimatorDesign::SEPARATE }
    }

    fn clicked_rate(&self, sample: Sample) -> f64 {
        (sigmoid(sample.cvr_logit) / sample.p).min(1.0)
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + Loss::cross_entropy(Cvr, o * r, z[Cvr])
    }
}
