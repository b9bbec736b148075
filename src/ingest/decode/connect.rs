//! The records of Kafka Connect's JSON converter, which by default wraps each key and value in `schema` and `payload`.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use crate::ingest::format::JsonWriter;
use crate::types::{Cause, FieldValue, JsonObject};

/// The names of the two types whose digits are written as bytes in base64. The second is a struct of `scale` and `value`.
const DECIMAL: &str = "org.apache.kafka.connect.data.Decimal";
const VARIABLE_SCALE_DECIMAL: &str = "io.debezium.data.VariableScaleDecimal";

/// What it takes of a schema to find the decimals.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ConnectSchema {
    name: Option<String>,
    /// The name of the struct's field that this schema describes.
    field: String,
    parameters: DecimalParameters,
    fields: Vec<ConnectSchema>,
    items: Option<Box<ConnectSchema>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct DecimalParameters {
    scale: String,
}

/// The payload of a wrapped value. Any other value stays as it is.
pub fn payload(value: FieldValue<'_>) -> FieldValue<'_> {
    let mut names = Vec::new();
    value.for_each_child(|name, _| names.push(name.to_owned()));
    names.sort();
    if names == ["payload", "schema"] { value.at("payload") } else { value }
}

/// The record with each decimal as a JSON number. A record that is not wrapped stays as it is.
#[inline]
pub fn with_plain_decimals(record: &str) -> Result<Cow<'_, str>, Cause> {
    let members = record.strip_prefix('{').unwrap_or_default().trim_ascii_start();
    let may_be_wrapped = members.starts_with("\"schema\"") || members.starts_with("\"payload\"");
    if may_be_wrapped && record.contains("Decimal\"") { convert(record) } else { Ok(record.into()) }
}

#[cold]
fn convert(record: &str) -> Result<Cow<'_, str>, Cause> {
    let members = JsonObject::parse(record)?;
    let Ok(schema) = serde_json::from_str::<ConnectSchema>(&members.get("schema").json()) else {
        return Ok(record.into());
    };
    let wrapper = ConnectSchema {
        fields: vec![ConnectSchema { field: "payload".into(), ..schema }],
        ..Default::default()
    };
    let mut converted = Vec::new();
    wrapper.write(FieldValue::parse(record)?, &mut JsonWriter::new(&mut converted));
    Ok(String::from_utf8_lossy(&converted).into_owned().into())
}

impl ConnectSchema {
    /// Writes a value of this schema. A decimal that is not in base64 is written as it is.
    fn write(&self, value: FieldValue<'_>, json: &mut JsonWriter<'_>) {
        if let Some((unscaled, scale)) = self.decimal(value) {
            return json.packed_decimal(&unscaled, scale);
        }
        let mut children = Vec::new();
        value.for_each_child(|name, child| children.push((name.to_owned(), child)));
        match (value, &self.items) {
            (FieldValue::Map(_), _) => {
                let members = children.iter().map(|(name, child)| (name, (name, *child)));
                json.object(members, |json, (name, child)| {
                    match self.fields.iter().find(|schema| schema.field == *name) {
                        Some(schema) => schema.write(child, json),
                        None => json.raw(&child.json()),
                    }
                });
            }
            (FieldValue::List(_), Some(schema)) => {
                let items = value.items(',').unwrap_or_default();
                json.list(&items, |json, item| {
                    schema.write(FieldValue::parse(item).unwrap_or_default(), json)
                });
            }
            _ => json.raw(&value.json()),
        }
    }

    /// The unscaled value, in big-endian two's complement, and the scale.
    fn decimal(&self, value: FieldValue<'_>) -> Option<(Vec<u8>, i64)> {
        let (encoded, scale): (_, i32) = match self.name.as_deref()? {
            DECIMAL => (value, self.parameters.scale.parse().ok()?),
            VARIABLE_SCALE_DECIMAL => (value.at("value"), value.at("scale").integer()?),
            _ => return None,
        };
        let (FieldValue::Text(_) | FieldValue::Escaped(_)) = encoded else { return None };
        Some((BASE64_STANDARD.decode(&*encoded.text().ok()?).ok()?, scale.into()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn decimals_become_numbers_wherever_the_schema_has_them_and_nothing_else_changes() {
        let decimal = |field| json!({ "type": "bytes", "name": DECIMAL, "parameters": { "scale": "2" }, "field": field });
        let row = json!({ "type": "struct", "field": "after", "fields": [
            decimal("price"), decimal("refund"), decimal("unknown"), decimal("numeric"),
            { "type": "struct", "name": VARIABLE_SCALE_DECIMAL, "field": "weight" },
            { "type": "array", "field": "prices", "items": decimal("") },
            { "type": "string", "field": "sku" },
        ] });
        let schema = json!({ "type": "struct", "fields": [row] });
        let after = json!({
            "price": "B88=", "refund": "/wY=", "unknown": null, "numeric": 1234,
            "weight": { "scale": 1, "value": "Dw==" }, "prices": ["ZA==", null], "sku": "B88=",
        });
        let record = format!(r#"{{"schema":{schema},"payload":{{"after":{after},"op":"c"}}}}"#);
        let converted: Value = serde_json::from_str(&with_plain_decimals(&record).unwrap()).unwrap();
        let after = json!({
            "price": 19.99, "refund": -2.5, "unknown": null, "numeric": 1234,
            "weight": 1.5, "prices": [1.0, null], "sku": "B88=",
        });
        assert_eq!(converted, json!({ "schema": schema, "payload": { "after": after, "op": "c" } }));
    }

    #[test]
    fn only_an_object_of_a_schema_and_a_payload_is_unwrapped() {
        let unwrapped = |json| payload(FieldValue::parse(json).unwrap()).json();
        assert_eq!(unwrapped(r#"{"schema":{"type":"int64"},"payload":7}"#), "7");
        assert_eq!(unwrapped(r#"{"payload":7}"#), r#"{"payload":7}"#);
    }
}
