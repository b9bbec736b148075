//! Turns the records in a partition's queue into events.

use std::time::Duration;

use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::KafkaSource;
use crate::ingest::kafka::client::CONNECT_TIMEOUT;
use crate::ingest::kafka::partition::{DataLoss, PartitionState};
use crate::ingest::position::PartitionPosition;
use crate::ingest::rejections::{RejectedRecord, RejectionLog};
use crate::ingest::source::SourceEvent;
use crate::types::{Error, Event, EventCounts, EventTime, Result};

/// How many records are taken from one partition before the next partition is chosen.
const BURST: usize = 128;

/// Where the events of one poll go, and when the poll began.
pub struct PollContext<'a> {
    pub arrivals: &'a mut Vec<SourceEvent>,
    pub counts: &'a mut EventCounts,
    pub rejections: &'a mut RejectionLog,
    pub now: EventTime,
}

/// Whether to go on reading a partition after one of its records.
enum AfterRecord {
    GoOn,
    Stop,
    /// The record cannot be read until the registry is back.
    Later(String),
}

impl KafkaSource {
    /// Takes a few records from the partition with index `at`, waiting at most `wait` for the first.
    pub(super) fn read(
        &mut self,
        at: usize,
        mut wait: Duration,
        context: &mut PollContext<'_>,
    ) -> Result<()> {
        if let Some(record) = self.awaiting_schema.remove(&at) {
            if let AfterRecord::Later(cause) = self.consume(at, &record, context)? {
                self.wait_for_schema(at, record, &cause);
                std::thread::sleep(wait);
            } else if self.awaiting_schema.is_empty() && self.registry_outage.take().is_some() {
                tracing::info!("the schema registry is back; training goes on");
            }
            return Ok(());
        }
        let queue = self.connection.queues[at].clone();
        for _ in 0..BURST {
            match queue.poll(std::mem::take(&mut wait)) {
                None => break,
                Some(Err(error)) => return self.on_error(at, &error, context.now),
                Some(Ok(record)) => match self.consume(at, &record, context)? {
                    AfterRecord::GoOn => {}
                    AfterRecord::Stop => break,
                    AfterRecord::Later(cause) => {
                        self.wait_for_schema(at, record.detach(), &cause);
                        break;
                    }
                },
            }
        }
        Ok(())
    }

    fn consume(
        &mut self,
        at: usize,
        record: &impl Message,
        context: &mut PollContext<'_>,
    ) -> Result<AfterRecord> {
        let state = &mut self.partitions[at];
        let offset = record.offset();
        let payload = record.payload().unwrap_or_default();
        let hash = xxh3_64_with_seed(payload, record.timestamp().to_millis().unwrap_or(0) as u64);
        state.unverified = false;
        if offset < state.position.next {
            let replaced = state.position.last.is_some_and(|last| last.0 == offset && last.1 != hash);
            let end = state.end;
            return if replaced {
                self.restart(at, end).map(|()| AfterRecord::Stop)
            } else {
                Ok(AfterRecord::GoOn)
            };
        }
        if offset >= state.stop {
            state.position.next = state.position.next.max(state.stop);
            return Ok(AfterRecord::Stop);
        }
        let mut outcomes = std::mem::take(&mut self.outcomes);
        if let Some(cause) =
            self.topics[state.topic].decode(record, &mut self.registry, context.now, &mut outcomes)?
        {
            return Ok(AfterRecord::Later(cause));
        }
        let before = state.position;
        let produced_at = record.timestamp().to_millis().map_or(context.now, EventTime::from_millis);
        state.skip_to(offset, context.now);
        state.position.next = offset + 1;
        state.position.last = Some((offset, hash));
        let mut rejected = Vec::new();
        for outcome in outcomes.drain(..) {
            outcome.map_or_else(
                |rejection| rejected.push(rejection),
                |event| self.accept_event(at, event, before, produced_at, context),
            );
        }
        self.outcomes = outcomes;
        let state = &self.partitions[at];
        // Records after `resume_at` will be read again by the next run, so that run reports their rejections.
        for (stream, section, cause) in rejected.into_iter().filter(|_| state.resume_at.is_none()) {
            let place =
                format!("{}, partition {}, offset {offset}", self.topics[state.topic].name, state.partition);
            context.rejections.add(&RejectedRecord { section, place, cause, bytes: payload.to_vec() })?;
            context.counts.reject(stream, 1);
            context.counts[stream].tombstones += u64::from(record.payload().is_none());
        }
        Ok(if state.is_over() { AfterRecord::Stop } else { AfterRecord::GoOn })
    }

    /// Passes on an event, unless it is out of bounds or was taken before. `before` is the partition's
    /// position before the event's record.
    fn accept_event(
        &mut self,
        at: usize,
        event: Event,
        before: PartitionPosition,
        produced_at: EventTime,
        context: &mut PollContext<'_>,
    ) {
        let state = &mut self.partitions[at];
        let late = state.observe(&event, produced_at, context.now, self.disorder);
        let position = &mut state.position;
        position.overlaps &=
            position.next <= position.reread || position.newest <= self.dedup.newest() + self.disorder;
        if event.time >= self.plan.bounds.until {
            state.resume_at.get_or_insert(PartitionPosition { overlaps: true, ..before });
            state.finished |= state.position.newest >= self.plan.bounds.until + self.disorder;
        } else if event.time >= self.plan.bounds.from {
            if position.overlaps && self.dedup.is_duplicate(&event) {
                context.counts[event.stream].skipped += 1;
            } else {
                context.arrivals.push(SourceEvent { event, late });
            }
        }
    }

    fn on_error(&mut self, at: usize, error: &KafkaError, now: EventTime) -> Result<()> {
        let PartitionState { topic, partition, position, .. } = self.partitions[at];
        let name = &self.topics[topic].name.clone();
        match (error, error.rdkafka_error_code()) {
            // At the end of a partition, the client's position is also past transaction markers and aborted
            // records.
            (KafkaError::PartitionEOF(_), _) => {
                let positions =
                    self.connection.consumer.position().map_err(|error| Error::Kafka(error.to_string()))?;
                let state = &mut self.partitions[at];
                if let Some(Offset::Offset(next)) =
                    positions.find_partition(name, partition).map(|found| found.offset())
                {
                    state.position.next = state.position.next.max(next);
                }
                // The client's position does not pass records that retention or compaction has removed.
                state.skip_to(state.end_when_fetched, now);
                state.unverified = false;
                // A bounded run has now reached the end that it noted at its start, even if no record has that
                // offset.
                state.stop =
                    if self.plan.stop_at_end { state.stop.min(state.position.next) } else { state.stop };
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
                let offsets =
                    self.connection.consumer.fetch_watermarks(name, partition, CONNECT_TIMEOUT).ok();
                let loss = offsets.and_then(|(start, end)| position.loss(&(start..end)));
                self.report_data_loss(topic, Some(partition), &loss.unwrap_or(DataLoss::Recreated))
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
