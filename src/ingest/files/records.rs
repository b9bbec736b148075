//! Cuts text into blocks of whole records, in bounded memory.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use memchr::{memchr, memmem};
use xxhash_rust::xxh3::Xxh3Default;

use super::objects::{ObjectLayout, ObjectSplitter, adjoining_objects};
use super::open::{ByteStream, FileContents, open};
use super::span::RecordSpan;
use crate::ingest::decode::{DecodeResult, RecordReader};
use crate::types::{Error, EventTime, IoContext, MAX_EVENT_BYTES, Result};

pub const BLOCK_BYTES: usize = 512 << 10;
/// The most records in a block. Each may become a rejection, which takes more memory than a short record.
const MAX_RECORDS: usize = 8192;
/// A line longer than this means that the file is of the wrong kind, so reading stops.
const MAX_LINE_BYTES: usize = 256 << 20;
/// The most lines in one quoted cell. Past it, the opening quote is taken for a stray one.
const MAX_CELL_LINES: u64 = 1000;

impl RecordSpan {
    pub fn new(bytes: Range<usize>, line: u64) -> Self {
        Self { bytes, line, earlier_on_line: 0, number: line, unterminated: false }
    }
}

/// Whole records of a file, which one thread decodes together.
#[derive(Default)]
pub struct RecordBlock {
    pub text: Vec<u8>,
    pub records: Vec<RecordSpan>,
    /// In a typed table, this has a row for each record, and there is no text.
    #[cfg(feature = "parquet")]
    pub rows: Option<crate::ingest::decode::ArrowRows>,
}

impl RecordBlock {
    fn of_text(text: Vec<u8>, records: Vec<RecordSpan>) -> Self {
        Self {
            text,
            records,
            #[cfg(feature = "parquet")]
            rows: None,
        }
    }

    /// Calls [`RecordReader::read`] for the record with this index.
    #[inline]
    pub fn read(
        &self,
        at: usize,
        reader: &mut RecordReader,
        now: EventTime,
        out: &mut Vec<u8>,
        each: impl FnMut(DecodeResult),
    ) {
        #[cfg(feature = "parquet")]
        if let Some(rows) = &self.rows {
            return rows.read(at, reader, now, out, each);
        }
        reader.read(&self.text[self.records[at].bytes.clone()], now, out, each);
    }

    /// The text of the record with this index, or the JSON of that row.
    pub fn text_of(&self, at: usize) -> Vec<u8> {
        #[cfg(feature = "parquet")]
        if let Some(rows) = &self.rows {
            return rows.json(at);
        }
        self.text[self.records[at].bytes.clone()].to_vec()
    }

    pub fn is_full(&self) -> bool {
        self.text.len() >= BLOCK_BYTES || self.records.len() >= MAX_RECORDS
    }

    /// Adds the record that `write` appends.
    pub fn push(&mut self, line: u64, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len();
        write(&mut self.text);
        self.records.push(RecordSpan::new(start..self.text.len(), line));
    }
}

/// A file as blocks of records: its own text, JSON for the records of Avro, or the columns of Parquet.
pub trait BlockReader: Send {
    /// Returns the next block, or `None` at the end of the file.
    fn next_block(&mut self) -> io::Result<Option<RecordBlock>>;

    /// The number of the next line or row.
    fn position(&self) -> u64;

    /// A hash of the file's contents. It is complete once all blocks have been read.
    fn digest(&self) -> u128;
}

/// What ends a record.
#[derive(Clone, PartialEq)]
pub enum RecordBoundary {
    Lines,
    /// A line ending, or the start of the next object where files without a last newline were concatenated.
    JsonLines,
    /// A line ending, unless it is in a quoted cell of a table with this delimiter.
    Rows(u8),
    /// The end of a JSON object, however it is laid out.
    Objects(ObjectLayout),
}

