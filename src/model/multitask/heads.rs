//! The heads: each is a regression that turns a row's weights, pairs and network outputs into one logit.
//!
//! A row trains the heads before it trains its ids, so to the heads every row is held-out data. The coefficient of a feature's
//! weight thus learns how far that feature's ids should be shrunk, as empirical Bayes would. `docs/model.md` lists the terms.

use super::pairs::{self, RANK};
use super::record::WEIGHT_VARIANCE;
use super::shape::{CLICK, ModelShape};
use crate::model::regression::{KalmanRegression, TermPrior};

/// Up to so many features all start at their full strength.
const STRONG_FEATURES: f32 = 10.0;

/// The coefficient of a novelty is shrunk as if the novelty had noise of this variance. Where new ids are rare in training, a
/// stale model meets far more of them, and they are then no longer like those few.
pub const NOVELTY_NOISE: f32 = 0.1;

/// What one coefficient of a head multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HeadTerm {
    Bias,
    /// The head's own weight of the feature with this index.
    Weight(usize),
    /// How unknown that weight is. It gives new ids the rate that new ids have.
    Novelty(usize),
    /// One of the terms of the pairs.
    Pairs(usize),
    /// A feature's part in the logit of a click.
    ClickWeight(usize),
    /// The sum of the features' parts in the logit of another fitted head, or in that of a click.
    Weights(usize),
    /// The parts of the pairs and of the network in the logit of a click.
    ClickPairs,
    ClickNetwork,
    /// For a published head: the logits of its fitted head and of a click, less their biases.
    Fitted,
    Click,
}

impl HeadTerm {
    /// The terms of a head, in the order in which they are stored.
    pub fn all(shape: &ModelShape, head: usize) -> Vec<Self> {
        let each = |term: fn(usize) -> Self| (0..shape.features()).map(term);
        let mut terms = vec![Self::Bias];
        terms.extend(each(Self::Weight).chain(each(Self::Novelty)));
        if head >= shape.fitted_heads() {
            terms.extend([Self::Fitted, Self::Click]);
            return terms;
        }
        terms.extend((0..pairs::terms(shape)).map(Self::Pairs));
        if head != CLICK {
            terms.extend([Self::ClickPairs, Self::ClickNetwork]);
            terms.extend(each(Self::ClickWeight).chain((0..shape.fitted_heads()).map(Self::Weights)));
        }
        terms
    }

    fn prior(self, shape: &ModelShape, head: usize) -> TermPrior {
        // Of many features most are weak, so each starts with less. Those that are strong soon earn a larger coefficient.
        let strength = (STRONG_FEATURES / shape.features() as f32).min(1.0);
        let is_published = head >= shape.fitted_heads();
        let (mean, deviation): (f32, f32) = match self {
            Self::Bias if is_published => (0.0, 0.5),
            Self::Bias => (0.0, 1.0),
            // Most of what the estimator corrects is common to all rows.
            Self::Weight(feature) if is_published && shape.confounders[feature] => (0.0, 0.0),
            Self::Weight(_) if is_published => (0.2 * strength, 0.2),
            Self::Novelty(_) if is_published => (0.0, 0.02),
            Self::Weight(_) => (strength, 0.4 * strength.sqrt().sqrt()),
            Self::Novelty(_) => (0.0, 0.2 * strength.sqrt()),
            Self::Pairs(term) => {
                let size = if term.is_multiple_of(RANK) { 0.5 } else { 0.25 };
                let (share, deviation) = if head == CLICK { (1.0, 0.2) } else { (0.25, 0.15) };
                (pairs::sign(term) * size * share * strength, deviation * strength.sqrt())
            }
            Self::ClickWeight(_) => (0.0, 0.25 * strength.sqrt()),
            Self::Weights(other) if other == head => (0.0, 0.0),
            Self::Weights(_) | Self::ClickNetwork => (0.0, 0.5),
            Self::ClickPairs => (0.0, 0.3),
            Self::Fitted => (1.0, 0.05),
            Self::Click => (0.0, 0.05),
        };
        TermPrior {
            mean,
            variance: deviation * deviation,
            centre: f32::from(matches!(self, Self::Novelty(_))),
        }
    }
}

