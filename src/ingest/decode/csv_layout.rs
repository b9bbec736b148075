//! The layout of a CSV or TSV file: its header, which column is which field, and how its cells are spelled.

use std::cell::RefCell;
use std::collections::BTreeMap;

use std::cmp::Reverse;

use super::csv_cells::CsvCells;
use super::decoder::{EventDecoder, normalize_name};
use crate::config::InputFormat;
use crate::types::{Cause, DecimalConvention, DecimalMark, FieldValue, JsonObject, Result, nearest, quoted};

/// How many of a file's first lines are searched for the header.
const MAX_TITLE_LINES: usize = 20;

/// What the settings make of a column, which decides how its cells are read.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ColumnUsage {
    None,
    /// An id or a time, of which every digit counts.
    Exact,
    Number,
    /// The column holds a JSON object or list that the settings reach into.
    Object,
}

/// How the rows of one CSV or TSV file map to a decoder's fields.
#[derive(Clone, Debug)]
pub struct CsvLayout {
    pub delimiter: u8,
    pub(super) decimals: DecimalConvention,
    /// The columns' names, spelled as in the settings where the settings name them.
    names: Vec<String>,
    usages: Vec<ColumnUsage>,
    /// The column of each of the decoder's fields.
    columns: Vec<Option<usize>>,
}

fn split(delimiter: u8, line: &[u8]) -> Vec<String> {
    thread_local! {
        /// Building a parser costs as much as splitting a hundred rows.
        static PARSERS: RefCell<BTreeMap<u8, CsvCells>> = const { RefCell::new(BTreeMap::new()) };
    }
    PARSERS.with_borrow_mut(|parsers| {
        let cells = parsers.entry(delimiter).or_insert_with(|| CsvCells::new(delimiter));
        cells.split(&String::from_utf8_lossy(line));
        if delimiter == b' ' {
            cells.drop_empty();
        }
        cells.iter().map(str::to_owned).collect()
    })
}

/// The bytes that may be the delimiter of a table that starts with these lines, the likeliest first.
fn delimiters(format: InputFormat, top: &[&[u8]]) -> Vec<u8> {
    if format == InputFormat::Tsv {
        return vec![b'\t'];
    }
    // Hive separates cells by byte 1, and the items of a list in a cell by the bytes after it.
    let is_used = |byte: &u8| !b"\t\n\r\x1a".contains(byte) && top.iter().any(|line| line.contains(byte));
    (1..b' ').find(is_used).into_iter().chain(*b",\t;| ").collect()
}

impl CsvLayout {
    /// Finds the layout from a file's first lines, and returns it with the number of lines before the first
    /// row. The header is the first line that names the most fields, so a title may stand above it. The fields
    /// in `elsewhere` come from the file's path, and need no column.
    pub fn detect(
        decoder: &EventDecoder,
        lines: &[&[u8]],
        elsewhere: &[&str],
    ) -> Result<(Self, usize), String> {
        let top = &lines[..lines.len().min(MAX_TITLE_LINES)];
        let delimiters = delimiters(decoder.options.format, top);
        let layouts = top.iter().enumerate().flat_map(|(at, line)| {
            delimiters.iter().map(move |delimiter| (at, *delimiter, split(*delimiter, line)))
        });
        let usual_width = |delimiter: u8| {
            let mut widths: Vec<_> = top.iter().map(|line| split(delimiter, line).len()).collect();
            widths.sort_unstable();
            widths[widths.len() / 2]
        };
        let given = &decoder.options.columns;
        let best = if given.is_empty() {
            let tables = layouts.map(|(at, delimiter, names)| (Self::new(decoder, delimiter, names), at + 1));
            tables.rev().max_by_key(|(table, before)| {
                // The first column may have no name, as pandas writes its index.
                let named = table.names.iter().skip(1).filter(|name| !name.is_empty()).count() + 1;
                let width = usual_width(table.delimiter);
                // Any text has spaces, so they are a delimiter only if they give the header the rows' width.
                let is_spaced = table.delimiter == b' ';
                let is_wide = if is_spaced { table.names.len() == width } else { table.names.len() >= width };
                let fits = is_wide && 3 * named > 2 * width && width > 1;
                // A cell may hold a list, so the rows may have more of another delimiter than of the header's.
                let rank = fits.then_some((Reverse(*before), !is_spaced, width));
                let fields = if is_spaced && !is_wide { 0 } else { table.columns.iter().flatten().count() };
                (fields, rank, *before == 1)
            })
        } else {
            let fitting = layouts.min_by_key(|(at, delimiter, cells)| {
                (cells.len().abs_diff(given.len()), *delimiter == b' ', *at)
            });
            fitting.map(|(_, delimiter, _)| (Self::new(decoder, delimiter, given.to_vec()), 0))
        };
        let (mut table, before) = best.ok_or("it has no header")?;
        table.check(decoder, elsewhere)?;
        table.decimals = table.infer_decimals(decoder, &lines[before..]);
        Ok((table, before))
    }

