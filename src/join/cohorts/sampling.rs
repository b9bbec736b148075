//! Chooses the buckets in which a click that did not convert gives a row.
//!
//! A bucket's chance follows its share of the conversions. The draws are systematic, so each click's weighted rows add up to
//! nearly the whole attribution window, and sampling adds next to no noise.

use super::curve::DelayCurve;
use super::grid::WINDOW_EDGE;
use super::label::ConversionLabel;
use crate::types::{ClickId, RngKey};

/// About how many rows a click gives, if all conversions come after its window.
const ROWS_PER_CLICK: f32 = 2.0;
/// Once any conversion has come late, no bucket has a lower chance. Its share may turn out larger than it seems.
const MIN_CHANCE: f32 = 1.0 / 128.0;

/// The chances of the buckets.
pub struct RowSampling {
    rng: RngKey,
    /// For each edge, the sum of the chances of the buckets up to it.
    cumulative: Vec<f64>,
}

impl RowSampling {
    pub fn new(seed: u64, curve: &DelayCurve) -> Self {
        let mut sampling = Self { rng: RngKey::seeded(seed).named("cohorts"), cumulative: Vec::new() };
        sampling.follow(curve);
        sampling
    }

    pub fn follow(&mut self, curve: &DelayCurve) {
        let has_late_ones = curve.shares[WINDOW_EDGE..].iter().any(|share| *share != 1.0);
        let least = if has_late_ones { MIN_CHANCE } else { 0.0 };
        let mut sum = 0.0;
        self.cumulative = vec![sum];
        for pair in curve.shares.windows(2) {
            sum += f64::from((ROWS_PER_CLICK * (pair[1] - pair[0]).abs()).clamp(least, 1.0));
            self.cumulative.push(sum);
        }
    }

    /// The label with its weight, if the click is to give a row for it. A click's first label and every change always do.
    pub fn sample(&self, click_id: ClickId, label: ConversionLabel) -> Option<ConversionLabel> {
        if label.successes != 0 || label.is_first() {
            return Some(label);
        }
        let from = self.cumulative[label.ages[0] as usize];
        let to = self.cumulative[label.ages[1].ceil() as usize];
        let offset = self.rng.at(click_id).uniform();
        let is_drawn = label.is_known() && (to + offset).floor() > (from + offset).floor();
        is_drawn.then(|| ConversionLabel { sampling_weight: (to - from).min(1.0).recip() as f32, ..label })
    }
}
