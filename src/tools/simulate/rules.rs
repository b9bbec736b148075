//! The further fields of a market whose truth is a sum of random rules, as boosted trees would write it.
//!
//! A rule adds its effect where two or three fields are each past a threshold. Only a third of the fields are in any rule. Of the
//! others, some are noisy copies of those, and the rest mean nothing.

use crate::types::RngKey;

pub const NUMBERS: [&str; 20] = [
    "n00", "n01", "n02", "n03", "n04", "n05", "n06", "n07", "n08", "n09", "n10", "n11", "n12", "n13", "n14",
    "n15", "n16", "n17", "n18", "n19",
];

pub const IDS: [&str; 10] = ["c0", "c1", "c2", "c3", "c4", "c5", "c6", "c7", "c8", "c9"];

/// The first so many numbers and ids are in the rules, and as many numbers again are their noisy copies.
const USEFUL_NUMBERS: usize = 7;
const USEFUL_IDS: usize = 3;
/// How many rules move both rates, and how many more each rate has to itself.
const SHARED_RULES: u64 = 8;
const OWN_RULES: u64 = 10;

/// A standard normal as the number with this index shows it: as it is, with a heavy tail, as a count, or in a narrow range.
fn shown(field: usize, normal: f64) -> f64 {
    match field % 4 {
        0 => normal,
        1 => (2.0 + 1.5 * normal).exp(),
        2 => (1.0 + normal).exp().floor(),
        _ => 1000.0 + 10.0 * normal,
    }
}

/// The values of [`NUMBERS`] and then of [`IDS`].
pub fn draw(rng: RngKey) -> Vec<f64> {
    let normal = |field: usize| rng.named("number").at(field as u64).normal();
    let number = |field: usize| match field
        .checked_sub(USEFUL_NUMBERS)
        .filter(|original| *original < USEFUL_NUMBERS)
    {
        Some(original) => shown(field, 0.9 * normal(original) + 0.436 * normal(field)),
        None => shown(field, normal(field)),
    };
    let id = |field: u64| rng.named("id").at(field).below(4 << (field % 7)) as f64;
    (0..NUMBERS.len()).map(number).chain((0..IDS.len() as u64).map(id)).collect()
}

/// What the fields add to the logits of a click and of a conversion.
pub fn logits(shop: RngKey, fields: &[f64]) -> [f64; 2] {
    let holds = |test: RngKey| {
        let field = test.at(0).below((USEFUL_NUMBERS + USEFUL_IDS) as u64) as usize;
        match field.checked_sub(USEFUL_NUMBERS) {
            Some(id) => test.at(1).at(fields[NUMBERS.len() + id] as u64).uniform() < 0.5,
            None => {
                (fields[field] > shown(field, test.at(2).uniform_within(1.0).into()))
                    == (test.at(3).uniform() < 0.5)
            }
        }
    };
    let sum = |name: &str, rules: u64| {
        let effect = |rule: RngKey| {
            let applies = (0..2 + rule.at(0).below(2)).all(|test| holds(rule.at(2 + test)));
            f64::from(applies) * (0.4 + 0.5 * rule.at(5).uniform()) * (rule.at(1).uniform() - 0.5).signum()
        };
        (0..rules).map(|rule| effect(shop.named(name).at(rule))).sum::<f64>()
    };
    let shared = sum("shared rules", SHARED_RULES);
    [shared + sum("click rules", OWN_RULES), 0.7 * shared + sum("purchase rules", OWN_RULES)]
}
