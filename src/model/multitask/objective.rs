//! From the logits of a batch to the gradients of every head. Every worker does this alike, for the rows of all.
//!
//! The head of clicks and the fitted heads learn the plain likelihood, so that the ids' variances mean what they say. A fitted
//! head is the imputation `m` of its output, and the published head is `q`, which the estimator trains.

use super::evidence::HeadGradient;
use super::shape::{CLICK, ModelShape};
use super::weighting::{bounded, bounded_by_median};
use crate::config::Settings;
use crate::join::AmountChange;
use crate::model::batch::{Batch, BatchRow};
use crate::model::dispersion::Dispersion;
use crate::model::estimator::{
    self, BatchPropensities, Estimator, Logits, Loss, PropensityFloor, Sample, UnclickedSampling, sigmoid,
    value_ratio,
};
use crate::model::levels::{ConversionEvidence, ConversionRows, FittedRate, Trials};
use crate::model::likelihood::{of_amount, of_rate};
use crate::model::prediction::value_of;
use crate::model::scores::{BatchLoss, CERTAIN_LOGIT, OutputSums, RowScores};
use crate::model::tower::Tower;
use crate::state::schema::LabelStatisticsRecord;

/// The change in `q`'s logit over which the curvature of an estimator's loss is measured.
const NUDGE: f64 = 1e-3;
/// An amount of zero counts as this share of its batch's mean amount. The loss of an id whose amounts are all zero would
/// otherwise fall without end, and take the shared weights with it.
const ZERO_AMOUNT: f32 = 1e-3;

/// The estimator with its settings.
pub struct MultitaskObjective {
    estimator: &'static dyn Estimator,
    floor: PropensityFloor,
    unclicked: UnclickedSampling,
    eta: f64,
    /// Without exposures there is no CTR to learn, and every propensity is 1.
    learns_clicks: bool,
    learns_conversions: bool,
}

/// What is known of a batch's labels before the model has seen it.
pub struct BatchLabels {
    /// For each row, its weight in the published heads' losses. It is zero for an unclicked row that is not sampled.
    pub sampling_weights: Vec<f64>,
    /// For each output that is a rate, what each row says of it. It is empty for a value.
    evidence: Vec<Vec<ConversionEvidence>>,
    /// The rows' weights, as the levels take them.
    level_weights: Vec<f32>,
}

impl BatchLabels {
    /// What is added to the logit of a fitted head in one row. The published level would depend on when checkpoints were written.
    pub fn level(&self, head: usize, row: usize) -> f32 {
        let evidence = head.checked_sub(1).and_then(|output| self.evidence[output].get(row));
        evidence.map_or(0.0, |evidence| evidence.level)
    }
}

/// The gradients of a batch, with the scores that they came from.
pub struct BatchGradients {
    /// In order of their rows.
    pub gradients: Vec<HeadGradient>,
    pub outcome: BatchLoss,
    /// The rate that each row's own fitted head gave it.
    rates: Vec<FittedRate>,
}

/// One row, as a head's loss takes it.
#[derive(Clone, Copy)]
struct ScoredBatchRow<'a> {
    row: &'a BatchRow,
    logits: &'a [f32],
    weight: f32,
    sampling_weight: f64,
    /// The propensity, floored at τ.
    propensity: f64,
}

impl MultitaskObjective {
    pub fn new(settings: &Settings) -> Self {
        Self {
            estimator: estimator::of(settings),
            floor: PropensityFloor::new(&settings.model),
            unclicked: UnclickedSampling::new(settings),
            eta: settings.model.eta,
            learns_clicks: settings.has_exposures(),
            learns_conversions: settings.has_conversions(),
        }
    }

    /// Counts a batch in the levels of each rate.
    pub fn read_labels(
        &self,
        shape: &ModelShape,
        batch: &Batch,
        statistics: &mut [LabelStatisticsRecord],
    ) -> BatchLabels {
        let unclicked = self.unclicked.of(&batch.rows);
        let sampling_weight = |row| if self.learns_conversions { unclicked(row) } else { 0.0 };
        let is_clicked = |row: usize| !matches!(batch.rows[row], BatchRow::Sample { click: false, .. });
        let level_weights = bounded_by_median(&batch.weights, is_clicked);
        let evidence = |(output, own): (usize, &mut LabelStatisticsRecord)| {
            if shape.outputs[output].is_value {
                return Vec::new();
            }
            let rows = ConversionRows { weights: &level_weights, ..batch.conversions(output) };
            let trials = own.trials;
            own.with_levels(|levels| levels.count(&rows, trials))
        };
        let evidence = statistics[1..].iter_mut().enumerate().map(evidence).collect();
        BatchLabels {
            sampling_weights: batch.rows.iter().map(sampling_weight).collect(),
            evidence,
            level_weights,
        }
    }

