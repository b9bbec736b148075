//! Converts a Kafka record to JSON: its payload, and the parts of its timestamp, key and headers that the
//! settings name.

use rdkafka::message::{Headers, Message};

use super::registry::{RecordError, RegistryClient, Subject};
use crate::config::{Framing, ReadOptions};
use crate::ingest::format::{ConfluentFrame, JsonWriter, RecordSchema, SchemaId, SchemaText, catch_panic};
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
        let frame = if self.framing == Framing::None {
            None
        } else {
            frame_of(record, payload, "__value_schema_id")?
        };
        let (json, kind) = if frame.is_none() && self.local.is_none() && self.framing != Framing::Confluent {
            (payload, String::new())
        } else {
            self.decoded.clear();
            let kind = self.decode(record.topic(), payload, frame, registry)?;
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
                ("$key", _, Some(key), _) => key_json(record, key, registry, &mut value)?,
                ("$headers", .., Some(headers)) => {
                    // rdkafka panics at a header name that is not UTF-8.
                    let all = catch_panic(|| Ok(headers.iter().collect::<Vec<_>>()))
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
        topic: &str,
        payload: &[u8],
        frame: Option<ConfluentFrame<'_>>,
        registry: &mut Option<RegistryClient>,
    ) -> Result<String, RecordError> {
        let out = &mut self.decoded;
        let decoded = match (frame, registry, &self.local) {
            (Some(frame), Some(registry), _) => {
                registry.schema(Subject { topic, is_key: false }, frame.id)?.decode_framed(frame, out)
            }
            // Avro without a frame may start with a zero too, so both readings are tried.
            #[cfg(feature = "avro")]
            (Some(frame), None, Some(schema @ RecordSchema::Avro(_)))
                if self.framing == Framing::Auto && !frame.is_in_header() =>
            {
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
            (Some(frame), None, None) if frame.is_json() => RecordSchema::Json.decode_framed(frame, out),
            (Some(ConfluentFrame { id, .. }), None, None) => Err(format!(
                "it is in Confluent's wire format (schema {id}); set registry.url, or name a `schema` file"
            )),
            (None, _, Some(schema)) if self.framing != Framing::Confluent => schema.decode(payload, out),
            (None, ..) => Err("it does not start with a schema's id, as `framing` says".into()),
        };
        decoded.map_err(RecordError::Rejected)
    }
}

/// Finds the schema's id of a record's key or value: in its `header` if it has that, or else at the start of `bytes`.
fn frame_of<'a>(
    record: &'a impl Message,
    bytes: &'a [u8],
    header: &str,
) -> Result<Option<ConfluentFrame<'a>>, RecordError> {
    // rdkafka panics at a header name that is not UTF-8. Such a header is not the one that is looked for.
    let value_at = |headers: &'a _, at| {
        let found = catch_panic(|| Ok(Headers::try_get(headers, at))).ok().flatten()?;
        found.value.filter(|_| found.key == header)
    };
    match record.headers().and_then(|headers| (0..headers.count()).rev().find_map(|at| value_at(headers, at)))
    {
        Some(id) => ConfluentFrame::in_header(id, bytes)
            .map(Some)
            .ok_or_else(|| RecordError::Rejected(format!("its header {header} is not a schema's id"))),
        None => Ok(ConfluentFrame::of(bytes)),
    }
}

pub(super) fn key_json(
    record: &impl Message,
    key: &[u8],
    registry: &mut Option<RegistryClient>,
    out: &mut Vec<u8>,
) -> Result<(), RecordError> {
    // A key that is a Java long usually starts with zeros, and looks like a frame. No schema has the id 0.
    let frame = frame_of(record, key, "__key_schema_id")?.filter(|frame| frame.id != SchemaId::Number(0));
    if let (Some(frame), Some(registry)) = (frame, registry) {
        match registry
            .schema(Subject { topic: record.topic(), is_key: true }, frame.id)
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
