//! Whether the new model's mean of one output is worse than the served model's, given how far its labels can be trusted.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::comparison::OutputMeans;
use super::signal::SignalLimit;
use crate::model::Ratio;
use crate::types::EventTime;

/// A mean that has moved by less than this share has come to no harm.
const HARMLESS: f64 = 0.07;
/// The standard errors by which the labels must speak against the model that has the benefit of the doubt.
const SIGNIFICANCE: f64 = 2.0;
/// The recent labels are those of about this many seconds, but within these numbers of events.
const RECENT_SECONDS: f64 = 3600.0;
const RECENT_EVENTS: [f64; 2] = [400.0, 4000.0];
const BIAS_SECONDS: f64 = 86_400.0;

/// What is wrong with an output's labels now.
#[derive(Clone, Copy, PartialEq)]
pub enum LabelDoubt {
    None,
    /// Events are being lost, which can only lower the rate.
    Lost,
    /// The rate has changed so much that the change may not be real.
    Changed,
}

/// Why a mean is not to be served.
#[derive(Clone, Copy, PartialEq)]
pub enum MeanFault {
    /// It has followed labels that are in doubt.
    Misled,
    /// It has not come back since those labels ended.
    NotRecovered,
    /// It is further from trusted labels, which have this value, than the served mean is.
    Worse(f64),
}

/// What the gate remembers of one output.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct OutputState {
    /// The recent labels that were trusted, and the time of the last.
    recent: Ratio,
    labelled_at: EventTime,
    /// Until this time, samples are trained whose events came while some were being lost.
    pub tainted_until: Option<EventTime>,
    /// The trusted events since the last doubt, until a checkpoint has passed with trusted labels.
    recovery: Option<f64>,
    /// The logarithm of how far the served mean has moved since that checkpoint. Small steps thus add up.
    drift: f64,
    /// The logarithm of the mean over the labels, in the day up to `passed_at`. It need not be zero: CVR is debiased, and its
    /// labels are not.
    bias: f64,
    passed_at: Option<EventTime>,
}

impl OutputState {
    pub fn add_trusted(&mut self, labels: Ratio, limit: SignalLimit, now: EventTime) {
        let [fewest, most] = RECENT_EVENTS;
        let events = events_in(self.recent, limit);
        if events > fewest {
            let faded =
                events * ((self.labelled_at.seconds() - now.seconds()).min(0.0) / RECENT_SECONDS).exp();
            self.recent = self.recent.scaled(faded.clamp(fewest, most) / events);
        }
        self.recent = self.recent.plus(labels);
        self.labelled_at = now;
        self.recovery = self.recovery.map(|events| events + events_in(labels, limit));
    }

    /// Forgets the recent labels, because they may be wrong.
    pub fn distrust(&mut self) {
        self.recent = Ratio::default();
        self.recovery = Some(0.0);
    }

    /// A new model has the benefit of the doubt, and may be worse by `tolerance`, unless it has learned from doubtful labels.
    pub fn judge(
        &self,
        means: OutputMeans,
        doubt: LabelDoubt,
        limit: SignalLimit,
        tolerance: f64,
    ) -> Option<MeanFault> {
        let shift = self.shift(means);
        if shift.abs() <= HARMLESS || (doubt == LabelDoubt::Lost && shift > 0.0) {
            return None;
        }
        if doubt != LabelDoubt::None {
            return Some(MeanFault::Misled);
        }
        let Some(labels) = self.recent.value() else {
            return self.recovery.map(|_| MeanFault::NotRecovered);
        };
        let margin = |events: f64| SIGNIFICANCE * (events.recip() + means.error.powi(2)).sqrt();
        let distance = self.distance(means.new, labels);
        let recent_margin = margin(events_in(self.recent, limit));
        let excess = distance - self.distance(means.served, labels);
        let Some(events) = self.recovery else {
            return (excess > tolerance + recent_margin).then_some(MeanFault::Worse(labels));
        };
        let is_right = distance <= HARMLESS && excess <= HARMLESS - margin(events);
        let is_better = excess < -recent_margin;
        (!is_right && !is_better).then_some(MeanFault::NotRecovered)
    }

    /// Notes that the new model is served from now on.
    pub fn pass(&mut self, means: OutputMeans, doubt: LabelDoubt) {
        if doubt != LabelDoubt::None {
            self.drift = self.shift(means).min(HARMLESS);
            return;
        }
        if let (Some(labels), Some(passed_at), None) = (self.recent.value(), self.passed_at, self.recovery) {
            let weight = ((self.labelled_at.seconds() - passed_at.seconds()) / BIAS_SECONDS).clamp(0.0, 0.5);
            self.bias += weight * ((means.new / labels).ln() - self.bias);
        }
        self.passed_at = Some(self.labelled_at);
        self.drift = 0.0;
        self.recovery = None;
    }

    fn shift(&self, means: OutputMeans) -> f64 {
        self.drift + (means.new / means.served).ln()
    }

    /// How far a mean is from all that agree with the labels, with or without the bias.
    fn distance(&self, mean: f64, labels: f64) -> f64 {
        let gap = (mean / labels).ln();
        (gap - gap.clamp(self.bias.min(0.0), self.bias.max(0.0))).abs()
    }
}

fn events_in(labels: Ratio, limit: SignalLimit) -> f64 {
    labels.value().map_or(0.0, |value| limit.events(value, labels.trials))
}
