//! The scale of a number: a sketch of its distribution, whose quantiles are its knots.
//!
//! A knot keeps its value for life, so what its record has learned stays true. Where too many values fall between two knots,
//! a new one is put among them.

use crate::features::{ColumnBuilder, FeatureColumn};
use crate::state::schema::{KnotRecord, KnotsRecord};

/// The network gets a number as its rank and its logarithm.
pub const INPUTS_PER_NUMBER: usize = 2;

/// A stretch between two knots is split once it has this share of the values, and one beyond the outer knots at this share.
const INNER_SHARE: f64 = 1.0 / 16.0;
const TAIL_SHARE: f64 = 1.0 / 200.0;
/// A stretch with fewer values is never split.
const MIN_VALUES: f64 = 4.0;
const MAX_KNOTS: usize = 64;
/// The ranks are also cut into so many equal stages, whose ends are ids too. Those learn the broad shape from many rows, and
/// leave only the detail to the knots.
const STAGES: u8 = 4;
/// All counts are halved at this total, so that the knots follow a distribution that changes.
const MEMORY: f64 = 1e6;
/// A standardised logarithm is cut off at this size.
const MAX_DEVIATIONS: f64 = 5.0;
/// Larger numbers count as this, which keeps their differences finite.
const LARGEST: f64 = 1e300;

impl KnotsRecord {
    /// Adds values to the sketch. NaN stands for a missing one.
    pub(crate) fn observe(&mut self, values: &[f64]) {
        let mut values: Vec<_> = values
            .iter()
            .filter(|value| !value.is_nan())
            .map(|value| value.clamp(-LARGEST, LARGEST))
            .collect();
        for value in &values {
            let at = self.knots.partition_point(|knot| knot.value < *value);
            match self.knots.get_mut(at) {
                Some(knot) if knot.value == *value => knot.equal += 1.0,
                Some(knot) => knot.below += 1.0,
                None => self.above += 1.0,
            }
        }
        self.total += values.len() as f64;
        let first_new = self.next_id;
        if (0..=self.knots.len()).any(|at| self.is_crowded(at)) {
            values.sort_by(f64::total_cmp);
            let mut at = 0;
            while at <= self.knots.len() {
                if !(self.is_crowded(at) && self.split(at, &values)) {
                    at += 1;
                }
            }
        }
        if self.next_id != first_new || self.total > 2.0 * self.fitted_total {
            self.refit();
        }
        if self.total > MEMORY {
            let counts = self.knots.iter_mut().flat_map(|knot| [&mut knot.equal, &mut knot.below]);
            counts.chain([&mut self.above, &mut self.total]).for_each(|count| *count /= 2.0);
            self.refit();
        }
    }

    /// How many values lie in the stretch below the knot with this index.
    fn stretch(&mut self, at: usize) -> &mut f64 {
        self.knots.get_mut(at).map_or(&mut self.above, |knot| &mut knot.below)
    }

    fn is_crowded(&mut self, at: usize) -> bool {
        let share = if at == 0 || at == self.knots.len() { TAIL_SHARE } else { INNER_SHARE };
        let limit = if self.knots.is_empty() { 0.0 } else { (share * self.total).max(MIN_VALUES) };
        *self.stretch(at) > limit
    }

    /// Puts a knot at the median of those of the `sorted` values that lie in a stretch, and says whether there were any.
    fn split(&mut self, at: usize, sorted: &[f64]) -> bool {
        let first = at
            .checked_sub(1)
            .map_or(0, |before| sorted.partition_point(|value| *value <= self.knots[before].value));
        let end = self
            .knots
            .get(at)
            .map_or(sorted.len(), |knot| sorted.partition_point(|value| *value < knot.value));
        let inside = &sorted[first..end];
        let Some(&median) = inside.get(inside.len() / 2) else { return false };
        let each = *self.stretch(at) / inside.len() as f64;
        let below = each * inside.partition_point(|value| *value < median) as f64;
        let up_to = each * inside.partition_point(|value| *value <= median) as f64;
        *self.stretch(at) = (*self.stretch(at) - up_to).max(0.0);
        self.knots.insert(
            at,
            KnotRecord { id: self.next_id, value: median, equal: up_to - below, below, rank: 0.0 },
        );
        self.next_id = self.next_id.wrapping_add(1);
        true
    }

    /// Drops the knots that are too many, and computes the ranks and the scale of the logarithm.
    pub(crate) fn refit(&mut self) {
        while self.knots.len() > MAX_KNOTS {
            let masses = self.masses();
            let at = (0..masses.len()).min_by(|a, b| masses[*a].total_cmp(&masses[*b])).unwrap_or(0);
            let dropped = self.knots.remove(at);
            *self.stretch(at) += dropped.below + dropped.equal;
        }
        let mut passed = 0.0;
        for knot in &mut self.knots {
            knot.rank = ((passed + knot.below + knot.equal / 2.0) / self.total.max(1.0)) as f32;
            passed += knot.below + knot.equal;
        }
        let mut sizes: Vec<_> =
            self.knots.iter().map(|knot| knot.value.abs()).filter(|size| *size > 0.0).collect();
        sizes.sort_by(f64::total_cmp);
        // Numbers of one sign are on a logarithmic scale throughout. Those of both signs are on a linear one near zero.
        let has_both_signs = self
            .knots
            .first()
            .zip(self.knots.last())
            .is_some_and(|(first, last)| first.value < 0.0 && last.value > 0.0);
        let unit = if has_both_signs {
            4.0 * sizes[sizes.len() / 2]
        } else {
            sizes.first().map_or(1.0, |least| least / 16.0)
        };
        self.unit = unit.max(f64::MIN_POSITIVE);
        let masses = self.masses();
        let logarithms: Vec<_> = self.knots.iter().map(|knot| self.logarithm(knot.value)).collect();
        let mean = |of: &dyn Fn(f64) -> f64| {
            logarithms.iter().zip(&masses).map(|(logarithm, mass)| mass * of(*logarithm)).sum::<f64>()
                / masses.iter().sum::<f64>().max(1.0)
        };
        self.centre = mean(&|logarithm| logarithm);
        let spread = mean(&|logarithm| (logarithm - self.centre).powi(2)).sqrt();
        self.spread = if self.knots.len() > 1 && spread > 0.0 { spread } else { 1.0 };
        self.fitted_total = self.total;
    }

