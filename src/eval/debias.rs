//! Estimates, from clicked rows, of what the CVR model would score on all exposures.

use serde::Serialize;

use super::eval_set::{EvalRow, EvalSet};
use crate::model::cross_entropy;

/// Propensities are floored at this share of their mean. It is lower than in training, as an estimate
/// suffers more from bias than a gradient does.
const FLOOR: f64 = 0.02;

/// The propensities and imputed labels that the debiased estimates use. Models that are compared share one
/// reference, so that their estimates differ only by their CVR.
pub struct DebiasReference {
    /// For each row, the weight o/p (click over propensity) and the imputed conversion label.
    rows: Vec<(f64, f64)>,
}

/// Estimates of the CVR metrics over all exposures, clicked or not.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct DebiasedMetrics {
    /// The self-normalised IPW estimate of the CVR log loss over all exposures.
    pub ipw_logloss: Option<f64>,
    /// The doubly robust estimate of the same log loss.
    pub dr_logloss: Option<f64>,
    /// The mean predicted CVR over all exposures.
    pub mean: Option<f64>,
    /// The doubly robust estimate of the conversion rate that would be observed if every exposure were clicked.
    pub dr_observed: Option<f64>,
    /// The mean of o/p. Far from 1, the propensities do not fit these rows.
    pub mean_weight: Option<f64>,
}

/// One row's term in each estimate: the weight o/p, the weighted loss, the doubly robust loss, and the doubly
/// robust label. Each is times the row's own weight, which comes last.
pub type DebiasTerms = [f64; 5];

impl DebiasReference {
    /// Takes the reference from one model's predictions.
    ///
    /// A model that imputes nothing gives its own CVR. If all rows are clicked, each gets weight 1. If
    /// the model predicts only one of CTR and CVR, no row has a weight and nothing is estimated.
    pub fn from(eval_set: &EvalSet) -> Self {
        let all_clicked = eval_set.rows.iter().all(|row| row.click);
        let mean = eval_set.mean(|row| row.prediction.ctr);
        let row = |EvalRow { click, prediction, .. }: &EvalRow| {
            let propensity =
                if all_clicked { 1.0 } else { f64::from(prediction.ctr).max(FLOOR * mean).max(1e-6) };
            let known = !prediction.ctcvr.is_nan();
            (f64::from(*click && known) / propensity, prediction.imputed.unwrap_or(prediction.cvr).into())
        };
        Self { rows: eval_set.rows.iter().map(row).collect() }
    }

    /// The terms of each row. `eval_set` must have the same rows as the set that the reference was made from.
    pub fn terms(&self, eval_set: &EvalSet) -> Vec<DebiasTerms> {
        let terms = |(row, (weight, m)): (&EvalRow, &(f64, f64))| {
            // `r` is the conversion label, `q` the predicted CVR, and `m` the imputed label.
            let r = f64::from(row.conversion);
            let q = row.prediction.cvr;
            let label = m + weight * (r - m);
            [*weight, weight * cross_entropy(r, q), cross_entropy(label, q), label, 1.0]
                .map(|term| f64::from(row.weight) * term)
        };
        eval_set.rows.iter().zip(&self.rows).map(terms).collect()
    }
}

impl DebiasedMetrics {
    /// A warning, if the propensities do not fit the rows.
    pub fn warning(&self) -> Option<String> {
        let weight = self.mean_weight.filter(|weight| *weight > 0.0 && (weight - 1.0).abs() > 0.2)?;
        Some(format!(
            "Distrust the estimates over all exposures: the mean of o/p is {weight:.2}, not near 1."
        ))
    }

    pub fn of(eval_set: &EvalSet, terms: &[DebiasTerms]) -> Self {
        let [weight, ipw, dr, label, rows] =
            std::array::from_fn(|at| terms.iter().map(|terms| terms[at]).sum::<f64>());
        let mean = |sum: f64| (rows > 0.0).then(|| sum / rows);
        let estimate = |sum: f64| mean(sum).filter(|_| weight > 0.0);
        Self {
            ipw_logloss: (weight > 0.0).then(|| ipw / weight),
            dr_logloss: estimate(dr),
            mean: Some(eval_set.mean(|row| row.prediction.cvr)).filter(|mean| !mean.is_nan()),
            dr_observed: estimate(label),
            mean_weight: mean(weight),
        }
    }
}