/// Reads a file of JSON, CSV or TSV as blocks of records.
pub struct TextFile {
    input: ByteStream,
    /// The bytes that have been read but are in no block yet.
    buffer: Vec<u8>,
    ended: bool,
    /// The number of the line that `buffer` starts with.
    line: u64,
    pub boundary: RecordBoundary,
    /// The last record, by which the next is numbered.
    last: RecordSpan,
    /// Whether the last block stopped at [`MAX_RECORDS`], so that the buffer still has whole records.
    has_records: bool,
    /// Whether lines end in a lone carriage return, once known.
    carriage_returns: Option<bool>,
    digest: Xxh3Default,
}

impl TextFile {
    pub fn new(input: ByteStream) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            ended: false,
            line: 1,
            boundary: RecordBoundary::Lines,
            last: RecordSpan::new(0..0, 0),
            has_records: false,
            carriage_returns: None,
            digest: Xxh3Default::new(),
        }
    }

    /// The file's first bytes. They stay unread.
    pub fn head(&mut self) -> io::Result<&[u8]> {
        self.fill()?;
        Ok(&self.buffer)
    }

    fn next_objects(&mut self, mut layout: ObjectLayout) -> io::Result<RecordBlock> {
        let mut cursor = ObjectSplitter { at: 0, line: self.line, layout: &mut layout };
        let mut records: Vec<_> =
            std::iter::from_fn(|| cursor.next(&self.buffer, self.ended)).take(MAX_RECORDS).collect();
        self.line = cursor.line;
        self.number(&mut records);
        let rest = self.buffer[cursor.at..].to_vec();
        self.boundary = RecordBoundary::Objects(layout);
        if records.is_empty() && rest.len() > MAX_EVENT_BYTES {
            return Err(io::Error::other(
                "an object is larger than 1 MiB; write an array of events, or one per line",
            ));
        }
        Ok(RecordBlock::of_text(std::mem::replace(&mut self.buffer, rest), records))
    }

    fn next_lines(&mut self) -> io::Result<RecordBlock> {
        let (mut records, mut start) = (Vec::new(), 0);
        while records.len() < MAX_RECORDS
            && let Some((end, lines)) = self.record_end(start)
        {
            let record = &self.buffer[start..end];
            if !record.trim_ascii().is_empty() && record != b"\x1a" {
                let length = record.strip_suffix(b"\r").unwrap_or(record).len().min(MAX_EVENT_BYTES + 1);
                let unterminated = end == self.buffer.len();
                records
                    .push(RecordSpan { unterminated, ..RecordSpan::new(start..start + length, self.line) });
            }
            self.line += lines;
            start = (end + 1).min(self.buffer.len());
        }
        let rest = self.buffer[start..].to_vec();
        let text = std::mem::replace(&mut self.buffer, rest);
        if self.buffer.len() > MAX_EVENT_BYTES + 1 && memchr(b'\n', &self.buffer).is_none() {
            records.push(RecordSpan::new(start..start + MAX_EVENT_BYTES + 1, self.line));
            self.skip_line()?;
        }
        if self.boundary == RecordBoundary::JsonLines && memmem::find(&text, b"}{").is_some() {
            records = records.into_iter().flat_map(|record| split_adjoining(&text, record)).collect();
        }
        self.number(&mut records);
        Ok(RecordBlock::of_text(text, records))
    }

    fn number(&mut self, records: &mut [RecordSpan]) {
        let last = &mut self.last;
        for record in records {
            let shares_line = record.line == last.line;
            record.earlier_on_line = if shares_line { last.earlier_on_line + 1 } else { 0 };
            record.number = last.number + (record.line - last.line).max(1);
            last.line = record.line;
            last.earlier_on_line = record.earlier_on_line;
            last.number = record.number;
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        let start = self.buffer.len();
        self.buffer.reserve(BLOCK_BYTES);
        self.ended = self.ended
            || self.input.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut self.buffer)? < BLOCK_BYTES;
        let new = &mut self.buffer[start..];
        self.digest.update(new);
        if *self
            .carriage_returns
            .get_or_insert_with(|| memchr(b'\n', new).is_none() && memchr(b'\r', new).is_some())
        {
            new.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        Ok(())
    }

    fn line_end(&self, start: usize) -> Option<usize> {
        let rest = self.buffer.get(start..).filter(|rest| !rest.is_empty())?;
        memchr(b'\n', rest).or(self.ended.then_some(rest.len())).map(|length| start + length)
    }

    /// Where the record at `start` ends and how many lines it has, if the buffer holds all of it.
    fn record_end(&self, start: usize) -> Option<(usize, u64)> {
        let first = self.line_end(start)?;
        let RecordBoundary::Rows(delimiter) = self.boundary else { return Some((first, 1)) };
        let (mut end, mut lines) = (first, 1);
        let mut open = ends_in_quotes(&self.buffer[start..end], false, delimiter);
        while open {
            match self.line_end(end + 1) {
                Some(next) if lines < MAX_CELL_LINES => {
                    open = ends_in_quotes(&self.buffer[end + 1..next], true, delimiter);
                    end = next;
                    lines += 1;
                }
                None if !self.ended && self.buffer.len() - start <= MAX_EVENT_BYTES => return None,
                _ => return Some((first, 1)),
            }
        }
        Some((end, lines))
    }

    fn skip_line(&mut self) -> io::Result<()> {
        let mut skipped = 0;
        while skipped < MAX_LINE_BYTES {
            let newline = memchr(b'\n', &self.buffer);
            skipped += self.buffer.drain(..newline.map_or(self.buffer.len(), |at| at + 1)).len();
            if newline.is_some() || self.ended {
                self.line += 1;
                return Ok(());
            }
            self.fill()?;
        }
        Err(io::Error::other("the line is longer than 256 MiB; write one event per line"))
    }
}

