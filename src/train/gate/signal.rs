//! One figure that the gate follows in event time, and the test of whether it has left its usual value.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::Ratio;
use crate::types::{EventTime, Span};

/// A difference must be this many standard deviations, as well as large, to count.
const SIGNIFICANCE: f64 = 5.0;
/// A figure is found to be usual only once it rests on this many events.
const ENOUGH_EVENTS: f64 = 100.0;
/// The usual value is a plain average until it rests on this many events.
const PRECISE_EVENTS: f64 = 2000.0;
/// From then on a figure counts by the share of this span that it covers, however many events it has.
const HORIZON: Span = Span::seconds(3 * 86_400);
/// A return to the former usual value is no change for this long.
const REMEMBERED: Span = Span::seconds(14 * 86_400);
/// Amounts are skewed, so that their mean needs about this many times the events that a rate needs.
const AMOUNTS_PER_EVENT: f64 = 4.0;

/// What a figure is, and how far it may move.
#[derive(Clone, Copy)]
pub enum SignalLimit {
    /// A share that may fall by this much.
    ShareFalls(f64),
    /// A rate that may change by this factor, either way.
    RateFactor(f64),
    /// The same for a mean amount.
    AmountFactor(f64),
}

impl SignalLimit {
    /// How many events stand behind a figure that has this value.
    pub fn events(self, value: f64, trials: f64) -> f64 {
        match self {
            Self::ShareFalls(_) => trials,
            Self::RateFactor(_) => value * trials,
            Self::AmountFactor(_) => trials / AMOUNTS_PER_EVENT,
        }
    }

    /// How many times over the limit has been passed. It is below one for a value within the limit.
    fn excess(self, value: f64, usual: f64) -> f64 {
        match self {
            Self::ShareFalls(fall) => (usual - value) / fall,
            Self::RateFactor(factor) | Self::AmountFactor(factor) => (value / usual).ln().abs() / factor.ln(),
        }
    }

    /// The standard deviation of one event.
    fn spread(self, value: f64, usual: f64) -> f64 {
        let share = (value + usual) / 2.0;
        if matches!(self, Self::ShareFalls(_)) { (share * (1.0 - share)).sqrt() } else { value.max(usual) }
    }
}

/// How one signal is judged.
pub struct SignalRule {
    pub name: String,
    /// What the figure is, as a sentence begins.
    pub subject: String,
    pub limit: SignalLimit,
    /// How long the figure must stay past its limit to become the usual one, and how long if it is twice as far.
    pub settle: [Span; 2],
}

/// A figure that is past its limit.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SignalFault {
    pub text: String,
    value: f64,
    since: EventTime,
}

/// What the gate remembers of one signal.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Signal {
    usual: f64,
    /// The events that `usual` rests on.
    events: f64,
    /// The usual value before the last lasting change, and the time of that change.
    former: Option<(f64, EventTime)>,
    /// The figures that have been too few to judge so far.
    pending: Ratio,
    /// When the last figure was judged, and whether it was a fault.
    judged_at: Option<EventTime>,
    was_faulty: bool,
    pub fault: Option<SignalFault>,
}

impl Signal {
    /// Adds the latest figure. Once there is enough to judge by, it updates `fault` and returns what it has judged.
    pub fn observe(&mut self, rule: &SignalRule, latest: Ratio, now: EventTime) -> Option<Ratio> {
        self.pending = self.pending.plus(latest);
        let value = self.pending.value()?;
        let limit = rule.limit;
        let highest = value.max(self.usual).max(self.fault.as_ref().map_or(0.0, |fault| fault.value));
        let events = limit.events(value.max(self.usual), self.pending.trials);
        let excess = if self.events > 0.0 { limit.excess(value, self.usual) } else { 0.0 };
        let error = limit.spread(value, self.usual) * (events.recip() + self.events.recip()).sqrt();
        let is_faulty = excess > 1.0 && (value - self.usual).abs() >= SIGNIFICANCE * error;
        if is_faulty {
            self.fail(rule, value, excess, now);
        } else if excess > 1.0 && events < self.events.max(ENOUGH_EVENTS) {
            return None;
        } else if events >= ENOUGH_EVENTS {
            self.fault = None;
            self.learn(value, events, now);
        } else {
            // A fault is over once its own rate would have given enough events.
            self.fault.take_if(|_| limit.events(highest, self.pending.trials) >= ENOUGH_EVENTS);
            return None;
        }
        self.judged_at = Some(now);
        // The end of a fault may be much of a small figure that follows it.
        let is_mixed = std::mem::replace(&mut self.was_faulty, self.fault.is_some())
            && !is_faulty
            && events < PRECISE_EVENTS / 4.0;
        Some(std::mem::take(&mut self.pending)).filter(|_| !is_mixed)
    }

    /// Records a fault, unless the change has lasted or is a return. Then `value` becomes the usual one.
    fn fail(&mut self, rule: &SignalRule, value: f64, excess: f64, now: EventTime) {
        // A change that shows in a daily upload began, as far as anyone can tell, half a day earlier.
        let began = self.judged_at.map_or(now, |last| EventTime(last.0.midpoint(now.0)));
        let since = self.fault.as_ref().map_or(began, |fault| fault.since).min(now);
        let has_lasted = now >= since + rule.settle[usize::from(excess > 2.0)];
        let is_return = self.former.is_some_and(|(former, left_at)| {
            now < left_at + REMEMBERED && rule.limit.excess(value, former) <= 1.0
        });
        if has_lasted || is_return {
            self.former = Some((self.usual, now));
            self.usual = value;
            self.events = ENOUGH_EVENTS;
            self.fault = None;
        } else {
            let text = format!("{} is {value:.3}, and was {:.3}", rule.subject, self.usual);
            self.fault = Some(SignalFault { text, value, since });
        }
    }

    fn learn(&mut self, value: f64, events: f64, now: EventTime) {
        let by_time =
            self.judged_at.map_or(0.0, |last| (now.seconds() - last.seconds()) / HORIZON.as_seconds());
        let by_events = if self.events < PRECISE_EVENTS { events / (self.events + events) } else { 0.0 };
        self.usual += (value - self.usual) * by_time.max(by_events).clamp(0.0, 1.0);
        self.events = PRECISE_EVENTS.min(self.events + events);
    }
}
