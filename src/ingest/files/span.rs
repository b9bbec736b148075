//! The place of a record in a file.

use std::ops::Range;

/// Where one record is in the text of a block.
pub struct RecordSpan {
    /// The record's bytes, without its line ending. An oversized record is cut just past the size limit.
    pub bytes: Range<usize>,
    pub line: u64,
    /// How many records start on the same line before this one.
    pub earlier_on_line: u64,
    /// The line that the record would be on if each had its own. It orders the records of a file.
    pub number: u64,
    /// Whether the file ended before the record's newline.
    pub unterminated: bool,
}
