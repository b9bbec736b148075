//! `base`, with each conversion counted five times. That helps rare conversions to rank, and inflates the rate.
//!
//! ```text
//! loss = CE(o, p) + o·(1 + 4r)·CE(r, q)
//! ```

use super::Tower::{Ctr, Cvr};
use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample};

pub struct Oversampling;

impl Estimator for Oversampling {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign::SEPARATE
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z.ctr) + o * (1.0 + 4.0 * r) * Loss::cross_entropy(Cvr, r, z.cvr)
    }
}
