//! Notices rows without times that are sorted by their labels within each id, so that an id's counters give the label away.
//!
//! In any fair order, a row has on average the rate of its id's earlier rows.

use crate::features::counters::CounterReading;

/// Only an id's first rows count, so that a slow drift of the frequent ids does not.
const FIRST_ROWS: f32 = 30.0;
/// The labels must differ from those rates by this factor, and by this many standard deviations.
const FACTOR: f64 = 1.5;
const SIGNIFICANCE: f64 = 10.0;

/// For clicks and for conversions: the sum of the rows' labels, and that of the rates of their ids' earlier rows.
#[derive(Default)]
pub struct LabelOrder([[f64; 2]; 2]);

impl LabelOrder {
    /// Adds a row, with its counters from before it was counted.
    pub fn add(&mut self, reading: &CounterReading, click: bool, conversion: Option<bool>) {
        let labels = [Some(click), conversion.filter(|_| click)];
        for (at, (sums, label)) in self.0.iter_mut().zip(labels).enumerate() {
            let trials = reading[at];
            let successes = reading[at + 1];
            if let Some(label) = label.filter(|_| (1.0..FIRST_ROWS).contains(&trials)) {
                *sums = [sums[0] + f64::from(label), sums[1] + f64::from(successes / trials)];
            }
        }
    }

    pub fn is_sorted(&self) -> bool {
        self.0.iter().any(|[labels, rates]| {
            let low = labels.min(*rates);
            let high = labels.max(*rates);
            high > FACTOR * low && high - low > SIGNIFICANCE * high.sqrt()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::RngKey;

    #[test]
    fn labels_are_sorted_either_way_round_and_not_when_ids_differ_or_are_few() {
        let is_sorted = |users: u64, arrange: fn(&mut [bool])| {
            let mut order = LabelOrder::default();
            for rng in (0..users).map(RngKey::seeded) {
                let ctr = rng.named("rate").uniform().powi(4);
                let mut clicks: Vec<_> = (0..12).map(|row| rng.at(row).uniform() < ctr).collect();
                arrange(&mut clicks);
                let mut reading = CounterReading::default();
                for click in clicks {
                    order.add(&reading, click, None);
                    reading[0] += 1.0;
                    reading[1] += f32::from(click);
                }
            }
            order.is_sorted()
        };
        assert!(
            is_sorted(2000, |clicks| clicks.sort())
                && is_sorted(2000, |clicks| clicks.sort_by_key(|click| !click))
        );
        assert!([3, 30, 300, 3000].into_iter().all(|users| !is_sorted(users, |_| {})));
    }
}
