//! The schema of a Kafka record, and Confluent's wire format around the record.

use std::collections::BTreeMap;
use std::path::PathBuf;

#[cfg(feature = "avro")]
use super::avro::AvroSchema;
use super::protobuf::ProtobufSchema;
use crate::config::{InputFormat, ReadOptions};
use crate::types::{Cause, Error, Result, Stream};

/// The Avro and the Protobuf schema that a stream's records have if the settings name none.
fn built_in_schemas(stream: Stream) -> [&'static str; 2] {
    match stream {
        Stream::Exposure => {
            [include_str!("../../../schemas/exposure.avsc"), include_str!("../../../schemas/exposure.proto")]
        }
        Stream::Click => {
            [include_str!("../../../schemas/click.avsc"), include_str!("../../../schemas/click.proto")]
        }
        _ => [
            include_str!("../../../schemas/conversion.avsc"),
            include_str!("../../../schemas/conversion.proto"),
        ],
    }
}

/// The source text of a schema, before it is compiled.
#[derive(Default)]
pub struct SchemaText {
    pub format: InputFormat,
    pub text: String,
    /// The texts of the schemas that this one refers to, by name.
    pub imports: BTreeMap<String, String>,
    /// The directory in which other imports are looked for.
    pub directory: Option<PathBuf>,
    /// Which of its Protobuf messages is meant, if not the first.
    pub message: Option<String>,
}

impl SchemaText {
    /// Reads the schema file that a stream's settings name, or else takes the built-in schema of its format.
    /// JSON has none.
    pub fn of(stream: Stream, options: &ReadOptions) -> Result<Option<Self>> {
        let (format, text) = match (&options.schema, options.format) {
            (Some(path), _) => {
                let text = crate::config::read_text(path, "schema")?;
                let is_avro = text.trim_start().starts_with(['{', '[', '"']);
                (if is_avro { InputFormat::Avro } else { InputFormat::Protobuf }, text)
            }
            (None, InputFormat::Avro) => (InputFormat::Avro, built_in_schemas(stream)[0].into()),
            (None, InputFormat::Protobuf) => (InputFormat::Protobuf, built_in_schemas(stream)[1].into()),
            _ => return Ok(None),
        };
        let directory = options.schema.as_ref().map(|path| path.with_file_name("."));
        Ok(Some(Self { format, text, directory, message: options.message.clone(), ..Self::default() }))
    }

    pub fn compile(&self) -> Result<RecordSchema, Cause> {
        match self.format {
            InputFormat::Avro => cfg_select! {
                feature = "avro" => { AvroSchema::parse(&self.text, self.imports.values()).map(RecordSchema::Avro) }
                _ => { Err(crate::types::built_without("avro")) }
            },
            InputFormat::Protobuf => ProtobufSchema::parse(
                &self.text,
                &self.imports,
                self.directory.as_deref(),
                self.message.as_deref(),
            )
            .map(RecordSchema::Protobuf),
            _ => Ok(RecordSchema::Json),
        }
    }

    /// Compiles the schema of a section of the settings.
    pub fn compile_for(&self, section: &str) -> Result<RecordSchema> {
        self.compile().map_err(|cause| Error::Settings(format!("{section}.schema cannot be used: {cause}")))
    }
}

/// What names a schema in a registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Number(u32),
    Guid(u128),
}

impl std::fmt::Display for SchemaId {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => write!(out, "{number}"),
            Self::Guid(guid) => {
                let hex = format!("{guid:032x}");
                write!(out, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
            }
        }
    }
}

/// A record in Confluent's wire format: the schema's id, Protobuf's message indexes, and the datum.
#[derive(Clone, Copy)]
pub struct ConfluentFrame<'a> {
    pub id: SchemaId,
    /// What follows the id.
    rest: &'a [u8],
    /// The datum, if the id and the indexes are in a header.
    detached: Option<&'a [u8]>,
}

impl<'a> ConfluentFrame<'a> {
    /// Reads a record that starts with a zero and the schema's number.
    pub fn of(record: &'a [u8]) -> Option<Self> {
        let [0, a, b, c, d, rest @ ..] = record else { return None };
        Some(Self { id: SchemaId::Number(u32::from_be_bytes([*a, *b, *c, *d])), rest, detached: None })
    }

    /// Reads a record whose schema is named by a header: a one and the GUID, or a zero and the number.
    pub fn in_header(header: &'a [u8], datum: &'a [u8]) -> Option<Self> {
        let detached = Some(datum);
        let [1, rest @ ..] = header else { return Some(Self { detached, ..Self::of(header)? }) };
        let (guid, rest) = rest.split_first_chunk()?;
        Some(Self { id: SchemaId::Guid(u128::from_be_bytes(*guid)), rest, detached })
    }

    /// Whether the datum looks like a JSON object.
    pub fn is_json(&self) -> bool {
        self.detached.unwrap_or(self.rest).starts_with(b"{")
    }

    pub fn is_in_header(&self) -> bool {
        self.detached.is_some()
    }
}

/// A compiled schema of Kafka records, in any format.
pub enum RecordSchema {
    Json,
    #[cfg(feature = "avro")]
    Avro(AvroSchema),
    Protobuf(ProtobufSchema),
}

impl RecordSchema {
    /// The full name of its record or message.
    pub fn name(&self) -> String {
        match self {
            Self::Json => String::new(),
            #[cfg(feature = "avro")]
            Self::Avro(schema) => schema.name(),
            Self::Protobuf(schema) => schema.name(),
        }
    }

    /// Decodes a record that has no Confluent frame, appends it as JSON, and returns the name of its type.
    pub fn decode(&self, record: &[u8], out: &mut Vec<u8>) -> Result<String, Cause> {
        match self {
            Self::Json => {
                out.extend_from_slice(record);
                Ok(String::new())
            }
            #[cfg(feature = "avro")]
            Self::Avro(schema) => schema.decode(record, out),
            Self::Protobuf(schema) => schema.decode(None, record, out),
        }
    }

    pub fn decode_framed(
        &self,
        ConfluentFrame { mut rest, detached, .. }: ConfluentFrame<'_>,
        out: &mut Vec<u8>,
    ) -> Result<String, Cause> {
        let Self::Protobuf(schema) = self else { return self.decode(detached.unwrap_or(rest), out) };
        let kind = schema.take_indexes(&mut rest).ok_or("its message indexes are not in its schema")?;
        schema.decode(Some(kind), detached.unwrap_or(rest), out)
    }

    /// Appends a JSON event as a record, in a frame if the schema has an `id`.
    pub fn encode(&self, event: &str, id: Option<u32>, out: &mut Vec<u8>) -> Result<(), Cause> {
        if let Some(id) = id {
            out.push(0);
            out.extend_from_slice(&id.to_be_bytes());
        }
        match self {
            Self::Json => {
                out.extend_from_slice(event.as_bytes());
                Ok(())
            }
            #[cfg(feature = "avro")]
            Self::Avro(schema) => schema.encode(event, out),
            Self::Protobuf(schema) => {
                id.inspect(|_| schema.put_indexes(out));
                schema.encode(event, out)
            }
        }
    }
}
