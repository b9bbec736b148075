//! Reads the rows of an Avro container file as JSON.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use xxhash_rust::xxh3::Xxh3Default;

use super::open::ByteStream;
use super::records::{BlockReader, RecordBlock};
use crate::ingest::format::avro::{AvroSchema, set_limits};
use crate::ingest::format::catch_panic;
use crate::types::{Cause, Result};

/// The header and each block end with a marker of this length.
const MARKER: usize = 16;

/// Reads the rows of an Avro container file as blocks of JSON records.
pub struct AvroFile {
    reader: apache_avro::Reader<'static, EofTrackingReader>,
    progress: Arc<EofState>,
    schema: AvroSchema,
    row: u64,
    digest: Xxh3Default,
}

/// What the underlying reads saw. The crate's reader stops without an error at an empty block, and also where
/// a file is cut off in a block's header, and this tells those apart from a true end.
#[derive(Default)]
struct EofState {
    ended: AtomicBool,
    last_read: AtomicUsize,
}

/// A reader that notes its reads in an [`EofState`].
struct EofTrackingReader(BufReader<ByteStream>, Arc<EofState>);

impl Read for EofTrackingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read_exact(buffer);
        match read {
            Ok(()) => self.1.last_read.store(buffer.len(), Ordering::Relaxed),
            Err(_) => self.1.ended.store(true, Ordering::Relaxed),
        }
        read.map(|()| buffer.len())
    }
}

fn damaged(cause: Cause) -> io::Error {
    if cause.starts_with("Codec ") {
        return io::Error::other(format!("Avro: {cause}; write the file with deflate, snappy or zstandard"));
    }
    io::Error::new(io::ErrorKind::InvalidInput, format!("Avro: {cause}"))
}

impl AvroFile {
    pub fn new(bytes: ByteStream) -> io::Result<Self> {
        set_limits();
        let progress = Arc::<EofState>::default();
        let input = EofTrackingReader(BufReader::new(bytes), progress.clone());
        let reader = catch_panic(|| apache_avro::Reader::new(input).map_err(|error| error.to_string()))
            .map_err(damaged)?;
        let schema = AvroSchema::new(reader.writer_schema().clone()).map_err(damaged)?;
        Ok(Self { reader, progress, schema, row: 1, digest: Xxh3Default::new() })
    }

    fn fill(&mut self, block: &mut RecordBlock) -> Result<(), Cause> {
        while !block.is_full() {
            match self.reader.next().transpose().map_err(|error| error.to_string())? {
                Some(datum) => block.push(self.row, |out| self.schema.write_json(&datum, out)),
                None if !self.progress.ended.load(Ordering::Relaxed) => continue,
                None if self.progress.last_read.load(Ordering::Relaxed) == MARKER => break,
                None => return Err("it ends inside a block".into()),
            }
            self.row += 1;
        }
        Ok(())
    }
}

impl BlockReader for AvroFile {
    fn next_block(&mut self) -> io::Result<Option<RecordBlock>> {
        let mut block = RecordBlock::default();
        catch_panic(|| self.fill(&mut block)).map_err(damaged)?;
        self.digest.update(&block.text);
        Ok((!block.records.is_empty()).then_some(block))
    }

    fn position(&self) -> u64 {
        self.row
    }

    fn digest(&self) -> u128 {
        self.digest.digest128()
    }
}
