//! Detects a file's format, and decodes its blocks of records accordingly.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

#[cfg(feature = "avro")]
use super::avro::AvroFile;
use super::find::partitions;
use super::objects::{ObjectLayout, adjoining_objects};
use super::open::{FileContents, open, read_error};
#[cfg(feature = "parquet")]
use super::parquet::ParquetFile;
use super::records::{BlockReader, RecordBlock, RecordBoundary, TextFile};
use super::wrapper::find_wrapper;
use crate::config::InputFormat;
use crate::ingest::decode::{CsvLayout, EventDecoder, FieldCoverage, RecordReader};
use crate::ingest::rejections::RejectedRecord;
use crate::types::{Error, EventTime, Result};

/// One event of a record, with the range of its body in [`DecodedBlock::bodies`], or a rejection.
pub enum RecordOutcome {
    Event { line: u64, time: EventTime, body: Range<usize> },
    Rejected(Box<RejectedRecord>),
}

/// The events and rejections of one block of records.
#[derive(Default)]
pub struct DecodedBlock {
    pub bodies: Vec<u8>,
    pub outcomes: Vec<RecordOutcome>,
    /// The numbers of the lines that lack their last cells.
    pub short: Vec<u64>,
    pub coverage: FieldCoverage,
}

/// Decodes the blocks of one file. Several threads use it at once.
pub struct FileDecoder<'a> {
    path: &'a Path,
    decoder: &'a Arc<EventDecoder>,
    table: Option<Arc<CsvLayout>>,
    /// The number of the header's line. It and any title above it are not rows.
    header: u64,
    /// What error messages call a record of this file: a line or a row.
    unit: &'static str,
    pub constants: Vec<(String, String)>,
}

impl<'a> FileDecoder<'a> {
    /// Opens a file, and returns its decoder and its blocks. The file's first bytes decide its format, before
    /// its name or the `format` setting.
    pub fn open(
        path: &'a Path,
        decoder: &'a Arc<EventDecoder>,
        progress: Arc<AtomicU64>,
    ) -> Result<(Self, Box<dyn BlockReader>)> {
        let mut layout =
            Self { path, decoder, table: None, header: 0, unit: "row", constants: partitions(path) };
        let blocks: std::io::Result<Box<dyn BlockReader>> = match open(
            path,
            decoder.options.encoding.as_deref(),
            progress,
        )? {
            FileContents::Avro(bytes) => cfg_select! {
                feature = "avro" => { AvroFile::new(bytes).map(|blocks| Box::new(blocks) as _) }
                _ => { Err(std::io::Error::other(crate::types::built_without("avro"))) }
            },
            FileContents::Parquet(file) => cfg_select! {
                feature = "parquet" => { ParquetFile::new(file, decoder).map(|blocks| Box::new(blocks) as _) }
                _ => { Err(std::io::Error::other(crate::types::built_without("parquet"))) }
            },
            FileContents::Text(text) => {
                let mut records = TextFile::new(text);
                records.boundary = layout.detect(&mut records)?;
                layout.unit = "line";
                Ok(Box::new(records))
            }
        };
        let blocks = blocks.map_err(|error| layout.unreadable(1, &error))?;
        Ok((layout, blocks))
    }

    pub fn unreadable(&self, place: u64, error: &std::io::Error) -> Error {
        read_error(self.path, self.unit, place, error)
    }

