//! Sampled events as columns, with each distinct value once.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use super::words::shown;
use crate::types::{FieldValue, JsonObject};

const MAX_COLUMNS: usize = 500;
/// How many rows are examined to tell maps of weights from nested records.
const MAP_SAMPLE_ROWS: usize = 2000;

/// The spellings that mean a missing value in any column. `NA` and the like do so only among numbers.
const NULLS: [&str; 7] = ["null", "NULL", "None", "\\N", "nan", "NaN", "<NA>"];
const NULLS_AMONG_NUMBERS: [&str; 7] = ["NA", "N/A", "n/a", "#N/A", "-", "?", "none"];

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

    /// Takes out the spellings of a missing value, and returns them.
    fn take_nulls(&mut self) -> Vec<String> {
        let is_null = |text: &str| NULLS.contains(&text) || NULLS_AMONG_NUMBERS.contains(&text);
        let numeric = self.distinct() > 2
            && self.fraction(|text| is_null(text) || text.replace(',', ".").parse::<f64>().is_ok()) == 1.0;
        let spellings = NULLS.iter().chain(NULLS_AMONG_NUMBERS.iter().filter(|_| numeric));
        let nulls: Vec<_> = spellings.filter_map(|null| self.index.remove_entry(*null)).collect();
        for (_, code) in &nulls {
            self.values[*code as usize].clear();
            self.rows.iter_mut().filter(|row| *row == code).for_each(|row| *row = 0);
        }
        nulls.into_iter().map(|(null, _)| null).collect()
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
        let (maps, mut columns, mut indexes) =
            (weight_maps(events), Vec::<SampleColumn>::new(), HashMap::<String, usize>::new());
        for (row, event) in events.iter().enumerate() {
            visit(event, "", &mut |name, value| {
                let descends = matches!(value, FieldValue::Map(_)) && !maps.contains(name);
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

/// Calls `each` with every member and its dotted path. `each` returns whether to descend into an object.
fn visit(object: &str, prefix: &str, each: &mut dyn FnMut(&str, FieldValue<'_>) -> bool) {
    for (name, value) in JsonObject::parse(object).unwrap_or_default().iter() {
        let path =
            if prefix.is_empty() { std::borrow::Cow::from(name) } else { format!("{prefix}.{name}").into() };
        if let (true, FieldValue::Map(inner)) = (each(&path, value), value) {
            visit(inner, &path, each);
        }
    }
}

/// The paths of the objects that map ids to weights: they hold numbers under names that change from row to
/// row.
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
