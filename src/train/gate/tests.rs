use super::signals::measure_signals;
use super::*;
use crate::model::{FeatureTally, TrainingTally};
use crate::types::{EventCounts, Span, Stream};

/// A minute of a shop's traffic.
#[derive(Clone, Copy)]
struct ShopMinute {
    ctr: f64,
    /// The mean CTR that the published model gives the fixed sample.
    predicted: f64,
    orphan_share: f64,
    missing_share: f64,
    rejected_share: f64,
}

const CALM: ShopMinute =
    ShopMinute { ctr: 0.2, predicted: 0.2, orphan_share: 0.02, missing_share: 0.0, rejected_share: 0.0 };

/// Judges a checkpoint after each minute, and returns the signals at fault in each.
fn verdicts(minutes: impl IntoIterator<Item = ShopMinute>) -> Vec<Vec<String>> {
    let mut settings: Settings = toml::from_str("features = { user = \"id\" }").unwrap();
    settings.join.window = Span::seconds(60);
    let mut gate = Gate::default();
    let judge = |(minute, shop): (i64, ShopMinute)| {
        let (rows, mut counts) = (10_000.0, EventCounts::default());
        let clicks = rows * shop.ctr;
        let exposures = &mut counts[Stream::Exposure];
        (exposures.read, exposures.rejected) = (rows as u64, (rows * shop.rejected_share) as u64);
        let joined = &mut counts[Stream::Click];
        (joined.used, joined.orphan) =
            ((clicks * (1.0 - shop.orphan_share)) as u64, (clicks * shop.orphan_share) as u64);
        let missing = (rows * shop.missing_share) as u64;
        let tally = TrainingTally {
            samples: rows,
            clicks,
            predicted_clicks: clicks,
            features: vec![FeatureTally { rows: rows as u64, missing, ..FeatureTally::default() }],
            ..TrainingTally::default()
        };
        let signals = measure_signals(&settings, &EventCounts::default(), &counts, &tally);
        let evidence = GateEvidence {
            signals,
            predictions: vec![shop.predicted, 0.1],
            now: EventTime(0) + Span::seconds(60 * minute),
        };
        let reasons = gate.judge(&evidence, &settings);
        if reasons.is_empty() {
            gate.remember(Vec::new(), &[shop.predicted, 0.1], &[1e6; 2]);
        }
        reasons.into_iter().map(|reason| reason.signal).collect()
    };
    (0..).zip(minutes).map(judge).collect()
}

/// The verdicts of `minutes` of `trouble`, and of ten calm ones after them.
fn during(trouble: ShopMinute, minutes: usize) -> Vec<Vec<String>> {
    verdicts([vec![CALM; 10], vec![trouble; minutes], vec![CALM; 10]].concat()).split_off(10)
}

#[test]
fn each_kind_of_trouble_is_named_at_once_and_forgotten_when_it_is_over() {
    for (trouble, signal) in [
        (ShopMinute { orphan_share: 0.5, ..CALM }, "clicks.join_rate"),
        (ShopMinute { ctr: 0.9, ..CALM }, "clicks.rate"),
        (ShopMinute { missing_share: 0.6, ..CALM }, "features.user.missing"),
        (ShopMinute { rejected_share: 0.4, ..CALM }, "exposures.rejected"),
    ] {
        let verdicts = during(trouble, 20);
        assert!(verdicts[..20].iter().all(|reasons| *reasons == [signal]), "{verdicts:?}");
        assert_eq!(verdicts[29], [""; 0]);
    }
}

#[test]
fn lost_clicks_taint_the_checkpoints_of_one_more_window() {
    assert_eq!(during(ShopMinute { orphan_share: 0.5, ..CALM }, 5)[5], ["recovery"]);
}

#[test]
fn a_sale_gets_through_at_once_and_a_larger_change_when_it_has_lasted() {
    assert!(during(ShopMinute { ctr: 0.3, ..CALM }, 100).iter().all(Vec::is_empty));
    let doubled = during(ShopMinute { ctr: 0.45, predicted: 0.45, ..CALM }, 100);
    assert!(!doubled[59].is_empty() && doubled[60..100].iter().all(Vec::is_empty));
}

#[test]
fn a_loss_of_events_is_not_taken_as_normal_after_an_hour() {
    assert!(!during(ShopMinute { orphan_share: 0.5, ..CALM }, 600)[599].is_empty());
}

#[test]
fn neither_a_huge_change_nor_the_damage_that_outlasts_it_is_taken_as_normal_within_hours() {
    let (all_clicked, damaged) =
        (ShopMinute { ctr: 1.0, predicted: 0.9, ..CALM }, ShopMinute { predicted: 0.4, ..CALM });
    let verdicts =
        verdicts([vec![CALM; 10], vec![all_clicked; 300], vec![damaged; 300], vec![CALM]].concat());
    assert!(verdicts[10..610].iter().all(|reasons| !reasons.is_empty()));
    assert_eq!(verdicts[610], [""; 0]);
}
