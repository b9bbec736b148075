//! Tells a header of numbers from a first row of data.

use super::sample::{ColumnarSample, SampleColumn};
use crate::types::{JsonObject, is_missing_number};

/// How many rows are compared with the first.
pub const ROWS: usize = 1000;

/// Names for the columns of a table whose first row is data. `rows` were read with that row as their header.
pub fn made_up_columns(rows: &[String]) -> Vec<String> {
    let first = rows.first().and_then(|row| JsonObject::parse(row).ok()).unwrap_or_default();
    let names: Vec<_> = first.iter().map(|(name, _)| name).collect();
    let numbers = names.iter().filter(|name| is_number(name)).count();
    if numbers == 0 || 4 * numbers < names.len() || is_header(&names, &ColumnarSample::of(rows)) {
        return Vec::new();
    }
    (1..=names.len()).map(|at| format!("column_{at}")).collect()
}

fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok()
}

/// A header counts the columns off, has words over numbers, or has values that never come again in columns where
/// values keep coming again.
fn is_header(names: &[&str], sample: &ColumnarSample) -> bool {
    let counts_from = |start: usize| names.iter().zip(start..).all(|(name, at)| name.parse() == Ok(at));
    let is_word_over_numbers = |column: &SampleColumn| {
        let name = &column.name;
        name.starts_with(char::is_alphabetic)
            && !is_missing_number(name)
            && !name.chars().all(|c| c.is_ascii_hexdigit())
            && column.present() >= 20
            && column.fraction(is_number) == 1.0
    };
    let repetitive =
        sample.scalars().filter(|column| column.distinct() > 1 && 20 * column.distinct() < column.present());
    let (recurring, foreign): (Vec<_>, Vec<_>) =
        repetitive.partition(|column| column.index.contains_key(&column.name));
    (names.len() > 2 && (counts_from(0) || counts_from(1)))
        || sample.scalars().any(is_word_over_numbers)
        || (foreign.len() > 1 && foreign.len() > 2 * recurring.len())
}
