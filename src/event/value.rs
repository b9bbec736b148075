//! One field's value as a format gave it, and its meaning as an id, a number or a label.

use std::borrow::Cow;

use super::Cause;
use crate::error::quoted;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(u64)] // With a tag of one word, it is copied by whole words.
pub enum Value<'a> {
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

impl<'a> Value<'a> {
    /// Empty if missing.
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

    /// The one spelling of an id: `7`, `"7"`, `7.0` and `"7.0"` all give `7`. Empty if missing.
    pub fn id(self) -> Result<Cow<'a, str>, Cause> {
        if let Some(id) = self.plain_id() {
            return Ok(id.into());
        }
        match self {
            Self::Number("NaN") => Ok("".into()),
            Self::Number(text) => {
                Ok(Decimal::parse(text).and_then(|number| number.plain()).map_or(text.into(), Cow::Owned))
            }

            _ => self.text().map(|text| without_point_zero(&text).to_owned().into()),
        }
    }

    /// The id, if it is there to be borrowed, as nearly all are.
    #[inline(always)]
    pub fn plain_id(self) -> Option<&'a str> {
        match self {
            Self::Digits(text) => Some(text),
            Self::Text(text) => Some(without_point_zero(text)),
            Self::Missing => Some(""),
            _ => None,
        }
    }

    /// NaN if missing. With `decimal_comma`, `1,5` is one and a half.
    pub fn number(self, decimal_comma: bool) -> Result<f64, Cause> {
        let text = self.text()?;
        let text = text.trim();
        if let Ok(number) = fast_float2::parse::<f64, _>(text) {
            // Adding zero makes −0 and 0 one value.
            return Ok(if number.is_nan() { f64::NAN } else { number + 0.0 });
        }
        match text.to_ascii_lowercase().as_str() {
            "" => Ok(f64::NAN),
            "true" => Ok(1.0),
            "false" => Ok(0.0),
            _ if decimal_comma && text.contains(',') => {
                Value::Text(&text.replacen(',', ".", 1)).number(false)
            }
            _ => Err(format!(
                "{} is not a number; write it like 1234.5, or list it under `null` if it means a missing value",
                quoted(text)
            )),
        }
    }

    pub fn label(self) -> Result<bool, Cause> {
        match self.number(true) {
            Ok(0.0) => Ok(false),
            Ok(1.0) => Ok(true),
            _ if self == Self::Missing => Err("it is missing; name the label fields under [joined]".into()),
            _ => Err(format!("{} is not a label; write 0, 1, true or false", quoted(&self.text()?))),
        }
    }
}

/// Data frames write whole numbers as `7.0` once a column has a gap.
#[inline]
fn without_point_zero(text: &str) -> &str {
    if !text.ends_with('0') {
        return text;
    }
    let is_integer = |whole: &&str| {
        let digits = whole.strip_prefix('-').unwrap_or(whole);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    text.trim_end_matches('0').strip_suffix('.').filter(is_integer).unwrap_or(text)
}

/// A decimal number, exactly: `0.digits × 10^point`.
pub struct Decimal {
    pub negative: bool,
    /// With no zero at either end.
    digits: String,
    pub point: i32,
}

impl Decimal {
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

    /// Without an exponent, unless that would be very long.
    fn plain(&self) -> Option<String> {
        let (digits, sign) = (&self.digits, if self.negative { "-" } else { "" });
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
