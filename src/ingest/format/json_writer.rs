//! Writes typed values as JSON, with one spelling for each kind of value.

use std::fmt::Display;

use jiff::Timestamp;

use crate::types::MAX_EVENT_BYTES;

/// Appends one event to a buffer. It stops growing just past the limit of an event, which the reader then
/// rejects, so a value that expands without end costs no more than that.
pub struct JsonWriter<'a> {
    out: &'a mut Vec<u8>,
    end: usize,
}

impl<'a> JsonWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { end: out.len() + MAX_EVENT_BYTES + 1, out }
    }

    pub fn raw(&mut self, json: &str) {
        self.out.extend_from_slice(&json.as_bytes()[..json.len().min(self.end - self.out.len())]);
    }

    pub fn null(&mut self) {
        self.raw("null");
    }

    pub fn boolean(&mut self, truth: bool) {
        self.raw(if truth { "true" } else { "false" });
    }

    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.raw(itoa::Buffer::new().format(number));
    }

    /// Writes the fewest digits that read back as the same number, so that an `f32` of 19.99 is 19.99.
    pub fn float<F: Into<f64> + Copy + serde::Serialize>(&mut self, number: F) {
        match number.into() {
            f64::INFINITY => self.raw("Infinity"),
            f64::NEG_INFINITY => self.raw("-Infinity"),
            _ => self.serialized(&number),
        }
    }

    pub fn text(&mut self, text: &str) {
        self.serialized(&text[..text.ceil_char_boundary(MAX_EVENT_BYTES)]);
    }

    /// Writes bytes as text if they are UTF-8, and otherwise in hexadecimal.
    pub fn bytes(&mut self, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(MAX_EVENT_BYTES)];
        match std::str::from_utf8(bytes) {
            Ok(text) => self.text(text),
            Err(_) => self.text(&hex::encode(bytes)),
        }
    }

    /// Writes bytes of a fixed length. Sixteen are written as a UUID.
    pub fn fixed(&mut self, bytes: &[u8]) {
        match uuid::Uuid::from_slice(bytes) {
            Ok(uuid) => self.text(&uuid.to_string()),
            Err(_) => self.bytes(bytes),
        }
    }

    /// Writes `unscaled` × 10^−`scale` exactly.
    pub fn decimal(&mut self, unscaled: impl Display, scale: i64) {
        let unscaled = unscaled.to_string();
        let digits = unscaled.trim_start_matches('-');
        match usize::try_from(scale) {
            Ok(0) => self.raw(&unscaled),
            Ok(places @ ..=80) => {
                let sign = &unscaled[..unscaled.len() - digits.len()];
                let digits = format!("{digits:0>0$}", places + 1);
                let (whole, fraction) = digits.split_at(digits.len() - places);
                self.raw(&format!("{sign}{whole}.{fraction}"));
            }
            _ => self.raw(&format!("{unscaled}e{}", scale.saturating_neg())),
        }
    }

    /// Writes a decimal whose unscaled value is in big-endian two's complement.
    pub fn packed_decimal(&mut self, bytes: &[u8], scale: i64) {
        let sign = if bytes.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
        match bytes.iter().try_fold(sign, |sum: i128, byte| Some(sum.checked_mul(256)? + i128::from(*byte))) {
            Some(unscaled) => self.decimal(unscaled, scale),
            None => self.text(&hex::encode(bytes)),
        }
    }

    /// Writes a time in ISO 8601. One that is not `in_utc` names no zone, so the `timezone` setting applies to
    /// it.
    pub fn time(&mut self, nanoseconds: i128, in_utc: bool) {
        let range = Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond();
        match range.contains(&nanoseconds).then(|| Timestamp::from_nanosecond(nanoseconds)) {
            Some(Ok(time)) if in_utc => self.text(&time.to_string()),
            Some(Ok(time)) => self.text(time.to_string().trim_end_matches('Z')),
            _ => self.text(&format!("{nanoseconds} ns after 1970")),
        }
    }

    pub fn date(&mut self, days: i64) {
        match Timestamp::from_second(days.saturating_mul(86_400)) {
            Ok(time) => self.text(&time.strftime("%F").to_string()),
            Err(_) => self.text(&format!("{days} days after 1970")),
        }
    }

    pub fn list<T>(&mut self, items: impl IntoIterator<Item = T>, each: impl FnMut(&mut Self, T)) {
        self.sequence(["[", "]"], items, each);
    }

    pub fn object<T>(
        &mut self,
        members: impl IntoIterator<Item = (impl AsRef<str>, T)>,
        mut each: impl FnMut(&mut Self, T),
    ) {
        self.sequence(["{", "}"], members, |json, (name, value)| {
            json.text(name.as_ref());
            json.raw(":");
            each(json, value);
        });
    }

    fn sequence<T>(
        &mut self,
        [open, close]: [&str; 2],
        items: impl IntoIterator<Item = T>,
        mut each: impl FnMut(&mut Self, T),
    ) {
        self.raw(open);
        for (at, item) in items.into_iter().enumerate() {
            if self.out.len() == self.end {
                break;
            }
            self.raw(if at == 0 { "" } else { "," });
            each(self, item);
        }
        self.raw(close);
    }

    fn serialized(&mut self, value: &(impl serde::Serialize + ?Sized)) {
        // Writing text or a number to a vector cannot fail.
        _ = serde_json::to_writer(&mut *self.out, value);
        self.out.truncate(self.end);
    }
}
