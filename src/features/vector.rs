//! The `vector` kind: a fixed count of numbers, such as another model's embedding of an item.
//!
//! A body holds the numbers as big-endian `f32`s after their length in bytes, which is zero if the vector is missing.
//! Each index has a record, and the model gets their sum, weighted by the vector's direction. The vector's length
//! is added as a `number` is. So the model's input stays small whatever the vector's scale.

use serde_json::Value;

use super::column::RowBuilder;
use super::encoding::FeatureEncoding;
use super::number::knots;
use super::number_scale::NumberScale;
use super::ops::{ExpandedSize, FeatureOps};
use super::settings::FeatureSettings;
use crate::types::{
    Cause, DecimalConvention, FieldReader, FieldValue, JsonScanner, ValueDialect, put_id, separated,
};

pub const MAX_VECTOR_SIZE: usize = 4096;

/// The implementation of the `vector` kind.
pub struct VectorFeature;

/// Adds the knots of a vector's length to a row.
pub fn add_length(length: f64, row: &mut RowBuilder<'_>) {
    knots(length, &NumberScale::WIDE, |knot, weight| row.add(&[b"length ", knot].concat(), weight));
}

impl FeatureOps for VectorFeature {
    #[inline(never)]
    fn parse(
        &self,
        feature: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let size = feature.size.unwrap_or_default();
        let mut bytes = Vec::with_capacity(4 * size);
        let mut push = |item: FieldValue<'_>, decimals| match item.number_with(decimals)? as f32 {
            number if number.is_finite() => {
                bytes.extend_from_slice(&(number + 0.0).to_be_bytes());
                Ok(())
            }
            _ => Err(format!(
                "its number {} is missing or not finite; leave the whole vector out",
                bytes.len() / 4 + 1
            )),
        };
        match value {
            FieldValue::List(json) => {
                JsonScanner::new(json).list(|scanner| push(scanner.value()?, dialect.decimals))?
            }
            FieldValue::Map(_) => return Err("it is an object; write a vector as a list of numbers".into()),
            _ => {
                let text = value.text()?;
                // JSON and Python write a decimal point in any locale.
                let decimals = if text.contains('[') { DecimalConvention::Plain } else { dialect.decimals };
                let mut items = separated(text.trim(), feature.separator.unwrap_or(','));
                items.try_for_each(|item| {
                    if text.is_empty() { Ok(()) } else { push(FieldValue::Text(item), decimals) }
                })?
            }
        }
        if ![0, 4 * size].contains(&bytes.len()) {
            return Err(format!("it has {} numbers, but its `size` is {size}", bytes.len() / 4));
        }
        put_id(out, &bytes);
        Ok(())
    }

    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        let numbers = bytes.id().as_chunks().0.iter().map(|bytes| f64::from(f32::from_be_bytes(*bytes)));
        if encoding.raw_numbers > 0 {
            let padded = numbers.chain(std::iter::repeat(f64::NAN));
            return padded.take(encoding.raw_numbers).for_each(|number| row.keep_unscaled(number));
        }
        if numbers.len() == 0 {
            return row.add(b"", 1.0);
        }
        let length = numbers.clone().map(|number| number * number).sum::<f64>().sqrt();
        add_length(length, row);
        for (index, number) in numbers.enumerate().filter(|(_, number)| *number != 0.0) {
            row.add(itoa::Buffer::new().format(index).as_bytes(), (number / length) as f32);
        }
    }

    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        let bytes = bytes.id().len();
        ExpandedSize { ids: bytes / 4, bytes }
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        bytes.id().as_chunks().0.iter().map(|bytes| f32::from_be_bytes(*bytes)).collect()
    }

    fn is_in_export_format_1(&self) -> bool {
        false
    }

    fn raw_numbers(&self, feature: &FeatureSettings) -> usize {
        feature.size.unwrap_or_default()
    }

    fn takes_separator(&self) -> bool {
        true
    }

    fn max_size(&self) -> Option<usize> {
        Some(MAX_VECTOR_SIZE)
    }
}
