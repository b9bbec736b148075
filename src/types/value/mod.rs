//! One field's value as a format gave it, and its meaning as an id, a number or a label.

mod dialect;
mod json;
mod number;
mod object;
mod path;

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

pub use self::dialect::ValueDialect;
pub use self::json::{JsonScanner, NOT_JSON};
pub use self::number::{DecimalConvention, DecimalMark, is_missing_number};
pub use self::object::JsonObject;
use super::error::{Cause, Result, quoted};

/// The value of one field, borrowed from its record and not yet interpreted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(u64)] // With a tag of one word, it is copied by whole words.
pub enum FieldValue<'a> {
    #[default]
    Missing,
    Text(&'a str),
    /// A JSON string with escapes, quotes included.
    Escaped(&'a str),
    /// A JSON number that is digits alone.
    Digits(&'a str),
    /// Any other JSON number as it was written, so that no digit is lost.
    Number(&'a str),
    Bool(bool),
    /// A JSON array, brackets included.
    List(&'a str),
    /// A JSON object, braces included.
    Map(&'a str),
}

impl<'a> FieldValue<'a> {
    pub fn parse(json: &'a str) -> Result<Self, Cause> {
        Ok(JsonScanner::parse_all(json)?)
    }

    pub fn json(self) -> Cow<'a, str> {
        match self {
            Self::Missing | Self::Number("NaN") => "null".into(),
            Self::Text(text) => serde_json::Value::from(text).to_string().into(),
            Self::Bool(truth) => truth.to_string().into(),
            Self::Escaped(json)
            | Self::Digits(json)
            | Self::Number(json)
            | Self::List(json)
            | Self::Map(json) => json.into(),
        }
    }

    /// The value as an error message shows it.
    pub fn quoted(self) -> String {
        quoted(&self.text().unwrap_or_else(|_| self.json()))
    }

    /// The items of a list, each as JSON. A list in text may be JSON, be as Python prints it, or just have a
    /// separator.
    pub fn items(self, separator: char) -> Result<Vec<String>, Cause> {
        let mut items = Vec::new();
        match self {
            Self::Missing => {}
            Self::List(json) => JsonScanner::new(json)
                .list(|scanner| scanner.raw_value().map(|(_, item)| items.push(item.into())))?,
            Self::Text(_) | Self::Escaped(_) => {
                let text = self.text()?;
                return match JsonScanner::parse_all(text.trim()) {
                    Ok(nested @ (FieldValue::List(_) | FieldValue::Map(_))) => nested.items(separator),
                    _ => Ok(separated(text.trim(), separator)
                        .map(|item| FieldValue::Text(item).json().into())
                        .collect()),
                };
            }
            _ => items.push(self.json().into()),
        }
        Ok(items)
    }

    /// Whether this is a list that has the id of `item`.
    pub fn lists(self, item: FieldValue<'_>) -> Result<bool, Cause> {
        let wanted = item.id()?;
        self.items(',')?
            .iter()
            .try_fold(false, |is_found, own| Ok(is_found || FieldValue::parse(own)?.id()? == wanted))
    }

    pub fn integer<T: std::str::FromStr>(self) -> Option<T> {
        self.id().ok()?.parse().ok()
    }

    /// The value as text, which is empty if it is missing.
    #[inline]
    pub fn text(self) -> Result<Cow<'a, str>, Cause> {
        match self {
            Self::Missing => Ok("".into()),
            Self::Text(text) | Self::Digits(text) | Self::Number(text) => Ok(text.into()),
            Self::Bool(truth) => Ok(if truth { "true" } else { "false" }.into()),
            Self::Escaped(json) => match serde_json::from_str::<String>(json) {
                Ok(text) => Ok(text.into()),
                Err(_) => Err(format!("{} has an escape that is not Unicode", quoted(json))),
            },
            Self::List(json) | Self::Map(json) => Err(format!("{} is not a single value", quoted(json))),
        }
    }

    /// The value as an id, in its canonical spelling: `7`, `"7"`, `7.0` and `"7.0"` all give `7`. Spaces
    /// around it and the way that its accents are composed make no difference either. It is empty if the value
    /// is missing.
    pub fn id(self) -> Result<Cow<'a, str>, Cause> {
        if let Some(id) = self.plain_id() {
            return Ok(id.into());
        }
        match self {
            Self::Number("NaN") => Ok("".into()),
            Self::Number(text) => Ok(ExactDecimal::parse(text)
                .and_then(|number| number.plain())
                .map_or(text.into(), Cow::Owned)),
            _ => self.text().map(|text| canonical_spelling(text.trim()).nfc().collect()),
        }
    }

    /// The fast path of [`id`](Self::id): the id if it can be borrowed as it is, as nearly all can.
    #[inline(always)]
    pub fn plain_id(self) -> Option<&'a str> {
        match self {
            Self::Digits(text) => Some(text),
            Self::Text(text) if text.is_ascii() => Some(canonical_spelling(trimmed(text))),
            Self::Missing => Some(""),
            _ => None,
        }
    }

    /// The value, or the first item of a list, if it is a whole number that lost digits as a float, by being past 2⁵³.
    pub fn rounded_integer(self) -> Option<String> {
        let text = match self {
            Self::List(json) => json[1..].split([',', ']']).next()?.trim(),
            Self::Number(text) | Self::Text(text) => text.trim(),
            _ => return None,
        };
        // Without a point or a sign in it, text such as `1234e56` is more likely to be hexadecimal.
        let is_exponent = matches!(self, Self::Number(_)) || text.contains('+');
        let is_float = text.contains('.') || (is_exponent && text.contains(['e', 'E']));
        (is_float
            && text.parse::<f64>().is_ok_and(|number| number.is_finite() && number.abs() > 2f64.powi(53)))
        .then(|| text.into())
    }

    /// The value as a number, which is NaN if it is missing.
    pub fn number(self) -> Result<f64, Cause> {
        self.number_with(DecimalConvention::Plain)
    }

    /// The value as a number. `marks` says how to read one that is written as text.
    pub fn number_with(self, marks: DecimalConvention) -> Result<f64, Cause> {
        let marks =
            if matches!(self, Self::Text(_) | Self::Escaped(_)) { marks } else { DecimalConvention::Plain };
        marks.read(self.text()?.trim())
    }

    pub fn label(self) -> Result<bool, Cause> {
        let is = |word| self.text().is_ok_and(|text| text.trim().eq_ignore_ascii_case(word));
        match self.number_with(DecimalConvention::Unsure) {
            Ok(0.0) => Ok(false),
            Ok(1.0) => Ok(true),
            _ if is("yes") || is("no") => Ok(is("yes")),
            _ if self == Self::Missing => {
                Err("it is missing; name the label fields under [joined], or \"\" for one that the rows lack"
                    .into())
            }
            _ => Err(format!("{} is not a label; write 0, 1, true or false", self.quoted())),
        }
    }
}

/// The items of `a, b` or `['a', 'b']`. NumPy prints no commas between them.
pub fn separated(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let bracketed = text.strip_prefix('[').and_then(|text| text.strip_suffix(']'));
    let spaced = bracketed.filter(|inner| !inner.contains(separator));
    let by_quotes = spaced.is_some_and(|inner| inner.starts_with('\''));
    let ends_item = move |c: char| match spaced {
        Some(_) if by_quotes => c == '\'',
        Some(_) => c.is_whitespace(),
        None => c == separator,
    };
    let items = bracketed.unwrap_or(text).split(ends_item).map(str::trim);
    items
        .map(move |item| if bracketed.is_some() { item.trim_matches('\'') } else { item })
        .filter(move |item| spaced.is_none() || !item.is_empty())
}

/// Does what `trim` does, but is faster when there is nothing to trim.
#[inline(always)]
pub fn trimmed(text: &str) -> &str {
    let is_visible = |end: Option<&u8>| end.is_some_and(u8::is_ascii_graphic);
    if is_visible(text.as_bytes().first()) && is_visible(text.as_bytes().last()) { text } else { text.trim() }
}

/// Undoes what data frames do to ids: they write `True`, and whole numbers as `7.0` once a column has a gap.
#[inline]
fn canonical_spelling(text: &str) -> &str {
    match text.as_bytes() {
        [.., b'0'] => {}
        b"True" | b"TRUE" => return "true",
        b"False" | b"FALSE" => return "false",
        _ => return text,
    }
    let is_integer = |whole: &&str| {
        let digits = whole.strip_prefix('-').unwrap_or(whole);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    text.trim_end_matches('0').strip_suffix('.').filter(is_integer).unwrap_or(text)
}

/// A decimal number, exactly: `0.digits × 10^point`.
#[derive(PartialEq)]
pub struct ExactDecimal {
    pub negative: bool,
    /// The significant digits, with no zero at either end.
    digits: String,
    pub point: i32,
}

impl ExactDecimal {
    pub fn parse(text: &str) -> Option<Self> {
        let (negative, text) = text.strip_prefix('-').map_or((false, text), |rest| (true, rest));
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = [whole, fraction].concat();
        if all.is_empty() || !all.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let significant = all.trim_start_matches('0');
        let point =
            significant.len() as i32 - fraction.len() as i32 + i32::from(exponent.parse::<i16>().ok()?);
        let digits = significant.trim_end_matches('0').to_owned();
        let zero = digits.is_empty();
        Some(Self { negative: negative && !zero, digits, point: if zero { 1 } else { point } })
    }

    /// The number written without an exponent, or `None` if that would be very long.
    fn plain(&self) -> Option<String> {
        let digits = &self.digits;
        let sign = if self.negative { "-" } else { "" };
        let width = self.point.unsigned_abs() as usize;
        match self.point {
            1..=64 if width >= digits.len() => Some(format!("{sign}{digits:0<width$}")),
            1..=64 => Some(format!("{sign}{}.{}", &digits[..width], &digits[width..])),
            -64..=0 => Some(format!("{sign}0.{}{digits}", "0".repeat(width))),
            _ => None,
        }
    }

    /// The magnitude times `10^power`, rounded down.
    pub fn scaled(&self, power: i32) -> Option<i64> {
        let length = usize::try_from(self.point + power).unwrap_or(0);
        let mut digits = self.digits.bytes().chain(std::iter::repeat(b'0')).take(length);
        digits.try_fold(0i64, |sum, digit| sum.checked_mul(10)?.checked_add(i64::from(digit - b'0')))
    }
}
