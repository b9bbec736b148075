//! Reads one record, and writes a body for each event in it.

use std::ops::Range;
use std::sync::Arc;

use super::coverage::FieldCoverage;
use super::csv_cells::CsvCells;
use super::csv_layout::CsvLayout;
use super::decoder::{EventDecoder, KeepJson};
use super::picker::FieldPicker;
use super::{connect, render};
use crate::types::{
    BodyWriter, Cause, DecimalConvention, EventTime, FieldValue, JsonObject, MAX_EVENT_BYTES, ValueDialect,
};

/// An event's time, and where its body was written.
pub type DecodeResult = Result<(EventTime, Range<usize>), Cause>;

/// A decoder, with the buffers that one thread needs to use it.
pub struct RecordReader {
    table: Option<(Arc<CsvLayout>, CsvCells)>,
    /// Fields that every event gets unless it has its own, each with its value as JSON.
    constants: Vec<(String, String)>,
    pub(super) bodies: BodyBuilder,
    /// How many cells the last row lacked. They were read as missing.
    pub missing_cells: usize,
}

/// The part of a [`RecordReader`] that turns one event's fields into a body.
pub(super) struct BodyBuilder {
    decoder: Arc<EventDecoder>,
    pub picker: FieldPicker,
    decimals: DecimalConvention,
    coverage: FieldCoverage,
}

impl RecordReader {
    /// Makes a reader of the rows of a CSV `table`, or of JSON if there is none.
    pub fn new(decoder: Arc<EventDecoder>, table: Option<Arc<CsvLayout>>) -> Self {
        let marks = decoder.options.decimal.map_or(DecimalConvention::Plain, DecimalConvention::Known);
        let bodies = BodyBuilder {
            picker: FieldPicker::new(decoder.fields.iter().map(|field| field.source.clone())),
            decimals: table.as_ref().map_or(marks, |table| table.decimals),
            coverage: FieldCoverage::default(),
            decoder,
        };
        let table = table.map(|table| (table.clone(), CsvCells::new(table.delimiter)));
        Self { table, constants: Vec::new(), bodies, missing_cells: 0 }
    }

    /// Gives every event these fields, as a partitioned directory does.
    pub fn with_constants(mut self, constants: &[(String, String)]) -> Self {
        let used = constants.iter().filter(|(name, _)| self.decoder().wants(name));
        self.constants =
            used.map(|(name, text)| (name.clone(), FieldValue::Text(text).json().into())).collect();
        self
    }

    pub fn decoder(&self) -> &EventDecoder {
        &self.bodies.decoder
    }

    pub fn coverage(&self) -> &FieldCoverage {
        &self.bodies.coverage
    }

    /// Whether a record is one event as it stands: nothing is added to it, and nothing unrolled.
    fn reads_as_it_is(&self) -> bool {
        self.constants.is_empty() && self.decoder().unroller.is_none()
    }

    /// Whether a record's bodies follow from the values of the decoder's fields alone.
    pub(super) fn needs_only_fields(&self) -> bool {
        self.reads_as_it_is() && self.decoder().keep == KeepJson::Nothing
    }

    /// Appends the body of each of the record's events to `out`, and calls `each` for it. A record that
    /// `where` excludes has no events. `now` is the wall clock.
    #[inline]
    pub fn read(
        &mut self,
        record: &[u8],
        now: EventTime,
        out: &mut Vec<u8>,
        mut each: impl FnMut(DecodeResult),
    ) {
        // In a dump of a topic, this is a tombstone.
        if record == b"null" && self.decoder().is_selective() {
            return;
        }
        if let Err(cause) = self.split(record, now, out, &mut each) {
            each(Err(cause));
        }
    }

