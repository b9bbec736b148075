//! What other orders of the logged pages would have earned. `docs/decisions.md` has the method and what it assumes.

mod pages;
#[cfg(test)]
mod tests;
mod variation;
mod worth;

use serde::Serialize;

pub use self::pages::PageRows;
use self::variation::OrderVariation;
use self::worth::{PageTotals, WorthEstimate};
use crate::config::Settings;
use crate::expression::Expression;
use crate::model::NamedOutputs;

/// With fewer pages than this, the intervals are too rough to go by.
const FEW_PAGES: u64 = 200;
/// The mean of the weights 1/p is 1 if the log shows all that an order would. It may be this far off, beyond its own error.
const OVERLAP_TOLERANCE: f64 = 0.1;

/// The flags that ask for the worth of rankings.
#[derive(Clone)]
pub struct RankingOptions {
    pub request: String,
    pub position: String,
    pub propensity: Option<String>,
    /// If there is none, the model's own order is measured.
    pub by: Vec<Expression>,
}

impl RankingOptions {
    fn expressions(&self, settings: &Settings) -> Vec<Expression> {
        if self.by.is_empty() { vec![Expression::field(settings.default_ranking())] } else { self.by.clone() }
    }

    /// The fields that each row must keep: the request, the position, the propensity if there is one, and those of the expressions.
    pub fn kept(&self, settings: &Settings) -> Vec<String> {
        let outputs = NamedOutputs::names(settings);
        let own = self.by.iter().flat_map(Expression::fields).filter(|name| !outputs.contains(name));
        [&self.request, &self.position].into_iter().chain(&self.propensity).chain(own).cloned().collect()
    }
}

/// The sums over some pages, to which those of other pages can be added.
#[derive(Clone, Default)]
pub struct RankingTally {
    by: Vec<String>,
    totals: PageTotals,
    variation: OrderVariation,
    has_propensities: bool,
    /// Whether the model has a feature that reads the position.
    knows_position: bool,
    /// Which of clicks, conversions and value the model and the rows have.
    measures: [bool; 3],
    /// The rows that lack the request or the position, that have a weight, and that each expression gives no score.
    unplaced: u64,
    weighted: u64,
    unscored: Vec<u64>,
}

/// The keys that `--request` adds to an evaluation.
#[derive(Clone, Debug, Serialize)]
pub struct RankingResults {
    pub requests: u64,
    pub logged: LoggedWorth,
    pub rankings: Vec<RankingWorth>,
    /// `propensities` or `position_effect`: what the estimates rest on.
    pub rests_on: &'static str,
    /// Why the estimates may be wrong for these rows.
    pub caveats: Vec<String>,
}

/// What the logged order earned per request.
#[derive(Clone, Debug, Serialize)]
pub struct LoggedWorth {
    pub ndcg: Option<f64>,
    pub clicks: Option<f64>,
    pub conversions: Option<f64>,
    pub value: Option<f64>,
}

/// What the order of one expression would have earned per request.
#[derive(Clone, Debug, Serialize)]
pub struct RankingWorth {
    pub by: String,
    pub ndcg: Option<f64>,
    pub clicks: Option<WorthEstimate>,
    pub conversions: Option<WorthEstimate>,
    pub value: Option<WorthEstimate>,
}

impl RankingTally {
    pub fn add(&mut self, other: &Self) {
        if self.by.is_empty() {
            return self.clone_from(other);
        }
        self.totals.add(&other.totals);
        self.variation.add(&other.variation);
        self.unplaced += other.unplaced;
        self.weighted += other.weighted;
        self.unscored.iter_mut().zip(&other.unscored).for_each(|(own, other)| *own += other);
    }

    pub fn results(&self) -> RankingResults {
        let totals = &self.totals;
        let measured = |measure: usize| self.measures[measure] && self.totals.pages() > 0;
        let [clicks, conversions, value] =
            [0, 1, 2].map(|measure| measured(measure).then(|| totals.logged(measure)));
        let ranking = |(at, by): (usize, &String)| {
            let estimate =
                |measure| measured(measure).then(|| totals.estimate(at, measure, self.has_propensities));
            let [clicks, conversions, value] = [0, 1, 2].map(estimate);
            RankingWorth { by: by.clone(), ndcg: totals.ndcg(Some(at)), clicks, conversions, value }
        };
        RankingResults {
            requests: totals.pages(),
            logged: LoggedWorth { ndcg: totals.ndcg(None), clicks, conversions, value },
            rankings: self.by.iter().enumerate().map(ranking).collect(),
            rests_on: if self.has_propensities { "propensities" } else { "position_effect" },
            caveats: self.caveats(),
        }
    }

    fn caveats(&self) -> Vec<String> {
        let mut caveats = Vec::new();
        let pages = self.totals.pages();
        let mut note = |applies: bool, text: String| caveats.extend(applies.then_some(text));
        note(pages < FEW_PAGES, format!("There are only {pages} requests, too few for the intervals."));
        note(
            self.totals.rows() == pages && pages > 0,
            "Every request has one row, so there is nothing to reorder; check --request.".into(),
        );
        note(
            self.unplaced > 0,
            format!("{} rows lack the request or the position, and are left out.", self.unplaced),
        );
        note(
            self.weighted > 0,
            "The rows have weights, which these figures ignore. If unclicked rows were sampled, the pages are not whole.".into(),
        );
        note(
            self.totals.clicked_pages() == pages && pages >= FEW_PAGES,
            "Every request has a click. If the log leaves out the pages without one, these are not the figures of all traffic.".into(),
        );
        if let Some(feature) = self.variation.never_varied() {
            let text = format!(
                "The log cannot tell an item's worth from its position's: the old ranker never varied the order of two values of \
                 `{feature}`. The estimates are little more than the model's guess; log some traffic with exploration."
            );
            note(!self.has_propensities, text);
        }
        note(
            !self.knows_position && !self.has_propensities,
            "No feature of the model reads the position, so it takes the top slots' clicks for their items' own, and the log cannot \
             tell what another order would earn. Train with the position as a confounder."
                .into(),
        );
        for (at, (by, unscored)) in self.by.iter().zip(&self.unscored).enumerate() {
            note(*unscored > 0, format!("`{by}` gives no score for {unscored} rows, which are ranked last."));
            let [overlap, low, high] = self.totals.overlap(at);
            note(
                self.has_propensities && (high < 1.0 - OVERLAP_TOLERANCE || low > 1.0 + OVERLAP_TOLERANCE),
                format!(
                    "The log cannot tell what `{by}` would earn: the mean of its weights 1/p is {overlap:.2}, not near 1. Either the \
                     old ranker never varied enough to make these placements, or the propensities are wrong."
                ),
            );
        }
        caveats
    }
}
