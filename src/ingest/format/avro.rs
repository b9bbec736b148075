//! Avro values as JSON, and JSON events as Avro.

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::{Names, ResolvedSchema};
use apache_avro::types::Value as Datum;
use apache_avro::writer::datum::GenericDatumWriter;
use apache_avro::{Schema, util};

use super::catch_panic;
use super::json_writer::JsonWriter;
use crate::types::{Cause, EventTime, ExactDecimal, FieldValue, JsonObject, TimeParser};

/// The most bytes that a block of a file may decompress to.
const MAX_BLOCK_BYTES: usize = 128 << 20;

/// A parsed Avro schema, which converts between Avro and JSON.
pub struct AvroSchema {
    schema: Schema,
    /// The named types that the schema refers to.
    names: Names,
}

/// Sets the limits of the Avro crate. It must be called before the first decoding, which would freeze the
/// defaults.
pub fn set_limits() {
    util::max_allocation_bytes(MAX_BLOCK_BYTES);
    util::max_decode_recursion_depth(crate::types::MAX_NESTING);
}

impl AvroSchema {
    pub fn new(schema: Schema) -> Result<Self, Cause> {
        set_limits();
        let resolved = ResolvedSchema::new(&schema).map_err(|error| error.to_string())?;
        let names =
            resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        Ok(Self { schema, names })
    }

    /// Parses a schema. `imports` define the names that `text` refers to.
    pub fn parse<'a>(text: &str, imports: impl Iterator<Item = &'a String>) -> Result<Self, Cause> {
        let parse = |text: &str, imports: &[String]| {
            catch_panic(|| {
                let (mut schema, imported) =
                    Schema::parse_str_with_list(text, imports).map_err(|error| error.to_string())?;
                if !imported.is_empty() {
                    schema.denormalize(&imported).map_err(|error| error.to_string())?;
                }
                Ok(schema)
            })
        };
        let imports: Vec<_> = imports.cloned().collect();
        // Java accepts defaults that do not fit their types, and no default is needed to read a record.
        let lenient = |_| {
            parse(
                &without_defaults(text),
                &imports.iter().map(|text| without_defaults(text)).collect::<Vec<_>>(),
            )
        };
        parse(text, &imports).or_else(lenient).and_then(Self::new)
    }

    pub fn name(&self) -> String {
        self.schema.name().map(ToString::to_string).unwrap_or_default()
    }

    /// Decodes `bytes` as exactly one datum, appends it as JSON, and returns the name of its type.
    pub fn decode(&self, mut bytes: &[u8], out: &mut Vec<u8>) -> Result<String, Cause> {
        let schema = &self.schema;
        let datum =
            GenericDatumReader::builder(schema).build().and_then(|reader| reader.read_value(&mut bytes));
        let datum = datum.map_err(|error| format!("it does not fit its Avro schema: {error}"))?;
        if !bytes.is_empty() {
            return Err(format!("it is {} bytes longer than its Avro schema says", bytes.len()));
        }
        self.write_json(&datum, out);
        let chosen = match (&datum, schema) {
            (Datum::Union(index, _), Schema::Union(union)) => union.variants().get(*index as usize),
            _ => Some(schema),
        };
        Ok(chosen.and_then(Schema::name).map(ToString::to_string).unwrap_or_default())
    }

    pub fn write_json(&self, datum: &Datum, out: &mut Vec<u8>) {
        write_json(datum, &self.schema, &self.names, &mut JsonWriter::new(out));
    }

    pub fn encode(&self, event: &str, out: &mut Vec<u8>) -> Result<(), Cause> {
        let schema = &self.schema;
        let datum = datum(FieldValue::Map(event), schema, &self.names)?;
        let written =
            GenericDatumWriter::builder(schema).build().and_then(|writer| writer.write_value(out, datum));
        written.map(drop).map_err(|error| error.to_string())
    }
}

fn without_defaults(schema: &str) -> String {
    fn strip(value: &mut serde_json::Value) {
        match value {
            serde_json::Value::Array(items) => items.iter_mut().for_each(strip),
            serde_json::Value::Object(members) => {
                members.remove("default");
                members.values_mut().for_each(strip);
            }
            _ => {}
        }
    }
    let Ok(mut value) = serde_json::from_str(schema) else { return schema.into() };
    strip(&mut value);
    value.to_string()
}

fn resolved<'a>(schema: &'a Schema, names: &'a Names) -> &'a Schema {
    match schema {
        Schema::Ref { name } => names.get(name).unwrap_or(schema),
        _ => schema,
    }
}

