//! Multi-DR as most public code reads the paper: the third tower predicts the error `e = CE(r, q)` itself.
//!
//! ```text
//! ê    = softplus(the imputation logit)
//! loss = CE(o, p) + [ê + o·(e − ê)/p] + (o/p)·(e − ê)²
//! ```
//!
//! `ê` is held constant in the bracket, and `e` in the square. So the bracket has IPW's gradient, and its
//! constant part is left out. The imputation reaches `q` only through the shared embeddings.

use super::loss::{Loss, sigmoid, softplus};
use super::{Estimator, EstimatorDesign, Logits, Sample};
use crate::model::tower::Tower::{Ctr, Cvr, Imputation};

/// The `multi-dr-error` estimator.
pub struct MultiDrError;

impl Estimator for MultiDrError {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign {
            towers: &[(Ctr, 0), (Cvr, 0), (Imputation, 0)],
            imputes_error: true,
            debiases: true,
            ..EstimatorDesign::SHARED
        }
    }

    fn loss(&self, Sample { o, r, p, cvr_logit, .. }: Sample, z: Logits) -> Loss {
        let miss = softplus(z[Imputation]) - (softplus(cvr_logit) - r * cvr_logit);
        let squared_error = Loss::term(Imputation, miss * miss, 2.0 * miss * sigmoid(z[Imputation]));
        Loss::cross_entropy(Ctr, o, z[Ctr]) + (o / p) * (Loss::cross_entropy(Cvr, r, z[Cvr]) + squared_error)
    }
}
