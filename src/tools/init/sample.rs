//! Sampled events as columns, with each distinct value once.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};

use super::nesting::{NestedFields, visit};
use super::words::shown;
use crate::types::{FieldValue, RngKey, is_missing_number};

const MAX_COLUMNS: usize = 500;

/// The spellings that mean a missing value in any column. `NA` and the like do so only among numbers.
const NULLS: [&str; 7] = ["null", "NULL", "None", "\\N", "nan", "NaN", "<NA>"];

/// Whether a column holds single values, lists of them, or lists of objects.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ValueShape {
    #[default]
    Scalar,
    /// A list of scalars, or a map of weights. Its values are JSON.
    Several,
    Objects,
}

/// One field of the sampled events, dictionary-encoded.
#[derive(Default)]
pub struct SampleColumn {
    pub name: String,
    pub shape: ValueShape,
    /// The distinct values. The first is the empty one, which stands for a missing value.
    pub values: Vec<String>,
    /// For each row, the index of its value in `values`.
    pub rows: Vec<u32>,
    pub index: HashMap<String, u32>,
}

impl SampleColumn {
    pub fn distinct(&self) -> usize {
        self.index.len()
    }

    pub fn present(&self) -> usize {
        self.rows.iter().filter(|code| **code > 0).count()
    }

    /// A row's value, which is empty if it is missing.
    pub fn text(&self, row: usize) -> &str {
        &self.values[self.rows[row] as usize]
    }

    /// How many rows have each of the `values`.
    pub fn counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.values.len()];
        self.rows.iter().for_each(|code| counts[*code as usize] += 1);
        counts
    }

    /// Whether the values are ways to write yes or no, but for a stray one such as a row of totals.
    pub fn is_binary(&self) -> bool {
        let is_stray =
            |(text, _): &(&String, usize)| !text.is_empty() && FieldValue::Text(text).label().is_err();
        let strays =
            || self.values.iter().zip(self.counts()).filter(is_stray).map(|(_, count)| count).sum::<usize>();
        self.distinct() <= 16 && strays() <= (self.present() / 1000).max(usize::from(self.present() > 100))
    }

    /// For each row, whether its value means yes.
    pub fn truths(&self) -> Vec<bool> {
        let by_code: Vec<_> =
            self.values.iter().map(|text| FieldValue::Text(text).label() == Ok(true)).collect();
        self.rows.iter().map(|code| by_code[*code as usize]).collect()
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> + Clone {
        self.values.iter().filter(|value| !value.is_empty()).map(String::as_str)
    }

    /// The share of the first few thousand distinct values that pass the test.
    pub fn fraction(&self, test: impl Fn(&str) -> bool) -> f64 {
        self.texts().take(3000).filter(|text| test(text)).count() as f64
            / self.distinct().clamp(1, 3000) as f64
    }

    fn push(&mut self, row: usize, value: FieldValue<'_>) {
        let text = value.id().unwrap_or_else(|_| value.json());
        match value {
            FieldValue::List(json) if json[1..].trim() == "]" => return,
            FieldValue::List(json) if json[1..].trim_start().starts_with('{') => {
                self.shape = ValueShape::Objects
            }
            FieldValue::Text(_) | FieldValue::Escaped(_) if text.starts_with("[{\"") => {
                self.shape = ValueShape::Objects
            }
            FieldValue::List(_) | FieldValue::Map(_) if self.shape == ValueShape::Scalar => {
                self.shape = ValueShape::Several
            }
            _ => {}
        }
        if !text.is_empty() {
            let code = *self.index.entry_ref(&*text).or_insert(self.values.len() as u32);
            self.values.extend((code as usize == self.values.len()).then(|| text.into()));
            self.rows.resize(row, 0);
            self.rows.push(code);
        }
    }

    /// Takes out the spellings of a missing value, and returns those that `null` must name.
    fn take_nulls(&mut self) -> Vec<String> {
        let is_number = |text: &str| text.replace(',', ".").parse::<f64>().is_ok();
        let numeric =
            self.distinct() > 2 && self.fraction(|text| is_missing_number(text) || is_number(text)) == 1.0;
        let is_null = |text: &str| NULLS.contains(&text) || (numeric && is_missing_number(text));
        let nulls: Vec<_> = self.index.extract_if(|text, _| is_null(text)).collect();
        for (_, code) in &nulls {
            self.values[*code as usize].clear();
            self.rows.iter_mut().filter(|row| *row == code).for_each(|row| *row = 0);
        }
        nulls.into_iter().map(|(null, _)| null).filter(|null| NULLS.contains(&null.as_str())).collect()
    }
}

/// The sampled events of one log, with a column for each field.
#[derive(Default)]
pub struct ColumnarSample {
    pub rows: usize,
    /// The columns, in the order in which they were first seen. Nested fields have dotted names.
    pub columns: Vec<SampleColumn>,
    pub nulls: Vec<String>,
}

impl ColumnarSample {
    pub fn of(events: &[String]) -> Self {
        let nested = NestedFields::of(events);
        let mut columns = Vec::<SampleColumn>::new();
        let mut indexes = HashMap::<String, usize>::new();
        for (row, event) in events.iter().enumerate() {
            visit(FieldValue::Map(event), "", &mut |name, value| {
                let descends = nested.has_fields(name, value);
                if !descends && (columns.len() < MAX_COLUMNS || indexes.contains_key(name)) {
                    let at = *indexes.entry_ref(name).or_insert(columns.len());
                    columns.extend((at == columns.len()).then(|| SampleColumn {
                        name: name.into(),
                        values: vec![String::new()],
                        ..SampleColumn::default()
                    }));
                    columns[at].push(row, value);
                }
                descends
            });
        }
        columns.iter_mut().for_each(|column| column.rows.resize(events.len(), 0));
        let nulls: BTreeSet<_> = columns.iter_mut().flat_map(SampleColumn::take_nulls).collect();
        columns.retain(|column| column.distinct() > 0);
        Self { rows: events.len(), columns, nulls: nulls.into_iter().collect() }
    }

    pub fn column(&self, name: &str) -> Option<&SampleColumn> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn scalars(&self) -> impl Iterator<Item = &SampleColumn> + Clone {
        self.columns.iter().filter(|column| column.shape == ValueShape::Scalar)
    }

    /// How many different combinations of values the rows have in the columns that pass the test.
    pub fn combinations(&self, wanted: impl Fn(&str) -> bool) -> usize {
        let columns: Vec<_> = self.columns.iter().filter(|column| wanted(&column.name)).collect();
        let hash = |row: usize| {
            columns.iter().fold(RngKey::seeded(0), |rng, column| rng.at(column.rows[row].into())).bits()
        };
        (0..self.rows).map(hash).collect::<HashSet<_>>().len()
    }

    /// The first few fields, each with an example value, for a message.
    pub fn describe(&self) -> String {
        let example = |column: &SampleColumn| {
            format!(
                "{} = {}",
                shown(&column.name),
                crate::types::quoted(column.texts().next().unwrap_or_default())
            )
        };
        self.columns.iter().take(12).map(example).collect::<Vec<_>>().join(", ")
    }
}
