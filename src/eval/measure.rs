//! Computes the metrics of an [`EvalSet`]. `docs/evaluation.md` describes each.

use std::collections::BTreeMap;

use serde::Serialize;

use super::bootstrap::{BootstrapSample, ConfidenceIntervals, resample};
use super::debias::{DebiasReference, DebiasTerms, DebiasedMetrics};
use super::eval_set::{EvalRow, EvalSet};
use super::importance::Importance;
use super::outputs::OutputMetrics;
use super::ranking::{RankingResults, RankingTally};
use super::slices::{MAX_SLICES, slices};
use super::task::Task;
use crate::model::{BinaryMetrics, MetricAccumulator, cross_entropy};

const BINS: usize = 10;

/// The counts and the metrics of each task, over some rows.
#[derive(Clone, Debug, Serialize)]
pub struct EvalMetrics {
    pub rows: u64,
    pub clicks: u64,
    pub conversions: u64,
    pub ctr: BinaryMetrics,
    pub cvr: BinaryMetrics,
    pub ctcvr: BinaryMetrics,
}

/// The metrics of the rows that have one value of the `--slice-by` field.
#[derive(Clone, Debug, Serialize)]
pub struct SliceMetrics {
    /// The field's value, or `None` for the rows that lack the field.
    pub value: Option<String>,
    #[serde(flatten)]
    pub metrics: EvalMetrics,
    pub calibration: Calibration,
}

/// A group of rows with similar predictions: their mean prediction, and their observed rate.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CalibrationBin {
    pub rows: usize,
    pub mean: f64,
    pub observed: f64,
}

/// The calibration curve of each task.
#[derive(Clone, Debug, Serialize)]
pub struct Calibration {
    pub ctr: Vec<CalibrationBin>,
    pub cvr: Vec<CalibrationBin>,
    pub ctcvr: Vec<CalibrationBin>,
    /// Clicked rows, weighted by 1/p to stand for all exposures.
    pub cvr_ipw: Vec<CalibrationBin>,
}

/// CVR metrics over all exposures, measured against the `true_cvr` that simulated rows carry.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TruthMetrics {
    /// The mean prediction over the mean truth.
    pub ratio: f64,
    pub logloss: f64,
}

/// Everything that `evaluate` reports of one model.
#[derive(Clone, Debug, Serialize)]
pub struct Evaluation {
    #[serde(flatten)]
    pub metrics: EvalMetrics,
    pub rejected: u64,
    pub debiased: DebiasedMetrics,
    pub truth: Option<TruthMetrics>,
    pub intervals: ConfidenceIntervals,
    pub calibration: Calibration,
    pub slices: Vec<SliceMetrics>,
    pub slices_omitted: usize,
    #[serde(flatten)]
    pub outputs: BTreeMap<String, OutputMetrics>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub importance: Option<Importance>,
    #[serde(flatten)]
    pub ranking: Option<RankingResults>,
    /// A histogram of the propensities: the share of rows in each fifth of a power of ten, from 10⁻⁴ to 1.
    #[serde(skip)]
    pub propensities: Vec<f64>,
    #[serde(skip)]
    resamples: Vec<BootstrapSample>,
}

pub fn measure(eval_set: &EvalSet, reference: &DebiasReference, resamples: u32) -> Evaluation {
    let terms = reference.terms(eval_set);
    let resamples = resample(eval_set, &terms, resamples);
    let slices = slices(eval_set);
    let slice = |(value, rows): &(String, Vec<usize>)| SliceMetrics {
        value: Some(value.clone()).filter(|value| !value.is_empty()),
        metrics: metrics(rows.iter().map(|row| &eval_set.rows[*row])),
        calibration: calibration(rows.iter().map(|row| (&eval_set.rows[*row], &terms[*row]))),
    };
    let mut propensities = vec![0.0; 20];
    let total = eval_set.rows.iter().map(|row| f64::from(row.weight)).sum::<f64>();
    for row in eval_set.rows.iter().filter(|row| !row.prediction.ctr.is_nan()) {
        propensities[((5.0 * (row.prediction.ctr.log10() + 4.0)) as usize).min(19)] +=
            f64::from(row.weight) / total.max(f64::MIN_POSITIVE);
    }
    Evaluation {
        metrics: metrics(eval_set.rows.iter()),
        rejected: eval_set.rejected,
        debiased: DebiasedMetrics::of(eval_set, &terms),
        truth: truth(&eval_set.rows),
        intervals: ConfidenceIntervals::of(&resamples),
        calibration: calibration(eval_set.rows.iter().zip(&terms)),
        outputs: eval_set.outputs.metrics(),
        ranking: eval_set.ranking.as_ref().map(RankingTally::results),
        importance: eval_set.importance.clone(),
        slices: slices.iter().take(MAX_SLICES).map(slice).collect(),
        slices_omitted: slices.len().saturating_sub(MAX_SLICES),
        propensities,
        resamples,
    }
}