    /// Computes the gradients, given each row's [`logits`](super::heads::Heads::logits).
    pub fn gradients(
        &self,
        shape: &ModelShape,
        (batch, labels): (&Batch, &BatchLabels),
        logits: &[&[f32]],
        statistics: &mut [LabelStatisticsRecord],
    ) -> BatchGradients {
        let click_logit =
            |row: usize| if self.learns_clicks { logits[row][CLICK].into() } else { CERTAIN_LOGIT };
        let ctrs: Vec<_> = (0..logits.len()).map(|row| sigmoid(click_logit(row))).collect();
        // A batch may have nothing but the later rows of clicks.
        let has_samples = batch.rows.iter().any(BatchRow::is_sample);
        let samples = (0..ctrs.len()).filter(|row| batch.rows[*row].is_sample() || !has_samples);
        let propensities = self.floor.of(samples.map(|row| (ctrs[row], batch.weights[row].into())));
        self.observe_weights(shape, (batch, labels), logits, &ctrs, statistics);
        let units: Vec<_> = statistics.iter().map(LabelStatisticsRecord::unit).collect();

        let least_amount = |output: usize| {
            let mean = shape.outputs[output].is_value.then(|| batch.amount_logarithm(output)).flatten();
            mean.map_or(0.0, |logarithm| ZERO_AMOUNT * libm::expf(logarithm))
        };
        let least_amounts: Vec<_> = (0..shape.outputs.len()).map(least_amount).collect();

        let mut gradients = Vec::with_capacity(2 * logits.len());
        let mut loss = Loss::default();
        let mut scored = Vec::with_capacity(logits.len());
        let mut rates = vec![FittedRate::default(); logits.len()];
        let mut further = vec![OutputSums::default(); shape.outputs.len() - 1];
        for (at, row) in batch.rows.iter().enumerate() {
            let mut add = |head, weight, [gradient, curvature]: [f32; 2]| {
                gradients.push(HeadGradient { row: at as u32, head, gradient, curvature, rows: 1.0, weight });
            };
            let weight = batch.weights[at];
            let sampling_weight = labels.sampling_weights[at];
            let propensity = ctrs[at].max(propensities.tau);
            let mut scores =
                RowScores { propensity, floored: ctrs[at] < propensities.tau, ..RowScores::default() };
            scores.z[Tower::Ctr] = click_logit(at);
            if let (BatchRow::Sample { click, .. }, true) = (row, self.learns_clicks) {
                let rate = ctrs[at] as f32;
                let successes = f32::from(*click);
                let counted = bounded(weight / units[CLICK], rate - successes);
                add(CLICK, counted, of_rate(rate, Trials { trials: 1.0, successes }, counted));
                loss = loss
                    + f64::from(weight) * Loss::cross_entropy(Tower::Ctr, successes.into(), click_logit(at));
            }
            for output in (0..shape.outputs.len()).filter(|output| row.is_sample() || row.output() == *output)
            {
                let fitted = shape.fitted_head(output);
                if sampling_weight == 0.0 || !statistics[fitted].has_started {
                    continue;
                }
                let own = ScoredBatchRow {
                    row,
                    logits: logits[at],
                    weight: weight / units[fitted],
                    sampling_weight,
                    propensity,
                };
                if let Some(change) = row.amount() {
                    let least = f32::from(change.conversions) * least_amounts[output];
                    let trained = AmountChange {
                        amount: if change.amount == 0.0 { least } else { change.amount },
                        ..change
                    };
                    own.of_value(shape, output, trained, statistics[fitted].dispersion(), &mut add);
                    let trials = f64::from(change.conversions);
                    let predicted = trials * value_of(logits[at][fitted].into());
                    further[output - 1].add(
                        weight.into(),
                        OutputSums { trials, observed: change.amount.into(), predicted, loss: 0.0 },
                    );
                } else if let Some(evidence) = labels.evidence[output].get(at) {
                    let (own_scores, own_loss) =
                        self.of_conversion(shape, output, own, evidence, propensities, &mut add);
                    if row.output() == output {
                        rates[at] = own_scores.fitted;
                    }
                    if output == 0 {
                        scores = RowScores { floored: scores.floored, ..own_scores };
                        loss = loss + f64::from(weight) * own_loss;
                    } else {
                        let [trials, observed] =
                            [own_scores.conversion.trials, own_scores.conversion.successes].map(f64::from);
                        let predicted = trials * f64::from(own_scores.fitted.rate);
                        let loss = own_loss.value[Tower::Imputation];
                        further[output - 1]
                            .add(weight.into(), OutputSums { trials, observed, predicted, loss });
                    }
                }
            }
            scored.push(scores);
        }
        if batch.weights.iter().any(|weight| *weight != 1.0) {
            allow_for_weights(shape, &mut gradients, statistics);
        }
        BatchGradients { gradients, outcome: BatchLoss { loss: loss.value, scored, further }, rates }
    }

