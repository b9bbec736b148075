//! What is taken from files: the events of a period, and perhaps more of each exposure than training needs.

use crate::ingest::source::TimeRange;
use crate::types::{BodyPart, Event, EventBody, EventTime, FieldReader, MAX_LIST_ITEMS};

/// A row's place is its file's index, above this many bits for its line.
const LINE_BITS: u32 = 46;
/// The items of an unrolled list share a line, so this many of the lowest bits number them.
const ITEM_BITS: u32 = MAX_LIST_ITEMS.ilog2() + 1;
pub(super) const MAX_PLACED_FILES: usize = (1 << (63 - LINE_BITS)) - 1;

/// Which events to take from files.
#[derive(Clone, Copy)]
pub struct EventSelection<'a> {
    pub bounds: TimeRange,
    /// If set, each exposure gets an [`ExposureTrace`] with these fields.
    pub traced: Option<&'a [String]>,
}

impl From<TimeRange> for EventSelection<'_> {
    fn from(bounds: TimeRange) -> Self {
        Self { bounds, traced: None }
    }
}

/// Gives each row a number that rises with its file, its line and its index in that line.
pub(super) struct RowPlaces {
    item_bits: u32,
    /// The file, the line and the index of the last row.
    last: (usize, u64, u64),
}

impl RowPlaces {
    pub fn new(is_unrolled: bool) -> Self {
        Self { item_bits: if is_unrolled { ITEM_BITS } else { 0 }, last: (usize::MAX, 0, 0) }
    }

    pub fn next(&mut self, file: usize, line: u64) -> EventTime {
        let (last_file, last_line, last_item) = self.last;
        let item = if (last_file, last_line) == (file, line) { last_item + 1 } else { 0 };
        self.last = (file, line, item);
        EventTime(((file as u64) << LINE_BITS | line << self.item_bits | item) as i64)
    }
}

/// The file and the line of a row that has its place instead of a time.
pub fn file_and_line(row: &Event) -> (usize, u64) {
    ((row.time.0 >> LINE_BITS) as usize, row.time.0 as u64 & ((1 << LINE_BITS) - 1))
}

/// What tells an exposure in its files whatever the features, and its [kept fields](crate::ingest::KeptFields).
pub struct ExposureTrace<'a> {
    pub place: EventTime,
    pub kept: &'a [u8],
    /// The last part of the body as it would be without a trace.
    rest: &'a [u8],
}

impl<'a> ExposureTrace<'a> {
    pub(super) fn add(place: EventTime, body: &[u8]) -> EventBody {
        let body = EventBody::from(body);
        body.with(&[(BodyPart::Json, &[&place.0.to_be_bytes()[..], body.part(BodyPart::Json)].concat())])
    }

    /// Reads the trace of a body that has so many kept `fields`.
    pub fn of(body: &'a EventBody, fields: usize) -> Self {
        let mut reader = FieldReader(body.part(BodyPart::Json));
        let place = EventTime(i64::from_be_bytes(reader.take()));
        Self { place, kept: reader.ids(fields), rest: reader.0 }
    }

    /// The body without its trace.
    pub fn remove(body: &'a EventBody, fields: usize) -> EventBody {
        body.with(&[(BodyPart::Json, Self::of(body, fields).rest)])
    }
}
