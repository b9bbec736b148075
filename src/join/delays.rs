//! How long after their exposures conversions come.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::{EventTime, Span};

/// The delays from exposure to conversion, in buckets that grow geometrically.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DelayHistogram {
    /// Bucket `i` counts the delays up to 2^(i/4) seconds that are not in the one before.
    buckets: Vec<u64>,
    /// How many conversions came within `join.window` of their exposure.
    pub in_window: u64,
}

impl DelayHistogram {
    pub fn record(&mut self, exposure: EventTime, conversion: EventTime, window: Span) {
        let bucket = (4.0 * (conversion.seconds() - exposure.seconds()).max(1.0).log2()).ceil() as usize;
        self.buckets.resize(self.buckets.len().max(bucket + 1), 0);
        self.buckets[bucket] += 1;
        self.in_window += u64::from(conversion <= exposure + window);
    }

    /// The delays of both histograms together.
    pub fn merged(mut self, other: Self) -> Self {
        self.buckets.resize(self.buckets.len().max(other.buckets.len()), 0);
        self.buckets.iter_mut().zip(other.buckets).for_each(|(sum, count)| *sum += count);
        Self { in_window: self.in_window + other.in_window, ..self }
    }

    pub fn total(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Each bucket's upper bound in seconds, with the number of conversions that came within it.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        (0..).zip(&self.buckets).scan(0, |sum, (bucket, count)| {
            *sum += count;
            Some(((f64::from(bucket) / 4.0).exp2(), *sum))
        })
    }
}
