//! The figures that the gate watches. `docs/upstream.md` lists them.

use super::signal::{Signal, SignalLimit};
use crate::config::Settings;
use crate::model::{FeatureTally, TrainingTally, cross_entropy};
use crate::types::{EventCounts, Stream, StreamCounts, quoted};

pub const CLICK_RATE: &str = "clicks.rate";
pub const CONVERSION_RATE: &str = "conversions.rate";

/// The name of the signal that has the labels of a goal's output.
pub fn labels_signal(output: &str) -> String {
    format!("{output}.rate")
}

/// The signals of the time between two checkpoints, whose counts are `before` and `now`.
pub fn measure_signals(
    settings: &Settings,
    before: &EventCounts,
    now: &EventCounts,
    tally: &TrainingTally,
) -> Vec<Signal> {
    let gate = &settings.gate;
    let change = |name: &str, subject: &str, [hits, trials]: [f64; 2], limit| Signal {
        name: name.into(),
        subject: subject.into(),
        hits,
        trials,
        limit,
        settle: gate.settle,
        settle_if_huge: gate.settle_loss,
        leads_labels: false,
    };
    let loss = |signal| Signal { settle: gate.settle_loss, ..signal };
    let (factor, mut signals) = (SignalLimit::Factor(gate.max_change), Vec::new());

    for stream in Stream::ALL {
        let (events, new) = (stream.plural(), |count: fn(&StreamCounts) -> u64| {
            count(&now[stream]).saturating_sub(count(&before[stream])) as f64
        });
        let (name, subject) =
            (format!("{events}.rejected"), format!("the share of {events} that are rejected"));
        let rejected = change(
            &name,
            &subject,
            [new(StreamCounts::malformed), new(|counts| counts.read)],
            SignalLimit::RiseBy(gate.max_loss),
        );
        signals.push(Signal { leads_labels: true, ..loss(rejected) });

        let (name, subject) =
            (format!("{events}.join_rate"), format!("the share of {events} that are joined"));
        let joined = [new(|counts| counts.used), new(|counts| counts.used + counts.orphan)];
        match stream {
            Stream::Exposure => {}
            Stream::Click => signals.push(Signal {
                leads_labels: true,
                ..loss(change(&name, &subject, joined, SignalLimit::FallTo(1.0 - gate.max_loss)))
            }),
            // Many conversions have no click, and their share can really change.
            _ => signals.push(Signal {
                leads_labels: true,
                ..change(&name, &subject, joined, SignalLimit::FallTo(gate.max_change.recip()))
            }),
        }
    }

    signals.push(change(
        CONVERSION_RATE,
        "the rate of conversions within the window",
        [tally.conversions, tally.labelled_clicks],
        factor,
    ));
    for (output, [conversions, clicks]) in
        settings.further_outputs().iter().zip(&tally.goals).filter(|(output, _)| !output.is_value)
    {
        let subject = format!("the rate of {} within the window", output.name);
        signals.push(change(&labels_signal(&output.name), &subject, [*conversions, *clicks], factor));
    }
    if settings.has_exposures() {
        signals.push(change(CLICK_RATE, "the rate of clicks", [tally.clicks, tally.samples], factor));
        signals.push(loss(change(
            "ctr.calibration",
            "the ratio of clicks to predicted clicks",
            [tally.clicks, tally.predicted_clicks],
            SignalLimit::FactorUnlessNearOne(gate.max_change),
        )));
        let rate = (tally.clicks / tally.samples.max(1.0)).clamp(1e-6, 1.0 - 1e-6);
        let of_a_constant = tally.samples * cross_entropy(rate, rate as f32);
        signals.push(change(
            "ctr.loss",
            "CTR's log loss over that of a constant",
            [tally.ctr_loss, of_a_constant],
            SignalLimit::RiseBy(gate.max_change.ln() / 2.0),
        ));
    }

    for (at, name) in settings.features.keys().enumerate() {
        let FeatureTally { rows, missing, ids, unseen } = tally.features.get(at).copied().unwrap_or_default();
        let subject = format!("the share of rows without {}", quoted(name));
        signals.push(loss(change(
            &format!("features.{name}.missing"),
            &subject,
            [missing as f64, rows as f64],
            SignalLimit::RiseBy(gate.max_loss),
        )));
        let subject = format!("the share of new ids in {}", quoted(name));
        signals.push(change(
            &format!("features.{name}.unseen"),
            &subject,
            [unseen as f64, ids as f64],
            SignalLimit::RiseBy(gate.max_unseen),
        ));
    }
    signals
}
