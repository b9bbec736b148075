//! Guesses the kind of feature that a column holds.

use hashbrown::HashSet;

use super::sample::{SampleColumn, ValueShape};
use super::words::{self, IDS, QUANTITIES, TEXTS, has, own_name};
use crate::features::MAX_VECTOR_SIZE;
use crate::types::{DecimalConvention, DecimalMark, FieldValue};

/// How many of a column's lists are examined.
const EXAMINED_LISTS: usize = 500;

/// The feature kind that a column looks like. A list has its separator.
#[derive(Clone, Copy, PartialEq)]
pub enum GuessedKind {
    Id,
    Ids(char),
    Number,
    Text,
    Vector {
        size: usize,
        separator: char,
    },
    /// No kind can read the column, for this reason.
    Unreadable(&'static str),
}

pub fn number(text: &str) -> Option<f64> {
    [DecimalMark::Point, DecimalMark::Comma]
        .into_iter()
        .find_map(|mark| DecimalConvention::Known(mark).read(text).ok())
}

/// Whether the values are made of words, and are too many to be categories like `New York`.
fn is_prose(column: &SampleColumn) -> bool {
    let has_words =
        |least: usize| column.fraction(|text| crate::expression::words(text).len() >= least) > 0.5;
    let is_named = has(own_name(&column.name), TEXTS) && !has(own_name(&column.name), IDS);
    let is_spaced = column.fraction(|text| text.contains(' ') && !text.contains(['/', '=', ':'])) > 0.5;
    column.distinct() > 50 && ((is_named && has_words(2)) || (is_spaced && has_words(4)))
}

impl GuessedKind {
    pub fn of(column: &SampleColumn) -> Self {
        let name = own_name(&column.name);
        let is_plural = words::words(name).pop().is_some_and(|word| word.ends_with('s'));
        let is_list = |separator: &char| {
            let is_item = |item: &str| {
                !item.is_empty() && item.trim().chars().all(|c| c.is_alphanumeric() || "_-:".contains(c))
            };
            let items: HashSet<_> =
                column.texts().take(3000).flat_map(|text| text.split(*separator)).collect();
            column.fraction(|text| text.contains(*separator)) > 0.3
                && column.fraction(|text| text.split(*separator).all(is_item)) > 0.95
                && (is_plural || items.len() < column.distinct().min(3000))
        };
        // `101,202,303` is a number too, but in a field like `tags` it is three ids.
        let may_group = !is_plural || has(name, QUANTITIES);
        let numeric = column
            .fraction(|text| number(text).is_some() && (may_group || text.matches(',').count() < 2))
            > 0.98;
        let measured = column.fraction(|text| text.contains(['.', ',', '-'])) > 0.2
            || (has(name, QUANTITIES) && column.distinct() > 8);
        let is_bracketed =
            |text: &str| text.starts_with('[') && text.ends_with(']') && !text.contains(['(', '-']);
        if column.shape == ValueShape::Objects {
            Self::Unreadable("it is a list of objects")
        } else if column.fraction(|text| text.starts_with("[[")) > 0.0 {
            Self::Unreadable("it is a list of lists")
        } else if numeric && measured && !has(name, IDS) {
            Self::Number
        } else if let Some(kind) = [',', '|', ';', ' ']
            .into_iter()
            .filter(|_| !numeric)
            .find_map(|separator| Self::of_measures(column, separator))
        {
            kind
        } else if column.shape != ValueShape::Scalar || column.fraction(is_bracketed) == 1.0 {
            Self::Ids(',')
        } else if let Some(separator) = [',', '|', ';'].into_iter().find(is_list) {
            Self::Ids(separator)
        } else if is_prose(column) {
            Self::Text
        } else {
            Self::Id
        }
    }

    /// The kind of a column of lists of numbers, if those have fractions or signs as ids do not.
    fn of_measures(column: &SampleColumn, separator: char) -> Option<Self> {
        let mut sizes = HashSet::new();
        let mut counts = [0, 0];
        for text in column.texts().take(EXAMINED_LISTS) {
            let items = FieldValue::Text(text).items(separator).ok()?;
            for item in &items {
                let value = FieldValue::parse(item).ok()?.number().ok()?;
                counts[usize::from(value.fract() != 0.0 || value < -1.0)] += 1;
            }
            sizes.insert(items.len());
        }
        let size = sizes.iter().copied().max().filter(|size| *size > 1 && 10 * counts[1] > counts[0])?;
        Some(match () {
            () if sizes.len() > 1 => Self::Unreadable("it is a list of numbers whose length varies"),
            () if size > MAX_VECTOR_SIZE => Self::Unreadable("it has more numbers than a vector may"),
            () => Self::Vector { size, separator },
        })
    }

    /// The feature's setting.
    pub fn setting(self) -> toml::Value {
        let (kind, size, separator) = match self {
            Self::Id | Self::Unreadable(_) => return "id".into(),
            Self::Number => return "number".into(),
            Self::Text => return "text".into(),
            Self::Ids(',') => return "ids".into(),
            Self::Ids(separator) => ("ids", None, separator),
            Self::Vector { size, separator } => ("vector", Some(size), separator),
        };
        let mut table = toml::Table::from_iter([("kind".into(), kind.into())]);
        table.extend(size.map(|size| ("size".into(), (size as i64).into())));
        table.extend((separator != ',').then(|| ("separator".into(), separator.to_string().into())));
        table.into()
    }
}
