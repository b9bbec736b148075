//! A Kafka record as JSON: its payload, and what is wanted of its timestamp, key and headers.

use rdkafka::message::{Headers, Message};

use super::registry::{RecordError, RegistryClient};
use crate::config::{Framing, ReadOptions};
use crate::ingest::format::{ConfluentFrame, JsonWriter, RecordSchema, SchemaText};
use crate::types::{FieldValue, JsonObject, Result, Stream};

/// The fields that a record has beside those of its payload.
pub const ENVELOPE: [&str; 5] = ["$timestamp", "$key", "$headers", "$topic", "$type"];

/// How the records of one topic are read.
pub struct PayloadDecoder {
    /// From a file, or our own.
    local: Option<RecordSchema>,
    framing: Framing,
    envelope: Vec<&'static str>,
    decoded: Vec<u8>,
    enveloped: Vec<u8>,
}

impl PayloadDecoder {
    /// `wants` picks among the fields of the [`ENVELOPE`].
    pub fn new(stream: Stream, reading: &ReadOptions, wants: impl Fn(&str) -> bool) -> Result<Self> {
        Ok(Self {
            local: SchemaText::of(stream, reading)?
                .map(|source| source.compile_for(stream.name()))
                .transpose()?,
            framing: reading.framing,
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
        // What is no object is left for the reader to reject.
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
                    // The client would panic at a name that is not UTF-8.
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

    /// Returns the name of the record's type.
    fn decode(
        &mut self,
        payload: &[u8],
        frame: Option<ConfluentFrame<'_>>,
        registry: &mut Option<RegistryClient>,
    ) -> Result<String, RecordError> {
        let out = &mut self.decoded;
        let decoded = match (frame, registry, &self.local) {
            (Some(frame), Some(registry), _) => registry.schema(frame.id)?.decode_framed(frame, out),
            // Bare Avro may start with a zero too.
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
    // A long as Java writes it mostly starts with zeros, and no schema has the id 0.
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

/// Text, JSON, or an integer as Kafka's own serialisers write it.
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