    /// Gives `add` the gradients of one row at the two heads of a rate. Returns its scores and its losses.
    fn of_conversion(
        &self,
        shape: &ModelShape,
        output: usize,
        own: ScoredBatchRow<'_>,
        evidence: &ConversionEvidence,
        propensities: BatchPropensities,
        add: &mut impl FnMut(usize, f32, [f32; 2]),
    ) -> (RowScores, Loss) {
        let fitted = shape.fitted_head(output);
        let published = shape.published_head(output);
        let design = self.estimator.design();
        // An estimator that debiases is trained on clicks, and so with the selection effect, but is published without.
        let selection = if design.debiases { own.logits[shape.heads() + output] } else { 0.0 };
        let mut z = Logits::default();
        z[Tower::Ctr] = if self.learns_clicks { own.logits[CLICK].into() } else { CERTAIN_LOGIT };
        z[Tower::Imputation] = (own.logits[fitted] + evidence.level).into();
        z[Tower::Cvr] = (own.logits[published] + selection + evidence.level).into();

        let rate = sigmoid(z[Tower::Imputation]);
        let conversion = evidence.at(rate as f32);
        let surprise = f64::from(conversion.successes) - f64::from(conversion.trials) * rate;
        let weight = bounded(own.weight, (surprise.abs() as f32).max(conversion.trials.abs() * rate as f32));
        if evidence.is_informative() {
            add(fitted, weight, of_rate(rate as f32, conversion, weight));
        }

        let o = f64::from(!matches!(own.row, BatchRow::Sample { click: false, .. }));
        let m = if design.imputes_label() { rate } else { self.eta };
        let sample = Sample {
            o,
            r: 0.0,
            p: own.propensity,
            m,
            cvr_logit: z[Tower::Cvr],
            sampling_weight: own.sampling_weight,
        };
        // A click's label starts as the fitted rate, and each of its rows moves it by what that row has shown.
        let at_fitted_rate = |z: Logits| {
            let of_conversion =
                if o > 0.0 { self.estimator.conversion_loss(sample, z) } else { Loss::default() };
            let of_sample = if own.row.is_sample() {
                self.estimator.loss(sample, z) + rate * of_conversion
            } else {
                Loss::default()
            };
            (of_sample, of_conversion)
        };
        let (expected, of_conversion) = at_fitted_rate(z);
        let loss = expected + surprise * of_conversion;
        let mut nudged = z;
        nudged[Tower::Cvr] += NUDGE;
        let curvature =
            (at_fitted_rate(nudged).0.gradient[Tower::Cvr] - expected.gradient[Tower::Cvr]) / NUDGE;
        // A loss over all exposures has only as much evidence as their clicks.
        let evidence_share = if design.debiases { propensities.mean } else { 1.0 };
        let weight = if o > 0.0 { weight } else { bounded(own.weight, propensities.mean as f32) };
        add(
            published,
            weight,
            [loss.gradient[Tower::Cvr], curvature.max(0.0)]
                .map(|part| weight * (evidence_share * part) as f32),
        );

        let plain = f64::from(conversion.trials) * estimator::softplus(z[Tower::Imputation])
            - f64::from(conversion.successes) * z[Tower::Imputation];
        let fitted = FittedRate { rate: rate as f32, leverage: 1.0 };
        (
            RowScores { z, propensity: own.propensity, floored: false, conversion, fitted },
            Loss::term(Tower::Cvr, loss.value[Tower::Cvr], 0.0) + Loss::term(Tower::Imputation, plain, 0.0),
        )
    }

