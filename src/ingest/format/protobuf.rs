//! Protobuf messages as JSON, and JSON events as Protobuf. Fields keep the names that the schema gives them.

use std::collections::BTreeMap;
use std::path::Path;

use prost::Message;
use prost_reflect::{
    DynamicMessage, FieldDescriptor, FileDescriptor, Kind, MapKey, MessageDescriptor, ReflectMessage,
    Value as Datum,
};

use super::catch_panic;
use super::json_writer::JsonWriter;
use super::protobuf_imports::import_resolver;
use crate::types::{Cause, EventTime, FieldValue, JsonObject, TimeParser};

const ROOT: &str = "the-schema.proto";
const TIMESTAMP: &str = "google.protobuf.Timestamp";

/// A compiled `.proto` file, which converts between Protobuf and JSON.
pub struct ProtobufSchema {
    file: FileDescriptor,
    /// The message type of records that do not name their own.
    message: MessageDescriptor,
}

impl ProtobufSchema {
    /// Compiles a schema. Its imports are looked for among `imports`, and then in `directory`.
    pub fn parse(
        text: &str,
        imports: &BTreeMap<String, String>,
        directory: Option<&Path>,
        message: Option<&str>,
    ) -> Result<Self, Cause> {
        let texts = imports.clone().into_iter().chain([(ROOT.into(), text.into())]).collect();
        let resolver = import_resolver(texts, directory);
        let mut compiler = protox::Compiler::with_file_resolver(resolver);
        catch_panic(|| {
            compiler.open_file(ROOT).map(drop).map_err(|error| format!("{error:?}").replace(ROOT, "line"))
        })?;
        let file = compiler.descriptor_pool().get_file_by_name(ROOT).ok_or("it is empty")?;
        let named = |found: &MessageDescriptor| {
            message.is_none_or(|name| [found.name(), found.full_name()].contains(&name))
        };
        let found = file
            .messages()
            .chain(file.parent_pool().all_messages().filter(|_| message.is_some()))
            .find(named);
        let message =
            found.ok_or_else(|| format!("it defines no message {}", message.unwrap_or("at all")))?;
        Ok(Self { file, message })
    }

    pub fn name(&self) -> String {
        self.message.full_name().into()
    }

    /// Reads the message indexes of Confluent's wire format, which name the record's type by its index at each
    /// level of nesting.
    pub fn take_indexes(&self, bytes: &mut &[u8]) -> Option<MessageDescriptor> {
        let mut zigzag =
            || prost::encoding::decode_varint(bytes).ok().filter(|n| n % 2 == 0).map(|n| n as usize / 2);
        let Some(nested) = zigzag()?.checked_sub(1) else { return self.file.messages().next() };
        let outermost = self.file.messages().nth(zigzag()?)?;
        (0..nested).try_fold(outermost, |outer, _| outer.child_messages().nth(zigzag()?))
    }

    pub fn put_indexes(&self, out: &mut Vec<u8>) {
        // A descriptor's path alternates field numbers and indexes.
        let indexes: Vec<u64> =
            self.message.path().iter().skip(1).step_by(2).map(|index| *index as u64).collect();
        let numbers = if indexes == [0] { vec![0] } else { [&[indexes.len() as u64], &indexes[..]].concat() };
        numbers.into_iter().for_each(|number| prost::encoding::encode_varint(2 * number, out));
    }

