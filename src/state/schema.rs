//! The binary records of a checkpoint, which `build.rs` generates from `schemas/checkpoint.proto`.
//!
//! The stages keep their own types, and convert them to and from these records by [`Persist`].

use std::ops::Range;

use enum_map::Enum;

use crate::types::{BodyPart, Event, EventBody, EventTime, PerStream, Stream};

include!(concat!(env!("OUT_DIR"), "/postclick.checkpoint.rs"));

/// The kind of a stored row of a batch.
pub type BatchRowKind = batch_row_record::Kind;

/// State that a checkpoint stores as one Protobuf message.
pub trait Persist: Sized {
    type Record: prost::Message + Default;

    fn to_record(&self) -> Self::Record;

    /// Returns `None` if the record holds something that no release of postclick writes.
    fn from_record(record: Self::Record) -> Option<Self>;

    /// Reads a field that holds a message. Protobuf takes an absent message for an empty one.
    fn from_field(field: Option<Self::Record>) -> Option<Self> {
        Self::from_record(field.unwrap_or_default())
    }
}

/// Reads a list that is indexed by stream. Streams that were added after the list was written get the default.
pub fn by_stream<T: Default>(values: impl IntoIterator<Item = T>) -> PerStream<T> {
    Stream::ALL.into_iter().zip(values).collect()
}

impl Persist for Range<u64> {
    type Record = RangeRecord;

    fn to_record(&self) -> RangeRecord {
        RangeRecord { start: self.start, end: self.end }
    }

    fn from_record(RangeRecord { start, end }: RangeRecord) -> Option<Self> {
        (start <= end).then_some(start..end)
    }
}

impl BodyRecord {
    /// Overwrites the record with `body`.
    pub fn fill(&mut self, body: &EventBody) {
        body.part(BodyPart::Id).clone_into(&mut self.id);
        body.part(BodyPart::ClickKey).clone_into(&mut self.click_key);
        body.part(BodyPart::ConversionKey).clone_into(&mut self.conversion_key);
        body.part(BodyPart::Features).clone_into(&mut self.features);
        body.part(BodyPart::Extra).clone_into(&mut self.extra);
        body.part(BodyPart::Json).clone_into(&mut self.json);
    }
}

impl Persist for EventBody {
    type Record = BodyRecord;

    fn to_record(&self) -> BodyRecord {
        let mut record = BodyRecord::default();
        record.fill(self);
        record
    }

    fn from_record(
        BodyRecord { id, click_key, conversion_key, features, extra, json }: BodyRecord,
    ) -> Option<Self> {
        Some(Self::of([&id, &click_key, &conversion_key, &features, &extra, &json]))
    }
}

impl Persist for Event {
    type Record = EventRecord;

    fn to_record(&self) -> EventRecord {
        EventRecord {
            time: self.time.0,
            stream: self.stream.into_usize() as u32,
            body: Some(self.body.to_record()),
        }
    }

    fn from_record(EventRecord { time, stream, body }: EventRecord) -> Option<Self> {
        Some(Self {
            time: EventTime(time),
            stream: *Stream::ALL.get(stream as usize)?,
            body: EventBody::from_field(body)?,
        })
    }
}
