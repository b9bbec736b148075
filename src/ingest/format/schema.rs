//! The schema of a Kafka record, and Confluent's wire format around the record.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::avro::Avro;
use super::protobuf::Protobuf;
use crate::config::{Format, Reading};
use crate::types::{Cause, Error, Result, Stream};

const OURS: [[&str; 2]; 3] = [
    [include_str!("../../../schemas/exposure.avsc"), include_str!("../../../schemas/exposure.proto")],
    [include_str!("../../../schemas/click.avsc"), include_str!("../../../schemas/click.proto")],
    [include_str!("../../../schemas/conversion.avsc"), include_str!("../../../schemas/conversion.proto")],
];

/// A schema as it is written.
#[derive(Default)]
pub struct Source {
    pub format: Format,
    pub text: String,
    /// The texts that it refers to, by name.
    pub imports: BTreeMap<String, String>,
    /// Where other imports are.
    pub directory: Option<PathBuf>,
    /// Which of its Protobuf messages is meant, if not the first.
    pub message: Option<String>,
}

impl Source {
    /// The file that a section names, or else our own schema in its format, if that has one.
    pub fn of(stream: Stream, reading: &Reading) -> Result<Option<Self>> {
        let (format, text) = match (&reading.schema, reading.format) {
            (Some(path), _) => {
                let text = crate::config::read_text(path, "schema")?;
                let is_avro = text.trim_start().starts_with(['{', '[', '"']);
                (if is_avro { Format::Avro } else { Format::Protobuf }, text)
            }
            (None, Format::Avro) => (Format::Avro, OURS[stream as usize][0].into()),
            (None, Format::Protobuf) => (Format::Protobuf, OURS[stream as usize][1].into()),
            _ => return Ok(None),
        };
        let directory = reading.schema.as_ref().map(|path| path.with_file_name("."));
        Ok(Some(Self { format, text, directory, message: reading.message.clone(), ..Self::default() }))
    }

    pub fn compile(&self) -> Result<Schema, Cause> {
        match self.format {
            Format::Avro => Avro::parse(&self.text, self.imports.values()).map(Schema::Avro),
            Format::Protobuf => {
                Protobuf::parse(&self.text, &self.imports, self.directory.as_deref(), self.message.as_deref())
                    .map(Schema::Protobuf)
            }
            _ => Ok(Schema::Json),
        }
    }

    /// Compiles the schema of a section of the settings.
    pub fn compile_for(&self, section: &str) -> Result<Schema> {
        self.compile().map_err(|cause| Error::Settings(format!("{section}.schema cannot be used: {cause}")))
    }
}

/// A record in Confluent's wire format: a zero, the schema's id, and the rest.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub id: u32,
    rest: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn of(record: &'a [u8]) -> Option<Self> {
        let [0, a, b, c, d, rest @ ..] = record else { return None };
        Some(Self { id: u32::from_be_bytes([*a, *b, *c, *d]), rest })
    }
}

pub enum Schema {
    Json,
    Avro(Avro),
    Protobuf(Protobuf),
}

impl Schema {
    /// The full name of its record or message.
    pub fn name(&self) -> String {
        match self {
            Self::Json => String::new(),
            Self::Avro(schema) => schema.name(),
            Self::Protobuf(schema) => schema.name(),
        }
    }

    /// Appends a record that has no frame as JSON, and returns the name of its type.
    pub fn decode(&self, record: &[u8], out: &mut Vec<u8>) -> Result<String, Cause> {
        match self {
            Self::Json => {
                out.extend_from_slice(record);
                Ok(String::new())
            }
            Self::Avro(schema) => schema.decode(record, out),
            Self::Protobuf(schema) => schema.decode(None, record, out),
        }
    }

    pub fn decode_framed(
        &self,
        Frame { mut rest, .. }: Frame<'_>,
        out: &mut Vec<u8>,
    ) -> Result<String, Cause> {
        let Self::Protobuf(schema) = self else { return self.decode(rest, out) };
        let kind = schema.take_indexes(&mut rest).ok_or("its message indexes are not in its schema")?;
        schema.decode(Some(kind), rest, out)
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
            Self::Avro(schema) => schema.encode(event, out),
            Self::Protobuf(schema) => {
                id.inspect(|_| schema.put_indexes(out));
                schema.encode(event, out)
            }
        }
    }
}
