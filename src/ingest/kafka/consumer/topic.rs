//! A topic, and the kinds of event that it holds.

use std::sync::Arc;

use rdkafka::message::Message;

use crate::config::Settings;
use crate::ingest::decode::{Decoder, Keep, Reader, Role};
use crate::ingest::kafka::payload::Payloads;
use crate::ingest::kafka::registry::{Registry, Trouble};
use crate::types::{Cause, Event, EventTime, Result, Stream};

/// Fields that so many events lacked are reported, without waiting for the end.
const ENOUGH_TO_JUDGE: u64 = 10_000;

/// What a record is to one kind of event: an event, or a rejection by a section of the settings.
pub type Outcome = Result<Event, (Stream, &'static str, Cause)>;

pub struct Topic {
    pub name: String,
    payloads: Payloads,
    readers: Vec<(Stream, Reader)>,
    reviewed: bool,
    body: Vec<u8>,
}

impl Topic {
    pub fn all(settings: &Settings) -> Result<Vec<Self>> {
        let mut topics: Vec<Self> = Vec::new();
        for name in Stream::all_read(settings).flat_map(|(_, origin)| origin.topics(settings)) {
            if topics.iter().all(|topic| topic.name != *name) {
                topics.push(Self::new(settings, name)?);
            }
        }
        Ok(topics)
    }

    fn new(settings: &Settings, name: &String) -> Result<Self> {
        let held: Vec<_> =
            Stream::all_read(settings).filter(|(_, origin)| origin.topics(settings).contains(name)).collect();
        let reader = |(stream, _): &(Stream, Stream)| {
            Ok((
                *stream,
                Reader::new(Arc::new(Decoder::new(settings, Role::Event(*stream), Keep::Nothing)?), None),
            ))
        };
        let readers = held.iter().map(reader).collect::<Result<Vec<_>>>()?;
        let wants = |field: &str| readers.iter().any(|(_, reader)| reader.decoder().wants(field));
        let payloads = Payloads::new(held[0].1, &held[0].1.reading(settings), wants)?;
        Ok(Self { name: name.clone(), payloads, readers, reviewed: false, body: Vec::new() })
    }

    /// Reports, once, the features that no event has had.
    pub fn review(&mut self, caught_up: bool) {
        let reader = &self.readers[0].1;
        if !self.reviewed && reader.coverage().events >= if caught_up { 1 } else { ENOUGH_TO_JUDGE } {
            self.reviewed = true;
            reader.decoder().warn_of_unseen(reader.coverage());
        }
    }

    /// Appends what the record is to each kind of event. Returns why not, if it has to wait for the registry.
    pub fn decode(
        &mut self,
        record: &impl Message,
        registry: &mut Option<Registry>,
        now: EventTime,
        outcomes: &mut Vec<Outcome>,
    ) -> Result<Option<String>> {
        let json = match self.payloads.json(record, registry) {
            Ok(json) => Ok(json),
            Err(Trouble::Rejected(cause)) => Err(cause),
            Err(Trouble::Outage(cause)) => return Ok(Some(cause)),
            Err(Trouble::Fatal(error)) => return Err(error),
        };
        for (stream, reader) in &mut self.readers {
            let (mut reads, section) = (smallvec::SmallVec::<[_; 1]>::new(), reader.decoder().section);
            self.body.clear();
            match &json {
                Ok(json) => reader.read(json, now, &mut self.body, |read| reads.push(read)),
                Err(cause) => reads.push(Err(cause.clone())),
            }
            outcomes.extend(reads.into_iter().map(|read| match read {
                Ok((time, body)) => Ok(Event { time, stream: *stream, body: self.body[body].into() }),
                Err(cause) => Err((*stream, section, cause)),
            }));
        }
        Ok(None)
    }
}