impl Evaluation {
    /// The intervals of this model's metrics minus those of another, which must have been measured on the same
    /// rows.
    pub fn difference_from(&self, other: &Self) -> ConfidenceIntervals {
        Self::mean_difference(&[(self, other)])
    }

    /// The intervals of the mean of such differences, as over several seeds.
    pub fn mean_difference(pairs: &[(&Self, &Self)]) -> ConfidenceIntervals {
        let mean = |resample: usize| {
            let difference = |at: usize| {
                pairs
                    .iter()
                    .map(move |(ours, theirs)| ours.resamples[resample][at] - theirs.resamples[resample][at])
            };
            std::array::from_fn(|at| difference(at).sum::<f64>() / pairs.len() as f64)
        };
        let resamples =
            pairs.iter().map(|(ours, theirs)| ours.resamples.len().min(theirs.resamples.len())).min();
        ConfidenceIntervals::of(&(0..resamples.unwrap_or(0)).map(mean).collect::<Vec<_>>())
    }
}

fn metrics<'a>(rows: impl Iterator<Item = &'a EvalRow> + Clone) -> EvalMetrics {
    let mut exposures = hashbrown::HashMap::<u32, f64>::new();
    for (group, weight) in rows.clone().filter_map(|row| Some((row.group?, row.weight))) {
        *exposures.entry(group).or_default() += f64::from(weight);
    }
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| {
        let mut accumulator = MetricAccumulator::default();
        for row in rows.clone() {
            if let Some((prediction, label)) = task.point(row) {
                accumulator.add_weighted(prediction, label, row.group, row.weight);
            }
        }
        accumulator.finish(|group| exposures[&group])
    });
    let count = |counts: fn(&&EvalRow) -> bool| rows.clone().filter(counts).count() as u64;
    EvalMetrics {
        rows: count(|_| true),
        clicks: count(|row| row.click),
        conversions: count(|row| row.conversion),
        ctr,
        cvr,
        ctcvr,
    }
}

fn truth(rows: &[EvalRow]) -> Option<TruthMetrics> {
    let mut sums = [0.0; 4];
    for row in rows {
        let truth = f64::from(row.true_cvr?);
        let cvr = row.prediction.cvr;
        let terms = [cvr.into(), truth, cross_entropy(truth, cvr), 1.0];
        sums = std::array::from_fn(|at| sums[at] + f64::from(row.weight) * terms[at]);
    }
    let [predicted, truths, loss, total] = sums;
    (truths > 0.0 && !predicted.is_nan())
        .then(|| TruthMetrics { ratio: predicted / truths, logloss: loss / total })
}

fn calibration<'a>(rows: impl Iterator<Item = (&'a EvalRow, &'a DebiasTerms)> + Clone) -> Calibration {
    let bins = |task: Task, weight: fn(&DebiasTerms) -> f64| {
        let mut points: Vec<_> = rows
            .clone()
            .filter_map(|(row, terms)| task.point(row).map(|point| (point, weight(terms))))
            .collect();
        points.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let bin = |points: &[((f32, bool), f64)]| {
            let weights: f64 = points.iter().map(|(_, weight)| weight).sum();
            let mean = |value: fn((f32, bool)) -> f64| {
                points.iter().map(|(point, weight)| value(*point) * weight).sum::<f64>() / weights
            };
            CalibrationBin {
                rows: points.len(),
                mean: mean(|point| point.0.into()),
                observed: mean(|point| point.1.into()),
            }
        };
        points.chunks(points.len().div_ceil(BINS).max(1)).map(bin).collect()
    };
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| bins(task, |terms| terms[4]));
    Calibration { ctr, cvr, ctcvr, cvr_ipw: bins(Task::Cvr, |terms| terms[0]) }
}
