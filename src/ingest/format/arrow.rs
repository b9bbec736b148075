//! The values in Arrow arrays, which come from Parquet files and from data frames.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, RecordBatch, downcast_dictionary_array, downcast_run_array};
use arrow_schema::{DataType, TimeUnit};

use super::json_writer::JsonWriter;

/// Appends one row as an object whose members have these `names`.
pub fn row(batch: &RecordBatch, names: &[String], row: usize, out: &mut Vec<u8>) {
    JsonWriter::new(out).object(names.iter().zip(batch.columns()), |json, column| value(column, row, json));
}

/// One value of a column. The ranges are in the text that [`cell`] has appended to.
pub enum ArrowCell<'a> {
    Missing,
    Text(&'a str),
    /// A whole number that is not negative.
    Digits(Range<usize>),
    Json(Range<usize>),
}

/// Takes one value. Text is borrowed, and other values are spelled in `out` as [`row`] would spell them.
#[inline]
pub fn cell<'a>(array: &'a dyn Array, at: usize, out: &mut Vec<u8>) -> ArrowCell<'a> {
    let start = out.len();
    match array.data_type() {
        _ if array.is_null(at) => ArrowCell::Missing,
        DataType::Utf8 => ArrowCell::Text(array.as_string::<i32>().value(at)),
        DataType::LargeUtf8 => ArrowCell::Text(array.as_string::<i64>().value(at)),
        DataType::Utf8View => ArrowCell::Text(array.as_string_view().value(at)),
        kind => {
            value(array, at, &mut JsonWriter::new(out));
            let is_digits = kind.is_integer() && out[start] != b'-';
            if is_digits { ArrowCell::Digits(start..out.len()) } else { ArrowCell::Json(start..out.len()) }
        }
    }
}

/// About how many bytes an array's values would take if they shared no memory.
pub fn unshared_bytes(array: &dyn Array) -> usize {
    match array.data_type() {
        DataType::Utf8View => array.as_string_view().lengths().map(|length| length as usize).sum(),
        DataType::BinaryView => array.as_binary_view().lengths().map(|length| length as usize).sum(),
        DataType::List(_) => unshared_bytes(array.as_list::<i32>().values()),
        DataType::Map(..) => unshared_bytes(array.as_map().entries()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|column| unshared_bytes(column)).sum(),
        _ => array.get_buffer_memory_size(),
    }
}

fn value(array: &dyn Array, at: usize, json: &mut JsonWriter<'_>) {
    macro_rules! get {
        ($kind:ty) => {
            array.as_primitive::<$kind>().value(at)
        };
    }
    if array.is_null(at) {
        return json.null();
    }
    match array.data_type() {
        DataType::Null => json.null(),
        DataType::Boolean => json.boolean(array.as_boolean().value(at)),
        DataType::Int8 => json.integer(get!(Int8Type)),
        DataType::Int16 => json.integer(get!(Int16Type)),
        DataType::Int32 => json.integer(get!(Int32Type)),
        DataType::Int64 => json.integer(get!(Int64Type)),
        DataType::UInt8 => json.integer(get!(UInt8Type)),
        DataType::UInt16 => json.integer(get!(UInt16Type)),
        DataType::UInt32 => json.integer(get!(UInt32Type)),
        DataType::UInt64 => json.integer(get!(UInt64Type)),
        DataType::Float16 => json.float(get!(Float16Type).to_f32()),
        DataType::Float32 => json.float(get!(Float32Type)),
        DataType::Float64 => json.float(get!(Float64Type)),
        DataType::Decimal32(_, scale) => json.decimal(get!(Decimal32Type), (*scale).into()),
        DataType::Decimal64(_, scale) => json.decimal(get!(Decimal64Type), (*scale).into()),
        DataType::Decimal128(_, scale) => json.decimal(get!(Decimal128Type), (*scale).into()),
        DataType::Decimal256(_, scale) => json.decimal(get!(Decimal256Type), (*scale).into()),
        DataType::Utf8 => json.text(array.as_string::<i32>().value(at)),
        DataType::LargeUtf8 => json.text(array.as_string::<i64>().value(at)),
        DataType::Utf8View => json.text(array.as_string_view().value(at)),
        DataType::Binary => json.bytes(array.as_binary::<i32>().value(at)),
        DataType::LargeBinary => json.bytes(array.as_binary::<i64>().value(at)),
        DataType::BinaryView => json.bytes(array.as_binary_view().value(at)),
        DataType::FixedSizeBinary(_) => json.fixed(array.as_fixed_size_binary().value(at)),
        DataType::Date32 => json.date(get!(Date32Type).into()),
        DataType::Date64 => json.date(get!(Date64Type).div_euclid(86_400_000)),
        DataType::Timestamp(unit, zone) => {
            let nanoseconds = match unit {
                TimeUnit::Second => i128::from(get!(TimestampSecondType)) * 1_000_000_000,
                TimeUnit::Millisecond => i128::from(get!(TimestampMillisecondType)) * 1_000_000,
                TimeUnit::Microsecond => i128::from(get!(TimestampMicrosecondType)) * 1000,
                TimeUnit::Nanosecond => get!(TimestampNanosecondType).into(),
            };
            json.time(nanoseconds, zone.is_some());
        }
        // Times of day and durations are counts of their unit, as Parquet stores them.
        DataType::Time32(_) => json.integer(array.to_data().buffer::<i32>(0)[at]),
        DataType::Time64(_) | DataType::Duration(_) => json.integer(array.to_data().buffer::<i64>(0)[at]),
        DataType::Interval(_) => json.text(&format!("{:?}", array.slice(at, 1))),
        DataType::List(_) => list(&array.as_list::<i32>().value(at), json),
        DataType::LargeList(_) => list(&array.as_list::<i64>().value(at), json),
        DataType::ListView(_) => list(&array.as_list_view::<i32>().value(at), json),
        DataType::LargeListView(_) => list(&array.as_list_view::<i64>().value(at), json),
        DataType::FixedSizeList(..) => list(&array.as_fixed_size_list().value(at), json),
        DataType::Struct(fields) => {
            let members = fields.iter().map(|field| field.name()).zip(array.as_struct().columns());
            json.object(members, |json, column| value(column, at, json));
        }
        DataType::Map(..) => {
            let map = array.as_map();
            let offsets = array.as_map().value_offsets();
            let entries: Range<usize> = offsets[at] as usize..offsets[at + 1] as usize;
            let members = entries.map(|entry| (name(map.keys(), entry), entry));
            json.object(members, |json, entry| value(map.values(), entry, json));
        }
        DataType::Union(..) => value(&array.as_union().value(at), 0, json),
        DataType::Dictionary(..) => downcast_dictionary_array!(
            array => match array.key(at) {
                Some(key) => value(array.values(), key, json),
                None => json.null(),
            },
            _ => json.null(),
        ),
        DataType::RunEndEncoded(..) => downcast_run_array!(
            array => value(array.values(), array.get_physical_index(at), json),
            _ => json.null(),
        ),
    }
}

fn list(items: &dyn Array, json: &mut JsonWriter<'_>) {
    json.list(0..items.len(), |json, at| value(items, at, json));
}

/// Turns a map's key, of any type, into the name of a JSON member.
fn name(keys: &dyn Array, at: usize) -> String {
    let mut key = Vec::new();
    value(keys, at, &mut JsonWriter::new(&mut key));
    serde_json::from_slice(&key).unwrap_or_else(|_| String::from_utf8_lossy(&key).into_owned())
}
