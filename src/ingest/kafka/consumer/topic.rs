//! Decodes the records of one topic, which may hold several streams.

use std::sync::Arc;

use rdkafka::message::Message;

use crate::config::Settings;
use crate::ingest::decode::{EventDecoder, KeepJson, RecordReader};
use crate::ingest::kafka::payload::PayloadDecoder;
use crate::ingest::kafka::registry::{RecordError, RegistryClient};
use crate::ingest::readers::EventReader;
use crate::types::{Cause, Event, EventTime, Result, Stream};

/// A field that this many events have all lacked is reported, without waiting until the topic has been caught
/// up with.
const EVENTS_BEFORE_WARNING: u64 = 10_000;

/// An event, or a rejection with its stream, the section of the settings that read it, and its cause.
pub type DecodeOutcome = Result<Event, (Stream, Arc<str>, Cause)>;

/// Decodes a topic's records, with a reader for each stream that the topic holds.
pub struct TopicDecoder {
    pub name: String,
    /// The first stream that the topic holds.
    pub stream: Stream,
    payloads: PayloadDecoder,
    readers: Vec<(Stream, RecordReader)>,
    warned: bool,
    body: Vec<u8>,
}

impl TopicDecoder {
    pub fn all(settings: &Settings) -> Result<Vec<Self>> {
        let mut topics: Vec<Self> = Vec::new();
        let kinds = EventReader::all(settings);
        for name in kinds.iter().flat_map(|kind| kind.topics) {
            if topics.iter().all(|topic| topic.name != *name) {
                topics.push(Self::new(settings, name)?);
            }
        }
        Ok(topics)
    }

    fn new(settings: &Settings, name: &String) -> Result<Self> {
        let held: Vec<_> =
            EventReader::all(settings).into_iter().filter(|kind| kind.topics.contains(name)).collect();
        let reader = |kind: &EventReader<'_>| {
            let decoder = EventDecoder::new(settings, kind.role, KeepJson::Nothing)?;
            Ok((kind.stream, RecordReader::new(Arc::new(decoder), None)))
        };
        let readers = held.iter().map(reader).collect::<Result<Vec<_>>>()?;
        let wants = |field: &str| readers.iter().any(|(_, reader)| reader.decoder().wants(field));
        let payloads = PayloadDecoder::new(held[0].origin, &held[0].options, wants)?;
        Ok(Self {
            name: name.clone(),
            stream: held[0].stream,
            payloads,
            readers,
            warned: false,
            body: Vec::new(),
        })
    }

    /// Reports, once, the features that no event has had.
    pub fn warn_of_unseen_fields(&mut self, caught_up: bool) {
        let reader = &self.readers[0].1;
        if !self.warned && reader.coverage().events >= if caught_up { 1 } else { EVENTS_BEFORE_WARNING } {
            self.warned = true;
            reader.decoder().warn_of_unseen(reader.coverage());
        }
    }

    /// Decodes a record as each of the topic's streams, and appends the outcomes. If it must wait for the
    /// schema registry instead, it returns the reason.
    pub fn decode(
        &mut self,
        record: &impl Message,
        registry: &mut Option<RegistryClient>,
        now: EventTime,
        outcomes: &mut Vec<DecodeOutcome>,
    ) -> Result<Option<String>> {
        let json = match self.payloads.json(record, registry) {
            Ok(json) => Ok(json),
            Err(RecordError::Rejected(cause)) => Err(cause),
            Err(RecordError::Outage(cause)) => return Ok(Some(cause)),
            Err(RecordError::Fatal(error)) => return Err(error),
        };
        for (stream, reader) in &mut self.readers {
            let mut reads = smallvec::SmallVec::<[_; 1]>::new();
            let section = reader.decoder().section.clone();
            self.body.clear();
            match &json {
                Ok(json) => reader.read(json, now, &mut self.body, |read| reads.push(read)),
                Err(_) if record.payload().is_none() && reader.decoder().is_selective() => {}
                Err(cause) => reads.push(Err(cause.clone())),
            }
            outcomes.extend(reads.into_iter().map(|read| match read {
                Ok((time, body)) => Ok(Event { time, stream: *stream, body: self.body[body].into() }),
                Err(cause) => Err((*stream, section.clone(), cause)),
            }));
        }
        Ok(None)
    }
}
