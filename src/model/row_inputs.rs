//! Takes rows apart into the values of their inputs, and builds rows in which some of those are missing or come from another row.

use crate::config::{FeatureInput, Settings};
use crate::types::{BodyPart, EventBody, FieldReader};

/// The inputs of one model's features, in the order in which a body has them.
pub struct RowInputs {
    pub inputs: Vec<FeatureInput>,
    missing_values: Vec<Vec<u8>>,
}

impl RowInputs {
    pub fn new(settings: &Settings) -> Self {
        let inputs = settings.feature_inputs();
        Self { missing_values: inputs.iter().map(FeatureInput::missing_value).collect(), inputs }
    }

    /// The value of each input in a row that has been [resolved](super::Scorer::resolve).
    pub fn split<'a>(&self, row: &'a EventBody) -> Vec<&'a [u8]> {
        let mut features = FieldReader(row.part(BodyPart::Features));
        self.inputs.iter().map(|input| input.take(&mut features)).collect()
    }

    /// The row whose inputs have the values that `value_of` gives for their indexes. `None` is a missing value.
    pub fn build<'a>(&self, value_of: impl Fn(usize) -> Option<&'a [u8]>) -> EventBody {
        let mut features = Vec::new();
        for (input, missing) in self.missing_values.iter().enumerate() {
            features.extend_from_slice(value_of(input).unwrap_or(missing));
        }
        EventBody::of_features(&features)
    }
}
