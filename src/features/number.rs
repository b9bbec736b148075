//! The `number` kind: a number of any size.
//!
//! A body holds it as a big-endian `f64`, which is NaN if it is missing. The towers get a blend of the embeddings of
//! the two knots around it on a logarithmic scale. That needs no statistics of the stream, is continuous, and keeps
//! the towers' input small whatever the number's size.

use serde_json::{Value, json};

use super::column::RowBuilder;
use super::ops::FeatureOps;
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect};

/// Numbers are placed on a signed logarithmic scale, with this many knots for each doubling.
const KNOTS_PER_OCTAVE: f64 = 2.0;

/// Below this size the scale is linear.
const SMALLEST_NUMBER: f64 = 1.0 / 1024.0;

/// The implementation of the `number` kind.
pub struct NumberFeature;

impl FeatureOps for NumberFeature {
    #[inline(always)]
    fn parse(
        &self,
        _: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        out.extend_from_slice(&value.number_with(dialect.decimals)?.to_be_bytes());
        Ok(())
    }

    #[inline(always)]
    fn encode(&self, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        knots(f64::from_be_bytes(bytes.take()), |id, weight| row.add(id, weight));
    }

    fn export(&self) -> Vec<(&'static str, Value)> {
        vec![("numbers", json!({ "knots_per_octave": KNOTS_PER_OCTAVE, "smallest": SMALLEST_NUMBER }))]
    }

    fn is_numeric(&self) -> bool {
        true
    }
}

/// Calls `add` with the knots on either side of the number, as ids, with weights that sum to one.
fn knots(number: f64, mut add: impl FnMut(&[u8], f32)) {
    if number.is_nan() {
        return add(b"", 1.0);
    }
    let octaves = libm::log2(1.0 + (number.abs() / SMALLEST_NUMBER).min(f64::MAX));
    let place = (octaves * KNOTS_PER_OCTAVE).copysign(number);
    let (below, share) = (place.floor() as i32, (place - place.floor()) as f32);
    add(itoa::Buffer::new().format(below).as_bytes(), 1.0 - share);
    if share > 0.0 {
        add(itoa::Buffer::new().format(below + 1).as_bytes(), share);
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn blend(number: f64) -> Vec<(String, f32)> {
        let mut items = Vec::new();
        knots(number, |id, weight| items.push((String::from_utf8_lossy(id).into_owned(), weight)));
        items
    }

    #[test]
    fn a_number_of_any_size_is_a_blend_whose_weights_sum_to_one() {
        for number in [0.0, 1e-300, 0.3, -5.0, 1e38, f64::MAX, f64::NEG_INFINITY] {
            let sum: f32 = blend(number).iter().map(|(_, weight)| weight).sum();
            assert!((sum - 1.0).abs() < 1e-6, "{number}");
        }
        assert_eq!(blend(f64::NAN), [(String::new(), 1.0)]);
        assert_ne!(blend(5.0)[0].0, blend(-5.0)[0].0);
    }
}
