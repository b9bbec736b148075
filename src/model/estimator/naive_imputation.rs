//! Every exposure trains the CVR network, the unclicked ones as negatives. So `q` learns CTR × CVR.
//!
//! ```text
//! loss = CE(o, p) + CE(o·r, q)
//! ```

use super::Tower::{Ctr, Cvr};
use super::loss::Loss;
use super::{Estimator, EstimatorDesign, Logits, Sample, UnclickedRows};

pub struct NaiveImputation;

impl Estimator for NaiveImputation {
    fn design(&self) -> EstimatorDesign {
        EstimatorDesign { unclicked: UnclickedRows::All, ..EstimatorDesign::SEPARATE }
    }

    fn loss(&self, Sample { o, r, .. }: Sample, z: Logits) -> Loss {
        Loss::cross_entropy(Ctr, o, z.ctr) + Loss::cross_entropy(Cvr, o * r, z.cvr)
    }
}
