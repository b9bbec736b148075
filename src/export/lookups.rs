//! The rows of the side tables and the readings of the counters as Parquet, streamed.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use arrow_array::builder::StringBuilder;
use arrow_array::{ArrayRef, RecordBatch};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::Value;

use crate::features::cross::push_part;
use crate::lookup::{Counters, SideTables};
use crate::types::{IoContext, Result};

/// About how many bytes go into one row group.
const GROUP_BYTES: usize = 16 << 20;

/// The columns `source`, `key` and `row` of the row group that is being filled.
#[derive(Default)]
struct LookupColumns([StringBuilder; 3]);

impl LookupColumns {
    fn take(&mut self) -> io::Result<RecordBatch> {
        let columns = self.0.each_mut().map(|column| Arc::new(column.finish()) as ArrayRef);
        RecordBatch::try_from_iter(["source", "key", "row"].into_iter().zip(columns))
            .map_err(io::Error::other)
    }

    fn write(&mut self, writer: &mut ArrowWriter<File>) -> io::Result<()> {
        writer.write(&self.take()?)?;
        Ok(writer.flush()?)
    }
}

pub fn write(tables: Option<SideTables>, counters: Option<Counters>, path: &Path) -> Result<()> {
    let mut columns = LookupColumns::default();
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let start = |file| Ok(ArrowWriter::try_new(file, columns.take()?.schema(), Some(properties))?);
    let mut writer = File::create(path).and_then(start).at("write", path)?;
    let mut push = |source: &str, key: &[u8], row: Value| {
        let texts = [source, &String::from_utf8_lossy(key), &row.to_string()];
        columns.0.iter_mut().zip(texts).for_each(|(column, text)| column.append_value(text));
        let bytes: usize = columns.0.iter().map(|column| column.values_slice().len()).sum();
        if bytes < GROUP_BYTES { Ok(()) } else { columns.write(&mut writer).at("write", path) }
    };
    if let Some(tables) = tables {
        tables.visit(|table, ids, row| {
            let mut key = Vec::new();
            ids.into_iter().for_each(|id| push_part(&mut key, id));
            push(&format!("tables.{table}"), &key, row)
        })?;
    }
    if let Some(mut counters) = counters {
        counters.visit(|feature, key, row| push(&format!("features.{feature}"), key, row))?;
    }
    columns.write(&mut writer).and_then(|()| Ok(writer.close()?)).at("write", path).map(drop)
}
