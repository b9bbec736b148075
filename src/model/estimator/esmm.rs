//! ESMM (Ma et al., 2018): the CVR tower is trained only through the product `p·q`, on all exposures.
//!
//! ```text
//! loss = CE(o, p) + CE(o·r, p·q)
//! ```

use super::loss::{Loss, sigmoid, softplus};
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};
use crate::model::tower::Tower::{Ctr, Cvr};

/// The `esmm` estimator.
pub struct Esmm;

impl Estimator for Esmm {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign {
            unclicked: UnclickedRows::All,
            conversions_reach_ctr: true,
            ..EstimatorDesign::SHARED
        }
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z[Ctr]) + product_entropy(o * r, z)
    }
}

/// CE(target, p·q), with its gradient at both towers.
///
/// With `a` and `b` their logits, logit(p·q) = −ln(e⁻ᵃ + e⁻ᵇ + e⁻ᵃ⁻ᵇ), which stays exact near 0 and 1.
fn product_entropy(target: f64, z: Logits) -> Loss {
    let a = z[Ctr];
    let b = z[Cvr];
    // The sum is e⁻ᵇ + e⁻ᵃ·(1 + e⁻ᵇ), and `a` is in the second term alone.
    let odds = |a: f64, b: f64| b - a + softplus(-b);
    let joint = Loss::cross_entropy(Cvr, target, b - softplus(odds(a, b)));
    let value = joint.value[Cvr];
    let gradient = joint.gradient[Cvr];
    Loss::term(Ctr, 0.0, gradient * sigmoid(odds(a, b)))
        + Loss::term(Cvr, value, gradient * sigmoid(odds(b, a)))
}
