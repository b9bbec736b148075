//! Converts JSON lines to CSV or Parquet. The lines are read twice: to find the columns and their types, and
//! to write them.

mod column_type;
#[cfg(feature = "parquet")]
mod parquet_output;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, Write};

use hashbrown::HashMap;

use self::column_type::ColumnType;
use crate::types::{FieldValue, JsonObject};

const MAX_COLUMNS: usize = 10_000;

/// A value as the text of a cell, or `None` if it is missing. Lists and objects are written as JSON.
fn text(value: FieldValue<'_>) -> Option<String> {
    let text = if let FieldValue::Number(_) = value { value.id() } else { value.text() };
    (!matches!(value, FieldValue::Missing | FieldValue::Number("NaN")))
        .then(|| text.unwrap_or_else(|_| value.json()).into())
}

/// Converts a file of JSON lines to CSV or Parquet, with a column for each field.
pub struct TableConverter<'a> {
    lines: File,
    /// Paths like `context.page`. The objects that they reach into become a column for each member.
    paths: &'a [String],
    columns: Vec<(String, ColumnType)>,
    column_index: HashMap<String, usize>,
}

impl<'a> TableConverter<'a> {
    /// Finds the columns of `lines`. Those named in `last` exist even if there are no rows, and come after all
    /// others but `error`.
    pub fn new(lines: File, paths: &'a [String], last: &[&str]) -> io::Result<Self> {
        let mut table = Self { lines, paths, columns: Vec::new(), column_index: HashMap::new() };
        let mut columns = Vec::<(String, ColumnType)>::new();
        let mut indexes = HashMap::<String, usize>::new();
        for line in table.lines()? {
            table.cells(&line?, "", &mut |name, value| {
                let at = *indexes.entry_ref(name).or_insert(columns.len());
                columns.extend((at == columns.len()).then(|| (name.into(), ColumnType::Unknown)));
                columns[at].1.widen(value, 0);
            })?;
            if columns.len() > MAX_COLUMNS {
                return Err(io::Error::other(
                    "the rows have over 10,000 fields between them; write JSON Lines",
                ));
            }
        }
        columns.extend(
            last.iter()
                .filter(|name| !indexes.contains_key(**name))
                .map(|name| ((*name).into(), ColumnType::Unknown)),
        );
        columns.sort_by_key(|(name, _)| last.iter().chain(&["error"]).position(|other| other == name));
        table.column_index = columns.iter().map(|(name, _)| name.clone()).zip(0..).collect();
        Ok(Self { columns, ..table })
    }

    fn lines(&self) -> io::Result<impl Iterator<Item = io::Result<String>>> {
        (&self.lines).rewind().map(|()| BufReader::new(&self.lines).lines())
    }

    fn cells(
        &self,
        object: &str,
        prefix: &str,
        each: &mut dyn FnMut(&str, FieldValue<'_>),
    ) -> io::Result<()> {
        for (name, value) in JsonObject::parse(object).map_err(io::Error::other)?.iter() {
            let name = format!("{prefix}{name}");
            let reached = |path: &String| path.strip_prefix(&name).is_some_and(|rest| rest.starts_with('.'));
            match value {
                FieldValue::Map(inner) if self.paths.iter().any(reached) => {
                    self.cells(inner, &format!("{name}."), each)?
                }
                _ => each(&name, value),
            }
        }
        Ok(())
    }

    /// Applies `cell` to a line's value in each column.
    fn row<T: Clone + Default>(&self, line: &str, cell: impl Fn(FieldValue<'_>) -> T) -> io::Result<Vec<T>> {
        let mut row = vec![T::default(); self.columns.len()];
        self.cells(line, "", &mut |name, value| row[self.column_index[name]] = cell(value)).map(|()| row)
    }

    pub fn write_table(&self, delimiter: char, out: &mut dyn Write) -> io::Result<()> {
        let cell = |value: FieldValue<'_>| {
            let mut text = text(value).unwrap_or_default();
            // An apostrophe keeps a spreadsheet from running the text as a formula. postclick's reader takes
            // it off again.
            if text.starts_with(['=', '+', '-', '@', '\'', '\t', '\r'])
                && !(text.starts_with('-') && text.parse::<f64>().is_ok())
            {
                text.insert(0, '\'');
            }
            if text.contains([delimiter, '"', '\n', '\r']) {
                format!("\"{}\"", text.replace('"', "\"\""))
            } else {
                text
            }
        };
        let mut out = io::BufWriter::new(out);
        let delimiter = delimiter.to_string();
        let header: Vec<_> = self.columns.iter().map(|(name, _)| cell(FieldValue::Text(name))).collect();
        writeln!(out, "{}", header.join(&delimiter))?;
        for line in self.lines()? {
            writeln!(out, "{}", self.row(&line?, cell)?.join(&delimiter))?;
        }
        out.flush()
    }
}
