//! The `counters` kind: the recent exposures, clicks and conversions of an id, and their rates.
//!
//! A body holds the ids that the counters are `of`, and a batch's column at first has just their combination. The stage
//! that keeps the counts then replaces that with a [`CounterReading`], each of whose numbers is a blend of two knots.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::column::RowBuilder;
use super::cross::push_part;
use super::encoding::FeatureEncoding;
use super::id::IdFeature;
use super::number::knots;
use super::number_scale::NumberScale;
use super::ops::FeatureOps;
use super::settings::FeatureSettings;
use crate::types::{Cause, FieldReader, FieldValue, ValueDialect};

/// The numbers that the model gets for an id, in the order of [`NAMES`]. All are NaN if the id is missing.
pub type CounterReading = [f32; NAMES.len()];

/// The three counts, and the two smoothed rates as multiples of those of all ids.
pub const NAMES: [&str; 5] = ["exposures", "clicks", "conversions", "ctr", "cvr"];

const COUNTS: NumberScale = NumberScale { origin: 0.0, smallest: 1.0, knots_per_octave: 1.0 };
const RATES: NumberScale = NumberScale { origin: 0.0, smallest: 1.0 / 16.0, knots_per_octave: 3.0 };
const SCALES: [NumberScale; NAMES.len()] = [COUNTS, COUNTS, COUNTS, RATES, RATES];

/// The weight of each number's knots together.
const WEIGHT: f32 = 0.4;

/// The implementation of the `counters` kind.
pub struct CountersFeature;

/// Adds the knots of a reading to a row. An id is the number's name, a space and the knot.
pub fn encode_reading(reading: &CounterReading, row: &mut RowBuilder<'_>) {
    if reading[0].is_nan() {
        return row.add(b"", 1.0);
    }
    let mut id = smallvec::SmallVec::<[u8; 32]>::new();
    for ((name, scale), number) in NAMES.iter().zip(&SCALES).zip(reading) {
        knots((*number).into(), scale, |knot, weight| {
            id.clear();
            [name.as_bytes(), b" ", knot].into_iter().for_each(|part| id.extend_from_slice(part));
            row.add(&id, WEIGHT * weight);
        });
    }
}

impl FeatureOps for CountersFeature {
    #[inline(never)]
    fn parse(
        &self,
        field: &FeatureSettings,
        value: FieldValue<'_>,
        dialect: ValueDialect<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        IdFeature
            .parse(field, value, dialect, out)
            .map_err(|_| "counters are kept for one id, and not for a list".into())
    }

    fn encode(&self, encoding: &FeatureEncoding, bytes: &mut FieldReader<'_>, row: &mut RowBuilder<'_>) {
        let (mut key, mut is_whole) = (Vec::new(), true);
        for _ in 0..encoding.parts {
            let id = bytes.id();
            is_whole &= !id.is_empty();
            push_part(&mut key, id);
        }
        row.add(if is_whole { &key } else { b"" }, 1.0);
    }

    fn describe(&self, bytes: &mut FieldReader<'_>) -> Value {
        IdFeature.describe(bytes)
    }

    fn export(&self) -> Vec<(&'static str, Value)> {
        vec![(
            "counters",
            json!({ "weight": WEIGHT, "scales": Value::from_iter(NAMES.into_iter().zip(SCALES.map(|scale| json!(scale)))) }),
        )]
    }

    fn is_in_export_format_1(&self) -> bool {
        false
    }

    fn parts(&self) -> Option<RangeInclusive<usize>> {
        Some(1..=4)
    }
}
