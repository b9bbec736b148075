//! ESMM (Ma et al., 2018): the CVR tower is trained only through the product `p·q`, on all exposures.
//!
//! ```text
//! loss = CE(o, p) + CE(o·r, p·q)
//! ```

use super::Tower::{Ctr, Cvr};
use super::loss::{sigmoid, softplus};
use super::{Design, Estimator, Logits, Loss, Sample, Unclicked};

pub struct Esmm;

impl Estimator for Esmm {
    fn design(&self) -> Design {
        Design { tables: &[0, 0], unclicked: Unclicked::All, corrects_ctr: true }
    }

    fn sample(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z.ctr)
            + through_product(z, |joint| Loss::cross_entropy(Cvr, o * r, joint))
    }

    fn correction(&self, _: f64, z: Logits) -> Loss {
        through_product(z, |joint| Loss::flip(Cvr, joint))
    }
}

/// A loss on logit(p·q), carried back to both towers.
///
/// With `a` and `b` their logits, logit(p·q) = −ln(e⁻ᵃ + e⁻ᵇ + e⁻ᵃ⁻ᵇ), which stays exact near 0 and 1.
fn through_product(Logits { ctr: a, cvr: b, .. }: Logits, loss: impl Fn(f64) -> Loss) -> Loss {
    // The sum is e⁻ᵇ + e⁻ᵃ·(1 + e⁻ᵇ), and `a` is in the second term alone.
    let odds = |a: f64, b: f64| b - a + softplus(-b);
    let joint = loss(b - softplus(odds(a, b)));
    let (value, gradient) = (joint.value[Cvr as usize], joint.gradient[Cvr as usize]);
    Loss::term(Ctr, 0.0, gradient * sigmoid(odds(a, b)))
        + Loss::term(Cvr, value, gradient * sigmoid(odds(b, a)))
}
