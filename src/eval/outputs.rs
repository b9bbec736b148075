//! The figures of the outputs for goals and values.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::config::{FurtherOutput, Settings};
use crate::model::MetricAccumulator;
use crate::types::{GoalOutcome, Labels};

/// The figures of one output. Those of a goal are over the clicked rows that have its label, and those of a value over the
/// conversions that have an amount.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct OutputMetrics {
    pub rows: u64,
    pub auc: Option<f64>,
    pub logloss: Option<f64>,
    pub mean: Option<f64>,
    pub observed: Option<f64>,
}

/// What has been seen of one output.
#[derive(Clone, Default)]
struct OutputPoints {
    rows: u64,
    rates: MetricAccumulator,
    /// For a value: the sums of the weights, the predictions and the amounts.
    sums: [f64; 3],
}

/// Collects the outputs for goals and values with their labels.
#[derive(Clone, Default)]
pub struct OutputTally(Vec<(FurtherOutput, OutputPoints)>);

impl OutputTally {
    pub fn new(settings: &Settings) -> Self {
        Self(
            settings
                .further_outputs()
                .into_iter()
                .map(|further| (further, OutputPoints::default()))
                .collect(),
        )
    }

    /// `outcomes` has the row's [`GoalOutcome`]s.
    pub fn add(&mut self, labels: Labels, outcomes: &[u8], weight: f32, outputs: &[f32]) {
        for ((further, points), output) in self.0.iter_mut().zip(outputs).filter(|_| labels.click) {
            let GoalOutcome { converted, amount, .. } = GoalOutcome::read(outcomes, further.kind);
            let converted = if further.kind == 0 { Some(labels.conversion) } else { converted };
            match (further.is_value, converted, amount) {
                (false, Some(label), _) => points.rates.add_weighted(*output, label, None, weight),
                (true, Some(true), Some(amount)) if !output.is_nan() => {
                    let terms = [1.0, *output, amount].map(|term| f64::from(weight) * f64::from(term));
                    points.sums = std::array::from_fn(|at| points.sums[at] + terms[at]);
                }
                _ => continue,
            }
            points.rows += 1;
        }
    }

    /// Adds the rows of another tally of the same outputs.
    pub fn append(&mut self, other: &Self) {
        if self.0.is_empty() {
            return self.clone_from(other);
        }
        for ((_, own), (_, other)) in self.0.iter_mut().zip(&other.0) {
            own.rows += other.rows;
            own.rates.append(&other.rates);
            own.sums = std::array::from_fn(|at| own.sums[at] + other.sums[at]);
        }
    }

    pub fn metrics(&self) -> BTreeMap<String, OutputMetrics> {
        let finish = |(further, OutputPoints { rows, rates, sums }): (FurtherOutput, _)| {
            let rates = MetricAccumulator::finish(rates, |_| 1.0);
            let mean = |sum: f64| (sums[0] > 0.0).then(|| sum / sums[0]);
            let (mean, observed) = (rates.mean.or(mean(sums[1])), rates.observed.or(mean(sums[2])));
            (further.name, OutputMetrics { rows, auc: rates.auc, logloss: rates.logloss, mean, observed })
        };
        self.0.iter().cloned().map(finish).collect()
    }
}
