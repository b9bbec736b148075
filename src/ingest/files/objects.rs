//! Finds the objects of JSON that is not one object to a line, without parsing them: those of an array, those that are
//! pretty-printed or follow each other directly, and those in a list that one object wraps.

use std::ops::Range;

use super::span::RecordSpan;
use crate::types::MAX_EVENT_BYTES;

/// Where a splitter is in the structure of its file. It is carried from one block to the next.
#[derive(Clone, Default, PartialEq)]
pub struct ObjectLayout {
    /// The names of the members that lead to the list of records, if an object wraps it.
    pub wrapper: Vec<String>,
    /// How many of the wrapping objects are open.
    depth: usize,
    in_array: bool,
    has_warned: bool,
}

impl ObjectLayout {
    pub fn wrapped_in(wrapper: Vec<String>) -> Self {
        Self { wrapper, ..Self::default() }
    }

    pub fn is_open(&self) -> bool {
        self.in_array || self.depth > 0
    }
}

/// A position in JSON text, which moves from one record to the next.
pub struct ObjectSplitter<'a> {
    pub at: usize,
    pub line: u64,
    pub layout: &'a mut ObjectLayout,
}

impl ObjectSplitter<'_> {
    /// Returns the next value, if `text` holds all of it or the file has `ended`.
    pub fn next(&mut self, text: &[u8], ended: bool) -> Option<RecordSpan> {
        loop {
            let ObjectLayout { wrapper, depth, in_array, .. } = self.layout;
            let in_wrapper = !wrapper.is_empty() && !*in_array;
            match text.get(self.at)? {
                b'\n' => self.line += 1,
                b',' | b' ' | b'\t' | b'\r' | 0x1a | 0x1e => {}
                b'{' if in_wrapper && *depth == 0 => *depth = 1,
                b'}' if in_wrapper && *depth > 0 => *depth -= 1,
                b'"' if in_wrapper && *depth > 0 => match self.enter_or_skip(&text[self.at..]) {
                    Some(length) => {
                        self.advance(text, length);
                        continue;
                    }
                    None if ended => break,
                    None => return None,
                },
                b'[' if wrapper.is_empty() && !*in_array => *in_array = true,
                b']' => *in_array = false,
                _ => break,
            }
            self.at += 1;
        }
        let rest = &text[self.at..];
        let length = value_length(rest).or(ended.then_some(rest.len()))?;
        let record = RecordSpan::new(self.at..self.at + length.min(MAX_EVENT_BYTES + 1), self.line);
        self.advance(text, length);
        Some(record)
    }

    fn advance(&mut self, text: &[u8], length: usize) {
        self.line += memchr::memchr_iter(b'\n', &text[self.at..][..length]).count() as u64;
        self.at += length;
    }

    /// Goes into the wrapper's member that `text` starts with if it leads to the records, and otherwise past it. Returns
    /// how many bytes that takes.
    fn enter_or_skip(&mut self, text: &[u8]) -> Option<usize> {
        let (name, start) = member_start(text)?;
        let layout = &mut *self.layout;
        let is_on_path = text[name.clone()] == *layout.wrapper[layout.depth - 1].as_bytes();
        let is_last = layout.depth == layout.wrapper.len();
        match text[start] {
            b'[' if is_on_path && is_last => layout.in_array = true,
            b'{' if is_on_path && !is_last => layout.depth += 1,
            _ => {
                let length = value_length(&text[start..])?;
                if first_item(&text[start..]).is_some() && !std::mem::replace(&mut layout.has_warned, true) {
                    let read = layout.wrapper.join(".");
                    let other = String::from_utf8_lossy(&text[name]);
                    tracing::warn!(
                        "the rows are read from the list {read:?}, and not from {other:?} beside it"
                    );
                }
                return Some(start + length);
            }
        }
        Some(start + 1)
    }
}

/// The name of the member that `text` starts with, without its quotes, and where the member's value starts.
pub fn member_start(text: &[u8]) -> Option<(Range<usize>, usize)> {
    let mut escaped = false;
    let closes = |byte: &u8| {
        let is_end = *byte == b'"' && !escaped;
        escaped = *byte == b'\\' && !escaped;
        is_end
    };
    let end = 1 + text.strip_prefix(b"\"")?.iter().position(closes)?;
    let value = text[end + 1..].trim_ascii_start().strip_prefix(b":")?.trim_ascii_start();
    (!value.is_empty()).then(|| (1..end, text.len() - value.len()))
}

/// The text from a list's first item on, if `text` starts with a list of objects.
pub fn first_item(text: &[u8]) -> Option<&[u8]> {
    Some(text.strip_prefix(b"[")?.trim_ascii_start()).filter(|item| item.starts_with(b"{"))
}

/// The ranges of the objects in a line, if it is several that follow each other directly.
pub fn adjoining_objects(line: &[u8]) -> Option<Vec<Range<usize>>> {
    let mut objects = Vec::new();
    let mut rest = line.trim_ascii_start();
    while rest.starts_with(b"{") {
        let start = line.len() - rest.len();
        let length = value_length(rest).unwrap_or(rest.len());
        objects.push(start..start + length);
        rest = rest[length..].trim_ascii_start();
        rest = rest.strip_prefix(b",").unwrap_or(rest).trim_ascii_start();
    }
    (objects.len() > 1 && rest.is_empty()).then_some(objects)
}

/// The length of the value that `text` starts with, which is at least 1. Anything but an object or a list runs
/// to the next separator, and is rejected later.
pub fn value_length(text: &[u8]) -> Option<usize> {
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
