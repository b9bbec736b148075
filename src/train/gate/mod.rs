//! The gate before serving: is a new checkpoint worse than the served one on the same recent rows, and can the labels of those
//! rows be trusted? `docs/upstream.md` has the rules.
//!
//! The verdict decides only what `serve` follows and what is kept. It never changes what is trained.

mod comparison;
mod evaluator;
mod output;
mod signal;
mod signals;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::comparison::{LogLosses, ModelComparison};
pub use self::evaluator::CheckpointEvaluator;
use self::output::{LabelDoubt, MeanFault, OutputState};
use self::signal::Signal;
use self::signals::{CTR, input_signals, label_signals, loss_signals};
use crate::config::Settings;
use crate::model::TrainingTally;
use crate::state::GateReason;
use crate::types::{EventCounts, EventTime};

/// The new model's mean CTR may be this much further from trusted labels than the served model's. Other outputs have
/// `gate.max_change`, because their levels follow a real change before the labels can show it.
const CTR_TOLERANCE: f64 = 0.1;
/// The new model's log loss may be higher than the served one's by this share, or by so many standard errors.
const LOSS_TOLERANCE: f64 = 0.02;
const LOSS_SIGNIFICANCE: f64 = 4.0;

/// The gate's memory. A checkpoint stores it, so a rollback takes it back too.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Gate {
    /// The signals, by their names.
    figures: BTreeMap<String, Signal>,
    outputs: BTreeMap<String, OutputState>,
    /// Why the last checkpoint was held back, if it was.
    #[schemars(with = "Vec<BTreeMap<String, String>>")]
    reasons: Vec<GateReason>,
}

/// What the signals show at a checkpoint.
pub struct SignalFaults {
    /// For each output, what is wrong with its labels, and the signals that say so.
    labels: Vec<(LabelDoubt, Vec<GateReason>)>,
    /// The features that have changed. They hold no checkpoint back by themselves.
    inputs: Vec<GateReason>,
    /// The time of the last batch since the previous checkpoint whose clicks were in doubt.
    doubted_until: Option<EventTime>,
}

impl Gate {
    /// Follows the signals through the time since the last checkpoint, over which the counts went from `before` to `after`.
    fn observe(
        &mut self,
        settings: &Settings,
        [before, after]: [&EventCounts; 2],
        tally: &TrainingTally,
        now: EventTime,
    ) -> SignalFaults {
        let mut faults = SignalFaults { labels: Vec::new(), inputs: Vec::new(), doubted_until: None };
        for (rule, figure) in input_signals(settings, &tally.features) {
            self.signal(&rule.name).observe(&rule, figure, now);
            faults.inputs.extend(self.fault(&rule.name));
        }
        let mut losses = Vec::new();
        for (output, rule, figure) in loss_signals(settings, before, after) {
            self.signal(&rule.name).observe(&rule, figure, now);
            losses.extend(self.fault(&rule.name).map(|fault| (output, fault)));
        }
        // An event is counted as lost up to this long before its sample is trained.
        let lead = settings.join.window + settings.join.skew + settings.join.disorder;
        for (output, (name, rule)) in label_signals(settings).into_iter().enumerate() {
            let lost = losses.iter().filter(|(own, _)| *own == output);
            let mut reasons: Vec<_> = lost.map(|(_, fault)| fault.clone()).collect();
            let state = self.outputs.entry(name).or_default();
            let signal = self.figures.entry(rule.name.clone()).or_default();
            // The minimum takes the time back, after a clock that had run into the future.
            let tainted_until = if reasons.is_empty() { state.tainted_until } else { Some(EventTime::MAX) };
            state.tainted_until = tainted_until.map(|until| until.min(now + lead));
            for minute in &tally.minutes {
                let time = if minute.time.date().is_some() { minute.time.min(now) } else { now };
                let labels = minute.outputs.get(output).copied().unwrap_or_default();
                // Labels that are known to be incomplete must not become the usual ones.
                let is_tainted = state.tainted_until > Some(time);
                let judged = if is_tainted { None } else { signal.observe(&rule, labels, time) };
                if is_tainted || signal.fault.is_some() {
                    state.distrust();
                    faults.doubted_until = faults.doubted_until.max((output == CTR).then_some(minute.time));
                } else if let Some(judged) = judged {
                    state.add_trusted(judged, rule.limit, time);
                }
            }
            let doubt = if signal.fault.is_some() {
                LabelDoubt::Changed
            } else if state.tainted_until > Some(now) {
                LabelDoubt::Lost
            } else {
                LabelDoubt::None
            };
            reasons.extend(self.fault(&rule.name));
            faults.labels.push((doubt, reasons));
        }
        faults
    }

    fn signal(&mut self, name: &str) -> &mut Signal {
        self.figures.entry(name.into()).or_default()
    }

    fn fault(&self, name: &str) -> Option<GateReason> {
        let fault = self.figures.get(name)?.fault.as_ref()?;
        Some(GateReason { signal: name.into(), text: fault.text.clone() })
    }

    /// Finds the reasons why the new model is not to replace the served one.
    fn judge(&mut self, settings: &Settings, faults: &SignalFaults, comparison: &ModelComparison) {
        let had_higher_loss = std::mem::take(&mut self.reasons).iter().any(|reason| reason.kind() == "loss");
        let outputs = || {
            let all = label_signals(settings).into_iter().zip(&faults.labels).zip(&comparison.means);
            all.filter_map(|((output, labels), means)| Some((output, labels, (*means)?)))
        };
        for ((name, rule), (doubt, causes), means) in outputs() {
            let state = self.outputs.entry(name.clone()).or_default();
            let tolerance = if name == "ctr" { CTR_TOLERANCE } else { settings.gate.max_change.ln() };
            let Some(fault) = state.judge(means, *doubt, rule.limit, tolerance) else { continue };
            let text = format!(
                "the mean {name} of recent rows is {:.4}, and {:.4} with the served model",
                means.new, means.served
            );
            self.reasons.extend_from_slice(causes);
            self.reasons.push(match fault {
                MeanFault::Misled if !causes.is_empty() => {
                    GateReason { signal: format!("{name}.predictions"), text }
                }
                MeanFault::Misled | MeanFault::NotRecovered => GateReason {
                    signal: "recovery".into(),
                    text: format!("since a period of doubtful labels, {text}"),
                },
                MeanFault::Worse(labels) => GateReason {
                    signal: format!("{name}.calibration"),
                    text: format!("{text}, where the labels have {labels:.4}"),
                },
            });
        }
        let are_clicks_trusted = faults.labels[CTR].0 == LabelDoubt::None;
        let losses = comparison.losses.filter(|_| are_clicks_trusted);
        self.reasons.extend(losses.and_then(|losses| higher_loss(losses, had_higher_loss)));

        if self.reasons.is_empty() {
            for ((name, _), (doubt, _), means) in outputs() {
                self.outputs.entry(name).or_default().pass(means, *doubt);
            }
        } else {
            self.reasons.extend_from_slice(&faults.inputs);
        }
    }
}

/// The new model has been trained on the rows and the served one may not have been, so this test errs towards the new.
fn higher_loss(LogLosses { new, served, error }: LogLosses, was_held: bool) -> Option<GateReason> {
    let margin = if was_held { 0.0 } else { LOSS_SIGNIFICANCE * error };
    (new - served > margin.max(LOSS_TOLERANCE * served)).then(|| GateReason {
        signal: "ctr.loss".into(),
        text: format!("CTR's log loss on recent rows is {new:.4}, and {served:.4} with the served model"),
    })
}