    /// Decodes `bytes` as exactly one message, appends it as JSON, and returns the name of its type.
    pub fn decode(
        &self,
        kind: Option<MessageDescriptor>,
        bytes: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<String, Cause> {
        let message = DynamicMessage::decode(kind.unwrap_or_else(|| self.message.clone()), bytes)
            .map_err(|error| format!("it does not fit its Protobuf schema: {error}"))?;
        write_message_json(&message, &mut JsonWriter::new(out));
        Ok(message.descriptor().full_name().into())
    }

    pub fn encode(&self, event: &str, out: &mut Vec<u8>) -> Result<(), Cause> {
        message(FieldValue::Map(event), self.message.clone())?.encode(out).map_err(|error| error.to_string())
    }
}

/// Whether this is a well-known type that only wraps one value, like `Int64Value`.
fn is_wrapper(kind: &MessageDescriptor) -> bool {
    kind.package_name() == "google.protobuf" && (kind.name().ends_with("Value") || kind.name() == "Struct")
}

fn write_message_json(message: &DynamicMessage, json: &mut JsonWriter<'_>) {
    let kind = message.descriptor();
    let part = |number| message.get_field_by_number(number);
    let integer =
        |number| part(number).and_then(|part| part.as_i64().or(part.as_i32().map(i64::from))).unwrap_or(0);
    // In proto3 an absent plain field equals its default, so it is written: position 0 is not a missing
    // position.
    let mut fields = kind.fields().filter(|field| message.has_field(field) || !field.supports_presence());
    let nanoseconds = || i128::from(integer(1)) * 1_000_000_000 + i128::from(integer(2));
    match kind.full_name() {
        TIMESTAMP => json.time(nanoseconds(), true),
        "google.protobuf.Duration" => json.decimal(nanoseconds(), 9),
        "google.type.Date" => json.text(&format!("{:04}-{:02}-{:02}", integer(1), integer(2), integer(3))),
        "confluent.type.Decimal" => {
            json.packed_decimal(
                &part(1).and_then(|part| part.as_bytes().cloned()).unwrap_or_default(),
                integer(3),
            );
        }
        _ if is_wrapper(&kind) => match fields.find(|field| field.name() != "null_value") {
            Some(field) => write_json(&message.get_field(&field), &field, json),
            None => json.null(),
        },
        _ => {
            let fields: Vec<_> = fields.collect();
            let members = fields.iter().map(|field| (field.name(), field));
            json.object(members, |json, field| write_json(&message.get_field(field), field, json));
        }
    }
}

fn write_json(datum: &Datum, field: &FieldDescriptor, json: &mut JsonWriter<'_>) {
    match datum {
        Datum::Bool(truth) => json.boolean(*truth),
        Datum::I32(number) => json.integer(*number),
        Datum::I64(number) => json.integer(*number),
        Datum::U32(number) => json.integer(*number),
        Datum::U64(number) => json.integer(*number),
        Datum::F32(number) => json.float(*number),
        Datum::F64(number) => json.float(*number),
        Datum::String(text) => json.text(text),
        Datum::Bytes(bytes) => json.bytes(bytes),
        Datum::EnumNumber(number) => match field.kind().as_enum().and_then(|kind| kind.get_value(*number)) {
            Some(symbol) => json.text(symbol.name()),
            None => json.integer(*number),
        },
        Datum::Message(message) => write_message_json(message, json),
        Datum::List(items) => json.list(items, |json, item| write_json(item, field, json)),
        Datum::Map(entries) => {
            let values =
                field.kind().as_message().map_or(field.clone(), MessageDescriptor::map_entry_value_field);
            let name = |key: &MapKey| match key {
                MapKey::Bool(key) => key.to_string(),
                MapKey::I32(key) => key.to_string(),
                MapKey::I64(key) => key.to_string(),
                MapKey::U32(key) => key.to_string(),
                MapKey::U64(key) => key.to_string(),
                MapKey::String(key) => key.clone(),
            };
            let entries: BTreeMap<_, _> = entries.iter().map(|(key, value)| (name(key), value)).collect();
            json.object(entries, |json, value| write_json(value, &values, json));
        }
    }
}

fn message(value: FieldValue<'_>, kind: MessageDescriptor) -> Result<DynamicMessage, Cause> {
    let mut message = DynamicMessage::new(kind.clone());
    let parts = match value {
        _ if kind.full_name() == TIMESTAMP => {
            let time = TimeParser::default().read(&value.text()?, EventTime::MAX)?.0;
            format!(r#"{{"seconds":{},"nanos":{}}}"#, time / 1_000_000, time % 1_000_000 * 1000)
        }
        _ if is_wrapper(&kind) => format!(r#"{{"value":{}}}"#, value.json()),
        FieldValue::Map(object) => object.into(),
        _ => return Err(format!("{} is not an object", value.quoted())),
    };
    let members = JsonObject::parse(&parts)?;
    for field in kind.fields() {
        let value = members.get(field.name());
        if value != FieldValue::Missing {
            let datum = field_datum(value, &field).map_err(|cause| format!("`{}`: {cause}", field.name()))?;
            message.try_set_field(&field, datum).map_err(|error| error.to_string())?;
        }
    }
    Ok(message)
}

fn field_datum(value: FieldValue<'_>, field: &FieldDescriptor) -> Result<Datum, Cause> {
    match (field.kind(), value) {
        (Kind::Message(entry), FieldValue::Map(object)) if field.is_map() => {
            let entry = |(key, value)| {
                let key = datum(FieldValue::Text(key), entry.map_entry_key_field().kind())?.into_map_key();
                Ok((key.ok_or("it has no usable key")?, datum(value, entry.map_entry_value_field().kind())?))
            };
            JsonObject::parse(object)?.iter().map(entry).collect::<Result<_, Cause>>().map(Datum::Map)
        }
        (kind, _) if field.is_list() => {
            let items = value.items(',')?;
            let items = items.iter().map(|item| datum(FieldValue::parse(item)?, kind.clone()));
            items.collect::<Result<_, _>>().map(Datum::List)
        }
        (kind, _) => datum(value, kind),
    }
}

fn datum(value: FieldValue<'_>, kind: Kind) -> Result<Datum, Cause> {
    let unfit = || format!("{} does not fit its type", value.quoted());
    Ok(match kind {
        Kind::Bool => Datum::Bool(value.label()?),
        Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => Datum::I32(value.integer().ok_or_else(unfit)?),
        Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => Datum::I64(value.integer().ok_or_else(unfit)?),
        Kind::Uint32 | Kind::Fixed32 => Datum::U32(value.integer().ok_or_else(unfit)?),
        Kind::Uint64 | Kind::Fixed64 => Datum::U64(value.integer().ok_or_else(unfit)?),
        Kind::Float => Datum::F32(value.number()? as f32),
        Kind::Double => Datum::F64(value.number()?),
        Kind::String => Datum::String(value.id()?.into_owned()),
        Kind::Bytes => Datum::Bytes(value.id()?.into_owned().into()),
        Kind::Enum(kind) => {
            let number = kind.get_value_by_name(&value.text()?).map(|symbol| symbol.number());
            Datum::EnumNumber(number.or(value.integer()).ok_or_else(unfit)?)
        }
        Kind::Message(kind) => Datum::Message(message(value, kind)?),
    })
}
