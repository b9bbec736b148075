//! Writes the columns that a [`TableConverter`] has found as Parquet.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::builder::{Int64Builder, ListBuilder, StringBuilder};
use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::{ColumnType, TableConverter, items, text};
use crate::types::FieldValue;

/// About how many bytes go into a batch, and into a row group, of Parquet.
const BATCH_BYTES: usize = 4 << 20;
const GROUP_BYTES: usize = 64 << 20;

impl TableConverter<'_> {
    pub fn write_parquet(&self, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let mut writer = ArrowWriter::try_new(out, self.batch(&[])?.schema(), Some(properties))?;
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for line in self.lines()? {
            let line = line?;
            rows.push(self.row(&line, |value| value.json().into_owned())?);
            bytes += line.len() + self.columns.len() * size_of::<String>();
            if bytes >= BATCH_BYTES {
                writer.write(&self.batch(&rows)?)?;
                (rows, bytes) = (Vec::new(), 0);
            }
            if bytes == 0 && writer.in_progress_size() >= GROUP_BYTES {
                writer.flush()?;
            }
        }
        writer.write(&self.batch(&rows)?)?;
        Ok(writer.close().map(drop)?)
    }

    /// Builds an Arrow batch from rows that hold the JSON of each column.
    fn batch(&self, rows: &[Vec<String>]) -> io::Result<RecordBatch> {
        let column = |(at, (name, kind)): (usize, &(String, ColumnType))| {
            let values = rows
                .iter()
                .map(|row| FieldValue::parse(&row[at]).ok().filter(|value| *value != FieldValue::Missing));
            let array: ArrayRef = match kind {
                ColumnType::Boolean => {
                    Arc::new(values.map(|value| value?.label().ok()).collect::<BooleanArray>())
                }
                ColumnType::Integer { .. } => {
                    Arc::new(values.map(|value| value?.integer()).collect::<Int64Array>())
                }
                ColumnType::Float | ColumnType::Unknown => {
                    Arc::new(values.map(|value| value?.number().ok()).collect::<Float64Array>())
                }
                ColumnType::Text => Arc::new(values.map(|value| text(value?)).collect::<StringArray>()),
                ColumnType::List { of_integers: true } => {
                    let mut lists = ListBuilder::new(Int64Builder::new());
                    lists.extend(values.map(|list| Some(items(list?, |item| item.integer()))));
                    Arc::new(lists.finish())
                }
                ColumnType::List { of_integers: false } => {
                    let mut lists = ListBuilder::new(StringBuilder::new());
                    lists.extend(values.map(|list| Some(items(list?, text))));
                    Arc::new(lists.finish())
                }
            };
            (name.clone(), array, true)
        };
        RecordBatch::try_from_iter_with_nullable(self.columns.iter().enumerate().map(column))
            .map_err(io::Error::other)
    }
}
