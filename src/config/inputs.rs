//! The fields that the features are made from.

use super::Settings;
use crate::features::cross::MAX_TABLE_IDS;
use crate::features::{FeatureKind, FeatureSettings};
use crate::types::{DecimalConvention, FieldValue, ValueDialect};

/// One field that a feature reads. A body has the inputs of all features, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct FeatureInput {
    /// The name of the feature.
    pub feature: String,
    /// The field of the exposure, or of the table.
    pub field: String,
    /// The name of the side table that has the field.
    pub table: Option<String>,
    /// How the field is parsed.
    pub parser: FeatureSettings,
}

impl FeatureInput {
    /// The bytes of this input in a body that lacks it.
    pub fn missing_value(&self) -> Vec<u8> {
        let (dialect, mut bytes) =
            (ValueDialect { null: &[], decimals: DecimalConvention::Plain }, Vec::new());
        // Every kind takes a missing value.
        _ = self.parser.parse(FieldValue::Missing, dialect, &mut bytes);
        bytes
    }
}

impl Settings {
    pub fn feature_inputs(&self) -> Vec<FeatureInput> {
        let mut inputs = Vec::new();
        for (name, feature) in &self.features {
            for path in if feature.of.is_empty() { std::slice::from_ref(name) } else { &feature.of } {
                let in_table = path.split_once('.').filter(|(table, _)| self.tables.contains_key(*table));
                let mut parser =
                    FeatureSettings { dim: None, confounder: false, half_life: None, ..feature.clone() };
                if feature.kind == FeatureKind::Cross {
                    // Text is a list only if the field is a feature of that kind.
                    let list = self.features.get(path).filter(|own| own.kind == FeatureKind::Ids);
                    parser.separator = list.map(|list| list.separator.unwrap_or(','));
                    parser.size = in_table.map(|_| MAX_TABLE_IDS);
                }
                inputs.push(FeatureInput {
                    feature: name.clone(),
                    field: in_table.map_or(path.as_str(), |(_, field)| field).into(),
                    table: in_table.map(|(table, _)| table.into()),
                    parser,
                });
            }
        }
        inputs
    }

    /// The inputs that come from one table.
    pub fn inputs_from(&self, table: &str) -> Vec<FeatureInput> {
        self.feature_inputs().into_iter().filter(|input| input.table.as_deref() == Some(table)).collect()
    }

    pub fn has_counters(&self) -> bool {
        self.features.values().any(|feature| feature.kind == FeatureKind::Counters)
    }
}
