//! An estimator applied to a whole batch: which rows each tower sees (λ), the propensity floor (τ), and the
//! gradients at the logits. All of it is pure.

use super::batch::BatchRow;
use super::estimator;
use super::estimator::{Estimator, Logits, Loss, Sample, UnclickedRows, sigmoid};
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
}

impl RowSelection {
    /// A bit for each tower that has no rows, because conversions are missing or no exposures came. If such a tower were
    /// updated, its published average would settle on its last, noisy weights.
    pub fn frozen_towers(&self, rows: &[BatchRow]) -> u32 {
        let is_in_gap = || {
            rows.iter().any(|row| matches!(row, BatchRow::Sample { unlabelled: true, .. }))
                || !rows.iter().any(BatchRow::is_sample)
        };
        self.rows.iter().enumerate().map(|(at, seen)| u32::from(seen.is_empty() && is_in_gap()) << at).sum()
    }
}

/// One row as the model saw it before the step.
#[derive(Clone, Copy)]
pub struct RowScores {
    pub z: Logits,
    /// The propensity, floored at τ.
    pub propensity: f64,
    pub floored: bool,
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

    pub fn select(&self, rows: &[BatchRow]) -> RowSelection {
        let design = self.estimator.design();
        let count = |clicked| {
            rows.iter()
                .filter(|row| matches!(row, BatchRow::Sample { click, unlabelled: false, .. } if *click == clicked))
                .count() as f64
        };
        let chance = match design.unclicked {
            UnclickedRows::None => 0.0,
            UnclickedRows::Sampled => (((self.lambda - 1.0) * count(true)).max(1.0) / count(false)).min(1.0),
            UnclickedRows::All => 1.0,
        };
        let weight = |row: &BatchRow| match row {
            _ if !self.learns_cvr => 0.0,
            BatchRow::Sample { unlabelled: true, .. } => 0.0,
            BatchRow::Sample { click: false, id, .. } if self.rng.at(*id).uniform() < chance => 1.0 / chance,
            BatchRow::Sample { click: false, .. } => 0.0,
            _ => 1.0,
        };
        let kept: Vec<f64> = rows.iter().map(weight).collect();
        let sees = |tower, at: usize| match tower {
            Tower::Ctr => self.learns_ctr && (design.corrects_ctr || rows[at].is_sample()),
            _ => kept[at] > 0.0,
        };
        let rows_of = |tower: Tower| (0..rows.len() as u32).filter(|at| sees(tower, *at as usize)).collect();
        RowSelection { rows: self.towers().map(rows_of).collect(), kept }
    }

    /// Puts each tower's logits back in their rows, and floors the propensities of the samples.
    pub fn score(
        &self,
        rows: &[BatchRow],
        weights: &[f32],
        selection: &RowSelection,
        logits: &[Vec<f32>],
    ) -> Vec<RowScores> {
        let mut unseen = Logits::default();
        unseen[Tower::Ctr] = if self.learns_ctr { 0.0 } else { CERTAIN_LOGIT };
        let mut z = vec![unseen; rows.len()];
        for (tower, (seen, logits)) in self.towers().zip(selection.rows.iter().zip(logits)) {
            seen.iter().zip(logits).for_each(|(row, logit)| z[*row as usize][tower] = f64::from(*logit));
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
        let scored = |(z, p): (Logits, f64)| RowScores { z, propensity: p.max(tau), floored: p < tau };
        z.into_iter().zip(propensities).map(scored).collect()
    }

    /// Computes the loss and its gradients. `stored` has, for each correction and follow-up in order, the weight that its
    /// sample was trained with.
    pub fn evaluate(
        &self,
        rows: &[BatchRow],
        weights: &[f32],
        selection: &RowSelection,
        scored: Vec<RowScores>,
        stored: &[f32],
    ) -> BatchLoss {
        let mut stored = stored.iter().map(|weight| f64::from(*weight));
        let imputes = self.estimator.design().imputes_label();
        let sample =
            |RowScores { z, propensity, .. }: &RowScores, click: bool, conversion: bool, kept: f64| {
                let m = if imputes { sigmoid(z[Tower::Imputation]) } else { self.eta };
                Sample {
                    o: click.into(),
                    r: conversion.into(),
                    p: *propensity,
                    m,
                    cvr_logit: z[Tower::Cvr],
                    sampling_weight: kept,
                }
            };
        let loss = |((row, scored), kept): ((&BatchRow, &RowScores), &f64)| match *row {
            // Most rows are seen by the CTR tower alone.
            BatchRow::Sample { click, .. } if *kept == 0.0 => {
                Loss::cross_entropy(Tower::Ctr, click.into(), scored.z[Tower::Ctr])
            }
            BatchRow::Sample { click, conversion, postponed, .. } => {
                let sample = sample(scored, click, conversion, *kept);
                let loss = self.estimator.loss(sample, scored.z);
                if postponed { loss + self.estimator.expected_correction(sample, scored.z) } else { loss }
            }
            BatchRow::Amount(amount) => {
                self.estimator.loss(Sample { r: amount.into(), ..sample(scored, true, true, 1.0) }, scored.z)
            }
            // A sample whose step was skipped has no weight, and nothing to correct.
            BatchRow::Correction { .. } | BatchRow::FollowUp { .. } => {
                stored.next().filter(|weight| *weight > 0.0).map_or(Loss::default(), |weight| {
                    let sample = Sample { p: weight.recip(), ..sample(scored, true, true, 1.0) };
                    match row {
                        BatchRow::FollowUp { .. } => {
                            -1.0 * self.estimator.expected_correction(sample, scored.z)
                        }
                        _ => self.estimator.correction(sample, scored.z),
                    }
                })
            }
        };
        let losses: Vec<Loss> = rows
            .iter()
            .zip(&scored)
            .zip(&selection.kept)
            .map(loss)
            .zip(weights)
            .map(|(loss, weight)| f64::from(*weight) * loss)
            .collect();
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
