//! Confidence intervals by the Poisson bootstrap: in each resample, every row or group is drawn a random
//! number of times, once on average.
//!
//! The draws depend only on the row's index or group. So models that are evaluated on the same rows get the
//! same resamples, and the interval of their difference is a paired one.

use rayon::prelude::*;
use serde::Serialize;

use super::debias::DebiasTerms;
use super::eval_set::{EvalRow, EvalSet};
use super::task::Task;
use crate::model::{cross_entropy, weighted_auc};
use crate::types::RngKey;

/// The metrics of one resample: the AUC and log loss of each task, and then the IPW and DR log losses. A
/// metric that is undefined is NaN.
pub type BootstrapSample = [f64; 8];

/// A 95% interval, from the 2.5th to the 97.5th percentile of the resamples.
pub type Interval = Option<[f64; 2]>;

/// The intervals of one task's metrics.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TaskIntervals {
    pub auc: Interval,
    pub logloss: Interval,
}

/// The interval of every metric that has one.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct ConfidenceIntervals {
    pub ctr: TaskIntervals,
    pub cvr: TaskIntervals,
    pub ctcvr: TaskIntervals,
    pub ipw_logloss: Interval,
    pub dr_logloss: Interval,
}

impl ConfidenceIntervals {
    /// Takes the percentiles of the resamples. A metric that is undefined in more than 2.5% of them has no
    /// interval.
    pub fn of(resamples: &[BootstrapSample]) -> Self {
        let interval = |figure: usize| {
            let mut values: Vec<f64> =
                resamples.iter().map(|resample| resample[figure]).filter(|value| value.is_finite()).collect();
            values.sort_unstable_by(f64::total_cmp);
            let tail = values.len() / 40;
            (!values.is_empty() && values.len() >= resamples.len() - resamples.len() / 40)
                .then(|| [values[tail], values[values.len() - 1 - tail]])
        };
        let [ctr, cvr, ctcvr] =
            [0, 2, 4].map(|at| TaskIntervals { auc: interval(at), logloss: interval(at + 1) });
        Self { ctr, cvr, ctcvr, ipw_logloss: interval(6), dr_logloss: interval(7) }
    }
}

/// One row's prediction for a task. These are sorted once, and reweighted for each resample.
struct RankedPrediction {
    row: u32,
    prediction: f32,
    label: bool,
    loss: f32,
    weight: f32,
}

pub fn resample(eval_set: &EvalSet, terms: &[DebiasTerms], count: u32) -> Vec<BootstrapSample> {
    let ranked = Task::ALL.map(|task| {
        let point = |(row, line): (_, &EvalRow)| {
            task.point(line).map(|(prediction, label)| RankedPrediction {
                row,
                prediction,
                label,
                loss: cross_entropy(label.into(), prediction) as f32,
                weight: line.weight,
            })
        };
        let mut points: Vec<_> = (0..).zip(&eval_set.rows).filter(|_| count > 0).filter_map(point).collect();
        points.sort_unstable_by(|a, b| a.prediction.total_cmp(&b.prediction));
        points
    });
    let one = |number: u32| {
        let rng = RngKey::seeded(number.into());
        let unit = |row: u64, group: Option<u32>| group.map_or(2 * row, |group| 2 * u64::from(group) + 1);
        let draws: Vec<u8> =
            (0..).zip(&eval_set.rows).map(|(row, line)| poisson(rng.at(unit(row, line.group)))).collect();
        let mut figures = [f64::NAN; 8];
        for (figures, points) in figures.chunks_mut(2).zip(&ranked) {
            let times = |point: &RankedPrediction| f32::from(draws[point.row as usize]) * point.weight;
            let (rows, loss) = points.iter().fold((0.0, 0.0), |(rows, loss), point| {
                (rows + f64::from(times(point)), loss + f64::from(times(point)) * f64::from(point.loss))
            });
            let auc = weighted_auc(points.iter().map(|point| (point.prediction, point.label, times(point))));
            figures.copy_from_slice(&[auc.unwrap_or(f64::NAN), loss / rows]);
        }
        let mut sums = [0.0; 4];
        for (times, [weight, ipw, dr, _, rows]) in draws.iter().map(|times| f64::from(*times)).zip(terms) {
            sums = [
                sums[0] + times * rows,
                sums[1] + times * weight,
                sums[2] + times * ipw,
                sums[3] + times * dr,
            ];
        }
        figures[6] = sums[2] / sums[1];
        figures[7] = if sums[1] > 0.0 { sums[3] / sums[0] } else { f64::NAN };
        figures
    };
    (0..count).into_par_iter().map(one).collect()
}

/// Draws from the Poisson distribution with mean 1.
fn poisson(rng: RngKey) -> u8 {
    const CUMULATIVE: [f64; 8] =
        [0.367_879, 0.735_759, 0.919_699, 0.981_012, 0.996_340, 0.999_406, 0.999_917, 0.999_990];
    let uniform = rng.uniform();
    CUMULATIVE.iter().map(|limit| u8::from(uniform >= *limit)).sum()
}