    fn split(
        &mut self,
        record: &[u8],
        now: EventTime,
        out: &mut Vec<u8>,
        each: &mut dyn FnMut(DecodeResult),
    ) -> Result<(), Cause> {
        let text = connect::with_plain_decimals(text_of(record)?)?;
        let as_it_is = self.reads_as_it_is();
        let needs_only_fields = self.needs_only_fields();
        let (text, bodies) = (&*text, &mut self.bodies);
        let mut tell = |read: Option<DecodeResult>| {
            read.into_iter().for_each(&mut *each);
            Ok(())
        };
        let mut event = match &mut self.table {
            None if as_it_is => return tell(bodies.of_json(text, now, out)),
            None => JsonObject::parse(text)?,
            Some((table, cells)) => {
                let Some(short_by) = table.split(text, cells)? else { return Ok(()) };
                self.missing_cells = short_by;
                if needs_only_fields && table.is_flat() {
                    return tell(bodies.of_row(table, cells, now, out));
                }
                table.to_object(cells)?
            }
        };
        self.constants.iter().for_each(|(name, json)| event.or_insert(name, json.as_str()));
        let decoder = bodies.decoder.clone();
        let mut read = |json: &[u8]| {
            _ = tell(
                text_of(json).map_or_else(|cause| Some(Err(cause)), |json| bodies.of_json(json, now, out)),
            );
        };
        if let Some(unroller) = &decoder.unroller {
            return unroller.unroll(&event, read);
        }
        let mut json = Vec::with_capacity(2 * text.len());
        event.write(&mut json);
        read(&json);
        Ok(())
    }
}

impl BodyBuilder {
    fn of_json(&mut self, text: &str, now: EventTime, out: &mut Vec<u8>) -> Option<DecodeResult> {
        self.decode(now, out, |picker, values| picker.pick(text, values).map(|has_nulls| (text, has_nulls)))
    }

    fn of_row(
        &mut self,
        table: &CsvLayout,
        cells: &CsvCells,
        now: EventTime,
        out: &mut Vec<u8>,
    ) -> Option<DecodeResult> {
        self.decode(now, out, |_, values| table.pick(cells, values).map(|()| ("", false)))
    }

    /// Decodes one event. `pick` sets the values of the decoder's fields, and returns the event's JSON and
    /// whether that has nulls.
    #[inline]
    pub fn decode<'a>(
        &mut self,
        now: EventTime,
        out: &mut Vec<u8>,
        pick: impl FnOnce(&mut FieldPicker, &mut [FieldValue<'a>]) -> Result<(&'a str, bool), Cause>,
    ) -> Option<DecodeResult> {
        let decoder = &*self.decoder;
        let start = out.len();
        let mut few = [FieldValue::Missing; 32];
        let mut many = Vec::new();
        let values = few.get_mut(..decoder.fields.len()).unwrap_or_else(|| {
            many.resize(decoder.fields.len(), FieldValue::Missing);
            &mut many
        });
        let picked = pick(&mut self.picker, values);
        if picked.is_ok() && !decoder.selects(values) {
            return None;
        }
        let dialect = ValueDialect { null: &decoder.options.null, decimals: self.decimals };
        let time = picked.and_then(|(json, has_nulls)| {
            for value in values.iter_mut().filter(|value| dialect.is_null(**value)) {
                *value = FieldValue::Missing;
            }
            let mut body = BodyWriter::new(out);
            let time = decoder.decode(values, dialect, now, &mut body)?;
            if decoder.keep != KeepJson::Nothing {
                render::json(decoder, json, has_nulls, values, dialect, body.out)?;
            }
            body.finish();
            self.coverage.record(values);
            Ok(time)
        });
        Some(time.map(|time| (time, start..out.len())).inspect_err(|_| out.truncate(start)))
    }
}

pub(super) const TOO_LARGE: &str = "it is larger than the limit of 1 MiB for one event";

fn text_of(record: &[u8]) -> Result<&str, Cause> {
    if record.len() > MAX_EVENT_BYTES {
        return Err(TOO_LARGE.into());
    }
    match simdutf8::compat::from_utf8(record) {
        Ok(text) => Ok(text.strip_prefix('\u{feff}').unwrap_or(text)),
        Err(error) => Err(format!(
            "byte {} is not UTF-8; save it as UTF-8, or set `encoding`, like \"windows-1252\"",
            error.valid_up_to() + 1
        )),
    }
}
