//! Sums over the steps since the last checkpoint, which the gate judges, and which a server compares its requests with.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::batch::{Batch, BatchRow};
use super::scores::BatchLoss;
use crate::types::{EventTime, Span};

fn minute_of(time: EventTime) -> i64 {
    time.0.div_euclid(Span::seconds(60).0)
}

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
    pub(super) fn plus(self, other: Self) -> Self {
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

/// So many hits in so many trials. The hits of a value are its amounts, and its trials are its conversions.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Ratio {
    pub hits: f64,
    pub trials: f64,
}

impl Ratio {
    /// Refunds can take the hits below zero. The value stays above it, so that it has a logarithm.
    pub fn value(self) -> Option<f64> {
        (self.trials > 0.0).then(|| (self.hits / self.trials).clamp(1e-12, 1e100))
    }

    pub fn plus(self, other: Self) -> Self {
        Self { hits: self.hits + other.hits, trials: self.trials + other.trials }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { hits: factor * self.hits, trials: factor * self.trials }
    }
}

/// The labels of the batches that ended within a minute of event time.
pub struct MinuteLabels {
    /// The time of the last of them.
    pub time: EventTime,
    /// Those of CTR, of CVR, and of each further output of the same model.
    pub outputs: Vec<Ratio>,
}

/// The labels and feature values of the samples that have been trained on.
#[derive(Default)]
pub struct TrainingTally {
    pub minutes: Vec<MinuteLabels>,
    /// For each feature, in order of their names.
    pub features: Vec<FeatureTally>,
}

impl TrainingTally {
    pub(super) fn record(&mut self, batch: &Batch, outcome: &BatchLoss) {
        let (mut clicks, mut conversions, mut total_weight) = (Ratio::default(), Ratio::default(), 0.0);
        for ((row, scored), weight) in batch.rows.iter().zip(&outcome.scored).zip(&batch.weights) {
            let weight = f64::from(*weight);
            total_weight += weight;
            if let BatchRow::Sample { click, .. } = *row {
                clicks = clicks.plus(Ratio { hits: click.into(), trials: 1.0 }.scaled(weight));
            }
            if row.label().is_known() {
                let own = Ratio {
                    hits: scored.conversion.successes.into(),
                    trials: scored.conversion.trials.into(),
                };
                conversions = conversions.plus(own.scaled(weight));
            }
        }
        let further = outcome.further.iter().map(|sums| Ratio { hits: sums.observed, trials: sums.trials });
        // The gate takes these sums for counts of rows, so the weights are scaled to a mean of 1.
        let scale = batch.rows.len() as f64 / total_weight.max(f64::MIN_POSITIVE.sqrt());
        let outputs = [clicks, conversions].into_iter().chain(further).map(|labels| labels.scaled(scale));
        match self.minutes.last_mut().filter(|last| minute_of(batch.time) <= minute_of(last.time)) {
            Some(last) => {
                last.time = last.time.max(batch.time);
                last.outputs.iter_mut().zip(outputs).for_each(|(sum, own)| *sum = sum.plus(own));
            }
            None => self.minutes.push(MinuteLabels { time: batch.time, outputs: outputs.collect() }),
        }

        self.features.resize(batch.columns.len(), FeatureTally::default());
        for (tally, column) in self.features.iter_mut().zip(&batch.columns) {
            tally.rows += batch.local_rows.len() as u64;
            tally.missing += column.missing_rows();
        }
    }
}
