//! From a partition's queue to events.

use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Topics;
use crate::ingest::kafka::client::CONNECT;
use crate::ingest::kafka::partition::{Lane, Loss, Position};
use crate::ingest::rejections::{Rejected, Rejects};
use crate::ingest::source::Arrival;
use crate::types::{Counts, Error, Event, EventTime, Result};

/// Records taken from one partition before the next is chosen.
const BURST: usize = 128;

/// Where the events of a pull go, and when it began.
pub struct Pull<'a> {
    pub arrivals: &'a mut Vec<Arrival>,
    pub counts: &'a mut Counts,
    pub rejects: &'a mut Rejects,
    pub now: EventTime,
    pub instant: Instant,
}

enum Taken {
    GoOn,
    Stop,
    /// The record cannot be read until the registry is back.
    Later(String),
}

impl Topics {
    /// Takes a few records from a lane, waiting at most `wait` for the first.
    pub(super) fn read(&mut self, at: usize, mut wait: Duration, pull: &mut Pull<'_>) -> Result<()> {
        if let Some(record) = self.held.remove(&at) {
            if let Taken::Later(cause) = self.take(at, &record, pull)? {
                self.hold(at, record, &cause);
                std::thread::sleep(wait);
            } else if self.held.is_empty() && self.registry_outage.take().is_some() {
                tracing::info!("the schema registry is back; training goes on");
            }
            return Ok(());
        }
        let queue = self.queues[at].clone();
        for _ in 0..BURST {
            match queue.poll(std::mem::take(&mut wait)) {
                None => break,
                Some(Err(error)) => return self.on_error(at, &error),
                Some(Ok(record)) => match self.take(at, &record, pull)? {
                    Taken::GoOn => {}
                    Taken::Stop => break,
                    Taken::Later(cause) => {
                        self.hold(at, record.detach(), &cause);
                        break;
                    }
                },
            }
        }
        Ok(())
    }

    fn take(&mut self, at: usize, record: &impl Message, pull: &mut Pull<'_>) -> Result<Taken> {
        let (lane, offset, payload) =
            (&mut self.lanes[at], record.offset(), record.payload().unwrap_or_default());
        let hash = xxh3_64_with_seed(payload, record.timestamp().to_millis().unwrap_or(0) as u64);
        lane.unverified = false;
        if offset < lane.position.next {
            let (replaced, end) =
                (lane.position.last.is_some_and(|last| last.0 == offset && last.1 != hash), lane.end);
            return if replaced { self.restart(at, end).map(|()| Taken::Stop) } else { Ok(Taken::GoOn) };
        }
        if offset >= lane.stop {
            lane.position.next = lane.position.next.max(lane.stop);
            return Ok(Taken::Stop);
        }
        let mut outcomes = std::mem::take(&mut self.outcomes);
        if let Some(cause) =
            self.topics[lane.topic].decode(record, &mut self.registry, pull.now, &mut outcomes)?
        {
            return Ok(Taken::Later(cause));
        }
        let before = lane.position;
        (lane.position.next, lane.position.last) = (offset + 1, Some((offset, hash)));
        let mut refused = Vec::new();
        for outcome in outcomes.drain(..) {
            outcome
                .map_or_else(|refusal| refused.push(refusal), |event| self.arrive(at, event, before, pull));
        }
        self.outcomes = outcomes;
        let lane = &self.lanes[at];
        // Behind a parked position, the next run will come to them.
        for (stream, section, cause) in refused.into_iter().filter(|_| lane.parked.is_none()) {
            let place =
                format!("{}, partition {}, offset {offset}", self.topics[lane.topic].name, lane.partition);
            pull.rejects.add(&Rejected { section, place, cause, bytes: payload.to_vec() })?;
            pull.counts.reject(stream, 1);
        }
        Ok(if lane.is_over() { Taken::Stop } else { Taken::GoOn })
    }

    /// `before` is the lane's position before the event's record.
    fn arrive(&mut self, at: usize, event: Event, before: Position, pull: &mut Pull<'_>) {
        let lane = &mut self.lanes[at];
        (lane.idle, lane.heard) = (false, lane.heard.max(pull.instant));
        let late = event.time < lane.position.newest - self.disorder;
        let believed = lane.reach(event.time, pull.now + self.disorder);
        let position = &mut lane.position;
        position.overlaps &=
            position.next <= position.reread || position.newest <= self.overlap.newest() + self.disorder;
        if event.time >= self.plan.bounds.until {
            lane.parked.get_or_insert(Position { overlaps: true, ..before });
            lane.finished |= believed && event.time >= self.plan.bounds.until + self.disorder;
        } else if event.time >= self.plan.bounds.from {
            if position.overlaps && self.overlap.knows(&event) {
                pull.counts[event.stream].skipped += 1;
            } else {
                pull.arrivals.push(Arrival { event, late, believed });
            }
        }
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
