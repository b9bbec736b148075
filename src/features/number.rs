//! The `number` kind: a number of any size.
//!
//! A body holds it as a big-endian `f64`, which is NaN if it is missing. Edition 3 takes the number itself, and scales it by its
//! quantiles. Editions 1 and 2 get a blend of the embeddings of the two knots around it on a logarithmic scale.

use serde_json::{Value, json};

use super::column::RowBuilder;
use super::encoding::FeatureEncoding;
use super::number_scale::NumberScale;
use super::ops::{ExpandedSize, FeatureOps};
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect};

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
    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        let number = f64::from_be_bytes(bytes.take());
        if encoding.raw_numbers > 0 {
            return row.keep_unscaled(number);
        }
        if encoding.scale.is_none() && !number.is_nan() {
            row.keep_unscaled(number);
        }
        knots(number, &encoding.scale.unwrap_or(NumberScale::WIDE), |id, weight| row.add(id, weight));
    }

    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        ExpandedSize { ids: 2, bytes: bytes.take::<8>().len() }
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        f64::from_be_bytes(bytes.take()).clamp(f64::MIN, f64::MAX).into()
    }

    fn export(&self) -> Vec<(&'static str, Value)> {
        let NumberScale { knots_per_octave, smallest, .. } = NumberScale::WIDE;
        vec![("numbers", json!({ "knots_per_octave": knots_per_octave, "smallest": smallest }))]
    }

    fn raw_numbers(&self, _: &FeatureSettings) -> usize {
        1
    }

    fn is_numeric(&self) -> bool {
        true
    }
}

/// Calls `add` with the knots on either side of the number, as ids, with weights that sum to one.
pub(super) fn knots(number: f64, scale: &NumberScale, mut add: impl FnMut(&[u8], f32)) {
    if number.is_nan() {
        return add(b"", 1.0);
    }
    let place = scale.place(number);
    let below = place.floor() as i32;
    let share = (place - place.floor()) as f32;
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
        knots(number, &NumberScale::WIDE, |id, weight| {
            items.push((String::from_utf8_lossy(id).into_owned(), weight))
        });
        items
    }

    #[test]
    fn a_narrow_range_gets_knots_of_its_own_and_a_wide_one_keeps_the_usual_ones() {
        let spread =
            |from: f64, width: f64| (0..100).map(|at| from + width * f64::from(at) / 100.0).collect();
        for (from, width) in [(52.3, 0.4), (-74.1, 0.01), (1.7e12, 1e6), (2015.0, 10.0), (1e-6, 1e-6)] {
            let scale = NumberScale::fit(spread(from, width)).unwrap();
            assert!((14.0..20.0).contains(&(scale.place(from + width) - scale.place(from))), "{from}");
        }
        for wide in [spread(1.0, 500.0), spread(-1.0, 2.0), vec![0.0; 9], vec![f64::INFINITY; 9]] {
            assert_eq!(NumberScale::fit(wide), Some(NumberScale::WIDE));
        }
        assert_eq!(NumberScale::fit(Vec::new()), None);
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
