//! Multi-DR: an imputed label for every exposure, corrected by the propensity-weighted error on clicked ones.
//!
//! The paper's `ê + o·(e − ê)/p`, with `e = CE(r, q)` and `ê = CE(m, q)`, is a cross-entropy against `t`:
//!
//! ```text
//! t    = m + (o/p)·(r − m)
//! loss = CE(o, p) + CE(t, q) + o·CE(r, m)
//! ```
//!
//! `t` may lie outside [0, 1], and the loss may be negative. Clamping either would bring the bias back.

use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};
use crate::model::tower::Tower::{Ctr, Cvr, Imputation};

/// The `multi-dr` estimator.
pub struct MultiDr;

impl Estimator for MultiDr {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign {
            towers: &[(Ctr, 0), (Cvr, 0), (Imputation, 0)],
            unclicked: UnclickedRows::Sampled,
            debiases: true,
            ..EstimatorDesign::SHARED
        }
    }

    fn loss(&self, Sample { o, r, p, m, sampling_weight, .. }: Sample, z: Logits) -> Loss {
        let t = m + (o / p) * (r - m);
        Loss::cross_entropy(Ctr, o, z[Ctr])
            + sampling_weight * Loss::cross_entropy(Cvr, t, z[Cvr])
            + o * Loss::cross_entropy(Imputation, r, z[Imputation])
    }
}
