//! Takes a block of rows through the factorisation machine: their logits, and in training their evidence.

use super::coefficients::{Coefficients, PerTask, TaskRow};
use super::id_factors::{
    self, Outcome, TASK_WIDTH, TaskFactors, WEIGHT, WEIGHT_KNOWN, dot, unknown, vector_of,
};
use super::{FactorLogits, FactorModel, RowRole};
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::model::estimator::sigmoid;
use crate::model::levels::Trials;
use crate::model::likelihood::{of_amount, of_rate};
use crate::model::regression::{SUMS, add_row};

/// The factors of a feature's missing value learn to reproduce the predictions of rows that have the feature, as if this share of the rows
/// lacked it. Where the feature is missing more often, the labels of those rows decide.
const PROBE_SHARE: f32 = 0.003;

/// A batch's features, with the factors of their ids.
#[derive(Clone, Copy)]
pub struct FactorInput<'a> {
    pub columns: &'a [FeatureColumn],
    pub ids: &'a [&'a BatchEmbeddings],
}

/// What a block's rows say about one task.
#[derive(Default)]
pub struct TaskEvidence {
    /// The [`SUMS`] of the head's terms, one list after another.
    pub head: Vec<f32>,
    /// The rows that gave evidence, and for each of them the evidence on every feature.
    pub rows: Vec<u32>,
    pub features: Vec<TaskFactors>,
}

/// The buffers and the results of one block of rows.
pub struct BlockPass {
    rows: PerTask<TaskRow>,
    /// The values of the head's terms in the current row.
    terms: Vec<f32>,
    /// The current row's parts in the logit of a click, as the logit of a conversion reads them.
    click_parts: Vec<f32>,
    pub evidence: PerTask<TaskEvidence>,
}

impl BlockPass {
    pub fn new(features: usize) -> Self {
        Self {
            rows: PerTask::from_fn(|_| TaskRow::new(features)),
            terms: Vec::new(),
            click_parts: Vec::new(),
            evidence: PerTask::default(),
        }
    }

    /// Scores the rows from `first` on, and collects the evidence of those whose roles have labels.
    #[inline(always)]
    pub fn run(
        &mut self,
        model: &FactorModel,
        input: FactorInput<'_>,
        first: usize,
        roles: &[RowRole],
        logits: &mut [FactorLogits],
    ) {
        for (task, evidence) in &mut self.evidence {
            evidence.head.clear();
            evidence.head.resize(SUMS * model.heads[task].terms.len(), 0.0);
            evidence.rows.clear();
            evidence.features.clear();
        }
        let coefficients = &model.coefficients;
        let rate =
            |task: Outcome, logit: f32| sigmoid(f64::from(model.start.base_logit(task) + logit)) as f32;
        for (row, (role, logits)) in (first..).zip(roles.iter().zip(logits)) {
            logits.click = self.own_logit(Outcome::Click, coefficients, input, row)
                + self.rows[Outcome::Click].confounders;
            let ctr = rate(Outcome::Click, logits.click);
            if let Some(click) = role.click {
                self.learn(
                    Outcome::Click,
                    coefficients,
                    input,
                    row,
                    of_rate(ctr, Trials { trials: 1.0, successes: click.into() }, role.weight),
                );
            }
            if role.scores_conversion {
                let surprise = if role.is_before_click && model.corrects_selection { 1.0 - ctr } else { 0.0 };
                self.score_conversion(coefficients, input, row, surprise, logits);
            }
            if let Some(evidence) = role.conversion {
                let cvr = rate(Outcome::Conversion, logits.as_shown() + logits.selection + role.level);
                logits.clicked_rate = cvr;
                self.learn(
                    Outcome::Conversion,
                    coefficients,
                    input,
                    row,
                    of_rate(cvr, evidence.at(cvr), role.weight),
                );
            }
            if let Some(change) = role.amount {
                let logit = model.start.base_logit(Outcome::Conversion) + logits.as_shown();
                self.learn(
                    Outcome::Conversion,
                    coefficients,
                    input,
                    row,
                    of_amount(
                        change.conversions.into(),
                        model.dispersion.ratio(change.amount, logit.into()),
                        role.weight / model.dispersion.variance(),
                    ),
                );
            }
            if let Some(probe) = role.probe.filter(|probe| !input.columns[probe.feature].is_missing(row)) {
                let share = (PROBE_SHARE * input.columns.len() as f32).min(1.0) * role.weight;
                let [weight, novelty, pairs] =
                    self.change_if_missing(Outcome::Click, coefficients, probe.feature);
                if role.click.is_some() {
                    let rates = [rate(Outcome::Click, logits.click + weight + novelty + pairs), ctr];
                    self.imitate(Outcome::Click, coefficients, probe.feature, share, rates);
                }
                if probe.conversion_weight > 0.0 {
                    let own: f32 =
                        self.change_if_missing(Outcome::Conversion, coefficients, probe.feature).iter().sum();
                    let change = own
                        + coefficients.click_weights[probe.feature] * weight
                        + coefficients.click_pairs * pairs;
                    let rates = [change, 0.0]
                        .map(|change| rate(Outcome::Conversion, logits.as_shown() + role.level + change));
                    self.imitate(
                        Outcome::Conversion,
                        coefficients,
                        probe.feature,
                        share * probe.conversion_weight,
                        rates,
                    );
                }
            }
        }
    }

