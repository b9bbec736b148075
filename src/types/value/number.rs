//! Numbers as people and spreadsheets write them: `1234.5`, `1,234.5`, `1.234,5` and `1 234,5`.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::error::{Cause, quoted};

/// What is known of a source's decimal mark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalConvention {
    /// Nothing suggests a comma, so a point is the mark, and a lone comma is refused.
    Plain,
    /// The mark may be either, as in a table with semicolons.
    Unsure,
    Known(DecimalMark),
}

impl DecimalConvention {
    /// The mark that these numbers agree on, if any of them gives it away.
    pub fn inferred_from<'a>(numbers: impl Iterator<Item = &'a str>) -> Option<DecimalMark> {
        let mut marks = numbers.filter_map(|text| match interpretations(text) {
            [Some(_), None] => Some(DecimalMark::Point),
            [None, Some(_)] => Some(DecimalMark::Comma),
            _ => None,
        });
        let first = marks.next()?;
        marks.all(|mark| mark == first).then_some(first)
    }

    /// Parses a number, which is NaN if `text` is empty or [says that it is missing](is_missing_number).
    pub fn read(self, text: &str) -> Result<f64, Cause> {
        let usual = matches!(self, Self::Plain | Self::Known(DecimalMark::Point));
        let number = match fast_float2::parse::<f64, _>(text) {
            Ok(number) if usual || !text.contains('.') => number,
            _ if text.is_empty() => f64::NAN,
            _ if text.eq_ignore_ascii_case("true") => 1.0,
            _ if text.eq_ignore_ascii_case("false") => 0.0,
            _ if is_missing_number(text) => f64::NAN,
            _ => fast_float2::parse(&*self.normalize(text)?).map_err(|_| not_a_number(text))?,
        };
        // Adding zero makes −0 and 0 one value.
        Ok(if number.is_nan() { f64::NAN } else { number + 0.0 })
    }

    /// Rewrites a number with a point for its decimal mark, and no thousands separators.
    pub fn normalize(self, text: &str) -> Result<Cow<'_, str>, Cause> {
        let ambiguous = || {
            format!("{} could have a decimal point or comma; set `decimal` to \".\" or \",\"", quoted(text))
        };
        match (interpretations(text), self) {
            ([None, None], _) => Err(not_a_number(text)),
            ([Some(plain), _], Self::Plain) if !text.contains(',') => Ok(plain.into()),
            ([Some(plain), _], Self::Known(DecimalMark::Point))
            | ([_, Some(plain)], Self::Known(DecimalMark::Comma))
            | ([Some(plain), None], Self::Plain | Self::Unsure)
            | ([None, Some(plain)], Self::Unsure) => Ok(plain.into()),
            ([Some(one), Some(other)], _) if one == other => Ok(one.into()),
            _ => Err(ambiguous()),
        }
    }
}

/// Whether `text` is what people, spreadsheets and databases write where a number is missing.
pub fn is_missing_number(text: &str) -> bool {
    const SPELLINGS: [&str; 26] = [
        "n/a",
        "na",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "null",
        "(null)",
        "none",
        "nil",
        "\\n",
        "undefined",
        "missing",
        "unknown",
        "(not set)",
        "-",
        "--",
        "–",
        "—",
        "?",
        ".",
        "#div/0!",
        "#value!",
        "#num!",
        "#ref!",
        "#null!",
    ];
    SPELLINGS.iter().any(|spelling| spelling.eq_ignore_ascii_case(text))
}

fn not_a_number(text: &str) -> Cause {
    format!(
        "{} is not a number; write it like 1234.5, or list it under `null` if it means a missing value",
        quoted(text)
    )
}

/// The number's plain spelling if its decimal mark is a point, and if it is a comma.
fn interpretations(text: &str) -> [Option<String>; 2] {
    let (sign, size) =
        text.strip_prefix(['-', '−']).map_or(("", text.trim_start_matches('+')), |size| ("-", size));
    [('.', ','), (',', '.')].map(|(mark, separator)| {
        let (whole, fraction) =
            size.split_once(mark).map_or((size, None), |(whole, rest)| (whole, Some(rest)));
        let groups: Vec<_> = whole.split([separator, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
        let grouped = match &groups[..] {
            // Indian numbers have groups of two before the last.
            [first, middle @ .., last] => {
                (1..=3).contains(&first.len())
                    && !first.starts_with('0')
                    && middle.iter().all(|group| (2..=3).contains(&group.len()))
                    && last.len() == 3
            }
            _ => true,
        };
        let plain =
            format!("{sign}{}{}{}", groups.concat(), fraction.map_or("", |_| "."), fraction.unwrap_or(""));
        (grouped && super::ExactDecimal::parse(&plain).is_some()).then_some(plain)
    })
}

/// The character between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum DecimalMark {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}
