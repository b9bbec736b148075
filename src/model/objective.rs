//! An estimator applied to a whole batch: which rows each tower sees (λ), the propensity floor (τ), and the
//! gradients at the logits. All of it is pure.

use super::batch::{Batch, BatchRow};
use super::estimator;
use super::estimator::{Estimator, Logits, Loss, Sample, UnclickedRows, sigmoid};
use super::levels::{ConversionEvidence, Trials};
use super::tower::{PerTower, Tower};
use crate::config::Settings;
use crate::types::RngKey;

/// Keeps 1/p finite when the settings ask for no floor, or every propensity is zero.
const MIN_PROPENSITY: f64 = 1e-6;

/// A logit whose sigmoid is 1.
const CERTAIN_LOGIT: f64 = 40.0;

/// An estimator with its settings: turns a batch's logits into a loss and gradients.
pub struct Objective {
    pub estimator: &'static dyn Estimator,
    floor: f64,
    share: f64,
    lambda: f64,
    eta: f64,
    rng: RngKey,
    /// Without exposures there is no CTR to learn, and every propensity is 1.
    learns_ctr: bool,
    learns_cvr: bool,
}

/// Which rows of a batch each tower sees.
pub struct RowSelection {
    /// For each tower, the rows that it sees, in order.
    pub rows: Vec<Vec<u32>>,
    /// For each row, [`Sample::sampling_weight`].
    pub kept: Vec<f64>,
    /// A bit for each tower that has nothing to learn, because conversions are missing or no exposures came. If such a tower
    /// were updated, its published average would settle on its last, noisy weights.
    pub frozen_towers: u32,
}

/// One row as the model saw it before the step.
#[derive(Clone, Copy, Default)]
pub struct RowScores {
    pub z: Logits,
    /// The propensity, floored at τ. A click's later rows have that of its sample.
    pub propensity: f64,
    pub floored: bool,
    /// What the row says of a conversion, at the rate that the towers gave it.
    pub conversion: Trials,
    /// The rate that the levels are fitted to, and the row's weight in the loss that fits the model's own bias.
    pub levelled_rate: f32,
    pub leverage: f64,
}

/// The loss of a batch, with its gradients and the scores that it came from.
pub struct BatchLoss {
    /// For each tower, the gradient of the summed loss at the logits of its rows.
    pub gradients: Vec<Vec<f32>>,
    /// Each tower's loss, summed over the batch.
    pub loss: PerTower<f64>,
    pub scored: Vec<RowScores>,
}

impl Objective {
    pub fn new(settings: &Settings) -> Self {
        let model = &settings.model;
        let rng = RngKey::seeded(settings.train.seed).named("lambda");
        Self {
            estimator: estimator::of(settings),
            floor: model.floor,
            share: model.share,
            lambda: model.lambda,
            eta: model.eta,
            rng,
            learns_ctr: settings.has_exposures(),
            learns_cvr: settings.has_conversions(),
        }
    }

    /// The estimator's towers. Lists with an entry for each tower are in this order.
    fn towers(&self) -> impl Iterator<Item = Tower> {
        self.estimator.design().towers.iter().map(|(tower, _)| *tower)
    }

    pub fn select(&self, rows: &[BatchRow], evidence: &[ConversionEvidence]) -> RowSelection {
        let is_incomplete = |row: &BatchRow| match row {
            BatchRow::Sample { label, .. } | BatchRow::Cohort { label, .. } => !label.is_complete(),
            BatchRow::Amount(_) => false,
        };
        let awaits_conversions =
            rows.iter().any(is_incomplete) && !evidence.iter().any(ConversionEvidence::is_informative);
        let design = self.estimator.design();
        let count = |clicked| {
            rows.iter()
                .filter(|row| matches!(row, BatchRow::Sample { click, .. } if *click == clicked))
                .count() as f64
        };
        let chance = match design.unclicked {
            UnclickedRows::None => 0.0,
            UnclickedRows::Sampled => (((self.lambda - 1.0) * count(true)).max(1.0) / count(false)).min(1.0),
            UnclickedRows::All => 1.0,
        };
        let weight = |row: &BatchRow| match row {
            // While it waits, the CVR tower can still learn from imputed labels.
            _ if !self.learns_cvr || (awaits_conversions && !design.imputes_label()) => 0.0,
            BatchRow::Sample { click: false, id, .. } if self.rng.at(*id).uniform() < chance => 1.0 / chance,
            BatchRow::Sample { click: false, .. } => 0.0,
            _ => 1.0,
        };
        let kept: Vec<f64> = rows.iter().map(weight).collect();
        let sees = |tower, at: usize| match tower {
            Tower::Ctr => self.learns_ctr && (design.conversions_reach_ctr || rows[at].is_sample()),
            _ => kept[at] > 0.0,
        };
        let rows_of = |tower: Tower| (0..rows.len() as u32).filter(|at| sees(tower, *at as usize)).collect();
        let seen: Vec<Vec<u32>> = self.towers().map(rows_of).collect();
        let has_samples = rows.iter().any(BatchRow::is_sample);
        let is_frozen = |tower: Tower, seen: &[u32]| {
            if awaits_conversions {
                seen.is_empty() || tower == Tower::Imputation
            } else {
                seen.is_empty() && !has_samples
            }
        };
        let frozen = self
            .towers()
            .zip(&seen)
            .enumerate()
            .map(|(at, (tower, seen))| u32::from(is_frozen(tower, seen)) << at);
        RowSelection { frozen_towers: frozen.sum(), rows: seen, kept }
    }