    /// Pools the row's factors for a task, and returns the logit of the task's own terms, without the confounders.
    #[inline(always)]
    fn own_logit(
        &mut self,
        task: Outcome,
        coefficients: &Coefficients,
        input: FactorInput<'_>,
        row: usize,
    ) -> f32 {
        let own = &coefficients.tasks[task];
        let features = input.columns.iter().zip(input.ids);
        for ((pooled, missing), (column, ids)) in
            self.rows[task].factors.iter_mut().zip(&own.missing).zip(features)
        {
            let mut sum = [0.0; TASK_WIDTH];
            for item in column.row(row) {
                let factors = &ids.weights[ids.start_of(item) + task as usize * TASK_WIDTH..][..TASK_WIDTH];
                sum = std::array::from_fn(|at| sum[at] + item.weight * factors[at]);
            }
            *pooled = if column.is_missing(row) { *missing } else { sum };
        }
        own.logit(&mut self.rows[task], &coefficients.confounders)
    }

    /// A click shows that the exposure was more attractive than the model knew: each part of the logit of a click
    /// rises by its variance times the `surprise`. The conversion follows those parts, and that is the selection effect.
    #[inline(always)]
    fn score_conversion(
        &mut self,
        coefficients: &Coefficients,
        input: FactorInput<'_>,
        row: usize,
        surprise: f32,
        logits: &mut FactorLogits,
    ) {
        let own = self.own_logit(Outcome::Conversion, coefficients, input, row);
        let click = &self.rows[Outcome::Click];
        let pairs_rise = surprise * Coefficients::pairs_variance(click);
        logits.conversion = own + coefficients.click_pairs * click.pairs;
        logits.selection = coefficients.click_pairs * pairs_rise;
        logits.confounders = self.rows[Outcome::Conversion].confounders;
        self.click_parts.clear();
        let mut total = click.pairs + pairs_rise;
        for (feature, factors) in click.factors.iter().enumerate() {
            let part = coefficients.tasks[Outcome::Click].weights[feature] * factors[WEIGHT];
            let rise = surprise * coefficients.prior_variance(feature) * unknown(factors[WEIGHT_KNOWN]);
            let borrowed = coefficients.click_weights[feature] * part;
            logits.selection += coefficients.click_weights[feature] * rise;
            if coefficients.confounders[feature] {
                logits.confounders += borrowed;
            } else {
                logits.conversion += borrowed;
                total += part + rise;
            }
            self.click_parts.push(part + rise);
        }
        self.click_parts.extend([click.pairs + pairs_rise, total]);
    }

    /// Adds the evidence of a row whose loss has this gradient and curvature in the task's logit.
    #[inline(always)]
    fn learn(
        &mut self,
        task: Outcome,
        coefficients: &Coefficients,
        input: FactorInput<'_>,
        row: usize,
        [gradient, curvature]: [f32; 2],
    ) {
        let TaskRow { factors, slopes, .. } = &self.rows[task];
        let terms = &mut self.terms;
        // These are the values of `Term::all`, in its order.
        terms.clear();
        terms.push(1.0);
        terms.extend(factors.iter().map(|factors| factors[WEIGHT]));
        terms.extend(factors.iter().map(|factors| unknown(factors[WEIGHT_KNOWN])));
        for (later, own) in factors.iter().map(vector_of).enumerate() {
            terms.extend(factors[..later].iter().map(|earlier| dot(&own, &vector_of(earlier))));
        }
        if task == Outcome::Conversion {
            terms.extend_from_slice(&self.click_parts);
        }
        let evidence = &mut self.evidence[task];
        let scales = &coefficients.tasks[task].weights;
        add_row(&mut evidence.head, 0, terms, gradient, curvature);
        evidence.rows.push(row as u32);
        for (feature, (slope, scale)) in slopes.iter().zip(scales).enumerate() {
            evidence.features.push(id_factors::evidence(gradient, curvature, *scale, slope));
            if input.columns[feature].is_missing(row) {
                evidence.add_to_missing(scales.len() - feature, *scale, slope, gradient, curvature);
            }
        }
    }

    /// How the task's own logit would change if the feature were missing: by its weight, its novelty and its pairs.
    #[inline(always)]
    fn change_if_missing(&self, task: Outcome, coefficients: &Coefficients, feature: usize) -> [f32; 3] {
        let own = &coefficients.tasks[task];
        let row = &self.rows[task];
        let missing = &own.missing[feature];
        let actual = &row.factors[feature];
        [
            own.weights[feature] * (missing[WEIGHT] - actual[WEIGHT]),
            own.novelties[feature] * (1.0 - unknown(actual[WEIGHT_KNOWN])),
            dot(&row.slopes[feature], &std::array::from_fn(|at| missing[at] - actual[at])),
        ]
    }

    /// Moves the rate `without` the feature toward the rate `with` it.
    #[inline(always)]
    fn imitate(
        &mut self,
        task: Outcome,
        coefficients: &Coefficients,
        feature: usize,
        weight: f32,
        [without, with]: [f32; 2],
    ) {
        let scales = &coefficients.tasks[task].weights;
        let slope = &self.rows[task].slopes[feature];
        let curvature = (without * (1.0 - without)).max(with * (1.0 - with));
        self.evidence[task].add_to_missing(
            scales.len() - feature,
            scales[feature],
            slope,
            weight * (without - with),
            weight * curvature,
        );
    }
}

impl TaskEvidence {
    /// Adds to the missing value of the feature that is so many `from_end`.
    #[inline(always)]
    fn add_to_missing(
        &mut self,
        from_end: usize,
        scale: f32,
        slope: &id_factors::Vector,
        gradient: f32,
        curvature: f32,
    ) {
        let slopes: [f32; WEIGHT + 1] = std::array::from_fn(|at| slope.get(at).copied().unwrap_or(scale));
        let first = self.head.len() / SUMS - from_end * slopes.len();
        add_row(&mut self.head, first, &slopes, gradient, curvature);
    }
}
