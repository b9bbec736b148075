//! The paper's two knobs: τ, which floors the propensities, and λ, which samples the unclicked rows.

use super::{UnclickedRows, design};
use crate::config::{ModelSettings, Settings};
use crate::model::batch::BatchRow;
use crate::types::RngKey;

/// Keeps 1/p finite when the settings ask for no floor, or every propensity is zero.
const MIN_PROPENSITY: f64 = 1e-6;

/// The settings that give τ.
#[derive(Clone, Copy)]
pub struct PropensityFloor {
    floor: f64,
    share: f64,
}

/// The mean of a batch's propensities, and their floor.
#[derive(Clone, Copy)]
pub struct BatchPropensities {
    pub mean: f64,
    pub tau: f64,
}

impl PropensityFloor {
    pub fn new(model: &ModelSettings) -> Self {
        Self { floor: model.floor, share: model.share }
    }

    /// `samples` are the propensities with their weights.
    pub fn of(self, samples: impl Iterator<Item = (f64, f64)>) -> BatchPropensities {
        let (mut least, mut sum, mut total) = (1.0_f64, 0.0, 0.0);
        for (p, weight) in samples {
            least = least.min(p);
            sum += p * weight;
            total += weight;
        }
        let mean = if total > 0.0 { sum / total } else { 0.0 };
        let tau = (self.floor * mean).max(least + self.share * (mean - least)).max(MIN_PROPENSITY);
        BatchPropensities { mean, tau }
    }
}

/// Chooses the unclicked samples that CVR is trained on.
#[derive(Clone, Copy)]
pub struct UnclickedSampling {
    rows: UnclickedRows,
    lambda: f64,
    rng: RngKey,
}

impl UnclickedSampling {
    pub fn new(settings: &Settings) -> Self {
        let rng = RngKey::seeded(settings.train.seed).named("lambda");
        Self { rows: design(settings).unclicked, lambda: settings.model.lambda, rng }
    }

    /// Returns a function that gives each of a batch's `rows` its [`sampling_weight`](super::Sample::sampling_weight).
    pub fn of(self, rows: &[BatchRow]) -> impl Fn(&BatchRow) -> f64 + use<> {
        let count = |clicked| {
            rows.iter()
                .filter(|row| matches!(row, BatchRow::Sample { click, .. } if *click == clicked))
                .count() as f64
        };
        let chance = match self.rows {
            UnclickedRows::None => 0.0,
            UnclickedRows::Sampled => (((self.lambda - 1.0) * count(true)).max(1.0) / count(false)).min(1.0),
            UnclickedRows::All => 1.0,
        };
        move |row| match row {
            BatchRow::Sample { click: false, id, .. } if self.rng.at(*id).uniform() < chance => 1.0 / chance,
            BatchRow::Sample { click: false, .. } => 0.0,
            _ => 1.0,
        }
    }
}