    fn observe_weights(
        &self,
        shape: &ModelShape,
        (batch, labels): (&Batch, &BatchLabels),
        logits: &[&[f32]],
        ctrs: &[f64],
        statistics: &mut [LabelStatisticsRecord],
    ) {
        if batch.weights.iter().all(|weight| *weight == 1.0) && statistics.iter().all(|own| own.unit() == 1.0)
        {
            return;
        }
        for (at, (row, weight)) in batch.rows.iter().zip(&batch.weights).enumerate() {
            if let BatchRow::Sample { click, .. } = row {
                statistics[CLICK].observe_weight(*weight, (!click).then_some(ctrs[at] as f32));
            }
            let fitted = shape.fitted_head(row.output());
            match labels.evidence[row.output()].get(at) {
                Some(evidence) if evidence.successes == 0.0 && evidence.is_informative() => {
                    let rate = sigmoid((logits[at][fitted] + evidence.level).into());
                    statistics[fitted].observe_weight(*weight, Some(rate as f32));
                }
                Some(evidence) if !evidence.is_informative() => {}
                _ => statistics[fitted].observe_weight(*weight, None),
            }
        }
    }

    /// Tells the levels and the dispersions what the model gave the rows of a step that has been taken.
    pub fn measure(
        shape: &ModelShape,
        (batch, labels): (&Batch, &BatchLabels),
        logits: &[&[f32]],
        result: &BatchGradients,
        statistics: &mut [LabelStatisticsRecord],
    ) {
        for (output, own) in statistics[1..].iter_mut().enumerate() {
            if shape.outputs[output].is_value {
                let mut dispersion = own.dispersion();
                for (row, logits) in batch.rows.iter().zip(logits).filter(|(row, _)| row.output() == output) {
                    if let Some(AmountChange { conversions: 1, amount }) =
                        row.amount().filter(|_| own.has_started)
                    {
                        dispersion.record(amount, logits[shape.fitted_head(output)].into());
                    }
                }
                own.set_dispersion(dispersion);
                continue;
            }
            let rows = ConversionRows { weights: &labels.level_weights, ..batch.conversions(output) };
            own.trials += labels.evidence[output]
                .iter()
                .map(|row| f64::from(row.share * row.sampling_weight))
                .sum::<f64>();
            if rows.have_cohorts() {
                own.with_levels(|levels| levels.measure(&rows, &labels.evidence[output], &result.rates));
            }
        }
    }
}

/// Divides the gradients and curvatures by the design effect of their weights.
fn allow_for_weights(
    shape: &ModelShape,
    gradients: &mut [HeadGradient],
    statistics: &mut [LabelStatisticsRecord],
) {
    for of in gradients.iter().filter(|of| of.head < shape.fitted_heads() && of.weight > 0.0) {
        statistics[of.head].observe_error(of.weight, of.gradient / of.weight);
    }
    for of in gradients {
        let fitted = if of.head < shape.fitted_heads() { of.head } else { of.head - shape.outputs.len() };
        let effect = statistics[fitted].design_effect();
        of.gradient /= effect;
        of.curvature /= effect;
    }
}

impl ScoredBatchRow<'_> {
    /// Gives `add` the gradients of an amount at the two heads of a value. Only the published one believes a huge amount.
    fn of_value(
        self,
        shape: &ModelShape,
        output: usize,
        AmountChange { conversions, amount }: AmountChange,
        dispersion: Dispersion,
        add: &mut impl FnMut(usize, f32, [f32; 2]),
    ) {
        let fitted = shape.fitted_head(output);
        let published = shape.published_head(output);
        let counted = bounded(self.weight, 1.0);
        let weight = counted / dispersion.variance();
        add(
            fitted,
            counted,
            of_amount(conversions.into(), dispersion.ratio(amount, self.logits[fitted].into()), weight),
        );
        let ratio = value_ratio(amount.into(), self.logits[published].into());
        add(published, counted, of_amount(conversions.into(), ratio as f32, weight));
    }
}
