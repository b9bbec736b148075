//! The fixed scale of a number in editions 1 and 2.

use serde::{Deserialize, Serialize};

/// Where a feature's knots lie: on a signed logarithmic scale around an origin.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct NumberScale {
    pub origin: f64,
    /// Within this distance of the origin, the scale is about linear.
    pub smallest: f64,
    /// The knots for each doubling of the distance.
    pub knots_per_octave: f64,
}

impl NumberScale {
    /// The scale for prices, counts and other numbers that span several octaves.
    pub const WIDE: Self = Self { origin: 0.0, smallest: 1.0 / 1024.0, knots_per_octave: 2.0 };

    /// The scale for a feature whose first values are these, or `None` if there are none. Values that span less than
    /// two octaves, as a city's latitudes do, get sixteen knots across their range.
    pub fn fit(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let outliers = values.len() / 20;
        let low = *values.get(outliers)?;
        let high = values[values.len() - 1 - outliers];
        if Self::WIDE.place(high) - Self::WIDE.place(low) >= 4.0 || low == 0.0 && high == 0.0 {
            return Some(Self::WIDE);
        }
        // Of a number that has not varied yet, only the size is known.
        let (reach, knots_per_octave) =
            if high > low { ((high - low) / 2.0, 8.0) } else { (high.abs() / 1024.0, 4.0) };
        let scale =
            Self { origin: rounded(values[values.len() / 2]), smallest: rounded(reach), knots_per_octave };
        Some(if scale.origin.abs() < 1e22 && scale.smallest >= 1e-9 && scale.smallest < 1e22 {
            scale
        } else {
            Self::WIDE
        })
    }

    /// The number at which this knot lies.
    pub fn value_of(&self, knot: i32) -> f64 {
        let distance = self.smallest * (libm::exp2(f64::from(knot).abs() / self.knots_per_octave) - 1.0);
        self.origin + distance.copysign(knot.into())
    }

    pub(super) fn place(&self, number: f64) -> f64 {
        let distance = number - self.origin;
        let octaves = libm::log2(1.0 + (distance.abs() / self.smallest).min(f64::MAX));
        (octaves * self.knots_per_octave).copysign(distance)
    }
}

/// Rounds to 13 digits, and tiny numbers to zero. serde_json reads such a number back to the bit, and a longer one
/// not always.
fn rounded(number: f64) -> f64 {
    format!("{:.12e}", if number.abs() < 1e-9 { 0.0 } else { number }).parse().unwrap_or(number)
}
