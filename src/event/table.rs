//! Rows of CSV and TSV: their cells, and which column is which field.

use csv_core::ReadRecordResult;

use super::decoder::Decoder;
use super::value::Value;
use crate::config::Format;
use crate::error::{nearest, quoted};

/// Splits one record into cells.
pub struct Cells {
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
}

impl Cells {
    pub fn new(delimiter: u8) -> Self {
        let parser = csv_core::ReaderBuilder::new()
            .delimiter(delimiter)
            .terminator(csv_core::Terminator::Any(b'\n'))
            .build();
        Self { parser, text: Vec::new(), ends: vec![0; 64], count: 0 }
    }

    /// Returns false if the record ends inside a quoted cell.
    pub fn split(&mut self, record: &[u8]) -> bool {
        self.parser.reset();
        self.text.resize(self.text.len().max(record.len() + 2), 0);
        self.count = 0;
        let mut written = 0;
        for mut input in [record, b"\n"] {
            while !input.is_empty() {
                let (result, read, wrote, ended) =
                    self.parser.read_record(input, &mut self.text[written..], &mut self.ends[self.count..]);
                (input, written, self.count) = (&input[read..], written + wrote, self.count + ended);
                match result {
                    ReadRecordResult::OutputEndsFull => self.ends.resize(self.ends.len() * 2, 0),
                    ReadRecordResult::InputEmpty => {}
                    _ => return true,
                }
            }
        }
        record.is_empty()
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// Without the spaces around it. Empty past the last cell.
    pub fn get(&self, column: usize) -> &str {
        if column >= self.count {
            return "";
        }
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        std::str::from_utf8(&self.text[start..self.ends[column]]).unwrap_or_default().trim()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.count).map(|column| self.get(column))
    }
}

/// The layout of one file.
#[derive(Clone, Debug)]
pub struct Table {
    pub delimiter: u8,
    /// The columns' names, spelled as in the settings where the settings name them.
    pub(super) names: Vec<String>,
    /// The column of each of the decoder's fields.
    columns: Vec<Option<usize>>,
}

impl Table {
    /// Finds the layout from a file's first lines, and says how many of them come before the rows.
    /// The header is the first line that names the most fields, so a title may stand above it.
    pub fn detect(decoder: &Decoder, lines: &[&[u8]]) -> Result<(Self, usize), String> {
        let delimiters: &[u8] = if decoder.reading.format == Format::Tsv { b"\t" } else { b",\t;|" };
        let split = |delimiter: u8, line: &[u8]| {
            let mut cells = Cells::new(delimiter);
            cells.split(line);
            cells.iter().map(str::to_owned).collect::<Vec<_>>()
        };
        let given = &decoder.reading.columns;
        let layouts = lines
            .iter()
            .enumerate()
            .flat_map(|(at, line)| delimiters.iter().map(move |delimiter| (at, *delimiter, *line)));
        let best = if given.is_empty() {
            let tables = layouts
                .map(|(at, delimiter, line)| (Self::new(decoder, delimiter, split(delimiter, line)), at + 1));
            tables.rev().max_by_key(|(table, before)| {
                (table.columns.iter().flatten().count(), *before == 1, table.names.len().min(2))
            })
        } else {
            let fit = |(_, delimiter, line): &(usize, u8, &[u8])| {
                split(*delimiter, line).len().abs_diff(given.len())
            };
            layouts.min_by_key(fit).map(|(_, delimiter, _)| (Self::new(decoder, delimiter, given.clone()), 0))
        };
        let (table, before) = best.ok_or("it has no header")?;
        table.check(decoder).map(|()| (table, before))
    }

    fn new(decoder: &Decoder, delimiter: u8, mut names: Vec<String>) -> Self {
        let loose = |name: &str| name.to_lowercase().replace([' ', '-', '\u{a0}'], "_");
        let exact: Vec<_> =
            decoder.fields.iter().map(|field| names.iter().position(|name| *name == field.source)).collect();
        let mut columns = exact.clone();
        for (column, field) in columns.iter_mut().zip(&decoder.fields).filter(|(column, _)| column.is_none())
        {
            *column = (0..names.len())
                .find(|at| !exact.contains(&Some(*at)) && loose(&names[*at]) == loose(&field.source));
            column.inspect(|column| names[*column].clone_from(&field.source));
        }
        Self { delimiter, names, columns }
    }

    fn check(&self, decoder: &Decoder) -> Result<(), String> {
        let section = decoder.section;
        let shown = || quoted(&self.names.join(", "));
        if self.columns.iter().all(Option::is_none) {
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
            if let (None, Some(setting)) = (column, &field.needed_by) {
                let near = nearest(source, self.names.iter().map(String::as_str));
                let hint = near.map_or(format!("its columns are {}", shown()), |near| {
                    format!("did you mean {}?", quoted(near))
                });
                return Err(format!("it has no column `{source}`, which {setting} needs; {hint}"));
            }
        }
        Ok(())
    }

    /// A row of empty cells, or the header again, as where files were concatenated.
    pub(super) fn is_filler(&self, cells: &Cells) -> bool {
        let named = |(cell, name): (&str, &String)| {
            cell.trim_start_matches('\u{feff}')
                .replace([' ', '-'], "_")
                .eq_ignore_ascii_case(&name.replace([' ', '-'], "_"))
        };
        let could_be_header = cells.len() == self.names.len()
            && cells.get(0).trim_start_matches('\u{feff}').len() == self.names[0].len();
        cells.iter().all(str::is_empty) || (could_be_header && cells.iter().zip(&self.names).all(named))
    }

    pub(super) fn pick<'a>(&self, cells: &'a Cells, values: &mut [Value<'a>]) {
        for (value, column) in values.iter_mut().zip(&self.columns) {
            *value = column.map_or(Value::Missing, |column| Value::Text(cells.get(column)));
        }
    }

    /// Where commas do not separate cells, spreadsheets use them for the decimal point.
    pub(super) fn decimal_comma(&self) -> bool {
        self.delimiter == b';'
    }
}
