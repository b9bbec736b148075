use super::variation::NeighbourPairs;
use super::worth::{GROUPS, LoggedItem, MovedItem, PageTotals};
use crate::types::RngKey;

const SLOT_EFFECTS: [f64; 3] = [1.0, 0.6, 0.3];
/// The rates of the three items of every page, in the first slot.
const RATES: [f64; 3] = [0.1, 0.3, 0.5];
/// What the order from the best item to the worst earns.
const BEST: f64 = 0.5 + 0.6 * 0.3 + 0.3 * 0.1;

/// Pages in a random rotation. `model` gives what is expected of an item in a slot.
fn totals(seed: u64, has_propensities: bool, model: fn(usize, usize) -> f64) -> PageTotals {
    let mut totals = PageTotals::default();
    for page in 0..4000 {
        let rng = RngKey::seeded(seed).at(page);
        let item_in = |slot: usize| (slot + rng.below(3) as usize) % 3;
        let logged = |slot: usize| LoggedItem {
            slot: slot as i64,
            earned: [
                (rng.at(slot as u64).uniform() < RATES[item_in(slot)] * SLOT_EFFECTS[slot]).into(),
                0.0,
                0.0,
            ],
            expected: [model(item_in(slot), slot), 0.0, 0.0],
            propensity: has_propensities.then_some(1.0 / 3.0),
        };
        let moved = |slot| MovedItem {
            place: 2 - item_in(slot),
            expected: [model(item_in(slot), 2 - item_in(slot)), 0.0, 0.0],
        };
        totals.add_page(page as usize % GROUPS, &[0, 1, 2].map(logged), &[[0, 1, 2].map(moved).into()]);
    }
    totals
}

#[test]
fn intervals_cover_the_truth_about_95_times_in_100_although_the_model_is_wrong() {
    let blind: fn(_, _) -> _ = |_, _| 0.2;
    let wrong_slots: fn(_, _) -> _ = |item: usize, slot| RATES[item] / (1.0 + slot as f64).sqrt();
    for (has_propensities, model) in [(true, blind), (false, wrong_slots)] {
        let estimates =
            (0..200).map(|seed| totals(seed, has_propensities, model).estimate(0, 0, has_propensities));
        let covered = estimates.filter(|own| own.low < BEST && BEST < own.high).count();
        assert!((180..=198).contains(&covered), "{covered} of 200");
    }
}

#[test]
fn ndcg_counts_a_conversion_as_two_clicks() {
    let item = |slot, earned| LoggedItem { slot, earned, expected: [0.1; 3], propensity: None };
    let items = [item(0, [0.0; 3]), item(1, [1.0, 0.0, 0.0]), item(2, [1.0, 1.0, 0.0])];
    let mut totals = PageTotals::default();
    totals.add_page(0, &items, &[[2, 1, 0].map(|place| MovedItem { place, expected: [0.1; 3] }).into()]);
    let second = 3.0_f64.log2().recip();
    assert_eq!([totals.ndcg(None), totals.ndcg(Some(0))], [Some((second + 1.0) / (2.0 + second)), Some(1.0)]);
}

#[test]
fn a_ranker_that_keeps_its_order_is_told_from_one_that_varies() {
    let mut pairs = NeighbourPairs::new(["shuffled".into(), "fixed".into()].into_iter());
    for rng in (0..500).map(RngKey::seeded) {
        let [a, b] = [0, 1].map(|at| rng.at(at).below(10) as u8);
        pairs.add(0, [&[a], &[b]]);
        pairs.add(1, [&[a.min(b)], &[a.max(b)]]);
    }
    assert_eq!(pairs.variation.never_varied(), Some("fixed"));
}
