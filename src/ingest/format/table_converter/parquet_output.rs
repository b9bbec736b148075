//! Writes the columns that a [`TableConverter`] has found as Parquet.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::builder::{NullBufferBuilder, OffsetBufferBuilder};
use arrow_array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, ListArray, RecordBatch, StringArray, StructArray,
};
use arrow_schema::{ArrowError, Field};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::column_type::{ColumnType, items};
use super::{TableConverter, text};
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
                rows = Vec::new();
                bytes = 0;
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
            let values: Vec<_> =
                rows.iter().map(|row| FieldValue::parse(&row[at]).unwrap_or_default()).collect();
            Ok((name.clone(), array(kind, &values)?, true))
        };
        let columns = self.columns.iter().enumerate().map(column).collect::<Result<Vec<_>, ArrowError>>();
        columns.and_then(RecordBatch::try_from_iter_with_nullable).map_err(io::Error::other)
    }
}

fn array(kind: &ColumnType, values: &[FieldValue<'_>]) -> Result<ArrayRef, ArrowError> {
    let is_present =
        |value: &FieldValue<'_>| !matches!(value, FieldValue::Missing | FieldValue::Number("NaN"));
    let present = values.iter().map(|value| Some(*value).filter(is_present));
    let mut nulls = NullBufferBuilder::new(values.len());
    values.iter().for_each(|value| nulls.append(is_present(value)));
    Ok(match kind {
        ColumnType::Boolean => Arc::new(present.map(|value| value?.label().ok()).collect::<BooleanArray>()),
        ColumnType::Integer { .. } => Arc::new(present.map(|value| value?.integer()).collect::<Int64Array>()),
        ColumnType::Float | ColumnType::Unknown => {
            Arc::new(present.map(|value| value?.number().ok()).collect::<Float64Array>())
        }
        ColumnType::List(of) => {
            let lists: Vec<_> = values.iter().map(|list| items(*list)).collect();
            let mut offsets = OffsetBufferBuilder::new(values.len());
            lists.iter().for_each(|list| offsets.push_length(list.len()));
            // Lists that are all empty are most likely of ids.
            let of = if **of == ColumnType::Unknown { &ColumnType::Integer { small: true } } else { of };
            let all = array(of, &lists.concat())?;
            let field = Field::new_list_field(all.data_type().clone(), true);
            Arc::new(ListArray::try_new(field.into(), offsets.finish(), all, nulls.finish())?)
        }
        // Parquet has no object without members.
        ColumnType::Object(members) if !members.is_empty() => {
            let mut columns = vec![vec![FieldValue::Missing; values.len()]; members.len()];
            for (row, object) in values.iter().enumerate() {
                object.for_each_child(|name, member| {
                    if let Some(at) = members.iter().position(|(own, _)| own == name) {
                        columns[at][row] = member;
                    }
                });
            }
            let arrays = members.iter().zip(&columns).map(|((_, kind), column)| array(kind, column));
            let arrays = arrays.collect::<Result<Vec<_>, _>>()?;
            let fields = members
                .iter()
                .zip(&arrays)
                .map(|((name, _), array)| Field::new(name, array.data_type().clone(), true));
            Arc::new(StructArray::try_new(fields.collect(), arrays, nulls.finish())?)
        }
        ColumnType::Object(_) | ColumnType::Text => {
            Arc::new(present.map(|value| text(value?)).collect::<StringArray>())
        }
    })
}