impl BlockReader for TextFile {
    fn next_block(&mut self) -> io::Result<Option<RecordBlock>> {
        if !self.has_records || self.buffer.is_empty() {
            self.fill()?;
        }
        let block = match &self.boundary {
            RecordBoundary::Objects(layout) if layout.is_open() && self.buffer.is_empty() => {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "its JSON array is never closed"));
            }
            _ if self.buffer.is_empty() => return Ok(None),
            RecordBoundary::Objects(layout) => self.next_objects(layout.clone())?,
            _ => self.next_lines()?,
        };
        self.has_records = block.records.len() >= MAX_RECORDS;
        Ok(Some(block))
    }

    fn position(&self) -> u64 {
        self.line
    }

    fn digest(&self) -> u128 {
        self.digest.digest128()
    }
}

/// A record for each object of a line. An oversized line has been cut, and stays one record to be rejected.
fn split_adjoining(text: &[u8], line: RecordSpan) -> Vec<RecordSpan> {
    let start = line.bytes.start;
    match adjoining_objects(&text[line.bytes.clone()]).filter(|_| line.bytes.len() <= MAX_EVENT_BYTES) {
        Some(objects) => {
            objects.iter().map(|at| RecordSpan::new(start + at.start..start + at.end, line.line)).collect()
        }
        None => vec![line],
    }
}

/// Calls `each` with the number and the bytes of every line that is not blank.
pub fn for_each_line(path: &Path, mut each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
    let FileContents::Text(text) = open(path, Some("utf-8"), Arc::default())? else {
        return Err(Error::Input(format!("{} is not text", path.display())));
    };
    let mut records = TextFile::new(text);
    while let Some(block) = records.next_block().at("read", path)? {
        block.records.iter().try_for_each(|record| each(record.line, &block.text[record.bytes.clone()]))?;
    }
    Ok(())
}

/// Whether a line ends inside a quoted cell. A quote opens a cell only at its start; a doubled one closes it
/// and opens it again.
fn ends_in_quotes(line: &[u8], mut inside: bool, delimiter: u8) -> bool {
    if memchr(b'"', line).is_none() {
        return inside;
    }
    let mut may_open = true;
    for &byte in line {
        (inside, may_open) =
            if inside { (byte != b'"', true) } else { (may_open && byte == b'"', byte == delimiter) };
    }
    inside
}