/// What the heads read of one row.
#[derive(Clone, Copy)]
pub struct HeadInputs<'a> {
    pub pooled: &'a [f32],
    pub pairs: &'a [f32],
    /// The network's output for each fitted head, and first for clicks.
    pub network: &'a [f32],
}

/// The heads of a model, by their numbers.
#[derive(Clone)]
pub struct Heads(pub Vec<KalmanRegression>);

/// The sum of the products, in an order that SIMD can follow.
#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|at| sums[at] + a[at] * b[at]);
    }
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    pairs::sum_of_lanes(sums) + rest
}

impl Heads {
    /// Heads that have seen no data.
    pub fn new(shape: &ModelShape) -> Self {
        let head = |head| {
            let priors: Vec<_> =
                HeadTerm::all(shape, head).into_iter().map(|term| term.prior(shape, head)).collect();
            KalmanRegression::new(&priors, shape.features())
        };
        Self((0..shape.heads()).map(head).collect())
    }

    /// Takes a Kalman step on a batch of so many `rows`, given the sums of each head's terms over all workers.
    pub fn update(&mut self, shape: &ModelShape, sums: &mut [Vec<f32>], rows: usize) {
        for (head, sums) in self.0.iter_mut().zip(sums) {
            let (gradients, curvatures) = sums.split_at_mut(head.means.len());
            let ridge = NOVELTY_NOISE * curvatures[0];
            for novelty in 1 + shape.features()..1 + 2 * shape.features() {
                gradients[novelty] += ridge * head.means[novelty];
                curvatures[novelty] += ridge;
            }
            head.update(sums, rows);
        }
    }

    /// The coefficient of each feature's weight.
    #[inline(always)]
    pub fn weight_scales(&self, shape: &ModelShape, head: usize) -> &[f32] {
        &self.0[head].means[1..][..shape.features()]
    }

    /// The coefficients that follow those of the features' weights and novelties.
    #[inline(always)]
    fn shared(&self, shape: &ModelShape, head: usize) -> &[f32] {
        &self.0[head].means[1 + 2 * shape.features()..]
    }

    /// The bias of a head, with its terms for the features' weights and novelties.
    #[inline(always)]
    fn own(&self, shape: &ModelShape, head: usize, row: HeadInputs<'_>) -> f32 {
        let means = &self.0[head].means;
        means[0] + dot(&means[1..][..2 * shape.features()], &row.pooled[shape.weights(head).start..])
    }

    #[inline(always)]
    pub fn click_logit(&self, shape: &ModelShape, row: HeadInputs<'_>) -> f32 {
        self.own(shape, CLICK, row) + dot(row.pairs, self.shared(shape, CLICK)) + row.network[CLICK]
    }

