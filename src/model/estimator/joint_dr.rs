//! Joint-learning DR (Wang et al., 2019): three networks that share nothing, with a propensity-weighted imputation.
//!
//! ```text
//! t    = m + (o/p)·(r − m)
//! loss = CE(o, p) + CE(t, q) + (o/p)·CE(r, m)
//! ```
//!
//! On each batch the prediction network takes its turn, with `m` fixed, and then the imputation network.
//! The second turn reads nothing that the first one changes, so one pass computes both.

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};
use crate::model::tower::Tower::{Ctr, Cvr, Imputation};

/// The `joint-dr` estimator.
pub struct JointDr;

impl Estimator for JointDr {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign {
            towers: &[(Ctr, 0), (Cvr, 1), (Imputation, 2)],
            unclicked: UnclickedRows::Sampled,
            debiases: true,
            ..EstimatorDesign::SEPARATE
        }
    }

    fn loss(&self, Sample { o, r, p, m, sampling_weight, .. }: Sample, z: Logits) -> Loss {
        let t = m + (o / p) * (r - m);
        Loss::cross_entropy(Ctr, o, z[Ctr])
            + sampling_weight * Loss::cross_entropy(Cvr, t, z[Cvr])
            + (o / p) * Loss::cross_entropy(Imputation, r, z[Imputation])
    }
}
