//! Loads three logs into their topics, in time order, as JSON, Avro or Protobuf.

use std::path::PathBuf;
use std::sync::Arc;

use crate::config::{Framing, Settings};
use crate::ingest::files::{LogFiles, Logs};
use crate::ingest::format::{self, Frame, Schema};
use crate::ingest::kafka::{Publisher, Registry};
use crate::ingest::{Bounds, Decoder, Keep, Reader, Rejects, Role, Source};
use crate::train::{Control, Status};
use crate::types::{Cause, Counts, Error, Event, EventTime, Part, Result, Stream, describe_key};

/// Records are keyed by their join key. In the counts, `used` is what was written.
pub fn produce(
    settings: &Settings,
    paths: &[Vec<PathBuf>; 3],
    partitions: Option<i32>,
    control: &Control<'_>,
) -> Result<Counts> {
    let mut rejects = Rejects::open(settings)?;
    let files = LogFiles { paths, bounds: Bounds::ALL, keep: [Keep::Original; 3] };
    let mut logs = Logs::from(
        files.read(settings, &std::env::temp_dir(), &mut rejects, &|share| control.reading(share))?,
    );
    let outlet = |(stream, origin)| Outlet::new(settings, paths, stream, origin);
    let mut outlets = Stream::all_read(settings).map(outlet).collect::<Result<Vec<_>>>()?;
    let topics: Vec<_> = outlets.iter().map(|outlet| outlet.topic).collect();
    let publisher = Publisher::connect(settings, &topics, partitions)?;
    let mut status = Status::default();
    while let Some(events) = logs.next_events(&mut status.counts)? {
        for event in events {
            let outlet = outlets.iter_mut().find(|outlet| outlet.stream == event.stream);
            outlet.map_or(Ok(()), |outlet| outlet.send(&event, &publisher))?;
            status.counts[event.stream].read += 1;
            status.counts[event.stream].used += 1;
        }
        status.backlog = logs.backlog();
        control.report(&status)?;
    }
    publisher.flush(control.grace())?;
    rejects.flush(control.grace()).map(|()| status.counts)
}

/// How the events of one stream are written.
struct Outlet<'a> {
    stream: Stream,
    topic: &'a str,
    /// With its id, if records are framed.
    schema: Option<(Schema, Option<u32>)>,
    reader: Reader,
    /// The readers of earlier streams that have the same files and topic. A line of both is written once.
    twins: Vec<Reader>,
}

impl<'a> Outlet<'a> {
    fn new(
        settings: &'a Settings,
        paths: &[Vec<PathBuf>; 3],
        stream: Stream,
        origin: Stream,
    ) -> Result<Self> {
        let (topic, reading) = (origin.topic(settings), origin.reading(settings));
        let sharing = || {
            Stream::all_read(settings)
                .filter(|(other, origin)| *other != stream && origin.topic(settings) == topic)
        };
        let reader = |stream| {
            Ok(Reader::new(Arc::new(Decoder::new(settings, Role::Event(stream), Keep::Nothing)?), None))
        };
        let twins = sharing()
            .filter(|(other, its)| *other < stream && paths[*its as usize] == paths[origin as usize]);
        let twins = twins.map(|(other, _)| reader(other)).collect::<Result<_>>()?;
        let register = |source: format::Source| {
            let schema = source.compile_for(origin.name())?;
            // These are the subjects that Confluent's serialisers use: by topic, or by topic and record.
            let subject = format!("{topic}-{}", sharing().next().map_or("value".into(), |_| schema.name()));
            let id = match (Registry::new(&settings.registry)?, reading.framing) {
                (_, Framing::None) | (None, Framing::Auto) => None,
                (Some(registry), _) => Some(registry.register(&subject, &source)?),
                (None, Framing::Confluent) => {
                    return Err(Error::Settings(format!(
                        "{}.framing: a schema's id needs registry.url",
                        origin.name()
                    )));
                }
            };
            Ok((schema, id))
        };
        let schema = format::Source::of(origin, &reading)?.map(register).transpose()?;
        Ok(Self { stream, topic, schema, reader: reader(stream)?, twins })
    }

    fn send(&mut self, event: &Event, publisher: &Publisher) -> Result<()> {
        let json = event.body.part(Part::Json);
        if self.twins.iter_mut().any(|twin| read(twin, event.stream, json).is_some()) {
            return Ok(());
        }
        let keys = [event.stream.key(), Part::ConversionKey].map(|part| event.body.part(part));
        let key = keys.into_iter().find(|key| !key.is_empty());
        let record = self.encode(event).map_err(|cause| {
            let (key, topic) = (describe_key(key.unwrap_or_default()), self.topic);
            let section = self.reader.decoder().section;
            Error::Input(format!("cannot write the {section} {key} at {} to {topic}: {cause}; name a schema that fits in {section}.schema", event.time))
        })?;
        publisher.send(self.topic, key, record.as_deref().unwrap_or(json), &[])
    }

    /// `None` for JSON. The record is read back, so that a schema cannot silently lose what the settings use.
    fn encode(&mut self, event: &Event) -> Result<Option<Vec<u8>>, Cause> {
        let Some((schema, id)) = &self.schema else { return Ok(None) };
        let (mut record, mut json) = (Vec::new(), Vec::new());
        schema.encode(&String::from_utf8_lossy(event.body.part(Part::Json)), *id, &mut record)?;
        match Frame::of(&record).filter(|_| id.is_some()) {
            Some(frame) => schema.decode_framed(frame, &mut json)?,
            None => schema.decode(&record, &mut json)?,
        };
        match read(&mut self.reader, event.stream, &json) {
            Some(back) if back.time == event.time && back.body.decoded() == event.body.decoded() => {
                Ok(Some(record))
            }
            _ => Err(format!(
                "a field that the settings use would be lost or changed, leaving {}",
                String::from_utf8_lossy(&json)
            )),
        }
    }
}

fn read(reader: &mut Reader, stream: Stream, json: &[u8]) -> Option<Event> {
    let (mut bodies, mut first) = (Vec::new(), None);
    reader.read(json, EventTime::MAX, &mut bodies, |read| first = first.take().or(read.ok()));
    first.map(|(time, body)| Event { time, stream, body: bodies[body].into() })
}
