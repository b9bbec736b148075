//! An estimator applied to a whole batch: which rows each tower sees (λ), the propensity floor (τ), and the
//! gradients at the logits. All of it is pure.

use crate::config::Settings;
use crate::model::batch::{Batch, BatchRow};
use crate::model::estimator;
use crate::model::estimator::{Estimator, Logits, Loss, PropensityFloor, Sample, UnclickedSampling, sigmoid};
use crate::model::levels::{ConversionEvidence, FittedRate};
use crate::model::scores::{BatchLoss, CERTAIN_LOGIT, RowScores};
use crate::model::tower::Tower;

/// An estimator with its settings: turns a batch's logits into a loss and gradients.
pub struct Objective {
    pub estimator: &'static dyn Estimator,
    floor: PropensityFloor,
    unclicked: UnclickedSampling,
    eta: f64,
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

impl Objective {
    pub fn new(settings: &Settings) -> Self {
        let model = &settings.model;
        Self {
            estimator: estimator::of(settings),
            floor: PropensityFloor::new(model),
            unclicked: UnclickedSampling::new(settings),
            eta: model.eta,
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
            BatchRow::Amount(_) | BatchRow::Further { .. } => false,
        };
        let awaits_conversions =
            rows.iter().any(is_incomplete) && !evidence.iter().any(ConversionEvidence::is_informative);
        let design = self.estimator.design();
        let unclicked = self.unclicked.of(rows);
        let weight = |row: &BatchRow| match row {
            // While it waits, the CVR tower can still learn from imputed labels.
            _ if !self.learns_cvr || (awaits_conversions && !design.imputes_label()) => 0.0,
            _ => unclicked(row),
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
        let samples = rows.iter().zip(&propensities).zip(weights).filter(|((row, _), _)| row.is_sample());
        let tau = self.floor.of(samples.map(|((_, p), weight)| (*p, f64::from(*weight)))).tau;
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
        let z = scores.z;
        let design = self.estimator.design();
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
        scores.fitted = FittedRate { rate: rate as f32, leverage: of_conversion.gradient[fitted].abs() };
        if row.is_sample() {
            self.estimator.loss(sample, z) + (rate + surprise) * of_conversion
        } else {
            surprise * of_conversion
        }
    }

    /// Computes the loss, and for each tower its gradient at the logits of the tower's rows.
    pub fn evaluate(
        &self,
        batch: &Batch,
        selection: &RowSelection,
        evidence: &[ConversionEvidence],
        mut scored: Vec<RowScores>,
    ) -> (BatchLoss, Vec<Vec<f32>>) {
        let loss = |(at, scores): (usize, &mut RowScores)| {
            f64::from(batch.weights[at])
                * self.row_loss(&batch.rows[at], selection.kept[at], &evidence[at], scores)
        };
        let losses: Vec<Loss> = scored.iter_mut().enumerate().map(loss).collect();
        let gradients = |(tower, seen): (Tower, &Vec<u32>)| {
            seen.iter().map(|row| losses[*row as usize].gradient[tower] as f32).collect()
        };
        let loss = losses.iter().fold(Loss::default(), |sum, loss| sum + *loss).value;
        (
            BatchLoss { loss, scored, further: Vec::new() },
            self.towers().zip(&selection.rows).map(gradients).collect(),
        )
    }
}