    fn new(decoder: &EventDecoder, delimiter: u8, mut names: Vec<String>) -> Self {
        decoder.match_column_names(&mut names);
        let columns = decoder.fields.iter().map(|field| names.iter().position(|name| *name == field.source));
        let columns: Vec<_> = columns.collect();
        let usage = |name: &String| {
            let inside = |source: &str| source.strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
            let mut fields = decoder.fields.iter().zip(&columns);
            if fields.any(|(field, column)| column.is_none() && inside(&field.source)) {
                ColumnUsage::Object
            } else if decoder.reads_as_number(name) {
                ColumnUsage::Number
            } else if decoder.fields.iter().any(|field| field.source == *name) {
                ColumnUsage::Exact
            } else if decoder.is_sampling {
                ColumnUsage::Object
            } else {
                ColumnUsage::None
            }
        };
        Self {
            delimiter,
            decimals: DecimalConvention::Plain,
            usages: names.iter().map(usage).collect(),
            names,
            columns,
        }
    }

    fn check(&self, decoder: &EventDecoder, elsewhere: &[&str]) -> Result<(), String> {
        let section = &decoder.section;
        let shown = || quoted(&self.names.join(", "));
        if self.usages.iter().all(|usage| *usage == ColumnUsage::None) && !decoder.fields.is_empty() {
            let fields: Vec<_> = decoder.fields.iter().map(|field| field.source.as_str()).collect();
            return Err(format!(
                "it is neither JSON Lines nor a table with any of the columns {}; it starts with {}. \
                 If it has no header, name its columns in {section}.columns",
                quoted(&fields.join(", ")),
                shown()
            ));
        }
        for (field, column) in decoder.fields.iter().zip(&self.columns) {
            let source = &field.source;
            if self.names.iter().filter(|name| *name == source).count() > 1 {
                return Err(format!("two columns are named `{source}`; rename one of them"));
            }
            let may_be_inside = !self.is_flat() || !decoder.options.unroll.is_empty();
            if let (None, Some(setting), false) = (column, &field.needed_by, may_be_inside)
                && !elsewhere.contains(&source.as_str())
            {
                let near = nearest(source, self.names.iter().map(String::as_str));
                let hint = near.map_or(format!("its columns are {}", shown()), |near| {
                    format!("did you mean {}?", quoted(near))
                });
                let is_label = ["joined.click", "joined.conversion"].contains(&setting.as_str());
                let way_out = if is_label {
                    format!(". If it has no such label, set {setting} = \"\"")
                } else {
                    String::new()
                };
                return Err(format!("it has no column `{source}`, which {setting} needs; {hint}{way_out}"));
            }
        }
        Ok(())
    }

    /// Works out the decimal mark from the first rows. Where commas do not separate cells, spreadsheets often
    /// use them for it.
    fn infer_decimals(&self, decoder: &EventDecoder, rows: &[&[u8]]) -> DecimalConvention {
        let has_numbers = self.usages.contains(&ColumnUsage::Number);
        let telling =
            |usage: ColumnUsage| usage == ColumnUsage::Number || (!has_numbers && self.delimiter == b';');
        let cells = rows.iter().flat_map(|row| split(self.delimiter, row).into_iter().zip(&self.usages));
        let numbers: Vec<_> = cells.filter(|(_, usage)| telling(**usage)).map(|(cell, _)| cell).collect();
        let known = decoder
            .options
            .decimal
            .or_else(|| DecimalConvention::inferred_from(numbers.iter().map(String::as_str)));
        known.map_or(
            if self.delimiter == b';' { DecimalConvention::Unsure } else { DecimalConvention::Plain },
            DecimalConvention::Known,
        )
    }

    pub(super) fn is_flat(&self) -> bool {
        !self.usages.contains(&ColumnUsage::Object)
    }

