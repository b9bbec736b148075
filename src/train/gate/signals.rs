//! The figures that the gate follows. `docs/upstream.md` lists them.

use super::signal::{SignalLimit, SignalRule};
use crate::config::Settings;
use crate::model::{FeatureTally, Ratio};
use crate::types::{EventCounts, Stream, StreamCounts, quoted};

/// The numbers of the two outputs that every model has. Those of goals and values follow.
pub const CTR: usize = 0;
pub const CVR: usize = 1;

/// Orders without a click and rows without a value are ordinary, so their shares may move this many times `gate.max_loss`.
const ORDINARY_LOSS: f64 = 3.0;

/// The name of each output, with the rule for its labels.
pub fn label_signals(settings: &Settings) -> Vec<(String, SignalRule)> {
    let gate = &settings.gate;
    let rule = |labels: &str, subject: String, limit| SignalRule {
        name: format!("{labels}.rate"),
        subject,
        limit,
        settle: [gate.settle, gate.settle_loss],
    };
    let rate = SignalLimit::RateFactor(gate.max_change);
    let mut signals = vec![
        ("ctr".into(), rule("clicks", "the rate of clicks".into(), rate)),
        ("cvr".into(), rule("conversions", "the rate of conversions".into(), rate)),
    ];
    for output in settings.further_outputs() {
        let limit = if output.is_value { SignalLimit::AmountFactor(gate.max_change) } else { rate };
        let rule = rule(&output.name, format!("the observed {}", output.name), limit);
        signals.push((output.name, rule));
    }
    signals
}

fn share_rule(settings: &Settings, name: String, subject: String, fall: f64) -> SignalRule {
    SignalRule { name, subject, limit: SignalLimit::ShareFalls(fall), settle: [settings.gate.settle_loss; 2] }
}

/// The signals that show events being lost between two counts, each with the output whose labels those events are.
pub fn loss_signals(
    settings: &Settings,
    before: &EventCounts,
    now: &EventCounts,
) -> Vec<(usize, SignalRule, Ratio)> {
    let (max_loss, mut signals) = (settings.gate.max_loss, Vec::new());
    for stream in Stream::ALL {
        let new = |count: fn(&StreamCounts) -> u64| {
            count(&now[stream]).saturating_sub(count(&before[stream])) as f64
        };
        let events = stream.plural();
        let output = if stream == Stream::Conversion { CVR } else { CTR };

        let subject = format!("the share of {events} that are well formed");
        let read = new(|counts| counts.read);
        let well_formed = Ratio { hits: read - new(StreamCounts::malformed), trials: read };
        signals.push((
            output,
            share_rule(settings, format!("{events}.rejected"), subject, max_loss),
            well_formed,
        ));

        if stream != Stream::Exposure {
            let subject = format!("the share of {events} that are joined");
            let fall = if output == CVR { ORDINARY_LOSS * max_loss } else { max_loss };
            let joined =
                Ratio { hits: new(|counts| counts.used), trials: new(|counts| counts.used + counts.orphan) };
            signals.push((
                output,
                share_rule(settings, format!("{events}.join_rate"), subject, fall),
                joined,
            ));
        }
    }
    signals
}

/// The signals that show a change in the features.
pub fn input_signals(settings: &Settings, tallies: &[FeatureTally]) -> Vec<(SignalRule, Ratio)> {
    let (gate, mut signals) = (&settings.gate, Vec::new());
    let all_but = |some: u64, all: u64| Ratio { hits: all.saturating_sub(some) as f64, trials: all as f64 };
    for (name, tally) in settings.features.keys().zip(tallies) {
        let subject = format!("the share of rows with {}", quoted(name));
        let rule =
            share_rule(settings, format!("features.{name}.missing"), subject, ORDINARY_LOSS * gate.max_loss);
        signals.push((rule, all_but(tally.missing, tally.rows)));

        let subject = format!("the share of known ids in {}", quoted(name));
        let rule = share_rule(settings, format!("features.{name}.unseen"), subject, gate.max_unseen);
        signals.push((rule, all_but(tally.unseen, tally.ids)));
    }
    signals
}
