//! Finds out whether the ranker that made a log ever put the same two items in different orders.

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

/// The most pairs that are remembered, over all features.
const MAX_PAIRS: usize = 1 << 20;
/// An order never varied if, of at least so many pairs that came again, under this share came the other way round.
const ENOUGH_REPEATS: u64 = 100;
const REVERSED_SHARE: f64 = 0.02;

/// For each feature of kind `id`: its name, the pairs of neighbours that had been seen before, and those that were then reversed.
#[derive(Clone, Default)]
pub struct OrderVariation(Vec<(String, [u64; 2])>);

/// Counts the pairs of neighbours in pages.
pub struct NeighbourPairs {
    /// By a feature and two hashes of ids, the lower first: whether the lower was above when the two were first seen.
    first_orders: HashMap<(usize, [u64; 2]), bool>,
    pub variation: OrderVariation,
}

impl NeighbourPairs {
    pub fn new(features: impl Iterator<Item = String>) -> Self {
        Self {
            first_orders: HashMap::new(),
            variation: OrderVariation(features.map(|name| (name, [0; 2])).collect()),
        }
    }

    /// Adds the ids that the feature with this index has in two neighbouring slots.
    pub fn add(&mut self, feature: usize, ids: [&[u8]; 2]) {
        if ids[0] == ids[1] {
            return;
        }
        let [above, below] = ids.map(xxh3_64);
        let key = (feature, [above.min(below), above.max(below)]);
        if let Some(first) = self.first_orders.get(&key) {
            let [repeats, reversals] = &mut self.variation.0[feature].1;
            *repeats += 1;
            *reversals += u64::from(*first != (above < below));
        } else if self.first_orders.len() < MAX_PAIRS {
            self.first_orders.insert(key, above < below);
        }
    }
}

impl OrderVariation {
    pub fn add(&mut self, other: &Self) {
        for ((_, own), (_, other)) in self.0.iter_mut().zip(&other.0) {
            *own = [own[0] + other[0], own[1] + other[1]];
        }
    }

    /// A feature whose values always came in the same order, if there is one.
    pub fn never_varied(&self) -> Option<&str> {
        let is_fixed = |[repeats, reversals]: [u64; 2]| {
            repeats >= ENOUGH_REPEATS && (reversals as f64) < REVERSED_SHARE * repeats as f64
        };
        self.0.iter().find(|(_, counts)| is_fixed(*counts)).map(|(name, _)| name.as_str())
    }
}
