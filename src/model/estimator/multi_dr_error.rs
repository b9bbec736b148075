//! Multi-DR as most public code reads the paper: the third tower predicts the error `e = CE(r, q)` itself.
//!
//! ```text
//! ê    = softplus(the imputation logit)
//! loss = CE(o, p) + [ê + o·(e − ê)/p] + (o/p)·(e − ê)²
//! ```
//!
//! `ê` is held constant in the bracket, and `e` in the square. So the bracket has IPW's gradient, and its
//! constant part is left out. The imputation reaches `q` only through the shared embeddings.

use super::Tower::{Ctr, Cvr, Imputation};
use super::loss::{Loss, sigmoid, softplus};
use super::{Estimator, EstimatorDesign, Logits, Sample};

pub struct MultiDrError;

impl Estimator for MultiDrError {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { tables: &[0, 0, 0], imputes_error: true, debiases: true, ..EstimatorDesign::SHARED }
    }

    fn loss(&self, Sample { o, r, p, cvr, .. }: Sample, z: Logits) -> Loss {
        let miss = softplus(z.imputation) - (softplus(cvr) - r * cvr);
        let squared_error = Loss::term(Imputation, miss * miss, 2.0 * miss * sigmoid(z.imputation));
        Loss::cross_entropy(Ctr, o, z.ctr) + (o / p) * (Loss::cross_entropy(Cvr, r, z.cvr) + squared_error)
    }
}
