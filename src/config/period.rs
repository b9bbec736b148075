//! A period of event time, as `join.exclude` writes it.

use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::JoinSettings;
use crate::types::{EventTime, TimeParser};

/// The event times from `from` on and before `until`. Each is ISO 8601, or an epoch time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    #[serde(serialize_with = "write_time", deserialize_with = "read_time")]
    #[schemars(with = "super::units::ScalarText")]
    pub from: EventTime,
    #[serde(serialize_with = "write_time", deserialize_with = "read_time")]
    #[schemars(with = "super::units::ScalarText")]
    pub until: EventTime,
}

impl Period {
    pub fn contains(self, time: EventTime) -> bool {
        (self.from..self.until).contains(&time)
    }
}

impl JoinSettings {
    /// Whether `join.exclude` covers an exposure of this time.
    #[inline]
    pub fn excludes(&self, time: EventTime) -> bool {
        self.exclude.iter().any(|period| period.contains(time))
    }
}

fn write_time<S: Serializer>(time: &EventTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(time)
}

fn read_time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<EventTime, D::Error> {
    let value = Value::deserialize(deserializer)?;
    // A TOML date without quotes arrives as a table that holds its text.
    let value = value.as_object().and_then(|table| table.values().next()).unwrap_or(&value);
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    TimeParser::read_argument(&text).map_err(D::Error::custom)
}
