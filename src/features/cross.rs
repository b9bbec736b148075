//! The `cross` kind: each combination of the values of several fields is an id.
//!
//! A body holds each field as the `ids` kind does. A combination is spelled by [`push_part`], so no two share an id.

use std::ops::RangeInclusive;

use serde_json::Value;

use super::column::RowBuilder;
use super::encoding::{FeatureEncoding, Pooling};
use super::ids::{IdListFeature, read_list, write_list};
use super::ops::{ExpandedSize, FeatureOps};
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect};

/// The most combinations of an event's own fields.
pub const MAX_COMBINATIONS: usize = 1000;
/// The most bytes that the combinations of all crosses of an event's own fields have between them.
pub const MAX_COMBINED_BYTES: usize = 1 << 20;
/// The most ids in a list that a cross takes from a side table.
pub const MAX_TABLE_IDS: usize = 20;

/// The implementation of the `cross` kind.
pub struct CrossFeature;

/// Appends an id to a combination. A `|` comes between two, and a `\` before each `|` and `\` of an id.
pub fn push_part(combination: &mut Vec<u8>, id: &[u8]) {
    combination.extend((!combination.is_empty()).then_some(b'|'));
    for byte in id {
        combination.extend(matches!(byte, b'|' | b'\\').then_some(b'\\'));
        combination.push(*byte);
    }
}

/// The ids that [`push_part`] has put into a combination.
pub fn split_parts(combination: &[u8]) -> Vec<Vec<u8>> {
    let mut parts = Vec::new();
    let mut last = Vec::new();
    let mut bytes = combination.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'|' => parts.push(std::mem::take(&mut last)),
            b'\\' => last.extend(bytes.next()),
            _ => last.push(*byte),
        }
    }
    parts.push(last);
    parts
}

/// How many ids the field has that was parsed to these bytes.
fn count_ids(bytes: &[u8]) -> usize {
    read_list(&mut FieldReader(bytes)).count()
}

impl FeatureOps for CrossFeature {
    /// The `size` of one of the fields is the most ids that it may have.
    #[inline(never)]
    fn parse(
        &self,
        field: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        write_list(value, field.separator, field.size.unwrap_or(MAX_COMBINATIONS), dialect, out)
    }

    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        let mut parts = smallvec::SmallVec::<[&[u8]; 4]>::new();
        for _ in 0..encoding.parts {
            parts.push(bytes.bytes_of(|bytes| read_list(bytes).for_each(drop)));
        }
        if parts.iter().any(|part| count_ids(part) == 0) {
            return row.add(b"", 1.0);
        }
        combine(&parts, &mut Vec::with_capacity(64), 1.0, row);
        if encoding.pooling == Pooling::Mean {
            row.normalize();
        }
    }

    fn measure(&self, bytes: &mut FieldReader<'_>) -> ExpandedSize {
        IdListFeature.measure(bytes)
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        IdListFeature.describe(bytes)
    }

    fn is_in_export_format_1(&self) -> bool {
        false
    }

    fn parts(&self) -> Option<RangeInclusive<usize>> {
        Some(2..=4)
    }
}

/// Adds each way in which `combination` goes on through the `parts`, with the product of the weights.
fn combine(parts: &[&[u8]], combination: &mut Vec<u8>, weight: f32, row: &mut RowBuilder<'_>) {
    let Some((first, rest)) = parts.split_first() else { return row.add(combination, weight) };
    let length = combination.len();
    for (id, own) in read_list(&mut FieldReader(first)) {
        push_part(combination, id);
        combine(rest, combination, weight * own, row);
        combination.truncate(length);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(3000))]
        #[test]
        fn two_combinations_share_an_id_only_if_they_are_equal(pairs in prop::array::uniform2(prop::array::uniform2(r"[a|\\]{1,3}"))) {
            let [one, other] = pairs.each_ref().map(|pair| {
                let mut combination = Vec::new();
                pair.iter().for_each(|id| push_part(&mut combination, id.as_bytes()));
                combination
            });
            prop_assert_eq!(split_parts(&one), pairs[0].each_ref().map(String::as_bytes));
            prop_assert_eq!(one == other, pairs[0] == pairs[1]);
        }
    }
}
