//! The factorisation machine's dense parameters for one task: how much each feature and each pair of features counts.
//!
//! A feature's scale multiplies the prior deviation of its ids. It is fitted to rows that the ids have not been trained
//! on yet, so it finds how far they should be shrunk, as empirical Bayes would.

use hashbrown::HashMap;

use super::id_factors::{Outcome, WEIGHT};
use crate::model::regression::{KalmanRegression, TermPrior};

/// What a dense parameter multiplies. Features are numbered in order of their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Bias,
    /// A feature's weight.
    Weight(usize),
    /// How unknown that weight is. It gives new ids the rate that new ids have.
    Novelty(usize),
    /// The product of two features' vectors. The first is the later feature.
    Pair(usize, usize),
    /// For conversions: a feature's part in the logit of a click, the part of all pairs, and the sum of those parts.
    ClickWeight(usize),
    ClickPairs,
    ClickTotal,
    /// No multiplier, but one number of the vector or the weight that stand for a feature that is missing.
    Missing(usize, usize),
}

impl Term {
    /// The terms of a task, in the order in which they are stored. `Missing` comes last.
    pub fn all(task: Outcome, features: usize) -> Vec<Self> {
        let each = |term: fn(usize) -> Self| (0..features).map(term);
        let mut terms: Vec<_> =
            [Self::Bias].into_iter().chain(each(Self::Weight)).chain(each(Self::Novelty)).collect();
        terms.extend(
            (0..features).flat_map(|later| (0..later).map(move |earlier| Self::Pair(later, earlier))),
        );
        if task == Outcome::Conversion {
            terms.extend(each(Self::ClickWeight).chain([Self::ClickPairs, Self::ClickTotal]));
        }
        terms
            .extend((0..features).flat_map(|feature| (0..=WEIGHT).map(move |at| Self::Missing(feature, at))));
        terms
    }

    /// The mean and the variance of the parameter before any data. Confounders take no part in pairs, so that they can
    /// be left out of CVR.
    fn prior(self, task: Outcome, confounders: &[bool]) -> (f32, f32) {
        // Of many features most are weak, so each starts with less. Those that are strong soon earn a larger scale.
        let share = (10.0 / confounders.len() as f32).min(1.0);
        let (mean, deviation): (f32, f32) = match self {
            Self::Bias => (0.0, 1.0),
            Self::Weight(_) => (share, 0.4 * share.sqrt().sqrt()),
            Self::Novelty(_) => (0.0, 0.2 * share.sqrt()),
            Self::Pair(later, earlier) if confounders[later] || confounders[earlier] => (0.0, 0.0),
            Self::Pair(..) => (0.5 * share, 0.45 * share.sqrt()),
            Self::ClickWeight(_) => (0.0, 0.25 * share.sqrt()),
            Self::ClickPairs => (0.0, 0.3),
            Self::ClickTotal => (0.0, 0.5),
            Self::Missing(_, WEIGHT) => (0.0, 1.0),
            Self::Missing(..) => (0.0, task.vector_variance().sqrt()),
        };
        (mean, deviation * deviation)
    }

    /// The same term in a model whose features have the numbers in `renumbered`, if it has them.
    fn renumbered(self, renumbered: &[Option<usize>]) -> Option<Self> {
        Some(match self {
            Self::Weight(feature) => Self::Weight(renumbered[feature]?),
            Self::Novelty(feature) => Self::Novelty(renumbered[feature]?),
            Self::Pair(later, earlier) => Self::Pair(renumbered[later]?, renumbered[earlier]?),
            Self::ClickWeight(feature) => Self::ClickWeight(renumbered[feature]?),
            Self::Missing(feature, at) => Self::Missing(renumbered[feature]?, at),
            Self::Bias | Self::ClickPairs | Self::ClickTotal => self,
        })
    }
}

/// The terms of one task, with their parameters.
#[derive(Clone)]
pub struct Head {
    pub terms: Vec<Term>,
    pub regression: KalmanRegression,
}

impl Head {
    /// A head that has seen no data, for features of which these are `confounders`.
    pub fn new(task: Outcome, confounders: &[bool]) -> Self {
        let terms = Term::all(task, confounders.len());
        let prior = |term: &Term| {
            let (mean, variance) = term.prior(task, confounders);
            TermPrior { mean, variance, centre: f32::from(matches!(term, Term::Novelty(_))) }
        };
        let priors: Vec<_> = terms.iter().map(prior).collect();
        let mut regression = KalmanRegression::new(&priors, confounders.len());
        regression.centred = terms.partition_point(|term| !matches!(term, Term::Missing(..)));
        Self { terms, regression }
    }

    /// Takes the parameters of another model, in which each of this one's features has its number in `origins`.
    pub fn take_over(&mut self, old: &Self, origins: &[Option<usize>]) {
        let places: HashMap<Term, usize> = old.terms.iter().copied().zip(0..).collect();
        for (at, term) in self.terms.iter().enumerate() {
            if let Some(place) = term.renumbered(origins).and_then(|term| places.get(&term)) {
                self.regression.take_term(at, &old.regression, *place);
            }
        }
    }
}
