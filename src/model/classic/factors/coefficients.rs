//! The logits of the factorisation machine, as functions of a row's pooled factors. `docs/editions.md` has the formulas.

use enum_map::EnumMap;

use super::head::{Head, Term};
use super::id_factors::{
    Outcome, RANK, TASK_WIDTH, TaskFactors, VECTOR_KNOWN, Vector, WEIGHT, WEIGHT_KNOWN, WEIGHT_VARIANCE, dot,
    unknown, vector_of,
};

pub type PerTask<T> = EnumMap<Outcome, T>;

/// The means of one task's [`Head`], arranged for scoring. Each list has an entry for each feature.
#[derive(Default)]
pub struct TaskCoefficients {
    pub bias: f32,
    pub weights: Vec<f32>,
    pub novelties: Vec<f32>,
    /// A symmetric matrix of features × features, with zeros on its diagonal.
    pub pairs: Vec<f32>,
    /// The factors that stand for a missing value.
    pub missing: Vec<TaskFactors>,
}

/// All that scoring needs beside the ids' factors.
pub struct Coefficients {
    pub tasks: PerTask<TaskCoefficients>,
    pub confounders: Vec<bool>,
    /// How far the logit of a conversion follows each feature's part in the logit of a click, and the pairs' part.
    pub click_weights: Vec<f32>,
    pub click_pairs: f32,
}

/// One row's pooled factors for one task, with the logit's slope in each feature's vector.
pub struct TaskRow {
    pub factors: Vec<TaskFactors>,
    pub slopes: Vec<Vector>,
    /// The pairs' part in the logit.
    pub pairs: f32,
    /// The confounders' part in the logit.
    pub confounders: f32,
}

impl TaskRow {
    pub fn new(features: usize) -> Self {
        Self {
            factors: vec![[0.0; TASK_WIDTH]; features],
            slopes: vec![[0.0; RANK]; features],
            pairs: 0.0,
            confounders: 0.0,
        }
    }
}

impl TaskCoefficients {
    fn of(head: &Head, features: usize) -> Self {
        let mut own = Self {
            pairs: vec![0.0; features * features],
            missing: vec![[0.0; TASK_WIDTH]; features],
            ..Self::default()
        };
        for (term, mean) in head.terms.iter().zip(head.regression.means.iter().copied()) {
            match *term {
                Term::Bias => own.bias = mean,
                Term::Weight(_) => own.weights.push(mean),
                Term::Novelty(_) => own.novelties.push(mean),
                Term::Pair(a, b) => {
                    own.pairs[a * features + b] = mean;
                    own.pairs[b * features + a] = mean;
                }
                Term::Missing(feature, at) => own.missing[feature][at] = mean,
                Term::ClickWeight(_) | Term::ClickPairs | Term::ClickTotal => {}
            }
        }
        own
    }

    /// One feature's part in the logit, apart from its pairs.
    #[inline(always)]
    fn linear(&self, feature: usize, factors: &TaskFactors) -> f32 {
        self.weights[feature] * factors[WEIGHT] + self.novelties[feature] * unknown(factors[WEIGHT_KNOWN])
    }

    /// Fills in the row's other fields from its factors, and returns the logit of this task's own terms, less the
    /// `confounders`' part.
    #[inline(always)]
    pub fn logit(&self, row: &mut TaskRow, confounders: &[bool]) -> f32 {
        let (mut linear, mut pairs) = (self.bias, 0.0);
        row.confounders = 0.0;
        let slopes = row.slopes.iter_mut().zip(self.pairs.chunks_exact(row.factors.len()));
        for (feature, ((slope, scales), own)) in slopes.zip(&row.factors).enumerate() {
            let mut sum = [0.0; RANK];
            for (scale, other) in scales.iter().zip(&row.factors) {
                sum = std::array::from_fn(|at| sum[at] + scale * other[at]);
            }
            *slope = sum;
            pairs += dot(&sum, &vector_of(own));
            let term = self.linear(feature, own);
            if confounders[feature] {
                row.confounders += term;
            } else {
                linear += term;
            }
        }
        row.pairs = pairs / 2.0;
        linear + row.pairs
    }
}

impl Coefficients {
    pub fn of(heads: &PerTask<Head>, confounders: &[bool]) -> Self {
        let head = &heads[Outcome::Conversion];
        let means = |wanted: fn(&Term) -> bool| {
            head.terms
                .iter()
                .zip(&head.regression.means)
                .filter(move |(term, _)| wanted(term))
                .map(|(_, mean)| *mean)
        };
        let total: f32 = means(|term| *term == Term::ClickTotal).sum();
        let with_total = |(own, confounder): (f32, &bool)| if *confounder { own } else { own + total };
        Self {
            tasks: PerTask::from_fn(|task| TaskCoefficients::of(&heads[task], confounders.len())),
            confounders: confounders.into(),
            click_weights: means(|term| matches!(term, Term::ClickWeight(_)))
                .zip(confounders)
                .map(with_total)
                .collect(),
            click_pairs: total + means(|term| *term == Term::ClickPairs).sum::<f32>(),
        }
    }

    /// The variance of a feature's part in the logit of a click, if nothing is known of its id.
    #[inline(always)]
    pub fn prior_variance(&self, feature: usize) -> f32 {
        let scale = self.tasks[Outcome::Click].weights[feature];
        if self.confounders[feature] { 0.0 } else { scale * scale * WEIGHT_VARIANCE }
    }

    /// The variance of the pairs' part in the logit of a click.
    #[inline(always)]
    pub fn pairs_variance(click: &TaskRow) -> f32 {
        let of_feature =
            |(slope, factors): (&Vector, &TaskFactors)| dot(slope, slope) * unknown(factors[VECTOR_KNOWN]);
        Outcome::Click.vector_variance()
            * click.slopes.iter().zip(&click.factors).map(of_feature).sum::<f32>()
    }
}
