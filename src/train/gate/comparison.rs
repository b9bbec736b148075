//! How the new model and the served one score the same recent rows.

use super::signals::CTR;
use crate::model::cross_entropy;
use crate::train::recent_rows::RecentRow;

/// The mean of one output under each model.
#[derive(Clone, Copy)]
pub struct OutputMeans {
    pub new: f64,
    pub served: f64,
    /// The relative standard error that the choice of rows gives to both.
    pub error: f64,
}

/// CTR's log loss under each model.
#[derive(Clone, Copy)]
pub struct LogLosses {
    pub new: f64,
    pub served: f64,
    /// The standard error of their difference.
    pub error: f64,
}

/// The scores of both models. An output that either lacks has no means.
pub struct ModelComparison {
    pub means: Vec<Option<OutputMeans>>,
    pub losses: Option<LogLosses>,
}

impl ModelComparison {
    /// `new` and `served` have each output's score for every row.
    pub fn of(rows: &[RecentRow], new: &[Vec<f64>], served: &[Vec<f64>]) -> Self {
        let exposures: Vec<_> = rows.iter().map(|row| row.weight).collect();
        // The labels of all other outputs come from clicks, so a row counts by its chance of one.
        let expected_clicks = |(weight, ctr): (&f64, &f64)| if ctr.is_nan() { *weight } else { weight * ctr };
        let clicks: Vec<_> = exposures.iter().zip(&served[CTR]).map(expected_clicks).collect();
        let means = |(output, (new, served)): (usize, (&Vec<f64>, &Vec<f64>))| {
            let weights = if output == CTR { &exposures } else { &clicks };
            let (new, error) = mean_and_error(new, weights);
            let (served, _) = mean_and_error(served, weights);
            (new > 0.0 && served > 0.0).then_some(OutputMeans { new, served, error: error / new })
        };
        let means: Vec<_> = new.iter().zip(served).enumerate().map(means).collect();
        let losses = means[CTR].map(|_| log_losses(rows, &exposures, [&new[CTR], &served[CTR]]));
        Self { means, losses }
    }
}

fn log_losses(rows: &[RecentRow], weights: &[f64], rates: [&[f64]; 2]) -> LogLosses {
    let loss = |(row, rate): (&RecentRow, &f64)| cross_entropy(row.click.into(), *rate as f32);
    let [new, served] = rates.map(|rates| rows.iter().zip(rates).map(loss).collect::<Vec<_>>());
    let differences: Vec<_> = new.iter().zip(&served).map(|(new, served)| new - served).collect();
    LogLosses {
        new: mean_and_error(&new, weights).0,
        served: mean_and_error(&served, weights).0,
        error: mean_and_error(&differences, weights).1,
    }
}

/// A weighted mean, and its standard error.
fn mean_and_error(values: &[f64], weights: &[f64]) -> (f64, f64) {
    let total = weights.iter().sum::<f64>();
    let pairs = || values.iter().zip(weights);
    let mean = pairs().map(|(value, weight)| weight * value).sum::<f64>() / total;
    let squares: f64 = pairs().map(|(value, weight)| (weight * (value - mean)).powi(2)).sum();
    (mean, squares.sqrt() / total)
}
