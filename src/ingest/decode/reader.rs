//! One record in, a body out for each of its events.

use std::ops::Range;
use std::sync::Arc;

use super::coverage::Coverage;
use super::csv_cells::Cells;
use super::csv_layout::Table;
use super::decoder::{Decoder, Keep};
use super::picker::Picker;
use super::render;
use super::unroll::unroll;
use crate::features::Dialect;
use crate::types::{Cause, EventTime, LARGEST_EVENT, Marks, Members, Value, Writer};

/// An event's time, and where its body was written.
pub type Read = Result<(EventTime, Range<usize>), Cause>;

/// A decoder with the scratch space of one thread.
pub struct Reader {
    table: Option<(Arc<Table>, Cells)>,
    /// Fields, as JSON, that every event has unless it says otherwise.
    constants: Vec<(String, String)>,
    bodies: Bodies,
    /// How many cells the last row lacked. They were read as missing.
    pub short_by: usize,
}

struct Bodies {
    decoder: Arc<Decoder>,
    picker: Picker,
    marks: Marks,
    coverage: Coverage,
}

impl Reader {
    /// Reads rows of `table`, or JSON if there is none.
    pub fn new(decoder: Arc<Decoder>, table: Option<Arc<Table>>) -> Self {
        let marks = decoder.reading.decimal.map_or(Marks::Plain, Marks::Known);
        let bodies = Bodies {
            picker: Picker::new(decoder.fields.iter().map(|field| field.source.clone())),
            marks: table.as_ref().map_or(marks, |table| table.marks),
            coverage: Coverage::default(),
            decoder,
        };
        let table = table.map(|table| (table.clone(), Cells::new(table.delimiter)));
        Self { table, constants: Vec::new(), bodies, short_by: 0 }
    }

    /// Gives every event these fields, as a partitioned directory does.
    pub fn with_constants(mut self, constants: &[(String, String)]) -> Self {
        let used = constants.iter().filter(|(name, _)| self.decoder().wants(name));
        self.constants = used.map(|(name, text)| (name.clone(), Value::Text(text).json().into())).collect();
        self
    }

    pub fn decoder(&self) -> &Decoder {
        &self.bodies.decoder
    }

    pub fn coverage(&self) -> &Coverage {
        &self.bodies.coverage
    }

    /// Appends the body of each of the record's events to `out`, and tells `each`. A record that is no event of
    /// this kind has none. `now` is the wall clock.
    #[inline]
    pub fn read(&mut self, record: &[u8], now: EventTime, out: &mut Vec<u8>, mut each: impl FnMut(Read)) {
        if let Err(cause) = self.split(record, now, out, &mut each) {
            each(Err(cause));
        }
    }

    fn split(
        &mut self,
        record: &[u8],
        now: EventTime,
        out: &mut Vec<u8>,
        each: &mut dyn FnMut(Read),
    ) -> Result<(), Cause> {
        let (text, bodies) = (text_of(record)?, &mut self.bodies);
        let mut tell = |read: Option<Read>| {
            read.into_iter().for_each(&mut *each);
            Ok(())
        };
        let as_it_is = self.constants.is_empty() && bodies.decoder.reading.unroll.is_empty();
        let mut event = match &mut self.table {
            None if as_it_is => return tell(bodies.of_json(text, now, out)),
            None => Members::parse(text)?,
            Some((table, cells)) => {
                let Some(short_by) = table.split(text, cells)? else { return Ok(()) };
                self.short_by = short_by;
                if as_it_is && bodies.decoder.keep == Keep::Nothing && table.is_flat() {
                    return tell(bodies.of_row(table, cells, now, out));
                }
                table.members(cells)?
            }
        };
        self.constants.iter().for_each(|(name, json)| event.or_insert(name, json.as_str()));
        let decoder = bodies.decoder.clone();
        let mut read = |json: &[u8]| {
            _ = tell(
                text_of(json).map_or_else(|cause| Some(Err(cause)), |json| bodies.of_json(json, now, out)),
            );
        };
        if !decoder.reading.unroll.is_empty() {
            return unroll(&event, &decoder.reading.unroll, read);
        }
        let mut json = Vec::with_capacity(2 * text.len());
        event.write(&mut json);
        read(&json);
        Ok(())
    }
}

impl Bodies {
    fn of_json(&mut self, text: &str, now: EventTime, out: &mut Vec<u8>) -> Option<Read> {
        self.decode(now, out, |picker, values| picker.pick(text, values).map(|has_nulls| (text, has_nulls)))
    }

    fn of_row(&mut self, table: &Table, cells: &Cells, now: EventTime, out: &mut Vec<u8>) -> Option<Read> {
        self.decode(now, out, |_, values| table.pick(cells, values).map(|()| ("", false)))
    }

    /// `pick` sets the values of the decoder's fields. It returns the event's JSON, and whether that has nulls.
    #[inline]
    fn decode<'a>(
        &mut self,
        now: EventTime,
        out: &mut Vec<u8>,
        pick: impl FnOnce(&mut Picker, &mut [Value<'a>]) -> Result<(&'a str, bool), Cause>,
    ) -> Option<Read> {
        let (decoder, start) = (&*self.decoder, out.len());
        let (mut few, mut many) = ([Value::Missing; 32], Vec::new());
        let values = few.get_mut(..decoder.fields.len()).unwrap_or_else(|| {
            many.resize(decoder.fields.len(), Value::Missing);
            &mut many
        });
        let picked = pick(&mut self.picker, values);
        if picked.is_ok() && !decoder.selects(values) {
            return None;
        }
        let dialect = Dialect { null: &decoder.reading.null, marks: self.marks };
        let time = picked.and_then(|(json, has_nulls)| {
            values
                .iter_mut()
                .filter(|value| dialect.is_null(**value))
                .for_each(|value| *value = Value::Missing);
            let mut body = Writer::new(out);
            let time = decoder.decode(values, dialect, now, &mut body)?;
            if decoder.keep != Keep::Nothing {
                render::json(decoder, json, has_nulls, values, dialect, body.out)?;
            }
            body.finish();
            self.coverage.note(values);
            Ok(time)
        });
        Some(time.map(|time| (time, start..out.len())).inspect_err(|_| out.truncate(start)))
    }
}

fn text_of(record: &[u8]) -> Result<&str, Cause> {
    if record.len() > LARGEST_EVENT {
        return Err("it is larger than the limit of 1 MiB for one event".into());
    }
    match simdutf8::compat::from_utf8(record) {
        Ok(text) => Ok(text.strip_prefix('\u{feff}').unwrap_or(text)),
        Err(error) => Err(format!(
            "byte {} is not UTF-8; save it as UTF-8, or set `encoding`, like \"windows-1252\"",
            error.valid_up_to() + 1
        )),
    }
}
