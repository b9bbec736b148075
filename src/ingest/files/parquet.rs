//! Reads the columns of a Parquet file.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, FieldRef, Schema};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaData;
use xxhash_rust::xxh3::Xxh3Default;

use super::records::{BLOCK_BYTES, BlockReader, RecordBlock};
use super::span::RecordSpan;
use crate::ingest::decode::{ArrowRows, EventDecoder};
use crate::ingest::format::{arrow, catch_panic};
use crate::types::Result;

/// About how many bytes are decompressed at a time.
const BATCH_BYTES: i64 = 8 << 20;
/// A column chunk that is larger than this when decompressed must also have a believable compression ratio.
const MAX_UNPACKED_BYTES: i64 = 64 << 20;
const MAX_COMPRESSION_RATIO: i64 = 500;

/// Reads the rows of a Parquet file in blocks.
pub struct ParquetFile {
    batches: ParquetRecordBatchReader,
    decoder: Arc<EventDecoder>,
    /// What is left of the batch that is being read, and how many of its rows fill a block.
    batch: Option<(RecordBatch, usize)>,
    row: u64,
    digest: u128,
}

fn checked<T>(read: impl FnOnce() -> Result<T, ParquetError>) -> io::Result<T> {
    catch_panic(|| read().map_err(|error| error.to_string()))
        .map_err(|cause| io::Error::new(io::ErrorKind::InvalidInput, cause))
}

impl ParquetFile {
    /// Reads only the columns that `decoder` wants.
    pub fn new(file: File, decoder: &Arc<EventDecoder>) -> io::Result<Self> {
        let digest = digest(&file)?;
        // The writer's Arrow schema is ignored, because the types that it had in memory make no difference to
        // the values.
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let plain = checked(|| ArrowReaderMetadata::load(&file, options.clone()))?;
        let mut names: Vec<_> = plain.schema().fields().iter().map(|field| field.name().clone()).collect();
        decoder.match_column_names(&mut names);
        let wanted = (0..names.len()).filter(|column| decoder.wants(&names[*column]));
        let mask = ProjectionMask::roots(plain.parquet_schema(), wanted);
        let rows = batch_rows(plain.metadata(), &mask)?;
        let batches = checked(|| {
            let shared = Schema::new(plain.schema().fields().iter().map(with_views).collect::<Vec<_>>());
            let hinted =
                ArrowReaderMetadata::try_new(plain.metadata().clone(), options.with_schema(shared.into()));
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, hinted.unwrap_or(plain));
            builder.with_projection(mask).with_batch_size(rows).build()
        })?;
        Ok(Self { batches, decoder: decoder.clone(), batch: None, row: 1, digest })
    }

    /// The next batch, and how many of its rows fill a block.
    fn next_batch(&mut self) -> Result<Option<(RecordBatch, usize)>, ParquetError> {
        let Some(batch) = self.batches.next().transpose()? else { return Ok(None) };
        // A damaged file can give arrays that would panic when they are read.
        batch.columns().iter().try_for_each(|column| column.to_data().validate_full())?;
        let bytes: usize = batch.columns().iter().map(|column| arrow::unshared_bytes(column)).sum();
        let rows = batch.num_rows().div_ceil(bytes / BLOCK_BYTES + 1);
        Ok(Some((batch, rows)))
    }
}

fn digest(file: &File) -> io::Result<u128> {
    let mut reader = BufReader::with_capacity(256 << 10, file);
    let mut digest = Xxh3Default::new();
    while let bytes @ [_, ..] = reader.fill_buf()? {
        digest.update(bytes);
        let length = bytes.len();
        reader.consume(length);
    }
    Ok(digest.digest128())
}

/// How many rows to decompress at a time. Refuses a file that would decompress to far more than any real log.
fn batch_rows(metadata: &ParquetMetaData, mask: &ProjectionMask) -> io::Result<usize> {
    let mut widest = 1;
    for group in metadata.row_groups() {
        let mut bytes = 0i64;
        for (_, column) in group.columns().iter().enumerate().filter(|(at, _)| mask.leaf_included(*at)) {
            let listed = column.num_values().saturating_sub(group.num_rows()).saturating_mul(8);
            let unpacked = column.uncompressed_size().max(listed);
            let most = column
                .compressed_size()
                .saturating_mul(MAX_COMPRESSION_RATIO)
                .min(group.num_rows().saturating_mul(4 << 20));
            if unpacked > MAX_UNPACKED_BYTES.max(most) {
                return Err(io::Error::other(format!(
                    "its column {} unpacks from {} to {unpacked} bytes, past the limit; write smaller row groups",
                    column.column_path(),
                    column.compressed_size()
                )));
            }
            bytes = bytes.saturating_add(unpacked);
        }
        widest = widest.max(bytes / group.num_rows().max(1));
    }
    Ok((BATCH_BYTES / widest).clamp(1, 2048) as usize)
}

/// Changes a field's strings to Arrow views, so that rows with the same long dictionary value share its
/// memory.
fn with_views(field: &FieldRef) -> FieldRef {
    let kind = match field.data_type() {
        DataType::Utf8 => DataType::Utf8View,
        DataType::Binary => DataType::BinaryView,
        DataType::List(item) => DataType::List(with_views(item)),
        DataType::Map(entries, sorted) => DataType::Map(with_views(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(with_views).collect()),
        other => other.clone(),
    };
    Arc::new(Field::clone(field).with_data_type(kind))
}

impl BlockReader for ParquetFile {
    fn next_block(&mut self) -> io::Result<Option<RecordBlock>> {
        if self.batch.as_ref().is_none_or(|(rest, _)| rest.num_rows() == 0) {
            self.batch = checked(|| self.next_batch())?;
        }
        let Some((rest, rows)) = &mut self.batch else { return Ok(None) };
        let length = rest.num_rows().min(*rows);
        let rows = ArrowRows::new(rest.slice(0, length), &self.decoder);
        *rest = rest.slice(length, rest.num_rows() - length);
        let records = (self.row..).take(length).map(|row| RecordSpan::new(0..0, row)).collect();
        self.row += length as u64;
        Ok(Some(RecordBlock { text: Vec::new(), records, rows: Some(rows) }))
    }

    fn position(&self) -> u64 {
        self.row
    }

    fn digest(&self) -> u128 {
        self.digest
    }
}
