//! Splits a row of CSV or TSV.

use csv_core::ReadRecordResult;

use crate::types::trimmed;

/// The cells of the last row that was split. Its buffers are reused from row to row.
pub struct CsvCells {
    parser: csv_core::Reader,
    /// What the parser writes, and the same as text. Checking a whole row for UTF-8 is much faster than checking each cell.
    bytes: Vec<u8>,
    text: String,
    ends: Vec<usize>,
    count: usize,
}

impl CsvCells {
    pub fn new(delimiter: u8) -> Self {
        let parser = csv_core::ReaderBuilder::new()
            .delimiter(delimiter)
            .terminator(csv_core::Terminator::Any(b'\n'))
            .build();
        Self { parser, bytes: Vec::new(), text: String::new(), ends: vec![0; 64], count: 0 }
    }

    /// Splits a record into cells. Returns false if it ends inside a quoted cell.
    pub fn split(&mut self, record: &str) -> bool {
        self.parser.reset();
        self.bytes.resize(self.bytes.len().max(record.len() + 2), 0);
        self.count = 0;
        let mut written = 0;
        let mut is_whole = record.is_empty();
        'record: for mut input in [record.as_bytes(), b"\n"] {
            while !input.is_empty() {
                let (result, read, wrote, ended) =
                    self.parser.read_record(input, &mut self.bytes[written..], &mut self.ends[self.count..]);
                input = &input[read..];
                written += wrote;
                self.count += ended;
                match result {
                    ReadRecordResult::OutputEndsFull => self.ends.resize(self.ends.len() * 2, 0),
                    ReadRecordResult::InputEmpty => {}
                    _ => {
                        is_whole = true;
                        break 'record;
                    }
                }
            }
        }
        simdutf8::basic::from_utf8(&self.bytes[..written]).unwrap_or_default().clone_into(&mut self.text);
        is_whole
    }

    /// Takes out the empty cells that a run of delimiters makes.
    pub fn drop_empty(&mut self) {
        let (mut kept, mut start) = (0, 0);
        for at in 0..self.count {
            if self.ends[at] > start {
                start = self.ends[at];
                self.ends[kept] = start;
                kept += 1;
            }
        }
        self.count = kept;
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// The text of a cell, without the spaces around it. It is empty past the last cell.
    #[inline]
    pub fn get(&self, column: usize) -> &str {
        if column >= self.count {
            return "";
        }
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        trimmed(self.text.get(start..self.ends[column]).unwrap_or_default())
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.count).map(|column| self.get(column))
    }
}
