//! Converts a Kafka record to JSON: its payload, and the parts of its timestamp, key and headers that the
//! settings name.

use rdkafka::message::{Headers, Message};

use super::registry::{RecordError, RegistryClient};
use crate::config::{Framing, ReadOptions};
use crate::ingest::format::{ConfluentFrame, JsonWriter, RecordSchema, SchemaText};
use crate::types::{FieldValue, JsonObject, Result, Stream};

/// The fields that a record has beside those of its payload.
pub const ENVELOPE: [&str; 5] = ["$timestamp", "$key", "$headers", "$topic", "$type"];

/// Converts the records of one topic to JSON.
pub struct PayloadDecoder {
    /// The schema from a file, or the built-in one, for records whose schema is in no registry.
    local: Option<RecordSchema>,
    framing: Framing,
    envelope: Vec<&'static str>,
    decoded: Vec<u8>,
    enveloped: Vec<u8>,
}

impl PayloadDecoder {
    /// Makes a decoder. `wants` says which fields of the [`ENVELOPE`] to add to each event.
    pub fn new(stream: Stream, options: &ReadOptions, wants: impl Fn(&str) -> bool) -> Result<Self> {
        Ok(Self {
            local: SchemaText::of(stream, options)?
                .map(|source| source.compile_for(stream.name()))
                .transpose()?,
            framing: options.framing,
            envelope: ENVELOPE.into_iter().filter(|name| wants(name)).collect(),
            decoded: Vec::new(),
            enveloped: Vec::new(),
        })
    }

    pub fn json<'a>(
        &'a mut self,
        record: &'a impl Message,
        registry: &mut Option<RegistryClient>,
    ) -> Result<&'a [u8], RecordError> {
        let payload = record
            .payload()
            .ok_or_else(|| RecordError::Rejected("it is a tombstone, with no payload".into()))?;
        let frame = ConfluentFrame::of(payload).filter(|_| self.framing != Framing::None);
        let (json, kind) = if frame.is_none() && self.local.is_none() && self.framing != Framing::Confluent {
            (payload, String::new())
        } else {
            self.decoded.clear();
            let kind = self.decode(payload, frame, registry)?;
            (&self.decoded[..], kind)
        };
        // A payload that is not an object is passed on as it is, for the reader to reject.
        let members =
            (!self.envelope.is_empty()).then(|| JsonObject::parse(std::str::from_utf8(json).ok()?).ok());
        let Some(mut members) = members.flatten() else { return Ok(json) };
        for name in &self.envelope {
            let mut value = Vec::new();
            let mut json = JsonWriter::new(&mut value);
            match (*name, record.timestamp().to_millis(), record.key(), record.headers()) {
                ("$timestamp", Some(millis), ..) => json.integer(millis),
                ("$key", _, Some(key), _) => key_json(key, registry, &mut value)?,
                ("$headers", .., Some(headers)) => {
                    // rdkafka panics at a header name that is not UTF-8.
                    let all = crate::ingest::format::catch_panic(|| Ok(headers.iter().collect::<Vec<_>>()))
                        .map_err(RecordError::Rejected)?;
                    json.object(
                        all.iter().map(|header| (header.key, header.value.unwrap_or_default())),
                        scalar,
                    );
                }
                ("$topic", ..) => json.text(record.topic()),
                ("$type", ..) => json.text(&kind),
                _ => continue,
            }
            members.or_insert(name, String::from_utf8_lossy(&value).into_owned());
        }
        self.enveloped.clear();
        members.write(&mut self.enveloped);
        Ok(&self.enveloped)
    }

    /// Decodes a binary payload into `decoded`, and returns the name of its type.
    fn decode(
        &mut self,
        payload: &[u8],
        frame: Option<ConfluentFrame<'_>>,
        registry: &mut Option<RegistryClient>,
    ) -> Result<String, RecordError> {
        let out = &mut self.decoded;
        let decoded = match (frame, registry, &self.local) {
            (Some(frame), Some(registry), _) => registry.schema(frame.id)?.decode_framed(frame, out),
            // Avro without a frame may start with a zero too, so both readings are tried.
            (Some(frame), None, Some(schema @ RecordSchema::Avro(_))) if self.framing == Framing::Auto => {
                let mut bare = Vec::new();
                match (schema.decode_framed(frame, out), schema.decode(payload, &mut bare)) {
                    (Ok(_), Ok(_)) => Err("it may or may not start with a schema's id; set `framing`".into()),
                    (Err(_), Ok(kind)) => {
                        *out = bare;
                        Ok(kind)
                    }
                    (framed, Err(_)) => framed,
                }
            }
            (Some(frame), None, Some(schema)) => schema.decode_framed(frame, out),
            (Some(frame), None, None) if payload[5..].starts_with(b"{") => {
                RecordSchema::Json.decode_framed(frame, out)
            }
            (Some(ConfluentFrame { id, .. }), None, None) => Err(format!(
                "it is in Confluent's wire format (schema {id}); set registry.url, or name a `schema` file"
            )),
            (None, _, Some(schema)) if self.framing != Framing::Confluent => schema.decode(payload, out),
            (None, ..) => Err("it does not start with a schema's id, as `framing` says".into()),
        };
        decoded.map_err(RecordError::Rejected)
    }
}

fn key_json(key: &[u8], registry: &mut Option<RegistryClient>, out: &mut Vec<u8>) -> Result<(), RecordError> {
    // A key that is a Java long usually starts with zeros, and looks like a frame. No schema has the id 0.
    if let (Some(frame), Some(registry)) = (ConfluentFrame::of(key).filter(|frame| frame.id > 0), registry) {
        match registry
            .schema(frame.id)
            .and_then(|schema| schema.decode_framed(frame, out).map_err(RecordError::Rejected))
        {
            Err(RecordError::Rejected(_)) if key.len() == 8 => out.clear(),
            decoded => return decoded.map(drop),
        }
    }
    scalar(&mut JsonWriter::new(out), key);
    Ok(())
}

/// Writes a key or a header as text, as JSON, or as an integer in the form that Kafka's own serialisers use.
fn scalar(json: &mut JsonWriter<'_>, bytes: &[u8]) {
    let text = std::str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()));
    match (text, bytes.try_into(), bytes.try_into()) {
        (Some(text), ..) if text.starts_with(['{', '"']) && FieldValue::parse(text).is_ok() => json.raw(text),
        (None, Ok(long), _) => json.integer(i64::from_be_bytes(long)),
        (None, _, Ok(int)) => json.integer(i32::from_be_bytes(int)),
        _ => json.bytes(bytes),
    }
}
