//! Which fields have had a value so far.

use crate::types::Value;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Coverage {
    pub events: u64,
    present: Vec<bool>,
}

impl Coverage {
    pub(super) fn note(&mut self, values: &[Value<'_>]) {
        self.add(1, values.iter().map(|value| !matches!(value, Value::Missing)));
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
