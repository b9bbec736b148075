//! One figure that the gate watches, and the test of whether it has moved too far from its healthy past.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::{EventTime, Span};

/// A difference must be this many standard deviations, as well as large, to count.
const SIGNIFICANCE: f64 = 5.0;
/// A figure is found to be fine only once this many hits were expected of it, or trials if it is a share.
const ENOUGH: f64 = 100.0;
/// What is left of the reference after each healthy checkpoint, so that it covers about the last twenty.
const DECAY: f64 = 0.95;

/// How a figure may move.
#[derive(Clone, Copy)]
pub enum SignalLimit {
    /// It may fall to this share of its reference.
    FallTo(f64),
    /// It may rise by this much.
    RiseBy(f64),
    /// It may change by this factor, either way.
    Factor(f64),
    /// The same, and it may always be within this factor of one, which is its ideal.
    FactorUnlessNearOne(f64),
}

/// A figure over the time since the last checkpoint: `hits` out of `trials`.
pub struct Signal {
    pub name: String,
    /// What the figure is, as a sentence begins.
    pub subject: String,
    pub hits: f64,
    pub trials: f64,
    pub limit: SignalLimit,
    /// How long it must stay past its limit to be taken as the new normal.
    pub settle: Span,
    /// The same, if it has changed by the square of its [factor](SignalLimit::Factor), as few real changes do.
    pub settle_if_huge: Span,
    /// Whether it shows events that were lost before the join, and so labels that will be wrong a window later.
    pub leads_labels: bool,
}

/// A signal that is past its limit.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SignalFault {
    pub text: String,
    pub since: EventTime,
    /// When it will be taken as the new normal, if it lasts.
    pub settles_at: EventTime,
}

/// What the gate remembers of one signal.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct SignalState {
    /// The hits and trials of the healthy past, and those that have been too few to judge so far.
    reference: [f64; 2],
    pending: [f64; 2],
    /// The last figure that was judged, over its reference.
    pub ratio: Option<f64>,
    pub fault: Option<SignalFault>,
}

impl SignalState {
    /// Adds the latest figure, and updates `fault` if there is enough to judge by. Returns the hits and trials that were
    /// found to be fine, for [`learn`](Self::learn).
    pub fn judge(&mut self, signal: &Signal, now: EventTime) -> Option<[f64; 2]> {
        let [hits, trials] = [self.pending[0] + signal.hits, self.pending[1] + signal.trials];
        self.pending = [hits, trials];
        let has_reference = self.reference[1] > 0.0;
        let (rate, usual) = (hits / trials, self.reference[0] / self.reference[1]);
        let (is_past_limit, evidence) = match signal.limit {
            SignalLimit::FallTo(share) => (rate < usual * share, trials),
            SignalLimit::RiseBy(rise) => (rate > usual + rise, trials),
            SignalLimit::Factor(factor) => {
                (rate > usual * factor || rate < usual / factor, hits.max(usual * trials))
            }
            SignalLimit::FactorUnlessNearOne(factor) => (
                [usual, 1.0].iter().all(|fine| (rate / fine).ln().abs() > factor.ln()),
                hits.max(usual * trials),
            ),
        };
        if !(has_reference && is_past_limit) {
            if evidence < ENOUGH {
                return None;
            }
            (self.fault, self.ratio) = (None, Some(rate / usual).filter(|ratio| ratio.is_finite()));
            return Some(std::mem::take(&mut self.pending));
        }
        let variance = hits.max(usual * trials) + usual * trials * trials / self.reference[1];
        if (hits - usual * trials).abs() >= SIGNIFICANCE * variance.sqrt() {
            let is_huge = matches!(signal.limit, SignalLimit::Factor(factor) if (rate / usual).ln().abs() > 2.0 * factor.ln());
            let settle = if is_huge { signal.settle_if_huge } else { signal.settle };
            self.fail(format!("{} is {rate:.3}, and was {usual:.3}", signal.subject), now, settle);
            (self.pending, self.ratio) = ([0.0; 2], Some(rate / usual).filter(|ratio| ratio.is_finite()));
        }
        None
    }

    /// Records a fault. If a standing one has become milder, its shorter `settle` counts from now.
    pub fn fail(&mut self, text: String, now: EventTime, settle: Span) {
        let (since, settles_at) = self
            .fault
            .as_ref()
            .map_or((now, EventTime::MAX), |fault| (fault.since.min(now), fault.settles_at));
        self.fault =
            Some(SignalFault { text, since, settles_at: settles_at.clamp(since + settle, now + settle) });
    }

    /// Adds a healthy figure to the reference.
    pub fn learn(&mut self, [hits, trials]: [f64; 2]) {
        self.reference = [DECAY * self.reference[0] + hits, DECAY * self.reference[1] + trials];
    }
}
