//! Progressive validation: metrics over the latest rows, each of which was scored before it was trained on.

use std::collections::VecDeque;

use super::batch::{Batch, BatchRow};
use super::estimator::{sigmoid, softplus};
use super::metrics::{BinaryMetrics, MetricAccumulator};
use super::scores::{BatchLoss, OutputSums, RowScores};
use super::tower::{PerTower, Tower};
use crate::config::FurtherOutput;
use crate::join::DelayCoverage;

/// About how many of the latest rows the metrics cover.
const WINDOW: usize = 50_000;

/// What the model reports of its training, for the status line and Prometheus.
#[derive(Clone, Debug, Default)]
pub struct TrainMetrics {
    pub steps: u64,
    pub skipped_steps: u64,
    pub resident_ids: usize,
    pub embedding_bytes: usize,
    /// It is `None` unless conversions may come late.
    pub delays: Option<DelayCoverage>,
    pub recent: Option<ProgressiveMetrics>,
}

/// Losses, propensity statistics and prediction metrics over the latest rows.
#[derive(Clone, Debug)]
pub struct ProgressiveMetrics {
    /// Each tower's mean loss per sample.
    pub loss: Vec<(Tower, f64)>,
    /// The share of samples whose propensity was raised to τ.
    pub floored: f64,
    /// The effective sample size of the weights 1/p, as a share of the clicks.
    pub effective_share: f64,
    /// The mean of o/p, which is near 1 when the propensities are right.
    pub mean_weight: f64,
    pub ctr: BinaryMetrics,
    /// The CVR metrics over clicked rows. The AUC is of the conversions within the window, and the others cover all ages.
    pub cvr: BinaryMetrics,
    /// The goals and values that the same model predicts, each with its sums.
    pub further: Vec<(FurtherOutput, OutputSums)>,
}

/// The labels and scores of one step's rows.
struct StepScores {
    rows: Vec<BatchRow>,
    weights: Vec<f32>,
    scored: Vec<RowScores>,
    loss: PerTower<f64>,
    further: Vec<OutputSums>,
}

/// Keeps the scores of the latest steps, to compute [`ProgressiveMetrics`] on demand.
#[derive(Default)]
pub struct ProgressiveMonitor {
    steps: VecDeque<StepScores>,
    rows: usize,
}

impl ProgressiveMonitor {
    pub fn record(&mut self, Batch { rows, weights, .. }: &Batch, outcome: BatchLoss) {
        while let Some(oldest) = self.steps.pop_front_if(|_| self.rows > WINDOW) {
            self.rows -= oldest.rows.len();
        }
        self.rows += rows.len();
        self.steps.push_back(StepScores {
            rows: rows.clone(),
            weights: weights.clone(),
            scored: outcome.scored,
            loss: outcome.loss,
            further: outcome.further,
        });
    }

    pub fn recent(&self, towers: &[Tower], outputs: &[FurtherOutput]) -> Option<ProgressiveMetrics> {
        let (mut ctr, mut cvr) = (MetricAccumulator::default(), MetricAccumulator::default());
        let mut floored = 0.0;
        let mut clicks = 0.0;
        let mut weights = 0.0;
        let mut squares = 0.0;
        let mut trials = 0.0;
        let mut successes = 0.0;
        let mut expected = 0.0;
        let mut cvr_loss = 0.0;
        for ((row, scored), weight) in
            self.steps.iter().flat_map(|step| step.rows.iter().zip(&step.scored).zip(&step.weights))
        {
            let times = f64::from(*weight);
            if row.label().is_known() {
                let own = scored.conversion;
                let logit = scored.z[Tower::Cvr];
                let [own_trials, own_successes] =
                    [own.trials, own.successes].map(|count| times * f64::from(count));
                trials += own_trials;
                successes += own_successes;
                expected += own_trials * sigmoid(logit);
                cvr_loss += own_trials * softplus(logit) - own_successes * logit;
            }
            let BatchRow::Sample { click, label, .. } = *row else { continue };
            ctr.add_weighted(sigmoid(scored.z[Tower::Ctr]) as f32, click, None, *weight);
            floored += times * f64::from(scored.floored);
            if click && label.is_known() {
                cvr.add_weighted(sigmoid(scored.z[Tower::Cvr]) as f32, label.successes > 0, None, *weight);
            }
            if click {
                clicks += times;
                weights += times * scored.propensity.recip();
                squares += times * scored.propensity.powi(-2);
            }
        }
        let samples = ctr.total_weight();
        let mut cvr = cvr.finish(|_| 1.0);
        [cvr.mean, cvr.observed, cvr.logloss] =
            [expected, successes, cvr_loss].map(|sum| (trials > 0.0).then(|| sum / trials));
        let mut further =
            vec![OutputSums::default(); self.steps.front().map_or(0, |step| step.further.len())];
        for step in &self.steps {
            further.iter_mut().zip(&step.further).for_each(|(sums, own)| sums.add(1.0, *own));
        }
        (samples > 0.0).then(|| ProgressiveMetrics {
            loss: towers
                .iter()
                .map(|tower| (*tower, self.steps.iter().map(|step| step.loss[*tower]).sum::<f64>() / samples))
                .collect(),
            floored: floored / samples,
            effective_share: weights * weights / squares / clicks,
            mean_weight: weights / samples,
            ctr: ctr.finish(|_| 1.0),
            cvr,
            further: outputs.iter().cloned().zip(further).collect(),
        })
    }
}
