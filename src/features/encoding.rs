//! How each feature's values become weighted ids, where that is a matter of settings or of the data.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::FeatureKind;
use super::number_scale::NumberScale;

/// How the embeddings of a list's ids are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Pooling {
    Sum,
    /// The weighted sum, divided by the sum of the weights' sizes if that is above 1.
    Mean,
}

/// All that decides the weighted ids of one feature's value.
#[derive(Clone, Copy, Debug)]
pub struct FeatureEncoding {
    pub kind: FeatureKind,
    pub pooling: Pooling,
    /// Where the knots of a number lie. It is `None` while that waits for the feature's first values.
    pub scale: Option<NumberScale>,
    /// How many numbers of each row the model scales itself. If any, the column has those in place of ids.
    pub raw_numbers: usize,
    /// How many fields the feature is `of`.
    pub parts: usize,
    /// The index of the feature that a history attends to.
    pub attends: Option<usize>,
}

impl From<FeatureKind> for FeatureEncoding {
    /// The encoding of edition 1.
    fn from(kind: FeatureKind) -> Self {
        Self {
            kind,
            pooling: Pooling::Sum,
            scale: Some(NumberScale::WIDE),
            raw_numbers: 0,
            parts: 0,
            attends: None,
        }
    }
}
