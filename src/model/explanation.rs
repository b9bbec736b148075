//! Each feature's part in the outputs of one row, as `predict` and `serve` write it.

use std::sync::Arc;

use serde::ser::{SerializeMap, SerializeStruct};
use serde::{Serialize, Serializer};

/// The names that all explanations of a model share.
pub struct ExplainedNames {
    /// Each output, and whether it is a value.
    pub outputs: Vec<(String, bool)>,
    pub features: Vec<String>,
}

/// For each output: its logit, or a value's logarithm, with every feature missing, and then each feature's part in the rest.
pub struct Explanation {
    pub(super) names: Arc<ExplainedNames>,
    pub(super) terms: Vec<f32>,
}

impl Explanation {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.terms[..])
    }
}

impl Serialize for Explanation {
    /// An output that the model does not have is null.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ExplainedNames { outputs, features } = &*self.names;
        let mut map = serializer.serialize_map(Some(outputs.len()))?;
        for ((name, _), terms) in outputs.iter().zip(self.terms.chunks(1 + features.len())) {
            map.serialize_entry(name, &(!terms[0].is_nan()).then_some(OutputTerms { features, terms }))?;
        }
        map.end()
    }
}

struct OutputTerms<'a> {
    features: &'a [String],
    terms: &'a [f32],
}

impl Serialize for OutputTerms<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let parts: std::collections::BTreeMap<_, _> = self.features.iter().zip(&self.terms[1..]).collect();
        let mut terms = serializer.serialize_struct("OutputTerms", 2)?;
        terms.serialize_field("base", &self.terms[0])?;
        terms.serialize_field("features", &parts)?;
        terms.end()
    }
}
