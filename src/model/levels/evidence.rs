//! What a row says of conversions, as trials and successes. The models of all editions learn from that.

use crate::join::{ConversionLabel, DelayCurve};

/// A rate is taken to be at most this, which keeps the chance of no conversion away from zero.
const MAX_RATE: f32 = 0.999;

/// A row's trials and successes. The gradient of its loss at the logit of the rate is `trials × rate − successes`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Trials {
    pub trials: f32,
    pub successes: f32,
}

/// A row's label, with what the delays and the levels say of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConversionEvidence {
    /// The share of all conversions that come between the label's ages.
    pub share: f32,
    pub successes: f32,
    pub sampling_weight: f32,
    /// The share that comes earlier, if a click that converted then would give no row now.
    pub earlier: Option<f32>,
    /// The level of the row's cohort, which is added to the logit of its rate.
    pub level: f32,
}

impl ConversionEvidence {
    pub fn of(label: &ConversionLabel, delays: &DelayCurve) -> Self {
        let [from, to] = label.ages.map(|age| delays.at(age));
        Self {
            share: to - from,
            successes: if label.sampling_weight > 0.0 { label.successes.into() } else { 0.0 },
            sampling_weight: label.sampling_weight,
            earlier: (label.has_cohort() && !delays.has_refunds).then_some(from),
            level: 0.0,
        }
    }

    /// Whether the row teaches anything.
    pub fn is_informative(&self) -> bool {
        self.share != 0.0 || self.successes != 0.0
    }

    /// How many clicks the row stands for, with those that converted earlier, if clicks like it convert at this `rate`.
    #[inline(always)]
    pub fn clicks(&self, rate: f32) -> f32 {
        self.sampling_weight / (1.0 - self.earlier.unwrap_or(0.0) * rate.min(MAX_RATE))
    }

    /// The trials and successes of a click that the model expects to convert at this `rate`.
    ///
    /// They give the gradient of the likelihood of a click that has not converted so far. That gradient is how much the row
    /// changes the click's chance of converting in the end. So it has a mean of zero whatever the click's earlier rows have
    /// taught, and the rows of a click add up to the gradient of its final label.
    #[inline(always)]
    pub fn at(&self, rate: f32) -> Trials {
        let capped = rate.min(MAX_RATE);
        let scale =
            self.earlier.map_or(1.0, |earlier| (1.0 - capped) / (1.0 - (earlier + self.share) * capped));
        let trials = scale * self.share * self.clicks(capped);
        let successes = scale * self.successes;
        // Past the cap the gradient no longer fades, and would raise the logit without end.
        Trials { trials, successes: if rate > MAX_RATE { successes.min(trials * rate) } else { successes } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::EventTime;

    #[test]
    fn each_row_has_a_mean_gradient_of_zero_and_a_clicks_rows_add_up_to_that_of_its_label() {
        let delays = DelayCurve { shares: vec![0.0, 0.1, 0.6, 0.7, 1.0], ..DelayCurve::default() };
        let rate = 0.4;
        let gradient = |bucket: usize, converted: bool| {
            let ages = [bucket as f32, bucket as f32 + 1.0];
            let label =
                ConversionLabel { cohort: EventTime(0), ages, ..ConversionLabel::complete(converted) };
            let Trials { trials, successes } = ConversionEvidence::of(&label, &delays).at(rate);
            trials * rate - successes
        };
        let mut so_far = 0.0;
        for (bucket, pair) in delays.shares.windows(2).enumerate() {
            let chance = (pair[1] - pair[0]) * rate / (1.0 - pair[0] * rate);
            assert!(
                (chance * gradient(bucket, true) + (1.0 - chance) * gradient(bucket, false)).abs() < 1e-6
            );
            assert!((so_far + gradient(bucket, true) - (rate - 1.0)).abs() < 1e-6);
            so_far += gradient(bucket, false);
        }
        assert!((so_far - rate).abs() < 1e-6);
    }
}
