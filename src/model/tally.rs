//! Sums over the steps since the last checkpoint, which the gate judges, and which a server compares its requests with.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::batch::{Batch, BatchRow, FurtherOutcome};
use super::scores::BatchLoss;
use super::tower::Tower;

/// How often one feature had no value, or an id that the model had never seen.
#[derive(Clone, Copy, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct FeatureTally {
    pub rows: u64,
    pub missing: u64,
    /// The ids in those rows, and how many of them were new.
    pub ids: u64,
    pub unseen: u64,
}

impl FeatureTally {
    fn plus(self, other: Self) -> Self {
        Self {
            rows: self.rows + other.rows,
            missing: self.missing + other.missing,
            ids: self.ids + other.ids,
            unseen: self.unseen + other.unseen,
        }
    }
}

/// The tally of each feature over the recent rows of training.
#[derive(Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct RecentFeatures(pub BTreeMap<String, FeatureTally>);

impl RecentFeatures {
    /// Past this many rows, what is already counted is halved.
    const ROWS: u64 = 100_000;

    pub fn add<'a>(&mut self, tallies: impl Iterator<Item = (&'a String, &'a FeatureTally)>) {
        for (name, tally) in tallies {
            let own = self.0.entry(name.clone()).or_default();
            while own.rows > Self::ROWS {
                *own = FeatureTally {
                    rows: own.rows / 2,
                    missing: own.missing / 2,
                    ids: own.ids / 2,
                    unseen: own.unseen / 2,
                };
            }
            *own = own.plus(*tally);
        }
    }
}

/// The labels, scores and feature values of the samples that have been trained on.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TrainingTally {
    pub samples: f64,
    pub clicks: f64,
    /// The clicks whose conversion label is known, and those of them that converted within their window.
    pub labelled_clicks: f64,
    pub conversions: f64,
    /// For each further output of the same model, its conversions within the window, and the clicks that are known to have had
    /// one or not. Both are zero for a value.
    pub goals: Vec<[f64; 2]>,
    /// The sums of the predicted CTR and of its log loss, each from before the sample was trained on.
    pub predicted_clicks: f64,
    pub ctr_loss: f64,
    /// For each feature, in order of their names. Unlike the sums above, these cover only this worker's share.
    pub features: Vec<FeatureTally>,
}

impl TrainingTally {
    pub(super) fn record(&mut self, batch: &Batch, outcome: &BatchLoss) {
        // The gate takes these sums for counts of rows, so the weights are scaled to a mean of 1.
        let scale = batch.rows.len() as f64
            / batch
                .weights
                .iter()
                .map(|weight| f64::from(*weight))
                .sum::<f64>()
                .max(f64::MIN_POSITIVE.sqrt());
        self.goals.resize(outcome.further.len(), [0.0; 2]);
        self.ctr_loss += scale * outcome.loss[Tower::Ctr];
        for ((row, scored), weight) in batch.rows.iter().zip(&outcome.scored).zip(&batch.weights) {
            if let BatchRow::Sample { click, label, .. } = *row {
                let weight = scale * f64::from(*weight);
                self.samples += weight;
                self.clicks += weight * f64::from(click);
                self.labelled_clicks += weight * f64::from(click && label.is_known());
                self.conversions += weight * f64::from(label.successes);
                self.predicted_clicks += weight * scored.propensity;
            }
            if let BatchRow::Further { outcome: FurtherOutcome::Label(label), with_sample: true, .. } = *row {
                let (weight, [conversions, clicks]) =
                    (scale * f64::from(*weight), &mut self.goals[row.output() - 1]);
                *conversions += weight * f64::from(label.successes);
                *clicks += weight;
            }
        }
        self.features.resize(batch.columns.len(), FeatureTally::default());
        for (tally, column) in self.features.iter_mut().zip(&batch.columns) {
            tally.rows += batch.local_rows.len() as u64;
            tally.missing += column.missing_rows();
        }
    }

    /// Adds another worker's share of the features.
    pub fn merged(mut self, other: Self) -> Self {
        for (own, other) in self.features.iter_mut().zip(other.features) {
            *own = own.plus(other);
        }
        self
    }
}
