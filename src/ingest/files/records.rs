//! Cuts text into blocks of whole records, in bounded memory.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use memchr::memchr;
use xxhash_rust::xxh3::Xxh3Default;

use super::objects;
use super::open::{ByteStream, FileContents, open};
use crate::types::{Error, IoContext, MAX_EVENT_BYTES, Result};

const BLOCK_BYTES: usize = 512 << 10;
/// The most records in a block. Each may become a rejection, which takes more memory than a short record.
const MAX_RECORDS: usize = 8192;
/// A line longer than this means that the file is of the wrong kind, so reading stops.
const MAX_LINE_BYTES: usize = 256 << 20;
/// The most lines in one quoted cell. Past it, the opening quote is taken for a stray one.
const MAX_CELL_LINES: u64 = 1000;

/// Where one record is in the text of a block.
pub struct RecordSpan {
    /// The record's bytes, without its line ending. An oversized record is cut just past the size limit.
    pub bytes: Range<usize>,
    pub line: u64,
    /// Whether the file ended before the record's newline.
    pub unterminated: bool,
}

/// Whole records of a file, which one thread decodes together.
#[derive(Default)]
pub struct RecordBlock {
    pub text: Vec<u8>,
    pub records: Vec<RecordSpan>,
}

impl RecordBlock {
    pub fn is_full(&self) -> bool {
        self.text.len() >= BLOCK_BYTES || self.records.len() >= MAX_RECORDS
    }

    /// Adds the record that `write` appends.
    pub fn push(&mut self, line: u64, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len();
        write(&mut self.text);
        self.records.push(RecordSpan { bytes: start..self.text.len(), line, unterminated: false });
    }
}

/// A file as blocks of records: its own text, or JSON for the rows of a typed format.
pub trait BlockReader: Send {
    /// Returns the next block, or `None` at the end of the file.
    fn next_block(&mut self) -> io::Result<Option<RecordBlock>>;

    /// The number of the next line or row.
    fn position(&self) -> u64;

    /// A hash of the file's contents. It is complete once all blocks have been read.
    fn digest(&self) -> u128;
}

/// What ends a record.
#[derive(Clone, Copy, PartialEq)]
pub enum RecordBoundary {
    Lines,
    /// A line ending, unless it is in a quoted cell of a table with this delimiter.
    Rows(u8),
    /// The end of a top-level JSON object, however it is laid out, in an array or not.
    Objects {
        in_array: bool,
    },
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
            has_records: false,
            carriage_returns: None,
            digest: Xxh3Default::new(),
        }
    }

    /// The first lines that are not blank, each with its number. They stay unread.
    pub fn head(&mut self) -> io::Result<Vec<(u64, &[u8])>> {
        self.fill()?;
        let lines = (1..).zip(self.buffer.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end));
        Ok(lines.filter(|(_, line)| !line.is_empty()).take(1000).collect())
    }

    fn next_objects(&mut self, in_array: bool) -> io::Result<RecordBlock> {
        let mut cursor = objects::ObjectSplitter { at: 0, line: self.line, in_array };
        let records: Vec<_> =
            std::iter::from_fn(|| cursor.next(&self.buffer, self.ended)).take(MAX_RECORDS).collect();
        (self.line, self.boundary) = (cursor.line, RecordBoundary::Objects { in_array: cursor.in_array });
        let rest = self.buffer[cursor.at..].to_vec();
        if records.is_empty() && rest.len() > MAX_EVENT_BYTES {
            return Err(io::Error::other(
                "an object is larger than 1 MiB; write an array of events, or one per line",
            ));
        }
        Ok(RecordBlock { text: std::mem::replace(&mut self.buffer, rest), records })
    }

    fn next_lines(&mut self) -> io::Result<RecordBlock> {
        let (mut records, mut start) = (Vec::new(), 0);
        while records.len() < MAX_RECORDS
            && let Some((end, lines)) = self.record_end(start)
        {
            let record = &self.buffer[start..end];
            if !record.trim_ascii().is_empty() && record != b"\x1a" {
                let length = record.strip_suffix(b"\r").unwrap_or(record).len().min(MAX_EVENT_BYTES + 1);
                records.push(RecordSpan {
                    bytes: start..start + length,
                    line: self.line,
                    unterminated: end == self.buffer.len(),
                });
            }
            self.line += lines;
            start = (end + 1).min(self.buffer.len());
        }
        let rest = self.buffer[start..].to_vec();
        let text = std::mem::replace(&mut self.buffer, rest);
        if self.buffer.len() > MAX_EVENT_BYTES + 1 && memchr(b'\n', &self.buffer).is_none() {
            records.push(RecordSpan {
                bytes: start..start + MAX_EVENT_BYTES + 1,
                line: self.line,
                unterminated: false,
            });
            self.skip_line()?;
        }
        Ok(RecordBlock { text, records })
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
                    (end, lines) = (next, lines + 1);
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
        let block = match self.boundary {
            RecordBoundary::Objects { in_array: true } if self.buffer.is_empty() => {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "its JSON array is never closed"));
            }
            _ if self.buffer.is_empty() => return Ok(None),
            RecordBoundary::Objects { in_array } => self.next_objects(in_array)?,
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
