//! Sampled events as columns, with each distinct value once.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use super::words::shown;
use crate::types::{FieldValue, JsonObject};

const MAX_COLUMNS: usize = 500;
/// Objects are looked at in so many rows, to tell maps of weights from records.
const MAP_SAMPLE_ROWS: usize = 2000;

/// These mean a missing value wherever they stand. `NA` and the like do so only among numbers.
const NULLS: [&str; 7] = ["null", "NULL", "None", "\\N", "nan", "NaN", "<NA>"];
const NULLS_AMONG_NUMBERS: [&str; 7] = ["NA", "N/A", "n/a", "#N/A", "-", "?", "none"];

#[derive(Clone, Copy, Default, PartialEq)]
pub enum ValueShape {
    #[default]
    Scalar,
    /// A list of scalars, or a map of weights. Its values are JSON.
    Several,
    Objects,
}

#[derive(Default)]
pub struct SampleColumn {
    pub name: String,
    pub shape: ValueShape,
    /// The first is the missing one.
    pub values: Vec<String>,
    /// For each row, its place in `values`.
    pub rows: Vec<u32>,
    pub index: HashMap<String, u32>,
}

impl SampleColumn {
    pub fn distinct(&self) -> usize {
        self.index.len()
    }

    pub fn present(&self) -> usize {
        self.rows.iter().filter(|place| **place > 0).count()
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> + Clone {
        self.values.iter().filter(|value| !value.is_empty()).map(String::as_str)
    }

    /// The share of its distinct values that pass, of the first few thousand.
    pub fn fraction(&self, test: impl Fn(&str) -> bool) -> f64 {
        self.texts().take(3000).filter(|text| test(text)).count() as f64
            / self.distinct().clamp(1, 3000) as f64
    }

    fn push(&mut self, row: usize, value: FieldValue<'_>) {
        let text = value.id().unwrap_or_else(|_| value.json());
        match value {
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
            let place = *self.index.entry_ref(&*text).or_insert(self.values.len() as u32);
            self.values.extend((place as usize == self.values.len()).then(|| text.into()));
            self.rows.resize(row, 0);
            self.rows.push(place);
        }
    }

    /// Takes out the spellings of a missing value, and returns them.
    fn take_nulls(&mut self) -> Vec<String> {
        let is_null = |text: &str| NULLS.contains(&text) || NULLS_AMONG_NUMBERS.contains(&text);
        let numeric = self.distinct() > 2
            && self.fraction(|text| is_null(text) || text.replace(',', ".").parse::<f64>().is_ok()) == 1.0;
        let spellings = NULLS.iter().chain(NULLS_AMONG_NUMBERS.iter().filter(|_| numeric));
        let nulls: Vec<_> = spellings.filter_map(|null| self.index.remove_entry(*null)).collect();
        for (_, place) in &nulls {
            self.values[*place as usize].clear();
            self.rows.iter_mut().filter(|row| *row == place).for_each(|row| *row = 0);
        }
        nulls.into_iter().map(|(null, _)| null).collect()
    }
}

#[derive(Default)]
pub struct ColumnarSample {
    pub rows: usize,
    /// In the order in which they were first seen. Nested fields have dotted names.
    pub columns: Vec<SampleColumn>,
    pub nulls: Vec<String>,
}

impl ColumnarSample {
    pub fn of(events: &[String]) -> Self {
        let (maps, mut columns, mut places) =
            (weight_maps(events), Vec::<SampleColumn>::new(), HashMap::<String, usize>::new());
        for (row, event) in events.iter().enumerate() {
            visit(event, "", &mut |name, value| {
                let descends = matches!(value, FieldValue::Map(_)) && !maps.contains(name);
                if !descends && (columns.len() < MAX_COLUMNS || places.contains_key(name)) {
                    let at = *places.entry_ref(name).or_insert(columns.len());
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

    /// Its first fields, each with a value.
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

/// `each` says whether to go into an object.
fn visit(object: &str, prefix: &str, each: &mut dyn FnMut(&str, FieldValue<'_>) -> bool) {
    for (name, value) in JsonObject::parse(object).unwrap_or_default().iter() {
        let path =
            if prefix.is_empty() { std::borrow::Cow::from(name) } else { format!("{prefix}.{name}").into() };
        if let (true, FieldValue::Map(inner)) = (each(&path, value), value) {
            visit(inner, &path, each);
        }
    }
}

/// The objects that hold numbers under names that change from row to row.
fn weight_maps(events: &[String]) -> BTreeSet<String> {
    let mut objects: BTreeMap<String, (BTreeSet<String>, usize, bool)> = BTreeMap::new();
    for event in events.iter().take(MAP_SAMPLE_ROWS) {
        visit(event, "", &mut |path, value| {
            if let FieldValue::Map(object) = value {
                let (names, most, numeric) = objects.entry(path.into()).or_insert((BTreeSet::new(), 0, true));
                let members = JsonObject::parse(object).unwrap_or_default();
                *most = members.iter().count().max(*most);
                *numeric &= members
                    .iter()
                    .all(|(_, value)| matches!(value, FieldValue::Digits(_) | FieldValue::Number(_)));
                names.extend(members.iter().map(|(name, _)| name.to_owned()));
            }
            true
        });
    }
    objects
        .into_iter()
        .filter(|(_, (names, most, numeric))| *numeric && names.len() > 2 * most)
        .map(|(path, _)| path)
        .collect()
}
