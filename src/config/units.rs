//! Settings that are written as text with a unit, or as one value or a list.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types::Span;

/// An amount of memory, written like `512MB` or `2GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub usize);

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || format!("{text:?} is not a size; write it like \"512MB\" or \"4GB\"");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).ok_or_else(wrong)?);
        let unit = unit.trim().to_lowercase();
        let base: f64 = if unit.contains('i') { 1024.0 } else { 1000.0 };
        let prefix = unit.trim_end_matches('b').trim_end_matches('i');
        let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix).ok_or_else(wrong)?;
        match number.trim().parse::<f64>() {
            Ok(number) if number > 0.0 => Ok(Self(((number * base.powi(power as i32)) as usize).max(1))),
            _ => Err(wrong()),
        }
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000)];
        let (unit, size) =
            units.into_iter().find(|(_, size)| self.0.is_multiple_of(*size)).unwrap_or(("B", 1));
        write!(f, "{}{unit}", self.0 / size)
    }
}

/// Where the network runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceSetting {
    Auto,
    Cpu,
    Cuda(usize),
    Metal,
}

impl FromStr for DeviceSetting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("cuda:").map(str::parse)) {
            ("auto", _) => Ok(Self::Auto),
            ("cpu", _) => Ok(Self::Cpu),
            ("metal", _) => Ok(Self::Metal),
            ("cuda", _) => Ok(Self::Cuda(0)),
            (_, Some(Ok(ordinal))) => Ok(Self::Cuda(ordinal)),
            _ => Err(format!("{text:?} is not a device; use \"auto\", \"cpu\", \"cuda:N\" or \"metal\"")),
        }
    }
}

impl fmt::Display for DeviceSetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Cpu => f.write_str("cpu"),
            Self::Cuda(ordinal) => write!(f, "cuda:{ordinal}"),
            Self::Metal => f.write_str("metal"),
        }
    }
}

/// Stores a type as the text that its `Display` writes and its `FromStr` reads.
macro_rules! written_as_text {
    ($name:ident, $schema_name:literal, $pattern:literal) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                ScalarText::deserialize(deserializer)?.0.parse().map_err(D::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                $schema_name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "pattern": $pattern })
            }
        }
    };
}

written_as_text!(Span, "Span", r"^([0-9.]+ ?[a-z]+ ?)+$");
written_as_text!(ByteSize, "Size", r"^[0-9.]+ ?[A-Za-z]+$");
written_as_text!(DeviceSetting, "Device", r"^(auto|cpu|metal|cuda(:[0-9]+)?)$");

/// A string, number or boolean, kept as its text.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[schemars(extend("type" = ["string", "number", "boolean"]))]
#[schemars(rename = "Scalar")]
pub struct ScalarText(pub String);

impl ScalarText {
    fn of(value: serde_json::Value) -> Result<Self, &'static str> {
        match value {
            serde_json::Value::String(text) => Ok(Self(text)),
            serde_json::Value::Number(_) | serde_json::Value::Bool(_) => Ok(Self(value.to_string())),
            _ => Err("expected a string, a number or a boolean"),
        }
    }
}

impl<'de> Deserialize<'de> for ScalarText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::of(Deserialize::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// A list of names or values. A list of one may be written without brackets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, JsonSchema)]
#[schemars(extend(
    "type" = ["array", "string", "number", "boolean"],
    "items" = { "type": ["string", "number", "boolean"] }
))]
#[schemars(rename = "Names")]
pub struct OneOrMany(pub Vec<String>);

impl From<&str> for OneOrMany {
    fn from(name: &str) -> Self {
        Self(vec![name.into()])
    }
}

impl std::ops::Deref for OneOrMany {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}

impl<'de> Deserialize<'de> for OneOrMany {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match Deserialize::deserialize(deserializer)? {
            serde_json::Value::Array(values) => values,
            value => vec![value],
        };
        let names = values.into_iter().map(|value| ScalarText::of(value).map(|scalar| scalar.0));
        names.collect::<Result<_, _>>().map(Self).map_err(D::Error::custom)
    }
}
