//! From a sheet to its figures. `docs/commands.md` describes each.

use serde::Serialize;

use super::bootstrap::{BootstrapSample, ConfidenceIntervals, resample};
use super::debias::{DebiasReference, DebiasTerms, DebiasedMetrics};
use super::eval_set::{EvalRow, EvalSet};
use crate::model::{BinaryMetrics, MetricAccumulator, cross_entropy};

const BINS: usize = 10;
/// Slices past these, the largest, are only counted.
const MAX_SLICES: usize = 100;

#[derive(Clone, Copy)]
pub enum Task {
    Ctr,
    Cvr,
    Ctcvr,
}

impl Task {
    pub const ALL: [Self; 3] = [Self::Ctr, Self::Cvr, Self::Ctcvr];

    /// The prediction and the label, if the line counts toward this task.
    pub fn point(self, line: &EvalRow) -> Option<(f32, bool)> {
        let point = match self {
            Self::Ctr => Some((line.prediction.ctr, line.click)),
            Self::Cvr => line.click.then_some((line.prediction.cvr, line.conversion)),
            Self::Ctcvr => Some((line.prediction.ctcvr, line.conversion)),
        };
        point.filter(|(prediction, _)| !prediction.is_nan())
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct EvalMetrics {
    pub rows: u64,
    pub clicks: u64,
    pub conversions: u64,
    pub ctr: BinaryMetrics,
    pub cvr: BinaryMetrics,
    pub ctcvr: BinaryMetrics,
}

#[derive(Clone, Debug, Serialize)]
pub struct SliceMetrics {
    /// `None` for the rows that lack the field.
    pub value: Option<String>,
    #[serde(flatten)]
    pub metrics: EvalMetrics,
}

/// Rows with similar predictions.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CalibrationBin {
    pub rows: usize,
    pub mean: f64,
    pub observed: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Calibration {
    pub ctr: Vec<CalibrationBin>,
    pub cvr: Vec<CalibrationBin>,
    pub ctcvr: Vec<CalibrationBin>,
    /// Clicked rows, weighted by 1/p to stand for all exposures.
    pub cvr_ipw: Vec<CalibrationBin>,
}

/// Over all exposures, against the rows' `true_cvr`.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TruthMetrics {
    /// The mean prediction over the mean truth.
    pub ratio: f64,
    pub logloss: f64,
}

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
    /// For each fifth of a power of ten from 10⁻⁴ to 1, the share of rows whose propensity is in it.
    #[serde(skip)]
    pub propensities: Vec<f64>,
    #[serde(skip)]
    resamples: Vec<BootstrapSample>,
}

pub fn measure(eval_set: &EvalSet, reference: &DebiasReference, resamples: u32) -> Evaluation {
    let terms = reference.terms(eval_set);
    let resamples = resample(eval_set, &terms, resamples);
    let mut slices = vec![Vec::new(); eval_set.slices.len()];
    eval_set
        .rows
        .iter()
        .for_each(|line| slices.get_mut(line.slice as usize).into_iter().for_each(|lines| lines.push(line)));
    let mut slices: Vec<_> =
        eval_set.slices.iter().zip(slices).filter(|(_, lines)| !lines.is_empty()).collect();
    slices.sort_by_key(|(value, lines)| (std::cmp::Reverse(lines.len()), *value));
    let slice = |(value, lines): &(&String, Vec<&EvalRow>)| SliceMetrics {
        value: Some((*value).clone()).filter(|value| !value.is_empty()),
        metrics: metrics(lines.iter().copied()),
    };
    let mut propensities = vec![0.0; 20];
    for line in eval_set.rows.iter().filter(|line| !line.prediction.ctr.is_nan()) {
        propensities[((5.0 * (line.prediction.ctr.log10() + 4.0)) as usize).min(19)] +=
            1.0 / eval_set.rows.len() as f64;
    }
    Evaluation {
        metrics: metrics(eval_set.rows.iter()),
        rejected: eval_set.rejected,
        debiased: DebiasedMetrics::of(eval_set, &terms),
        truth: truth(&eval_set.rows),
        intervals: ConfidenceIntervals::of(&resamples),
        calibration: calibration(&eval_set.rows, &terms),
        slices: slices.iter().take(MAX_SLICES).map(slice).collect(),
        slices_omitted: slices.len().saturating_sub(MAX_SLICES),
        propensities,
        resamples,
    }
}

impl Evaluation {
    /// The intervals of this model's figures less those of another, measured on the same rows.
    pub fn difference_from(&self, other: &Self) -> ConfidenceIntervals {
        let differences: Vec<_> = self
            .resamples
            .iter()
            .zip(&other.resamples)
            .map(|(ours, theirs)| std::array::from_fn(|at| ours[at] - theirs[at]))
            .collect();
        ConfidenceIntervals::of(&differences)
    }
}

fn metrics<'a>(lines: impl Iterator<Item = &'a EvalRow> + Clone) -> EvalMetrics {
    let mut exposures = hashbrown::HashMap::<u32, f64>::new();
    lines.clone().filter_map(|line| line.group).for_each(|group| *exposures.entry(group).or_default() += 1.0);
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| {
        let mut tally = MetricAccumulator::default();
        lines.clone().for_each(|line| {
            task.point(line)
                .into_iter()
                .for_each(|(prediction, label)| tally.add(prediction, label, line.group))
        });
        tally.finish(|group| exposures[&group])
    });
    let count = |counts: fn(&&EvalRow) -> bool| lines.clone().filter(counts).count() as u64;
    EvalMetrics {
        rows: count(|_| true),
        clicks: count(|line| line.click),
        conversions: count(|line| line.conversion),
        ctr,
        cvr,
        ctcvr,
    }
}

fn truth(lines: &[EvalRow]) -> Option<TruthMetrics> {
    let (mut predicted, mut truths, mut loss) = (0.0, 0.0, 0.0);
    for line in lines {
        let (truth, cvr) = (f64::from(line.true_cvr?), line.prediction.cvr);
        (predicted, truths, loss) =
            (predicted + f64::from(cvr), truths + truth, loss + cross_entropy(truth, cvr));
    }
    (truths > 0.0).then(|| TruthMetrics { ratio: predicted / truths, logloss: loss / lines.len() as f64 })
}

fn calibration(lines: &[EvalRow], terms: &[DebiasTerms]) -> Calibration {
    let bins = |task: Task, weight: fn(&DebiasTerms) -> f64| {
        let mut points: Vec<_> = lines
            .iter()
            .zip(terms)
            .filter_map(|(line, terms)| task.point(line).map(|point| (point, weight(terms))))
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
    let [ctr, cvr, ctcvr] = Task::ALL.map(|task| bins(task, |_| 1.0));
    Calibration { ctr, cvr, ctcvr, cvr_ipw: bins(Task::Cvr, |terms| terms[0]) }
}