    fn detect(&mut self, records: &mut TextFile) -> Result<RecordBoundary> {
        let head = records.head().map_err(|error| read_error(self.path, "line", 1, &error))?;
        let lines = (1..).zip(head.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end));
        let (numbers, lines): (Vec<u64>, Vec<&[u8]>) =
            lines.filter(|(_, line)| !line.is_empty()).take(1000).unzip();
        if self.is_json(&lines) {
            let wrapper = find_wrapper(head, self.decoder);
            let adjoin = lines.iter().take(2).any(|line| adjoining_objects(line).is_some());
            return Ok(if spans_lines(&lines) || adjoin || !wrapper.is_empty() {
                RecordBoundary::Objects(ObjectLayout::wrapped_in(wrapper))
            } else {
                RecordBoundary::JsonLines
            });
        }
        let constants: Vec<_> = self.constants.iter().map(|(name, _)| name.as_str()).collect();
        let (table, before) = CsvLayout::detect(self.decoder, &lines, &constants)
            .map_err(|cause| Error::Input(format!("cannot read {}: {cause}", self.path.display())))?;
        self.header = before.checked_sub(1).map_or(0, |last| numbers[last]);
        Ok(RecordBoundary::Rows(self.table.insert(Arc::new(table)).delimiter))
    }

    fn is_json(&self, lines: &[&[u8]]) -> bool {
        let Some(first) = lines.first().map(|line| line.trim_ascii_start()) else { return true };
        let named =
            |ending: &str| self.path.file_name().is_some_and(|name| name.to_string_lossy().contains(ending));
        let some_object =
            || lines.iter().take(20).any(|line| line.starts_with(b"{\"") && line.ends_with(b"}"));
        match self.decoder.options.format {
            InputFormat::Json => true,
            _ if first.starts_with(b"{\"") && first.ends_with(b"}") => true,
            InputFormat::Csv | InputFormat::Tsv => false,
            _ if !self.decoder.options.columns.is_empty() => first.starts_with(b"{") && first.ends_with(b"}"),
            _ => {
                first.starts_with(b"{")
                    || spans_lines(lines)
                    || named(".json")
                    || (some_object() && !named("sv"))
            }
        }
    }

    pub fn decode(&self, block: &RecordBlock, is_own: &dyn Fn(u64) -> bool) -> DecodedBlock {
        let mut reader =
            RecordReader::new(self.decoder.clone(), self.table.clone()).with_constants(&self.constants);
        let mut bodies = Vec::with_capacity(block.text.len());
        let mut outcomes = Vec::with_capacity(block.records.len());
        let now = EventTime::now();
        let mut short = Vec::new();
        let records = block.records.iter().enumerate();
        for (at, record) in records.filter(|(_, record)| record.line > self.header && is_own(record.number)) {
            let line = record.number;
            let before = outcomes.len();
            let reject = |cause| {
                let mut place = format!("{}, {} {}", self.path.display(), self.unit, record.line);
                if record.earlier_on_line > 0 {
                    place += &format!(", object {}", record.earlier_on_line + 1);
                }
                RecordOutcome::Rejected(Box::new(RejectedRecord {
                    section: self.decoder.section.clone(),
                    place,
                    cause,
                    bytes: block.text_of(at),
                }))
            };
            block.read(at, &mut reader, now, &mut bodies, |read| {
                outcomes.push(read.map_or_else(reject, |(time, body)| RecordOutcome::Event {
                    line,
                    time,
                    body,
                }));
            });
            if reader.missing_cells > 0 && matches!(outcomes.get(before), Some(RecordOutcome::Event { .. })) {
                if record.unterminated {
                    outcomes.splice(before.., [reject("the file ends in the middle of it".into())]);
                } else {
                    short.push(line);
                }
            }
        }
        DecodedBlock { bodies, outcomes, short, coverage: reader.coverage().clone() }
    }
}

/// Whether the JSON is an array, or has objects that are spread over lines.
fn spans_lines(lines: &[&[u8]]) -> bool {
    let mut tokens = lines.iter().flat_map(|line| line.iter()).filter(|byte| !byte.is_ascii_whitespace());
    let continued = |next: &&[u8]| next.trim_ascii_start().starts_with(b"\"");
    match (tokens.next(), tokens.next()) {
        (Some(b'['), Some(b'{' | b']')) => true,
        (Some(b'{'), _) => !lines[0].ends_with(b"}") && lines.get(1).is_some_and(continued),
        _ => false,
    }
}
