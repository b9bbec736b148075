//! The decayed counts of one id, as they were known at any recent time. All of it is pure.

use crate::features::counters::CounterReading;
use crate::state::schema::{CounterRecord, CountsRecord};
use crate::types::{EventTime, Span};

/// An id's rate is smoothed as if it had this many more clicks, or conversions, at the rate of all ids.
const PRIOR_EVENTS: f64 = 3.0;

/// Exposures, clicks, conversions, and the clicks of which no conversion can have been reported.
pub type DecayedCounts = [f64; 4];

impl CounterRecord {
    /// The counts that were known at `time`, decayed to then.
    pub(super) fn known_at(&self, time: EventTime, half_life: Span) -> DecayedCounts {
        let mut sums = [0.0; 4];
        for counts in self.counts.iter().take_while(|counts| counts.time <= time.0) {
            let share = libm::exp2((counts.time - time.0) as f64 / half_life.0 as f64);
            let own = [counts.exposures, counts.clicks, counts.conversions, counts.unlabelled_clicks];
            sums = std::array::from_fn(|at| sums[at] + share * own[at]);
        }
        sums
    }

    /// Adds counts that are `known` from then on. Those known by `settled` are merged, as no one will ask for an earlier
    /// time.
    pub(super) fn add(
        &mut self,
        added: DecayedCounts,
        known: EventTime,
        settled: EventTime,
        half_life: Span,
    ) {
        if let merged @ 2.. = self.counts.partition_point(|counts| counts.time <= settled.0) {
            let time = self.counts[merged - 1].time;
            let [exposures, clicks, conversions, unlabelled_clicks] =
                self.known_at(EventTime(time), half_life);
            self.counts
                .splice(..merged, [CountsRecord { time, exposures, clicks, conversions, unlabelled_clicks }]);
        }
        let at = self.counts.binary_search_by_key(&known.0, |counts| counts.time).unwrap_or_else(|at| {
            self.counts.insert(at, CountsRecord { time: known.0, ..CountsRecord::default() });
            at
        });
        let CountsRecord { exposures, clicks, conversions, unlabelled_clicks, .. } = &mut self.counts[at];
        for (count, more) in [exposures, clicks, conversions, unlabelled_clicks].into_iter().zip(added) {
            *count += more;
        }
    }
}

/// What the model gets for an id with these counts, where those of `all` ids are known too.
pub fn reading(own: DecayedCounts, all: DecayedCounts) -> CounterReading {
    // A refund is taken off whole, though its order has decayed.
    let pairs = |[exposures, clicks, conversions, unlabelled]: DecayedCounts| {
        [[exposures, clicks], [(clicks - unlabelled).max(0.0), conversions.max(0.0)]]
    };
    let own = pairs(own);
    let all = pairs(all);
    let lift = |[trials, events]: [f64; 2], [all_trials, all_events]: [f64; 2]| {
        let expected = if all_trials > 0.0 { trials * all_events / all_trials } else { 0.0 };
        (events + PRIOR_EVENTS) / (expected + PRIOR_EVENTS)
    };
    [own[0][0], own[0][1], own[1][1], lift(own[0], all[0]), lift(own[1], all[1])].map(|number| number as f32)
}

/// The time from which something counts that became known `delay` after `time`. It is rounded up by at most an eighth of
/// the delay, so that an id has few times that are yet to come.
pub fn known_from(time: EventTime, delay: Span) -> EventTime {
    let step = 1 << (delay.0 / 8).max(1).ilog2();
    EventTime((time + delay).0.div_euclid(step).saturating_add(1).saturating_mul(step))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(300))]
        #[test]
        fn the_counts_are_the_decayed_sum_of_what_was_known_and_no_more(steps in prop::collection::vec((0..50_000i64, 0..900_000i64), 1..60)) {
            let (mut record, mut now, mut added, half_life) = (CounterRecord::default(), EventTime(0), Vec::new(), Span(700_000));
            for (gap, delay) in steps {
                now = now + Span(gap);
                let known = added.iter().filter(|known| **known <= now);
                let expected: f64 = known.map(|known: &EventTime| ((*known - now).0 as f64 / 7e5).exp2()).sum();
                prop_assert!((record.known_at(now, half_life)[1] - expected).abs() < 1e-9);
                let known = known_from(now, Span(delay));
                prop_assert!(known > now + Span(delay) && known <= now + Span(delay + delay / 8 + 1));
                record.add([0.0, 1.0, 0.0, 0.0], known, now, half_life);
                added.push(known);
            }
        }
    }
}