    /// How many values are nearest to each knot.
    fn masses(&self) -> Vec<f64> {
        let above = self.knots.iter().skip(1).map(|knot| knot.below).chain([self.above]);
        self.knots.iter().zip(above).map(|(knot, above)| knot.equal + (knot.below + above) / 2.0).collect()
    }

    fn logarithm(&self, value: f64) -> f64 {
        let size = (value / self.unit).abs().min(LARGEST);
        libm::log(1.0 + size).copysign(value)
    }

    /// Makes a column of the two knots and the two ends of a stage around each value, with the network's inputs as its unscaled numbers. Each row's ids
    /// count as its `occurrences`.
    pub(crate) fn encode(&self, values: &[f64], occurrences: impl Fn(usize) -> u32) -> FeatureColumn {
        let mut builder = ColumnBuilder::default();
        builder.start(values.len());
        for knot in &self.knots {
            builder.count(itoa::Buffer::new().format(knot.id).as_bytes(), 0);
        }
        for stage in 0..=STAGES {
            builder.count(&[b'r', b'0' + stage], 0);
        }
        for (row, value) in values.iter().enumerate() {
            builder.push_row(occurrences(row), |ids| {
                if value.is_nan() || self.knots.is_empty() {
                    return (0..INPUTS_PER_NUMBER).for_each(|_| ids.keep_unscaled(0.0));
                }
                let at = self.knots.partition_point(|knot| knot.value <= *value).max(1) - 1;
                let knot = &self.knots[at];
                let mut rank = self.knots[at].rank;
                let next = self.knots.get(at + 1).filter(|_| *value > knot.value);
                let share =
                    next.map_or(0.0, |next| ((value - knot.value) / (next.value - knot.value)) as f32);
                rank += next.map_or(0.0, |next| share * (next.rank - knot.rank));
                let place = rank.clamp(0.0, 1.0) * f32::from(STAGES);
                for (first, share) in [(at, share), (self.knots.len() + place as usize, place.fract())] {
                    ids.add_counted(first as u32, (1.0 - share) / 2.0);
                    if share > 0.0 {
                        ids.add_counted(first as u32 + 1, share / 2.0);
                    }
                }
                // A uniform number has a standard deviation of 1/√12.
                ids.keep_unscaled(f64::from(rank - 0.5) * 12f64.sqrt());
                ids.keep_unscaled(
                    ((self.logarithm(*value) - self.centre) / self.spread)
                        .clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS),
                );
            });
        }
        builder.column
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::RngKey;

    fn observed(batches: u64, value: impl Fn(u64, RngKey) -> f64) -> KnotsRecord {
        let mut sketch = KnotsRecord::default();
        for batch in 0..batches {
            sketch
                .observe(&(0..256).map(|at| value(batch, RngKey::seeded(batch).at(at))).collect::<Vec<_>>());
        }
        sketch
    }

    #[test]
    fn ranks_follow_the_data_past_zeros_for_unknown_and_an_odd_first_batch() {
        let latitude = |batch, rng: RngKey| match rng.at(0).uniform() {
            _ if batch == 0 => 1e9,
            share if share < 0.2 => 0.0,
            _ => 52.0 + 0.01 * rng.at(1).uniform(),
        };
        let column = observed(200, latitude).encode(&[0.0, 52.001, 52.005, 52.009], |_| 0);
        for (inputs, rank) in column.unscaled.chunks(INPUTS_PER_NUMBER).zip([0.1, 0.28, 0.6, 0.92]) {
            assert!((inputs[0] / 12f64.sqrt() + 0.5 - rank).abs() < 0.04, "{inputs:?} for {rank}");
        }
    }

    #[test]
    fn the_knots_of_a_steady_number_stay_and_those_of_a_growing_one_are_bounded() {
        let [early, late] = [100, 1000].map(|batches| observed(batches, |_, rng| rng.normal()));
        assert!(
            early
                .knots
                .iter()
                .all(|knot| late.knots.iter().any(|own| (own.id, own.value) == (knot.id, knot.value)))
        );
        let clock = observed(5000, |batch, rng| batch as f64 + rng.uniform());
        assert!(clock.knots.len() <= MAX_KNOTS && clock.knots.is_sorted_by(|a, b| a.value < b.value));
    }

    #[test]
    fn any_number_gives_finite_inputs_and_weights_that_sum_to_one() {
        let values = [0.0, -0.0, 1e-320, -5.0, 1e38, f64::MAX, f64::NEG_INFINITY, f64::INFINITY, 7.0];
        for seen in [&values[..], &values[..1], &values[5..8]] {
            let sketch = observed(9, |_, rng| seen[rng.below(seen.len() as u64) as usize]);
            let column = sketch.encode(&values, |_| 0);
            assert!(column.unscaled.iter().all(|input| input.is_finite()), "{sketch:?}");
            assert!(
                (0..values.len())
                    .all(|row| (column.row(row).iter().map(|id| id.weight).sum::<f32>() - 1.0).abs() < 1e-6)
            );
            assert!(sketch.encode(&[f64::NAN], |_| 0).is_missing(0));
        }
    }
}
