//! Finds the objects of a JSON array, or of pretty-printed JSON, without parsing them.

use super::records::RecordSpan;
use crate::types::MAX_EVENT_BYTES;

/// A position in JSON text, which moves from one top-level object to the next.
pub struct ObjectSplitter {
    pub at: usize,
    pub line: u64,
    pub in_array: bool,
}

impl ObjectSplitter {
    /// Returns the next value, if `text` holds all of it or the file has `ended`.
    pub fn next(&mut self, text: &[u8], ended: bool) -> Option<RecordSpan> {
        loop {
            match text.get(self.at)? {
                b'\n' => self.line += 1,
                b'[' if !self.in_array => self.in_array = true,
                b']' => self.in_array = false,
                b',' | b' ' | b'\t' | b'\r' | 0x1a | 0x1e => {}
                _ => break,
            }
            self.at += 1;
        }
        let rest = &text[self.at..];
        let length = value_length(rest).or(ended.then_some(rest.len()))?;
        let bytes = self.at..self.at + length.min(MAX_EVENT_BYTES + 1);
        let record = RecordSpan { bytes, line: self.line, unterminated: false };
        self.line += memchr::memchr_iter(b'\n', &rest[..length]).count() as u64;
        self.at += length;
        Some(record)
    }
}

/// The length of the value that `text` starts with, which is at least 1. Anything but an object or a list runs
/// to the next separator, and is rejected later.
fn value_length(text: &[u8]) -> Option<usize> {
    let (mut depth, mut in_string, mut escaped) = (0, false, false);
    for (at, byte) in text.iter().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            // No string spans lines, so a stray quote spoils only one event.
            b'\n' if in_string => in_string = false,
            _ if in_string => {}
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b',' | b'\n' | b']' | b'}' if depth == 0 => return Some(at.max(1)),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
    }
    None
}
