//! Sorts rows into the slices of `--slice-by`: one for each value, or bands of a number that has many.

use super::eval_set::EvalSet;
use crate::types::FieldValue;

/// Only this many slices, the largest, get metrics. The others are just counted.
pub const MAX_SLICES: usize = 100;
const BANDS: usize = 10;

/// The name of each slice, with the indexes of its rows. Bands are in rising order, and other slices the largest first. The empty
/// name stands for the rows that lack the field.
pub fn slices(eval_set: &EvalSet) -> Vec<(String, Vec<usize>)> {
    let mut slices: Vec<_> = eval_set.slices.iter().map(|value| (value.clone(), Vec::new())).collect();
    for (at, row) in eval_set.rows.iter().enumerate() {
        if let Some((_, rows)) = slices.get_mut(row.slice as usize) {
            rows.push(at);
        }
    }
    slices.retain(|(_, rows)| !rows.is_empty());
    if eval_set.is_sliced_by_number && slices.len() > MAX_SLICES {
        return bands(slices);
    }
    slices.sort_by(|a, b| b.1.len().cmp(&a.1.len()).then_with(|| a.0.cmp(&b.0)));
    slices
}

/// Merges neighbouring values into bands of about as many rows each.
fn bands(slices: Vec<(String, Vec<usize>)>) -> Vec<(String, Vec<usize>)> {
    let (mut numbers, mut missing) = (Vec::new(), Vec::new());
    for (value, rows) in slices {
        match FieldValue::Text(&value).number().ok().filter(|number| !number.is_nan()) {
            Some(number) => numbers.push((number, rows)),
            None => missing.extend(rows),
        }
    }
    numbers.sort_by(|a, b| a.0.total_cmp(&b.0));
    let size = numbers.iter().map(|(_, rows)| rows.len()).sum::<usize>().div_ceil(BANDS);
    let mut bands = Vec::<([f64; 2], Vec<usize>)>::new();
    for (number, rows) in numbers {
        match bands.last_mut().filter(|(_, band)| band.len() < size) {
            Some((ends, band)) => {
                ends[1] = number;
                band.extend(rows);
            }
            None => bands.push(([number; 2], rows)),
        }
    }
    let name = |[low, high]: [f64; 2]| if low == high { low.to_string() } else { format!("{low} to {high}") };
    let missing = (!missing.is_empty()).then_some((String::new(), missing));
    bands.into_iter().map(|(ends, rows)| (name(ends), rows)).chain(missing).collect()
}
