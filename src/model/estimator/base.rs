//! Separate CTR and CVR networks, the second fitted to clicked rows alone. This is the biased baseline.
//!
//! ```text
//! loss = CE(o, p) + o·CE(r, q)
//! ```

use super::Tower::{Ctr, Cvr};
use super::{Design, Estimator, Logits, Loss, Sample, Unclicked};

pub struct Base;

impl Estimator for Base {
    fn design(&self) -> Design {
        Design { tables: &[0, 1], unclicked: Unclicked::None, corrects_ctr: false }
    }

    fn sample(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z.ctr) + o * Loss::cross_entropy(Cvr, r, z.cvr)
    }

    fn correction(&self, _: f64, z: Logits) -> Loss {
        Loss::flip(Cvr, z.cvr)
    }
}