    /// Splits a row into `cells`, and returns how many it lacks, or `None` if the row is to be ignored.
    pub(super) fn split(&self, row: &str, cells: &mut CsvCells) -> Result<Option<usize>, Cause> {
        if !cells.split(row) {
            return Err("a quoted cell is never closed; double each quote inside a cell".into());
        }
        let columns = self.names.len();
        // Columns may be aligned with runs of spaces. Then an empty cell leaves no trace of which column it is in.
        if self.delimiter == b' ' && cells.len() != columns {
            cells.drop_empty();
            if cells.len() < columns {
                let cells = cells.len();
                return Err(format!(
                    "it has {cells} cells for {columns} columns; write a missing value as NA, and list that under `null`"
                ));
            }
        }
        if cells.iter().skip(columns).any(|cell| !cell.is_empty()) {
            let cells = cells.len();
            return Err(format!(
                "it has {cells} cells for {columns} columns; quote cells that hold the delimiter"
            ));
        }
        Ok((!self.is_filler(cells)).then(|| columns.saturating_sub(cells.len())))
    }

    /// Whether the row is all empty cells, or repeats the header, as where files were concatenated.
    fn is_filler(&self, cells: &CsvCells) -> bool {
        let named = |(cell, name): (&str, &String)| normalize_name(cell) == normalize_name(name);
        let could_be_header = cells.len() == self.names.len()
            && cells.get(0).len().abs_diff(self.names[0].len()) < 4
            && !cells.get(cells.len() - 1).starts_with(|c: char| c.is_ascii_digit());
        cells.iter().all(str::is_empty) || (could_be_header && cells.iter().zip(&self.names).all(named))
    }

    pub(super) fn pick<'a>(&self, cells: &'a CsvCells, values: &mut [FieldValue<'a>]) -> Result<(), Cause> {
        for (value, column) in values.iter_mut().zip(&self.columns) {
            *value = column
                .map_or(Ok(FieldValue::Missing), |column| self.cell(cells, column).map(FieldValue::Text))?;
        }
        Ok(())
    }

    /// Converts the row to a JSON object. A cell becomes a number only if it means the same id either way.
    pub(super) fn to_object<'a>(&'a self, cells: &'a CsvCells) -> Result<JsonObject<'a>, Cause> {
        let mut members = JsonObject::default();
        for (column, (name, usage)) in self.names.iter().zip(&self.usages).enumerate().take(cells.len()) {
            let cell = self.cell(cells, column)?;
            let number =
                (*usage == ColumnUsage::Number).then(|| self.decimals.normalize(cell).ok()).flatten();
            let json = match FieldValue::parse(number.as_deref().unwrap_or(cell)) {
                _ if cell.is_empty() => FieldValue::Missing.json(),
                Ok(FieldValue::Map(_) | FieldValue::List(_)) if *usage == ColumnUsage::Object => cell.into(),
                Ok(value @ (FieldValue::Digits(text) | FieldValue::Number(text)))
                    if text.ends_with(|last: char| last.is_ascii_digit())
                        && (number.is_some() || value.id()? == FieldValue::Text(text).id()?) =>
                {
                    number.unwrap_or(cell.into())
                }
                _ => FieldValue::Text(cell).json(),
            };
            members.push(name.as_str(), json);
        }
        Ok(members)
    }

    /// The text of a cell, with the escapes that spreadsheets and data frames add taken off. Fails on an id
    /// that a spreadsheet has rounded.
    #[inline]
    fn cell<'a>(&self, cells: &'a CsvCells, column: usize) -> Result<&'a str, Cause> {
        let cell = cells.get(column);
        Ok(match cell.as_bytes() {
            [b'\'', b'=' | b'+' | b'-' | b'@' | b'\'' | b'\t' | b'\r', ..] => &cell[1..],
            [b'=', b'"', .., b'"'] => &cell[2..cell.len() - 1],
            [whole @ .., b',', b'0']
                if self.decimals == DecimalConvention::Known(DecimalMark::Comma)
                    && whole.iter().all(u8::is_ascii_digit) =>
            {
                &cell[..whole.len()]
            }
            [b'1'..=b'9', b'.' | b',', digits @ .., b'E' | b'e', b'+', b'1'..=b'9', b'0'..=b'9']
                if self.usages[column] == ColumnUsage::Exact && digits.len() < 12 =>
            {
                return Err(format!(
                    "`{}`: a spreadsheet has rounded it to {}; export the column as text",
                    self.names[column],
                    quoted(cell)
                ));
            }
            _ => cell,
        })
    }
}
