//! Tracks what the fields have held, so that a misspelled field or a column of rounded ids can be reported.

use std::collections::BTreeMap;

use crate::types::FieldValue;

/// The first events are all searched for rounded numbers, and then one in so many.
const SEARCHED: u64 = 64;

/// For each of a decoder's fields, whether any event so far has had it.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct FieldCoverage {
    pub events: u64,
    present: Vec<bool>,
    /// For the fields that have held a whole number with too many digits for its spelling, one such number.
    pub(super) rounded: BTreeMap<usize, String>,
}

impl FieldCoverage {
    pub(super) fn record(&mut self, values: &[FieldValue<'_>]) {
        if self.events < SEARCHED || self.events.is_multiple_of(SEARCHED) {
            for (field, number) in
                values.iter().enumerate().filter_map(|(field, value)| Some((field, value.rounded_integer()?)))
            {
                self.rounded.entry(field).or_insert(number);
            }
        }
        self.add(1, values.iter().map(|value| !matches!(value, FieldValue::Missing)));
    }

    /// Whether there have been events, and none had this field.
    pub(super) fn lacks(&self, field: usize) -> bool {
        self.present.get(field) == Some(&false)
    }

    pub fn merge(&mut self, other: &Self) {
        self.rounded.extend(other.rounded.clone());
        self.add(other.events, other.present.iter().copied());
    }

    fn add(&mut self, events: u64, present: impl ExactSizeIterator<Item = bool>) {
        self.events += events;
        self.present.resize(self.present.len().max(present.len()), false);
        self.present.iter_mut().zip(present).for_each(|(ever, now)| *ever |= now);
    }
}
