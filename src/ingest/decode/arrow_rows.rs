//! Picks the wanted fields out of the typed columns of Parquet files and data frames.

use arrow_array::RecordBatch;

use super::decoder::EventDecoder;
use super::reader::{DecodeResult, RecordReader};
use crate::ingest::format::arrow::{self, ArrowCell};
use crate::types::{Cause, EventTime, FieldValue, MAX_EVENT_BYTES};

/// Escapes make text at most six times as long. So a row with less text than this is within the limit as JSON too.
const SURELY_WITHIN_LIMIT: usize = MAX_EVENT_BYTES / 8;

/// Some rows of a table, with the columns that hold a decoder's fields.
pub struct ArrowRows {
    batch: RecordBatch,
    /// The columns' names, as the settings spell them.
    names: Vec<String>,
    /// The column of each field. It is `None` if any field lies inside a column.
    columns: Option<Vec<Option<usize>>>,
}

impl ArrowRows {
    pub fn new(batch: RecordBatch, decoder: &EventDecoder) -> Self {
        let mut names: Vec<_> = batch.schema().fields().iter().map(|field| field.name().clone()).collect();
        decoder.match_column_names(&mut names);
        let fields = decoder.fields.iter();
        let is_flat =
            fields.clone().all(|field| names.iter().all(|name| *name == field.source || !field.is_in(name)));
        let columns = fields.map(|field| names.iter().rposition(|name| *name == field.source)).collect();
        Self { batch, names, columns: is_flat.then_some(columns) }
    }

    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    /// One row as a JSON object.
    pub fn json(&self, row: usize) -> Vec<u8> {
        let mut object = Vec::with_capacity(32 * self.names.len());
        arrow::row(&self.batch, &self.names, row, &mut object);
        object
    }

    /// Does what [`RecordReader::read`] does with the row's JSON. That is written only if the settings need the row as a whole.
    pub fn read(
        &self,
        row: usize,
        reader: &mut RecordReader,
        now: EventTime,
        out: &mut Vec<u8>,
        each: impl FnMut(DecodeResult),
    ) {
        let Some(columns) = self.columns.as_ref().filter(|_| reader.needs_only_fields()) else {
            return reader.read(&self.json(row), now, out, each);
        };
        let mut spelled = Vec::with_capacity(16 * columns.len());
        let cell = |column: &Option<usize>| {
            column.map_or(ArrowCell::Missing, |column| {
                arrow::cell(&**self.batch.column(column), row, &mut spelled)
            })
        };
        let cells: Vec<_> = columns.iter().map(cell).collect();
        let borrowed: usize =
            cells.iter().map(|cell| if let ArrowCell::Text(text) = cell { text.len() } else { 0 }).sum();
        let Some(spelled) =
            str::from_utf8(&spelled).ok().filter(|own| own.len() + borrowed < SURELY_WITHIN_LIMIT)
        else {
            return reader.read(&self.json(row), now, out, each);
        };
        let decoded = reader.bodies.decode(now, out, |_, values| {
            for (value, cell) in values.iter_mut().zip(cells) {
                *value = field_value(cell, spelled)?;
            }
            Ok(("", false))
        });
        decoded.into_iter().for_each(each);
    }
}

fn field_value<'a>(cell: ArrowCell<'a>, spelled: &'a str) -> Result<FieldValue<'a>, Cause> {
    Ok(match cell {
        ArrowCell::Missing => FieldValue::Missing,
        ArrowCell::Text(text) => FieldValue::Text(text),
        ArrowCell::Digits(digits) => FieldValue::Digits(&spelled[digits]),
        ArrowCell::Json(json) => FieldValue::parse(&spelled[json])?,
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::types::Int64Type;
    use arrow_array::{
        ArrayRef, BooleanArray, Float32Array, Int64Array, ListArray, StringViewArray, UInt8Array,
    };

    use super::*;
    use crate::config::Settings;
    use crate::ingest::decode::{KeepJson, RecordRole};

    #[test]
    fn a_column_of_any_type_gives_each_kind_of_feature_what_its_json_gives() {
        let long = "x".repeat(MAX_EVENT_BYTES);
        let lists = [Some(vec![Some(1), None]), None, Some(vec![]), Some(vec![Some(-3)])];
        let columns: [ArrayRef; 7] = [
            Arc::new(Int64Array::from(vec![Some(7), None, Some(-7), Some(i64::MAX)])),
            Arc::new(UInt8Array::from(vec![0, 1, 10, 255])),
            Arc::new(Float32Array::from(vec![19.99, f32::NAN, 7.0, f32::NEG_INFINITY])),
            Arc::new(BooleanArray::from(vec![Some(true), None, Some(false), None])),
            Arc::new(StringViewArray::from(vec![" 7.0", "", "a\"b,\tc\\", "e\u{301}"])),
            Arc::new(StringViewArray::from(vec![Some("[1, 2]"), None, Some("1,5"), Some(&long)])),
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)),
        ];
        for (column, kind) in
            columns.iter().flat_map(|column| ["id", "ids", "number"].map(|kind| (column, kind)))
        {
            let settings = Settings::with(&[&format!("features.own={kind}")]);
            let decoder =
                Arc::new(EventDecoder::new(&settings, RecordRole::Unlabelled, KeepJson::Nothing).unwrap());
            let rows =
                ArrowRows::new(RecordBatch::try_from_iter([("Own", column.clone())]).unwrap(), &decoder);
            let mut reader = RecordReader::new(decoder, None);
            assert!(rows.columns.is_some() && reader.needs_only_fields());
            for row in 0..rows.len() {
                let [mut typed, mut json] = [(); 2].map(|()| (Vec::new(), Vec::new()));
                rows.read(row, &mut reader, EventTime::MAX, &mut typed.0, |read| typed.1.push(read));
                reader.read(&rows.json(row), EventTime::MAX, &mut json.0, |read| json.1.push(read));
                assert!(typed == json && typed.1.len() == 1, "{kind}, row {row} of {}", column.data_type());
            }
        }
    }
}
