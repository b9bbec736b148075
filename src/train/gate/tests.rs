use super::comparison::OutputMeans;
use super::*;
use crate::model::{FeatureTally, MinuteLabels, Ratio};
use crate::types::{Span, Stream};

/// A minute of a shop's traffic, and the model at its end.
#[derive(Clone, Copy)]
struct ShopMinute {
    rows: f64,
    ctr: f64,
    predicted: f64,
    orphan_share: f64,
    missing_share: f64,
}

const CALM: ShopMinute =
    ShopMinute { rows: 10_000.0, ctr: 0.2, predicted: 0.2, orphan_share: 0.02, missing_share: 0.0 };
const ALL_CLICKED: ShopMinute = ShopMinute { ctr: 1.0, predicted: 0.9, ..CALM };

/// Judges a checkpoint after each minute of these periods. Returns the names of the reasons against each, and the last served CTR.
fn verdicts(periods: &[(usize, ShopMinute)]) -> (Vec<Vec<String>>, f64) {
    let mut settings: Settings = toml::from_str("features = { user = \"id\" }").unwrap();
    settings.join.window = Span::seconds(60);
    let mut gate = Gate::default();
    let mut served = periods[0].1.predicted;
    let mut verdicts = Vec::new();
    for (minute, shop) in (0..).zip(periods.iter().flat_map(|(minutes, shop)| vec![*shop; *minutes])) {
        let time = EventTime(0) + Span::seconds(60 * minute);
        let clicks = shop.rows * shop.ctr;
        let mut counts = EventCounts::default();
        counts[Stream::Click].used = clicks as u64;
        counts[Stream::Click].orphan = (clicks * shop.orphan_share / (1.0 - shop.orphan_share)) as u64;
        let missing = (shop.rows * shop.missing_share) as u64;
        let tally = TrainingTally {
            minutes: vec![MinuteLabels { time, outputs: vec![Ratio { hits: clicks, trials: shop.rows }] }],
            features: vec![FeatureTally { rows: shop.rows as u64, missing, ..FeatureTally::default() }],
        };
        let faults = gate.observe(&settings, [&EventCounts::default(), &counts], &tally, time);
        let means = vec![Some(OutputMeans { new: shop.predicted, served, error: 0.01 })];
        gate.judge(&settings, &faults, &ModelComparison { means, losses: None });
        if gate.reasons.is_empty() {
            served = shop.predicted;
        }
        verdicts.push(gate.reasons.iter().map(|reason| reason.signal.clone()).collect());
    }
    (verdicts, served)
}

fn held(periods: &[(usize, ShopMinute)]) -> usize {
    verdicts(periods).0.iter().filter(|reasons| !reasons.is_empty()).count()
}

#[test]
fn changes_that_do_no_harm_hold_nothing_back() {
    for change in [
        ShopMinute { missing_share: 0.9, ..CALM },
        ShopMinute { orphan_share: 0.8, ..CALM },
        ShopMinute { ctr: 0.01, ..CALM },
        ShopMinute { ctr: 0.3, predicted: 0.3, ..CALM },
    ] {
        assert_eq!(held(&[(10, CALM), (30, change)]), 0);
    }
}

#[test]
fn lost_clicks_are_named_and_hold_the_model_back_for_one_more_window() {
    let lost = ShopMinute { ctr: 0.14, predicted: 0.15, orphan_share: 0.3, ..CALM };
    let sagged = ShopMinute { ctr: 0.14, predicted: 0.15, ..CALM };
    let (verdicts, _) = verdicts(&[(10, CALM), (600, lost), (1, sagged), (9, CALM)]);
    assert!(verdicts[10..610].iter().all(|reasons| *reasons == ["clicks.join_rate", "ctr.predictions"]));
    assert_eq!(verdicts[610], ["recovery"]);
    assert!(verdicts[619].is_empty());
}

#[test]
fn the_small_steps_of_a_slow_rollout_add_up() {
    let rollout = (0..180).map(|minute| {
        let lost = 0.5 * f64::from(minute) / 180.0;
        (
            1,
            ShopMinute {
                ctr: 0.2 * (1.0 - lost),
                predicted: 0.2 * (1.0 - lost),
                orphan_share: 0.02 + lost,
                ..CALM
            },
        )
    });
    let (_, served) = verdicts(&[vec![(10, CALM)], rollout.collect()].concat());
    assert!(served > 0.175, "{served}");
}

#[test]
fn a_large_change_is_served_once_it_has_lasted_and_its_end_at_once() {
    let doubled = ShopMinute { ctr: 0.45, predicted: 0.45, ..CALM };
    assert_eq!(held(&[(10, CALM), (100, doubled), (100, CALM)]), 60);
}

#[test]
fn a_damaged_model_is_held_back_however_long_the_damage_lasts() {
    let damaged = ShopMinute { predicted: 0.3, missing_share: 0.5, ..CALM };
    let (verdicts, _) = verdicts(&[(10, CALM), (20_000, damaged), (1, CALM)]);
    assert_eq!(verdicts[10], ["ctr.calibration", "features.user.missing"]);
    assert!(verdicts[10..20_010].iter().all(|reasons| !reasons.is_empty()) && verdicts[20_010].is_empty());
    assert_eq!(
        held(&[(10, CALM), (300, ALL_CLICKED), (300, ShopMinute { predicted: 0.23, ..CALM }), (1, CALM)]),
        600
    );
}

#[test]
fn a_ruined_model_gives_way_to_the_first_better_one() {
    let (verdicts, served) =
        verdicts(&[(10, CALM), (2000, ALL_CLICKED), (1, ShopMinute { predicted: 0.5, ..CALM })]);
    assert!(verdicts[2009].is_empty() && served == 0.5);
}

#[test]
fn a_rate_that_was_taken_as_normal_on_little_evidence_holds_nothing_back_for_good() {
    let thin = |ctr| ShopMinute { rows: 1000.0, ctr, predicted: ctr, ..CALM };
    let (verdicts, served) = verdicts(&[(10, CALM), (61, thin(0.11)), (1, thin(0.9)), (200, thin(0.21))]);
    assert!(verdicts[200..].iter().all(Vec::is_empty) && served == 0.21);
}

#[test]
fn a_burst_does_not_become_the_usual_rate() {
    let burst = ShopMinute { rows: 1e9, ctr: 0.34, ..CALM };
    let after = ShopMinute { ctr: 0.15, predicted: 0.15, ..CALM };
    assert_eq!(
        held(&[(10, CALM), (1, burst), (1, CALM), (240, ShopMinute { ctr: 0.15, ..CALM }), (10, after)]),
        0
    );
}

#[test]
fn a_higher_log_loss_must_be_large_and_certain_unless_the_last_one_was() {
    let losses = |new, error| LogLosses { new, served: 0.4, error };
    assert!(higher_loss(losses(0.45, 0.01), false).is_some());
    assert!(
        higher_loss(losses(0.405, 0.0), false).is_none() && higher_loss(losses(0.45, 0.02), false).is_none()
    );
    assert!(higher_loss(losses(0.45, 0.02), true).is_some());
}
