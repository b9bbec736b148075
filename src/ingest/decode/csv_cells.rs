//! Splits a row of CSV or TSV.

use csv_core::ReadRecordResult;

/// The cells of the last row that was split. Its buffers are reused from row to row.
pub struct CsvCells {
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
}

impl CsvCells {
    pub fn new(delimiter: u8) -> Self {
        let parser = csv_core::ReaderBuilder::new()
            .delimiter(delimiter)
            .terminator(csv_core::Terminator::Any(b'\n'))
            .build();
        Self { parser, text: Vec::new(), ends: vec![0; 64], count: 0 }
    }

    /// Splits a record into cells. Returns false if it ends inside a quoted cell.
    pub fn split(&mut self, record: &[u8]) -> bool {
        self.parser.reset();
        self.text.resize(self.text.len().max(record.len() + 2), 0);
        self.count = 0;
        let mut written = 0;
        for mut input in [record, b"\n"] {
            while !input.is_empty() {
                let (result, read, wrote, ended) =
                    self.parser.read_record(input, &mut self.text[written..], &mut self.ends[self.count..]);
                (input, written, self.count) = (&input[read..], written + wrote, self.count + ended);
                match result {
                    ReadRecordResult::OutputEndsFull => self.ends.resize(self.ends.len() * 2, 0),
                    ReadRecordResult::InputEmpty => {}
                    _ => return true,
                }
            }
        }
        record.is_empty()
    }

    /// Takes out the empty cells that a run of delimiters makes.
    pub fn drop_empty(&mut self) {
        let (mut kept, mut start) = (0, 0);
        for at in 0..self.count {
            if self.ends[at] > start {
                (self.ends[kept], start) = (self.ends[at], self.ends[at]);
                kept += 1;
            }
        }
        self.count = kept;
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// The text of a cell, without the spaces around it. It is empty past the last cell.
    pub fn get(&self, column: usize) -> &str {
        if column >= self.count {
            return "";
        }
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        std::str::from_utf8(&self.text[start..self.ends[column]]).unwrap_or_default().trim()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.count).map(|column| self.get(column))
    }
}
