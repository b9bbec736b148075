//! The embeddings as Parquet, streamed, so that a table need not fit in memory.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use arrow_array::builder::{ArrayBuilder, Float32Builder, Int32Builder, ListBuilder, StringBuilder};
use arrow_array::{ArrayRef, RecordBatch};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::model::StoredEmbeddings;
use crate::types::{IoContext, Result};

/// About how many numbers go into one row group.
const GROUP: usize = 4 << 20;

/// The Arrow builders of the row group that is being filled.
#[derive(Default)]
struct EmbeddingColumns {
    feature: StringBuilder,
    table: Int32Builder,
    id: StringBuilder,
    embedding: ListBuilder<Float32Builder>,
}

impl EmbeddingColumns {
    fn push(&mut self, feature: &str, table: u8, id: &str, weights: impl Iterator<Item = f32>) {
        self.feature.append_value(feature);
        self.table.append_value(table.into());
        self.id.append_value(id);
        self.embedding.append_value(weights.map(Some));
    }

    /// Finishes the builders into a batch, and leaves them empty.
    fn take(&mut self) -> io::Result<RecordBatch> {
        let columns: [(_, ArrayRef); 4] = [
            ("feature", Arc::new(self.feature.finish())),
            ("table", Arc::new(self.table.finish())),
            ("id", Arc::new(self.id.finish())),
            ("embedding", Arc::new(self.embedding.finish())),
        ];
        RecordBatch::try_from_iter(columns).map_err(io::Error::other)
    }

    fn write(&mut self, writer: &mut ArrowWriter<File>) -> io::Result<()> {
        writer.write(&self.take()?)?;
        Ok(writer.flush()?)
    }
}

/// Writes the embeddings of these `tables`, and returns how many there are. `missing` has more rows for the empty id, each with
/// its feature and its table.
pub fn write(
    stored_embeddings: &StoredEmbeddings<'_>,
    tables: &[u8],
    missing: Vec<(&str, u8, Vec<f32>)>,
    path: &Path,
) -> Result<u64> {
    let (mut columns, mut rows) = (EmbeddingColumns::default(), 0);
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let start = |file| Ok(ArrowWriter::try_new(file, columns.take()?.schema(), Some(properties))?);
    let mut writer = File::create(path).and_then(start).at("write", path)?;
    for (feature, table, row) in missing {
        columns.push(feature, table, "", row.into_iter());
        rows += 1;
    }
    stored_embeddings.visit(|row| {
        if tables.contains(&row.table) {
            columns.push(row.feature, row.table, row.id, row.weights());
            rows += 1;
        }
        let size = columns.embedding.values().len() + columns.id.values_slice().len();
        if size < GROUP { Ok(()) } else { columns.write(&mut writer).at("write", path) }
    })?;
    columns.write(&mut writer).and_then(|()| Ok(writer.close()?)).at("write", path).map(|_| rows)
}
