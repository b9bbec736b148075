//! The gate before serving: judges each checkpoint against the last healthy ones, as TFX's Evaluator blesses a model.
//!
//! The verdict decides only what `serve` follows and what is kept. It never changes what is trained.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::evaluator::CheckpointEvaluator;
use self::signal::{Signal, SignalState};
use self::signals::{CLICK_RATE, CONVERSION_RATE, labels_signal};
use crate::config::Settings;
use crate::state::GateReason;
use crate::types::{EventTime, Span};

/// A model's mean prediction is a reference only once it has been trained on this many clicks, or conversions.
const MIN_POSITIVES: f64 = 500.0;
/// A shift of the predictions that the labels do not support is taken as normal after this many `gate.settle_loss`.
const DAMAGE_SETTLES_AFTER: i64 = 7;

/// What is known at a checkpoint of the time since the last one.
pub struct GateEvidence {
    pub signals: Vec<Signal>,
    /// The mean of each output that the new model predicts for the sample of the last healthy checkpoint: CTR, CVR, and then
    /// those of goals and values. It is empty if there is no sample.
    pub predictions: Vec<f64>,
    /// The newest event time.
    pub now: EventTime,
}

/// The gate's memory. A checkpoint stores it, so a rollback takes it back too.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Gate {
    signals: BTreeMap<String, SignalState>,
    /// The features of some rows in Base64, and the mean of each output that the last healthy checkpoint gave them.
    pub sample: Vec<String>,
    predictions: Vec<Option<f64>>,
    /// The event time of the first verdict.
    began_at: Option<EventTime>,
    /// Until this time, samples are trained whose clicks or conversions came while some were being lost.
    tainted_until: EventTime,
    was_unhealthy: bool,
}

impl Gate {
    /// Returns the reasons why the checkpoint is unhealthy, which are none if it is healthy.
    pub fn judge(&mut self, evidence: &GateEvidence, settings: &Settings) -> Vec<GateReason> {
        let (now, mut fine) = (evidence.now, Vec::new());
        self.began_at = Some(self.began_at.map_or(now, |began_at| began_at.min(now)));
        let lead = settings.join.window + settings.join.skew + settings.join.disorder;
        self.tainted_until = self.tainted_until.min(now + lead);
        for signal in &evidence.signals {
            let state = self.signals.entry(signal.name.clone()).or_default();
            fine.extend(state.judge(signal, now).map(|figure| (&signal.name, figure)));
            if signal.leads_labels && state.fault.is_some() {
                self.tainted_until = now + lead;
            }
        }
        self.judge_predictions(evidence, settings);

        let faults =
            || self.signals.iter().filter_map(|(signal, state)| Some((signal, state.fault.as_ref()?)));
        if faults().next().is_some() && faults().all(|(_, fault)| fault.settles_at <= now) {
            self.accept();
            return Vec::new();
        }
        let mut reasons: Vec<_> = faults()
            .map(|(signal, fault)| GateReason { signal: signal.clone(), text: fault.text.clone() })
            .collect();
        if reasons.is_empty() && now < self.tainted_until {
            let text = "the samples of a period with lost events are still being trained".into();
            reasons.push(GateReason { signal: "recovery".into(), text });
        }
        self.was_unhealthy = !reasons.is_empty();
        for (name, figure) in fine.into_iter().filter(|_| reasons.is_empty()) {
            self.signals.entry(name.clone()).or_default().learn(figure);
        }
        reasons
    }

    /// Takes the present as normal: the next figures become the references.
    pub fn accept(&mut self) {
        *self = Self { began_at: self.began_at, ..Self::default() };
    }

    /// Makes a healthy checkpoint's mean `predictions` for `sample` the ones that later checkpoints are compared with.
    pub fn remember(&mut self, sample: Vec<String>, predictions: &[f64], positives: &[f64]) {
        self.sample = sample;
        let reference = |(mean, positives): (&f64, &f64)| {
            (*positives >= MIN_POSITIVES && mean.is_finite()).then_some(*mean)
        };
        self.predictions = predictions.iter().zip(positives).map(reference).collect();
    }

    fn judge_predictions(&mut self, evidence: &GateEvidence, settings: &Settings) {
        // Until one attribution period has passed, CVR rightly rises as the late conversions come in.
        let is_young =
            self.began_at.is_some_and(|began_at| evidence.now < began_at + settings.longest_attribution());
        let further = settings
            .further_outputs()
            .into_iter()
            .map(|output| (output.name.clone(), labels_signal(&output.name)));
        let main = [("ctr", CLICK_RATE), ("cvr", CONVERSION_RATE)]
            .map(|(name, labels)| (name.to_owned(), labels.to_owned()));
        for (task, (name, labels)) in main.into_iter().chain(further).enumerate() {
            let (Some(&mean), Some(&Some(was))) =
                (evidence.predictions.get(task), self.predictions.get(task))
            else {
                continue;
            };
            let label_shift = self.signals.get(&labels).and_then(|state| state.ratio).map_or(0.0, f64::ln);
            let (shift, limit) = ((mean / was).ln(), settings.gate.max_change.ln());
            // After trouble, the model must be back near where it was, or near where the labels have moved to.
            let has_recovered =
                !self.was_unhealthy || shift.abs().min((shift - label_shift).abs()) <= limit / 5.0;
            let is_maturing = name.starts_with("cvr") && is_young && shift > 0.0;
            let is_fine = (shift.abs() <= limit && has_recovered) || (is_maturing && !self.was_unhealthy);
            let state = self.signals.entry(format!("{name}.predictions")).or_default();
            if is_fine {
                state.fault = None;
            } else {
                let text = format!(
                    "the mean {} of a fixed sample is {mean:.4}, and was {was:.4}",
                    if task < 2 { name.to_uppercase() } else { name.clone() }
                );
                // A model that is far from both its past and its labels has been damaged, and time does not excuse that.
                let supported = label_shift.min(0.0) - limit / 2.0..=label_shift.max(0.0) + limit / 2.0;
                let settle = if supported.contains(&shift) || is_maturing {
                    settings.gate.settle
                } else {
                    Span(DAMAGE_SETTLES_AFTER.saturating_mul(settings.gate.settle_loss.0))
                };
                state.fail(text, evidence.now, settle);
            }
        }
    }
}

mod evaluator;
mod signal;
mod signals;
#[cfg(test)]
mod tests;
