//! Loads three logs into their topics, in time order, as JSON, Avro or Protobuf.

use std::sync::Arc;

use crate::config::{Framing, Settings};
use crate::ingest::files::{FileSource, LogFiles, LogPaths};
use crate::ingest::format::{self, ConfluentFrame, RecordSchema};
use crate::ingest::kafka::{KafkaProducer, RegistryClient};
use crate::ingest::{EventDecoder, EventReader, KeepJson, RecordReader, RejectionLog, Source, TimeRange};
use crate::train::{RunControl, TrainStatus};
use crate::types::{BodyPart, Cause, Error, Event, EventCounts, EventTime, Result, Stream, describe_key};

/// Writes every event to its topic, keyed by its join key. In the counts, `used` is what was written.
pub fn produce(
    settings: &Settings,
    paths: &LogPaths,
    partitions: Option<i32>,
    control: &RunControl<'_>,
) -> Result<EventCounts> {
    let mut rejections = RejectionLog::open(settings)?;
    let files = LogFiles { paths, selection: TimeRange::ALL.into(), keep: |_| KeepJson::Original };
    let mut logs =
        FileSource::from(
            files.read(settings, &std::env::temp_dir(), &mut rejections, &|share| control.reading(share))?,
        );
    let kinds = EventReader::all(settings);
    let stream_producer = |at| StreamProducer::new(settings, paths, &kinds, at);
    let mut stream_producers = (0..kinds.len()).map(stream_producer).collect::<Result<Vec<_>>>()?;
    let topics: Vec<_> = stream_producers.iter().map(|stream_producer| stream_producer.topic).collect();
    let producer = KafkaProducer::connect(settings, &topics, partitions)?;
    let mut status = TrainStatus::default();
    while let Some(events) = logs.next_events(&mut status.counts)? {
        for event in events {
            let stream_producer =
                kinds.iter().position(|kind| kind.has_read(&event)).map(|at| &mut stream_producers[at]);
            stream_producer.map_or(Ok(()), |stream_producer| stream_producer.send(&event, &producer))?;
            status.counts[event.stream].read += 1;
            status.counts[event.stream].used += 1;
        }
        status.backlog = logs.backlog();
        control.report(&status)?;
    }
    producer.flush(control.grace_period())?;
    rejections.flush(control.grace_period()).map(|()| status.counts)
}

/// How the events of one stream are written.
struct StreamProducer<'a> {
    topic: &'a str,
    /// The schema of the records, unless they are JSON, with its registry id if they are framed.
    schema: Option<(RecordSchema, Option<u32>)>,
    reader: RecordReader,
    /// The readers of earlier streams that have the same files and topic. A line of both is written once.
    earlier_readers: Vec<RecordReader>,
}

impl<'a> StreamProducer<'a> {
    /// The producer of the kind of event with the index `at`.
    fn new(settings: &Settings, paths: &LogPaths, kinds: &[EventReader<'a>], at: usize) -> Result<Self> {
        let EventReader { origin, section, options, .. } = &kinds[at];
        let topic = &kinds[at].topics[0];
        let sharing =
            || kinds.iter().enumerate().filter(|(other, kind)| *other != at && kind.topics[0] == *topic);
        let reader = |kind: &EventReader<'_>| {
            Ok::<_, Error>(RecordReader::new(
                Arc::new(EventDecoder::new(settings, kind.role, KeepJson::Nothing)?),
                None,
            ))
        };
        let mut earlier_readers = Vec::new();
        for (_, kind) in sharing().filter(|(other, _)| *other < at) {
            if kind.paths(paths)? == kinds[at].paths(paths)? {
                earlier_readers.push(reader(kind)?);
            }
        }
        let register = |source: format::SchemaText| {
            let schema = source.compile_for(section)?;
            // These are the subjects that Confluent's serialisers use: by topic, or by topic and record.
            let subject = format!("{topic}-{}", sharing().next().map_or("value".into(), |_| schema.name()));
            let id = match (RegistryClient::new(&settings.registry)?, options.framing) {
                (_, Framing::None) | (None, Framing::Auto) => None,
                (Some(registry), _) => Some(registry.register(&subject, &source)?),
                (None, Framing::Confluent) => {
                    return Err(Error::Settings(format!(
                        "{section}.framing: a schema's id needs registry.url"
                    )));
                }
            };
            Ok((schema, id))
        };
        let schema = format::SchemaText::of(*origin, options)?.map(register).transpose()?;
        Ok(Self { topic, schema, reader: reader(&kinds[at])?, earlier_readers })
    }

    fn send(&mut self, event: &Event, producer: &KafkaProducer) -> Result<()> {
        let json = event.body.part(BodyPart::Json);
        if self.earlier_readers.iter_mut().any(|reader| read(reader, event.stream, json).is_some()) {
            return Ok(());
        }
        let keys = [event.stream.key(), BodyPart::ConversionKey].map(|part| event.body.part(part));
        let key = keys.into_iter().find(|key| !key.is_empty());
        let record = self.encode(event).map_err(|cause| {
            let key = describe_key(key.unwrap_or_default());
let topic = self.topic;
            let section = &self.reader.decoder().section;
            Error::Input(format!("cannot write the {section} {key} at {} to {topic}: {cause}; name a schema that fits in {section}.schema", event.time))
        })?;
        producer.send(self.topic, key, record.as_deref().unwrap_or(json), &[])
    }

    /// Encodes an event by the schema, or returns `None` for JSON. The record is read back, so that a schema
    /// cannot silently lose a field that the settings use.
    fn encode(&mut self, event: &Event) -> Result<Option<Vec<u8>>, Cause> {
        let Some((schema, id)) = &self.schema else { return Ok(None) };
        let (mut record, mut json) = (Vec::new(), Vec::new());
        schema.encode(&String::from_utf8_lossy(event.body.part(BodyPart::Json)), *id, &mut record)?;
        match ConfluentFrame::of(&record).filter(|_| id.is_some()) {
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

fn read(reader: &mut RecordReader, stream: Stream, json: &[u8]) -> Option<Event> {
    let (mut bodies, mut first) = (Vec::new(), None);
    reader.read(json, EventTime::MAX, &mut bodies, |read| first = first.take().or(read.ok()));
    first.map(|(time, body)| Event { time, stream, body: bodies[body].into() })
}
