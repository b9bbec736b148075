//! Tracks which fields have had a value, so that a misspelled field can be reported.

use crate::types::FieldValue;

/// For each of a decoder's fields, whether any event so far has had it.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct FieldCoverage {
    pub events: u64,
    present: Vec<bool>,
}

impl FieldCoverage {
    pub(super) fn record(&mut self, values: &[FieldValue<'_>]) {
        self.add(1, values.iter().map(|value| !matches!(value, FieldValue::Missing)));
    }

    /// Whether there have been events, and none had this field.
    pub(super) fn lacks(&self, field: usize) -> bool {
        self.present.get(field) == Some(&false)
    }

    pub fn merge(&mut self, other: &Self) {
        self.add(other.events, other.present.iter().copied());
    }

    fn add(&mut self, events: u64, present: impl ExactSizeIterator<Item = bool>) {
        self.events += events;
        self.present.resize(self.present.len().max(present.len()), false);
        self.present.iter_mut().zip(present).for_each(|(ever, now)| *ever |= now);
    }
}
