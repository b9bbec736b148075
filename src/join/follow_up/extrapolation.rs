//! Guesses the rate of conversions at delays that no click has reached yet, as in a model's first day.
//!
//! Power laws, log-normal and gamma distributions are fitted to the longest delays that have been seen, and averaged
//! by how well they fit.

use std::ops::Range;

/// The fit uses the delays from this share of the longest one on.
const FITTED_SHARE: f64 = 1.0 / 32.0;
/// No shape is exactly right, so the fit is never more certain than this many conversions would make it.
const MOST_CONVERSIONS: f64 = 3000.0;
/// In a bucket that few clicks have reached, the fit counts for this many conversions.
const PRIOR_CONVERSIONS: f64 = 20.0;

/// How a tail bends, as (log-normal curvature, exponential decay), each with its prior weight.
const BENDS: [((f64, f64), f64); 11] = [
    ((0.0, 0.0), 5.0),
    ((0.1, 0.0), 1.0),
    ((0.2, 0.0), 1.0),
    ((0.35, 0.0), 1.0),
    ((0.6, 0.0), 1.0),
    ((1.0, 0.0), 1.0),
    ((0.0, 0.05), 1.0),
    ((0.0, 0.15), 1.0),
    ((0.0, 0.4), 1.0),
    ((0.0, 1.0), 1.0),
    ((0.0, 2.5), 1.0),
];

/// What is known of one bucket of delays.
pub struct BucketEvidence {
    /// Seconds since the exposure.
    pub delays: Range<f64>,
    pub conversions: f64,
    /// The clicks that have been old enough to convert in this bucket.
    pub clicks: f64,
}

impl BucketEvidence {
    fn middle(&self) -> f64 {
        self.delays.start.midpoint(self.delays.end)
    }

    fn rate(&self) -> f64 {
        self.conversions / self.clicks.max(1.0)
    }
}

/// The conversions per click in each bucket, given those `in_window`, when delays up to `observed` seconds have been seen.
pub fn extrapolate(buckets: &[BucketEvidence], in_window: f64, observed: f64) -> Vec<f64> {
    let (settled, unsettled) =
        buckets.split_at(buckets.partition_point(|bucket| 2.0 * bucket.delays.start < observed));
    let mut rates: Vec<f64> = settled.iter().map(BucketEvidence::rate).collect();
    let fitted = &buckets
        [buckets.partition_point(|bucket| bucket.middle() < FITTED_SHARE * observed).min(settled.len())..];
    let guesses = if unsettled.is_empty() {
        Vec::new()
    } else {
        average_fit(fitted, unsettled.len(), in_window + rates.iter().sum::<f64>(), observed)
    };
    let blend = |(bucket, guess): (&BucketEvidence, f64)| {
        guess * (bucket.conversions + PRIOR_CONVERSIONS) / (guess * bucket.clicks + PRIOR_CONVERSIONS)
    };
    rates.extend(unsettled.iter().zip(guesses).map(blend));
    rates
}

/// The rates of the `last` buckets. `earlier` is the rate of all delays before them.
fn average_fit(buckets: &[BucketEvidence], last: usize, earlier: f64, observed: f64) -> Vec<f64> {
    let conversions: f64 = buckets.iter().map(|bucket| bucket.conversions).sum();
    if conversions == 0.0 || buckets.iter().all(|bucket| bucket.clicks == 0.0) {
        return vec![0.0; last];
    }
    // For each bucket, its delay over the longest one, the logarithm of that, and the logarithm of its width.
    let place = |bucket: &BucketEvidence| {
        let ratio = bucket.middle() / observed;
        [ratio, libm::log(ratio), libm::log(bucket.delays.end - bucket.delays.start)]
    };
    let places: Vec<_> = buckets.iter().map(place).collect();
    let fit = |(slope, ((curvature, decay), prior)): (f64, ((f64, f64), f64))| {
        let (mut rates, mut expected, mut likelihood) = (Vec::with_capacity(buckets.len()), 0.0, 0.0);
        for (bucket, [ratio, log, log_width]) in buckets.iter().zip(&places) {
            // `slope` is that of the conversions per octave against the delay, in logarithms, at the longest delay.
            let log_mass =
                log_width + (slope - 1.0 + decay) * log - curvature * log * log / 2.0 - decay * (ratio - 1.0);
            let mass = libm::exp(log_mass.max(-200.0));
            rates.push(mass);
            expected += mass * bucket.clicks;
            likelihood += bucket.conversions * log_mass;
        }
        rates.iter_mut().for_each(|rate| *rate *= conversions / expected);
        likelihood -= conversions * libm::log(expected);
        let rates = rates.split_off(buckets.len() - last);
        // Dividing by the total averages the shares of the delays, which a wild fit cannot dominate.
        let total = earlier + rates.iter().sum::<f64>();
        (likelihood * (MOST_CONVERSIONS / conversions).min(1.0) + libm::log(prior / total), rates)
    };
    let slopes = (-60..=30).map(|step| f64::from(step) / 20.0);
    let fits: Vec<_> = slopes.flat_map(|slope| BENDS.map(|bend| (slope, bend))).map(fit).collect();
    let best = fits.iter().map(|(score, _)| *score).fold(f64::MIN, f64::max);
    let (mut sums, mut weights) = (vec![0.0; last], 0.0);
    for (score, rates) in fits {
        let weight = libm::exp(score - best);
        sums.iter_mut().zip(rates).for_each(|(sum, rate)| *sum += weight * rate);
        weights += weight;
    }
    sums.into_iter().map(|sum| sum / weights).collect()
}