    /// Computes a row's `logits`: one for each head, and then the selection effect that each fitted head includes.
    /// `totals` is room for the sum of the features' parts in each fitted head.
    ///
    /// A click shows that the exposure was more attractive than the model knew: each part of its logit rises by its variance
    /// times the `surprise`. Conversions follow those parts, and that is the selection effect.
    #[inline(always)]
    pub fn logits(
        &self,
        shape: &ModelShape,
        row: HeadInputs<'_>,
        surprise: impl Fn(f32) -> f32,
        totals: &mut [f32],
        logits: &mut [f32],
    ) {
        let features = shape.features();
        let pairs = row.pairs.len();
        for (head, total) in totals.iter_mut().enumerate() {
            *total = dot(self.weight_scales(shape, head), &row.pooled[shape.weights(head)]);
        }
        let click_pairs = dot(row.pairs, self.shared(shape, CLICK));
        logits[CLICK] = self.click_logit(shape, row);
        let surprise = surprise(logits[CLICK]);
        let click_scales = self.weight_scales(shape, CLICK);
        for output in 0..shape.outputs.len() {
            let fitted = shape.fitted_head(output);
            let published = shape.published_head(output);
            let (of_pairs, rest) = self.shared(shape, fitted).split_at(pairs);
            let (of_parts, of_totals) = rest[2..].split_at(features);
            let mut logit = self.own(shape, fitted, row) + dot(row.pairs, of_pairs) + row.network[fitted];
            logit += rest[0] * click_pairs + rest[1] * row.network[CLICK] + dot(totals, of_totals);
            let mut selection = 0.0;
            let clicks = row.pooled[shape.weights(CLICK)].iter().zip(&row.pooled[shape.novelties(CLICK)]);
            for (((weight, novelty), scale), coefficient) in clicks.zip(click_scales).zip(of_parts) {
                logit += coefficient * scale * weight;
                selection += (coefficient + of_totals[CLICK]) * rise(*scale, *novelty);
            }
            selection *= if shape.outputs[output].is_value { 0.0 } else { surprise };
            logits[fitted] = logit + selection;
            logits[shape.heads() + output] = selection;

            let bias = self.0[fitted].means[0];
            let of_logits = self.shared(shape, published);
            let click = logits[CLICK] - self.0[CLICK].means[0];
            logits[published] =
                bias + self.own(shape, published, row) + of_logits[0] * (logit - bias) + of_logits[1] * click;
        }
    }

    /// Lists the values of a head's terms in a row, in the order of [`HeadTerm::all`]. The row has these `logits` and `totals`.
    #[inline(always)]
    pub fn term_values(
        &self,
        (shape, head): (&ModelShape, usize),
        row: HeadInputs<'_>,
        surprise: f32,
        [totals, logits]: [&[f32]; 2],
        values: &mut Vec<f32>,
    ) {
        values.clear();
        values.push(1.0);
        values.extend_from_slice(&row.pooled[shape.weights(head).start..shape.novelties(head).end]);
        if let Some(output) = head.checked_sub(shape.fitted_heads()) {
            let fitted = shape.fitted_head(output);
            values.push(logits[fitted] - logits[shape.heads() + output] - self.0[fitted].means[0]);
            return values.push(logits[CLICK] - self.0[CLICK].means[0]);
        }
        values.extend_from_slice(row.pairs);
        if head == CLICK {
            return;
        }
        values.extend([dot(row.pairs, self.shared(shape, CLICK)), row.network[CLICK]]);
        let surprise = if shape.outputs[head - 1].is_value { 0.0 } else { surprise };
        let clicks = row.pooled[shape.weights(CLICK)].iter().zip(&row.pooled[shape.novelties(CLICK)]);
        let part = |((weight, novelty), scale): ((&f32, &f32), &f32)| {
            scale * weight + surprise * rise(*scale, *novelty)
        };
        let first = values.len();
        values.extend(clicks.zip(self.weight_scales(shape, CLICK)).map(part));
        values.push(values[first..].iter().sum());
        values.extend_from_slice(&totals[1..]);
    }

    /// Takes the `gradient` at a fitted head's logit back, and adds it to those of the row's pairs and network outputs.
    #[inline(always)]
    pub fn backward(
        &self,
        shape: &ModelShape,
        head: usize,
        gradient: f32,
        pairs: &mut [f32],
        network: &mut [f32],
    ) {
        let (own, rest) = self.shared(shape, head).split_at(pairs.len());
        let [of_click_pairs, of_click_network] = rest.first_chunk().copied().unwrap_or_default();
        for ((sum, own), of_click) in pairs.iter_mut().zip(own).zip(self.shared(shape, CLICK)) {
            *sum += gradient * (own + of_click_pairs * of_click);
        }
        network[head] += gradient;
        network[CLICK] += gradient * of_click_network;
    }
}

/// The variance of a feature's part in the logit of a click.
#[inline(always)]
fn rise(scale: f32, novelty: f32) -> f32 {
    scale * scale * WEIGHT_VARIANCE * novelty
}