fn write_json(datum: &Datum, schema: &Schema, names: &Names, json: &mut JsonWriter<'_>) {
    match (datum, resolved(schema, names)) {
        (Datum::Boolean(truth), _) => json.boolean(*truth),
        (Datum::Int(number) | Datum::TimeMillis(number), _) => json.integer(*number),
        (Datum::Long(number) | Datum::TimeMicros(number), _) => json.integer(*number),
        (Datum::Float(number), _) => json.float(*number),
        (Datum::Double(number), _) => json.float(*number),
        (Datum::String(text) | Datum::Enum(_, text), _) => json.text(text),
        (Datum::Bytes(bytes), _) => json.bytes(bytes),
        (Datum::Fixed(_, bytes), _) => json.fixed(bytes),
        (Datum::Uuid(uuid), _) => json.fixed(uuid.as_bytes()),
        (Datum::Duration(duration), _) => json.bytes(&<[u8; 12]>::from(*duration)),
        (Datum::Date(days), _) => json.date((*days).into()),
        (Datum::TimestampMillis(time), _) => json.time(i128::from(*time) * 1_000_000, true),
        (Datum::TimestampMicros(time), _) => json.time(i128::from(*time) * 1000, true),
        (Datum::TimestampNanos(time), _) => json.time((*time).into(), true),
        (Datum::LocalTimestampMillis(time), _) => json.time(i128::from(*time) * 1_000_000, false),
        (Datum::LocalTimestampMicros(time), _) => json.time(i128::from(*time) * 1000, false),
        (Datum::LocalTimestampNanos(time), _) => json.time((*time).into(), false),
        (Datum::Decimal(decimal), Schema::Decimal(schema)) => {
            json.packed_decimal(&Vec::try_from(decimal).unwrap_or_default(), schema.scale as i64);
        }
        (Datum::BigDecimal(decimal), _) => {
            let (unscaled, scale) = decimal.as_bigint_and_exponent();
            json.packed_decimal(&unscaled.to_signed_bytes_be(), scale);
        }
        (Datum::Union(index, inner), Schema::Union(union)) => {
            write_json(inner, union.get_variant(*index as usize).unwrap_or(&Schema::Null), names, json);
        }
        (Datum::Array(items), Schema::Array(array)) => {
            json.list(items, |json, item| write_json(item, &array.items, names, json));
        }
        (Datum::Map(entries), Schema::Map(map)) => {
            let mut entries: Vec<_> = entries.iter().collect();
            entries.sort_by_key(|(key, _)| *key);
            json.object(entries, |json, value| write_json(value, &map.types, names, json));
        }
        // A field that was renamed is also written under its aliases, so old and new records read alike.
        (Datum::Record(values), Schema::Record(record)) => {
            let members = record.fields.iter().zip(values).flat_map(|(field, (name, value))| {
                field.aliases.iter().chain([name]).map(move |name| (name, (value, &field.schema)))
            });
            json.object(members, |json, (value, schema)| write_json(value, schema, names, json));
        }
        _ => json.null(),
    }
}

fn datum(value: FieldValue<'_>, schema: &Schema, names: &Names) -> Result<Datum, Cause> {
    let unfit = || format!("{} does not fit its type", value.quoted());
    let time = || TimeParser::default().read(&value.text()?, EventTime::MAX);
    Ok(match (resolved(schema, names), value) {
        (Schema::Union(union), _) => {
            let fits = |(index, schema)| Some(Datum::Union(index, datum(value, schema, names).ok()?.into()));
            return (0..).zip(union.variants()).find_map(fits).ok_or_else(unfit);
        }
        (Schema::Null, FieldValue::Missing) => Datum::Null,
        (Schema::Record(record), FieldValue::Map(object)) => {
            let members = JsonObject::parse(object)?;
            let field = |field: &apache_avro::schema::RecordField| {
                let datum = match (members.get(&field.name), &field.default) {
                    (FieldValue::Missing, Some(default)) => {
                        datum(FieldValue::parse(&default.to_string())?, &field.schema, names)
                    }
                    (value, _) => datum(value, &field.schema, names),
                };
                Ok((field.name.clone(), datum.map_err(|cause| format!("`{}`: {cause}", field.name))?))
            };
            Datum::Record(record.fields.iter().map(field).collect::<Result<_, Cause>>()?)
        }
        (Schema::Map(map), FieldValue::Map(object)) => {
            let members = JsonObject::parse(object)?;
            let entries =
                members.iter().map(|(key, value)| Ok((key.to_owned(), datum(value, &map.types, names)?)));
            Datum::Map(entries.collect::<Result<_, Cause>>()?)
        }
        (Schema::Array(array), _) => {
            let items = value.items(',')?;
            let items = items.iter().map(|item| datum(FieldValue::parse(item)?, &array.items, names));
            Datum::Array(items.collect::<Result<_, _>>()?)
        }
        (_, FieldValue::Missing) => return Err("it is missing".into()),
        (Schema::Boolean, _) => Datum::Boolean(value.label()?),
        (Schema::Int, _) => Datum::Int(value.integer().ok_or_else(unfit)?),
        (Schema::Long, _) => Datum::Long(value.integer().ok_or_else(unfit)?),
        (Schema::Float, _) => Datum::Float(value.number()? as f32),
        (Schema::Double, _) => Datum::Double(value.number()?),
        (Schema::Bytes, _) => Datum::Bytes(value.id()?.into_owned().into()),
        (Schema::TimestampMillis, _) => Datum::TimestampMillis(time()?.millis()),
        (Schema::TimestampMicros, _) => Datum::TimestampMicros(time()?.0),
        (Schema::TimestampNanos, _) => Datum::TimestampNanos(time()?.0.saturating_mul(1000)),
        (Schema::Decimal(schema), _) => {
            let number = ExactDecimal::parse(&value.text()?).ok_or_else(unfit)?;
            let size = number.scaled(schema.scale as i32).ok_or_else(unfit)?;
            let bytes = (if number.negative { -size } else { size }).to_be_bytes();
            Datum::Decimal(apache_avro::Decimal::new(bytes).map_err(|_| unfit())?)
        }
        (schema, _) => Datum::String(value.id()?.into_owned()).resolve(schema).map_err(|_| unfit())?,
    })
}
