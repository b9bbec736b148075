//! The `[features]` table.

use std::fmt;

use schemars::{JsonSchema, Schema, json_schema};
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use strum::VariantArray;

use super::FeatureKind;
use crate::expression::Expression;
use crate::types::Span;

/// A field of the exposure that the model reads: its kind, or a table with options.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(!remote, transform = or_kind_alone)]
#[schemars(rename = "Feature")]
pub struct FeatureSettings {
    pub kind: FeatureKind,
    /// The width of its embedding, if not `model.dim`.
    #[serde(default)]
    pub dim: Option<usize>,
    /// Whether the feature explains who clicks but is unknown when ranking, like the slot. CVR leaves it out.
    #[serde(default)]
    pub confounder: bool,
    /// What separates the items of a list or a vector that is written as text. A comma by default.
    #[serde(default)]
    pub separator: Option<char>,
    /// How many numbers a vector has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    /// The fields of a cross, or those whose values counters are kept for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub of: Vec<String>,
    /// The feature that a history attends to, and whose embeddings it shares.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attend: Option<String>,
    /// The event time after which counters have lost half of their counts. It is 7d by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub half_life: Option<Span>,
    /// What the feature is computed from, like `price / rival`. Without it, the feature is the field of its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub expr: Option<Expression>,
}

impl FeatureSettings {
    /// A TOML table with any of these keys is a feature, and not part of a dotted name. `size` is not among them, as
    /// `image.size = "number"` names a field.
    pub const OPTIONS: &[&str] =
        &["kind", "dim", "confounder", "separator", "of", "attend", "half_life", "expr"];
}

impl From<FeatureKind> for FeatureSettings {
    fn from(kind: FeatureKind) -> Self {
        Self {
            kind,
            dim: None,
            confounder: false,
            separator: None,
            size: None,
            of: Vec::new(),
            attend: None,
            half_life: None,
            expr: None,
        }
    }
}

fn or_kind_alone(schema: &mut Schema) {
    *schema = json_schema!({ "anyOf": [{ "$ref": "#/$defs/Kind" }, schema] });
}

impl Serialize for FeatureSettings {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for FeatureSettings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FeatureVisitor)
    }
}

struct FeatureVisitor;

impl<'de> Visitor<'de> for FeatureVisitor {
    type Value = FeatureSettings;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = FeatureKind::VARIANTS.iter().map(|kind| serde_json::json!(kind).to_string());
        write!(f, "{} or a table like {{ kind = \"id\", dim = 32 }}", names.collect::<Vec<_>>().join(", "))
    }

    fn visit_str<E: serde::de::Error>(self, kind: &str) -> Result<FeatureSettings, E> {
        let kind = FeatureKind::deserialize(StrDeserializer::new(kind))?;
        Ok(kind.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<FeatureSettings, A::Error> {
        FeatureSettings::deserialize(MapAccessDeserializer::new(table))
    }
}
