//! From a partition's queue to events.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Topics;
use crate::config::Settings;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::event::{Cause, Decoder, Event, Keep, Reader, Role, Stream};
use crate::source::kafka::client::CONNECT;
use crate::source::kafka::lane::{Lane, Loss, Position};
use crate::source::{Arrival, Rejected, Rejects};
use crate::time::EventTime;

/// Records taken from one partition before the next is chosen.
const BURST: usize = 128;
/// Fields that so many events lacked are reported, without waiting for the end.
const ENOUGH_TO_JUDGE: u64 = 10_000;

/// A topic, and the kinds of event that it holds.
pub struct Topic {
    pub name: String,
    readers: Vec<(Stream, Reader)>,
    reviewed: bool,
    body: Vec<u8>,
}

impl Topic {
    pub fn all(settings: &Settings) -> Result<Vec<Self>> {
        let mut topics: Vec<Self> = Vec::new();
        for stream in Stream::ALL {
            let name = stream.topic(settings).to_owned();
            let reader = (
                stream,
                Reader::new(Arc::new(Decoder::new(settings, Role::Event(stream), Keep::Nothing)?), None),
            );
            match topics.iter_mut().find(|topic| topic.name == name) {
                Some(topic) => topic.readers.push(reader),
                None => topics.push(Self { name, readers: vec![reader], reviewed: false, body: Vec::new() }),
            }
        }
        Ok(topics)
    }

    /// Reports, once, the features that no event has had.
    pub fn review(&mut self, caught_up: bool) {
        let reader = &self.readers[0].1;
        if !self.reviewed && reader.coverage.events >= if caught_up { 1 } else { ENOUGH_TO_JUDGE } {
            self.reviewed = true;
            reader.decoder().warn_of_unseen(&reader.coverage);
        }
    }

    /// What the record is to each kind of event.
    fn decode<'a>(
        &'a mut self,
        payload: Option<&'a [u8]>,
        now: EventTime,
    ) -> impl Iterator<Item = (Stream, Result<Event, Cause>)> {
        let body = &mut self.body;
        self.readers.iter_mut().filter_map(move |(stream, reader)| {
            body.clear();
            let time = match payload {
                Some(payload) => reader.read(payload, now, body).transpose()?,
                None => Err("it is a tombstone, with no payload".into()),
            };
            Some((*stream, time.map(|time| Event { time, stream: *stream, body: body[..].into() })))
        })
    }
}

impl Topics {
    /// Takes a few records from a lane, waiting at most `wait` for the first.
    pub(super) fn read(
        &mut self,
        at: usize,
        mut wait: Duration,
        arrivals: &mut Vec<Arrival>,
        counts: &mut Counts,
        rejects: &mut Rejects,
    ) -> Result<()> {
        let (now, instant) = (EventTime::now(), Instant::now());
        for _ in 0..BURST {
            let (lane, queue) = (&mut self.lanes[at], &self.queues[at]);
            let message = match queue.poll(std::mem::take(&mut wait)) {
                None => break,
                Some(Ok(message)) => message,
                Some(Err(error)) => return self.on_error(at, &error),
            };
            let (offset, payload) = (message.offset(), message.payload());
            let hash = xxh3_64_with_seed(
                payload.unwrap_or_default(),
                message.timestamp().to_millis().unwrap_or(0) as u64,
            );
            lane.unverified = false;
            if offset < lane.position.next {
                if lane.position.last.is_some_and(|last| last.0 == offset && last.1 != hash) {
                    let end = lane.end;
                    drop(message);
                    return self.restart(at, end);
                }
                continue;
            }
            if offset >= lane.stop {
                lane.position.next = lane.position.next.max(lane.stop);
                break;
            }
            let before = lane.position;
            (lane.position.next, lane.position.last) = (offset + 1, Some((offset, hash)));

            let topic = &mut self.topics[lane.topic];
            let mut refused = Vec::new();
            for (stream, decoded) in topic.decode(payload, now) {
                let event = match decoded {
                    Ok(event) => event,
                    Err(cause) => {
                        refused.push((stream, cause));
                        continue;
                    }
                };
                (lane.idle, lane.heard) = (false, lane.heard.max(instant));
                let late = event.time < lane.position.newest - self.disorder;
                let believed = lane.reach(event.time, now + self.disorder);
                let position = &mut lane.position;
                position.overlaps &=
                    offset < position.reread || position.newest <= self.overlap.newest() + self.disorder;
                if event.time >= self.plan.bounds.until {
                    lane.parked.get_or_insert(Position { overlaps: true, ..before });
                    lane.finished |= believed && event.time >= self.plan.bounds.until + self.disorder;
                } else if event.time < self.plan.bounds.from {
                    continue;
                } else if position.overlaps && self.overlap.knows(&event) {
                    counts[stream].skipped += 1;
                } else {
                    arrivals.push(Arrival { event, late, believed });
                }
            }
            // Behind a parked position, the next run will come to them.
            for (stream, cause) in refused.into_iter().filter(|_| lane.parked.is_none()) {
                let place = format!("{}, partition {}, offset {offset}", topic.name, lane.partition);
                rejects.add(&Rejected {
                    section: stream.name(),
                    place,
                    cause,
                    bytes: payload.unwrap_or_default().to_vec(),
                })?;
                counts.reject(stream, 1);
            }
            if lane.is_over() {
                break;
            }
        }
        Ok(())
    }

    fn on_error(&mut self, at: usize, error: &KafkaError) -> Result<()> {
        let Lane { topic, partition, position, .. } = self.lanes[at];
        let name = &self.topics[topic].name;
        match (error, error.rdkafka_error_code()) {
            // The client's position is also past transaction markers and aborted records.
            (KafkaError::PartitionEOF(_), _) => {
                let positions = self.consumer.position().map_err(|error| Error::Kafka(error.to_string()))?;
                let lane = &mut self.lanes[at];
                if let Some(Offset::Offset(next)) =
                    positions.find_partition(name, partition).map(|found| found.offset())
                {
                    lane.position.next = lane.position.next.max(next);
                }
                lane.unverified = false;
                // The end that a bounded run noted at its start is not after this one.
                lane.stop = if self.plan.stop_at_end { lane.stop.min(lane.position.next) } else { lane.stop };
                Ok(())
            }
            (
                _,
                Some(
                    RDKafkaErrorCode::AutoOffsetReset
                    | RDKafkaErrorCode::OffsetOutOfRange
                    | RDKafkaErrorCode::LogTruncation,
                ),
            ) => {
                let offsets = self.consumer.fetch_watermarks(name, partition, CONNECT).ok();
                let loss = offsets.and_then(|(start, end)| position.loss(&(start..end)));
                self.lose(topic, Some(partition), &loss.unwrap_or(Loss::Recreated))
            }
            (
                _,
                Some(
                    RDKafkaErrorCode::TopicAuthorizationFailed
                    | RDKafkaErrorCode::BadCompression
                    | RDKafkaErrorCode::BadMessage
                    | RDKafkaErrorCode::NotImplemented,
                ),
            ) => Err(Error::Kafka(format!(
                "cannot read {name}, partition {partition}, offset {}: {error}",
                position.next
            ))),
            _ => {
                tracing::warn!("{name}, partition {partition}: {error}; trying again");
                Ok(())
            }
        }
    }
}
