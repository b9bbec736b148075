//! One record in, one body out.

use std::sync::Arc;

use super::body::Writer;
use super::decoder::{Coverage, Decoder, Keep};
use super::feature::Dialect;
use super::picker::Picker;
use super::table::{Cells, Table};
use super::value::Value;
use super::{Cause, LARGEST_EVENT, render};
use crate::time::EventTime;

enum Syntax {
    Json(Picker),
    Table(Arc<Table>, Box<Cells>),
}

/// A decoder with the scratch space of one thread.
pub struct Reader {
    decoder: Arc<Decoder>,
    syntax: Syntax,
    pub coverage: Coverage,
    /// How many cells the last row lacked. They were read as missing.
    pub short_by: usize,
}

impl Reader {
    /// Reads rows of `table`, or JSON if there is none.
    pub fn new(decoder: Arc<Decoder>, table: Option<Arc<Table>>) -> Self {
        let syntax = match table {
            Some(table) => Syntax::Table(table.clone(), Box::new(Cells::new(table.delimiter))),
            None => Syntax::Json(Picker::new(decoder.fields.iter().map(|field| field.source.clone()))),
        };
        Self { decoder, syntax, coverage: Coverage::default(), short_by: 0 }
    }

    pub fn decoder(&self) -> &Decoder {
        &self.decoder
    }

    /// Appends the record's body to `out` and returns its time, or `None` if it is no event of this kind.
    /// `now` is the wall clock.
    pub fn read(
        &mut self,
        record: &[u8],
        now: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<Option<EventTime>, Cause> {
        let start = out.len();
        self.decode(record, now, out).inspect_err(|_| out.truncate(start))
    }

    fn decode(
        &mut self,
        record: &[u8],
        now: EventTime,
        out: &mut Vec<u8>,
    ) -> Result<Option<EventTime>, Cause> {
        let decoder = &*self.decoder;
        let text = text_of(record)?;
        let (mut few, mut many) = ([Value::Missing; 32], Vec::new());
        let values = few.get_mut(..decoder.fields.len()).unwrap_or_else(|| {
            many.resize(decoder.fields.len(), Value::Missing);
            &mut many
        });
        let mut has_nulls = false;
        let row = match &mut self.syntax {
            Syntax::Json(picker) => {
                has_nulls = picker.pick(text, values)?;
                None
            }
            Syntax::Table(table, cells) => {
                if !cells.split(text.as_bytes()) {
                    return Err("a quoted cell is never closed; double each quote inside a cell".into());
                }
                if table.is_filler(cells) {
                    return Ok(None);
                }
                let columns = table.names.len();
                if cells.iter().skip(columns).any(|cell| !cell.is_empty()) {
                    return Err(format!(
                        "it has {} cells for {columns} columns; quote cells that hold the delimiter",
                        cells.len()
                    ));
                }
                self.short_by = columns.saturating_sub(cells.len());
                table.pick(cells, values);
                Some((&**table, &**cells))
            }
        };
        if !decoder.selects(values) {
            return Ok(None);
        }
        let dialect = Dialect {
            null: &decoder.reading.null,
            decimal_comma: row.is_some_and(|(table, _)| table.decimal_comma()),
        };
        values.iter_mut().filter(|value| dialect.is_null(**value)).for_each(|value| *value = Value::Missing);
        let mut body = Writer::new(out);
        let time = decoder.decode(values, dialect, now, &mut body)?;
        match (decoder.keep, row) {
            (Keep::Nothing, _) => {}
            (_, None) => render::json(decoder, text, has_nulls, values, dialect, body.out)?,
            (_, Some((table, cells))) => render::row(decoder, table, cells, values, dialect, body.out)?,
        }
        body.finish();
        self.coverage.note(values);
        Ok(Some(time))
    }
}

fn text_of(record: &[u8]) -> Result<&str, Cause> {
    if record.len() > LARGEST_EVENT {
        return Err("it is larger than the limit of 1 MiB for one event".into());
    }
    if let [0, a, b, c, d, ..] = record {
        let schema = u32::from_be_bytes([*a, *b, *c, *d]);
        return Err(format!(
            "it looks like Confluent's wire format (schema {schema}), but plain JSON was expected"
        ));
    }
    match simdutf8::compat::from_utf8(record) {
        Ok(text) => Ok(text.strip_prefix('\u{feff}').unwrap_or(text)),
        Err(error) => Err(format!("byte {} is not UTF-8; save it as UTF-8", error.valid_up_to() + 1)),
    }
}
