//! Negative sampling: trains on a share of the unclicked samples, with weights that keep every rate calibrated.

use crate::config::TrainSettings;
use crate::model::BatchRow;
use crate::types::RngKey;

/// Decides by a sample's number alone, so all workers agree, and so does a run that resumes.
pub struct NegativeSampling {
    share: f32,
    rng: RngKey,
}

impl NegativeSampling {
    pub fn new(train: &TrainSettings) -> Self {
        Self { share: train.negatives, rng: RngKey::seeded(train.seed).named("negatives") }
    }

    pub fn keeps(&self, row: &BatchRow) -> bool {
        match row {
            BatchRow::Sample { click: false, id, .. } if self.share < 1.0 => {
                self.rng.at(*id).uniform() < self.share.into()
            }
            _ => true,
        }
    }

    /// How many rows a row that is kept stands for.
    pub fn weight(&self, row: &BatchRow) -> f32 {
        if matches!(row, BatchRow::Sample { click: false, .. }) { self.share.recip() } else { 1.0 }
    }
}