    /// Puts each tower's logits back in their rows, adds the levels, and floors the propensities of the samples.
    pub fn score(
        &self,
        rows: &[BatchRow],
        weights: &[f32],
        selection: &RowSelection,
        logits: &[Vec<f32>],
        evidence: &[ConversionEvidence],
    ) -> Vec<RowScores> {
        let mut unseen = Logits::default();
        unseen[Tower::Ctr] = if self.learns_ctr { 0.0 } else { CERTAIN_LOGIT };
        let mut z = vec![unseen; rows.len()];
        for (tower, (seen, logits)) in self.towers().zip(selection.rows.iter().zip(logits)) {
            let is_levelled = self.estimator.design().is_levelled(tower);
            for (row, logit) in seen.iter().map(|row| *row as usize).zip(logits) {
                z[row][tower] = f64::from(logit + if is_levelled { evidence[row].level } else { 0.0 });
            }
        }
        let propensities: Vec<f64> = z.iter().map(|z| sigmoid(z[Tower::Ctr])).collect();
        let (mut least, mut sum, mut total) = (1.0_f64, 0.0, 0.0);
        for ((_, p), weight) in
            rows.iter().zip(&propensities).zip(weights).filter(|((row, _), _)| row.is_sample())
        {
            (least, sum, total) = (least.min(*p), sum + p * f64::from(*weight), total + f64::from(*weight));
        }
        let mean = if total > 0.0 { sum / total } else { 0.0 };
        let tau = (self.floor * mean).max(least + self.share * (mean - least)).max(MIN_PROPENSITY);
        let scored = |(z, p): (Logits, f64)| RowScores {
            z,
            propensity: p.max(tau),
            floored: p < tau,
            ..RowScores::default()
        };
        z.into_iter().zip(propensities).map(scored).collect()
    }

    /// The loss of one row. It also notes what the row says of a conversion.
    fn row_loss(
        &self,
        row: &BatchRow,
        kept: f64,
        evidence: &ConversionEvidence,
        scores: &mut RowScores,
    ) -> Loss {
        let (z, design) = (scores.z, self.estimator.design());
        let click = !matches!(row, BatchRow::Sample { click: false, .. });
        // Most rows are seen by the CTR tower alone.
        if kept == 0.0 {
            return if row.is_sample() {
                Loss::cross_entropy(Tower::Ctr, click.into(), z[Tower::Ctr])
            } else {
                Loss::default()
            };
        }
        let m = if design.imputes_label() { sigmoid(z[Tower::Imputation]) } else { self.eta };
        let sample = Sample {
            o: click.into(),
            r: 0.0,
            p: scores.propensity,
            m,
            cvr_logit: z[Tower::Cvr],
            sampling_weight: kept,
        };
        if let BatchRow::Amount(change) = row {
            return self
                .estimator
                .loss(Sample { o: change.conversions.into(), r: change.amount.into(), ..sample }, z);
        }
        let rate = self.estimator.clicked_rate(sample);
        scores.conversion = evidence.at(rate as f32);
        if !click || row.label().is_complete() && row.is_sample() {
            return self.estimator.loss(Sample { r: evidence.successes.into(), ..sample }, z);
        }
        // A click's label starts as the model's own rate, and each of its rows moves it by what that row has shown.
        let surprise = f64::from(scores.conversion.successes) - f64::from(scores.conversion.trials) * rate;
        let of_conversion = self.estimator.conversion_loss(sample, z);
        let fitted = if design.imputes_label() { Tower::Imputation } else { Tower::Cvr };
        (scores.levelled_rate, scores.leverage) = (rate as f32, of_conversion.gradient[fitted].abs());
        if row.is_sample() {
            self.estimator.loss(sample, z) + (rate + surprise) * of_conversion
        } else {
            surprise * of_conversion
        }
    }

    /// Computes the loss and its gradients.
    pub fn evaluate(
        &self,
        batch: &Batch,
        selection: &RowSelection,
        evidence: &[ConversionEvidence],
        mut scored: Vec<RowScores>,
    ) -> BatchLoss {
        let loss = |(at, scores): (usize, &mut RowScores)| {
            f64::from(batch.weights[at])
                * self.row_loss(&batch.rows[at], selection.kept[at], &evidence[at], scores)
        };
        let losses: Vec<Loss> = scored.iter_mut().enumerate().map(loss).collect();
        let gradients = |(tower, seen): (Tower, &Vec<u32>)| {
            seen.iter().map(|row| losses[*row as usize].gradient[tower] as f32).collect()
        };
        BatchLoss {
            gradients: self.towers().zip(&selection.rows).map(gradients).collect(),
            loss: losses.iter().fold(Loss::default(), |sum, loss| sum + *loss).value,
            scored,
        }
    }
}
