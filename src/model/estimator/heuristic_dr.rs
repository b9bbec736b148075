//! DR with no imputation tower: every exposure is imputed the constant η, which is given here as `m`.
//!
//! ```text
//! t    = η + (o/p)·(r − η)
//! loss = CE(o, p) + CE(t, q)
//! ```

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `heuristic-dr` estimator.
pub struct HeuristicDr;

impl Estimator for HeuristicDr {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { unclicked: UnclickedRows::Sampled, debiases: true, ..EstimatorDesign::SEPARATE }
    }

    fn loss(&self, Sample { o, r, p, m, sampling_weight, .. }: Sample, z: Logits) -> Loss {
        let t = m + (o / p) * (r - m);
        Loss::cross_entropy(Ctr, o, z[Ctr]) + sampling_weight * Loss::cross_entropy(Cvr, t, z[Cvr])
    }
}
