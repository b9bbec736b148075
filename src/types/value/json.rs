//! Validates JSON and finds its values, without building them.
//!
//! A general parser would round long numbers and allocate for every field. This one borrows each value's text.
//! It also takes the `NaN` and `Infinity` that Python writes. A property test compares it with serde_json.

use super::FieldValue;
use crate::types::error::{Cause, Result};
use crate::types::event::MAX_NESTING;

pub const NOT_JSON: &str = "it is not valid JSON: ";

/// What was expected, and at which byte.
pub struct JsonSyntaxError(&'static str, usize);

impl From<JsonSyntaxError> for Cause {
    fn from(JsonSyntaxError(expected, at): JsonSyntaxError) -> Self {
        format!("{NOT_JSON}expected {expected} at byte {}", at + 1)
    }
}

/// A cursor over JSON text.
pub struct JsonScanner<'a> {
    pub text: &'a str,
    pub at: usize,
    depth: usize,
    /// Whether the scanner has passed a null or a NaN.
    pub saw_missing: bool,
}

impl<'a> JsonScanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, depth: 0, saw_missing: false }
    }

    /// Parses `text` as exactly one value.
    pub fn parse_all(text: &'a str) -> Result<FieldValue<'a>, JsonSyntaxError> {
        let mut scanner = Self::new(text);
        let value = scanner.value()?;
        scanner.end().map(|()| value)
    }

    pub fn end(&mut self) -> Result<(), JsonSyntaxError> {
        self.skip_space();
        if self.at == self.text.len() { Ok(()) } else { self.expected("the end of the event") }
    }

    fn expected<T>(&self, what: &'static str) -> Result<T, JsonSyntaxError> {
        Err(JsonSyntaxError(what, self.at))
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn peek(&self) -> u8 {
        self.text.as_bytes().get(self.at).copied().unwrap_or(0)
    }

    #[inline]
    fn skip_space(&mut self) {
        while matches!(self.peek(), b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == byte;
        self.at += usize::from(found);
        found
    }

    #[inline]
    pub fn eat_text(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text.as_bytes());
        self.at += if found { text.len() } else { 0 };
        found
    }

    #[inline(always)]
    pub fn value(&mut self) -> Result<FieldValue<'a>, JsonSyntaxError> {
        self.skip_space();
        match self.peek() {
            b'"' => self.string(),
            b'0'..=b'9' => {
                let start = self.at;
                let rest = self.rest();
                let count = leading(rest, |word| outside(word, b'0', b'9'));
                if matches!(rest.get(count), Some(b'.' | b'e' | b'E')) || (count > 1 && rest[0] == b'0') {
                    return self.number();
                }
                self.at += count;
                Ok(FieldValue::Digits(&self.text[start..self.at]))
            }
            _ => self.rare_value(),
        }
    }

    fn rare_value(&mut self) -> Result<FieldValue<'a>, JsonSyntaxError> {
        let start = self.at;
        self.saw_missing |= matches!(self.peek(), b'n' | b'N');
        match self.peek() {
            b'[' => self
                .list(|scanner| scanner.value().map(drop))
                .map(|()| FieldValue::List(&self.text[start..self.at])),
            b'{' => {
                self.object(|scanner| scanner.name().and_then(|_| scanner.value()).map(drop))?;
                Ok(FieldValue::Map(&self.text[start..self.at]))
            }
            _ if self.eat_text("null") => Ok(FieldValue::Missing),
            _ if self.eat_text("true") => Ok(FieldValue::Bool(true)),
            _ if self.eat_text("false") => Ok(FieldValue::Bool(false)),
            _ if ["NaN", "Infinity", "-Infinity"].iter().any(|word| self.eat_text(word)) => {
                Ok(FieldValue::Number(&self.text[start..self.at]))
            }
            b'-' => self.number(),
            _ => self.expected("a value"),
        }
    }

    /// Reads a value, and returns it with its text.
    pub fn raw_value(&mut self) -> Result<(FieldValue<'a>, &'a str), JsonSyntaxError> {
        self.skip_space();
        let start = self.at;
        self.value().map(|value| (value, &self.text[start..self.at]))
    }

    fn digits(&mut self) -> Result<(), JsonSyntaxError> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { self.expected("a digit") }
    }

    fn number(&mut self) -> Result<FieldValue<'a>, JsonSyntaxError> {
        let start = self.at;
        self.eat(b'-');
        if !self.eat(b'0') {
            self.digits()?;
        }
        if self.eat(b'.') {
            self.digits()?;
        }
        if self.eat(b'e') || self.eat(b'E') {
            let _signed = self.eat(b'+') || self.eat(b'-');
            self.digits()?;
        }
        Ok(FieldValue::Number(&self.text[start..self.at]))
    }

    #[inline(always)]
    fn string(&mut self) -> Result<FieldValue<'a>, JsonSyntaxError> {
        let start = self.at;
        let mut escaped = false;
        self.at += 1;
        loop {
            self.at += leading(self.rest(), |word| {
                !(outside(word, b'"', b'"') & outside(word, b'\\', b'\\') & outside(word, 0, 0x1f))
            });
            if self.eat(b'"') {
                let quoted = start..self.at;
                let inner = start + 1..self.at - 1;
                return Ok(if escaped {
                    FieldValue::Escaped(&self.text[quoted])
                } else {
                    FieldValue::Text(&self.text[inner])
                });
            }
            escaped = true;
            self.at += match self.rest() {
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', hex @ ..]
                    if hex.get(..4).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit)) =>
                {
                    6
                }
                [b'\\', ..] => return self.expected("a known escape"),
                _ => return self.expected("a closing quote"),
            };
        }
    }

    /// Reads a member's name and the colon after it.
    pub fn name(&mut self) -> Result<FieldValue<'a>, JsonSyntaxError> {
        let name = if self.peek() == b'"' {
            self.string()?
        } else {
            return self.expected("a name in double quotes");
        };
        self.skip_space();
        if self.eat(b':') { Ok(name) } else { self.expected("a colon") }
    }

    /// Calls `item` at the start of each element, which it must consume.
    pub fn list<E: From<JsonSyntaxError>>(
        &mut self,
        item: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sequence(*b"[]", "a list", item)
    }

    /// Calls `member` at the start of each member, which it must consume.
    pub fn object<E: From<JsonSyntaxError>>(
        &mut self,
        member: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sequence(*b"{}", "an object", member)
    }

    #[inline]
    fn sequence<E: From<JsonSyntaxError>>(
        &mut self,
        [open, close]: [u8; 2],
        what: &'static str,
        mut each: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        self.skip_space();
        if !self.eat(open) {
            return Ok(self.expected(what)?);
        }
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Ok(self.expected("no more than 64 levels of nesting")?);
        }
        self.skip_space();
        let mut more = !self.eat(close);
        while more {
            self.skip_space();
            each(self)?;
            self.skip_space();
            more = self.eat(b',');
            if !more && !self.eat(close) {
                return Ok(self.expected("a comma or a closing bracket")?);
            }
        }
        self.depth -= 1;
        Ok(())
    }
}

const ONES: u64 = u64::from_le_bytes([1; 8]);

/// Sets the top bit of each byte of `word` that is not from `low` to `high`, which are ASCII.
#[inline(always)]
fn outside(word: u64, low: u8, high: u8) -> u64 {
    let ascii = word & (0x7f * ONES);
    word | (ascii + u64::from(0x7f - high) * ONES) | !(ascii + u64::from(0x80 - low) * ONES)
}

/// How many bytes come before the first whose top bit `stops` sets. It looks at eight at a time, so that
/// the lengths of values cost no mispredicted branches. Past the end, it sees zeros.
#[inline(always)]
fn leading(bytes: &[u8], stops: impl Fn(u64) -> u64) -> usize {
    let mut count = 0;
    loop {
        let rest = &bytes[count..];
        let word = rest.first_chunk().map_or_else(
            || rest.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)),
            |chunk| u64::from_le_bytes(*chunk),
        );
        let stopped = stops(word) & (0x80 * ONES);
        if stopped != 0 {
            return count + stopped.trailing_zeros() as usize / 8;
        }
        count += 8;
    }
}
