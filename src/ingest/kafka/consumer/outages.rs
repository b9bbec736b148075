//! Waits out outages of the brokers and the schema registry, and replaces a connection that delivers nothing.

use std::time::{Duration, Instant};

use rdkafka::message::OwnedMessage;

use super::KafkaSource;
use super::connection::TopicConnection;
use crate::ingest::kafka::offsets::{OffsetsResult, TopicOffsets};
use crate::ingest::kafka::partition::PartitionState;
use crate::ingest::kafka::watchdog::AwaitedRecord;
use crate::types::{EventTime, Result};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);

impl KafkaSource {
    /// Takes in one report of the offset poller, which begins, continues or ends an outage.
    pub(super) fn take_report(&mut self, report: OffsetsResult) -> Result<()> {
        match report {
            Ok(latest) if self.may_be_stale(&latest) => Ok(()),
            Ok(latest) => {
                self.update_offsets(&latest)?;
                if self.outage.is_some() { self.end_outage() } else { Ok(()) }
            }
            Err(cause) => {
                self.known_partitions.on_outage();
                self.note_outage(&cause);
                // The fault may be that of the client which asks.
                if self.connection.consumer.is_due_for_renewal() { self.reconnect() } else { Ok(()) }
            }
        }
    }

    /// Whether the brokers' answer lacks partitions, and cannot be believed yet. That counts as an outage.
    pub(super) fn may_be_stale(&mut self, latest: &TopicOffsets) -> bool {
        let counts = latest.topics.iter().map(Vec::len).collect();
        let Some(topic) = self.known_partitions.doubt(counts, latest.started) else { return false };
        self.note_outage(&format!("the brokers do not list all partitions of {}", self.topics[topic].name));
        true
    }

    fn note_outage(&mut self, cause: &str) {
        if self.outage.is_none_or(|reported| reported.elapsed() > WARNING_INTERVAL) {
            tracing::warn!("Kafka is unreachable ({cause}); waiting for it, and nothing is lost");
            self.outage = Some(Instant::now());
        }
    }

    /// The consumer may not have survived the outage. The last broker to stop answers with an empty list of brokers, and
    /// librdkafka then forgets it. It returns to `bootstrap.servers` only once nothing refers to that broker, as each unread
    /// record in a partition's queue does. So the consumer is replaced.
    fn end_outage(&mut self) -> Result<()> {
        self.outage = None;
        tracing::info!("Kafka is back; training goes on");
        // Producers need a while to reconnect too, so no partition counts as idle until then.
        let now = EventTime::now();
        self.tracker.exposure_watch.restart(now);
        for state in &mut self.partitions {
            state.last_event_at = now + self.settings.quiet;
            for history in state.streams.values_mut().filter(|history| history.produced_at > EventTime::MIN) {
                history.produced_at = now;
            }
        }
        self.reconnect()
    }

    /// Keeps a record whose schema cannot be fetched yet. Its partition holds the watermark back until it can
    /// be.
    pub(super) fn wait_for_schema(&mut self, at: usize, record: OwnedMessage, cause: &str) {
        self.awaiting_schema.insert(at, record);
        self.partitions[at].idle = false;
        if self.registry_outage.is_none_or(|reported| reported.elapsed() > WARNING_INTERVAL) {
            tracing::warn!("{cause}; waiting for it, and nothing is lost");
            self.registry_outage = Some(Instant::now());
        }
    }

    /// Connects again if reading has stood still for no reason. `interval` is the time since the last call.
    pub(super) fn watch_reading(&mut self, interval: Duration, now: EventTime) -> Result<()> {
        let awaited = self.overdue_record(now);
        let was_stuck = self.watchdog.is_stuck();
        if let (Some(waited), Some(awaited)) = (self.watchdog.check(awaited, interval), awaited) {
            let state = &self.partitions[awaited.partition];
            tracing::warn!(
                "{}, partition {}, offset {}: nothing has been read for {} s, although Kafka has more records; \
                 connecting again, and nothing is lost",
                self.topics[state.topic].name,
                state.partition,
                awaited.offset,
                waited.as_secs()
            );
            self.reconnect()?;
        } else if was_stuck && !self.watchdog.is_stuck() && self.outage.is_none() {
            tracing::info!("records come from Kafka again; training goes on");
        }
        Ok(())
    }

    /// The record that reading waits for, unless there is no lag or the wait is on purpose.
    fn overdue_record(&self, now: EventTime) -> Option<AwaitedRecord> {
        let is_waiting_out = self.outage.is_some() || self.registry_outage.is_some() || self.needs_dedup;
        if is_waiting_out || !self.partitions.iter().any(PartitionState::has_lag) {
            return None;
        }
        let at = self.tracker.next_to_read(&self.partitions, now)?;
        let state = &self.partitions[at];
        // The other partitions wait on purpose for one that is at its end, until it counts as idle.
        let is_overdue = state.has_lag() || now >= state.last_event_at + self.settings.idle;
        is_overdue.then_some(AwaitedRecord { partition: at, offset: state.position.next })
    }

    /// Replaces all clients. The records in the old queues have not moved any position, so they are fetched again.
    fn reconnect(&mut self) -> Result<()> {
        self.connection = TopicConnection::open(&self.config, &self.topics)?;
        for state in &mut self.partitions {
            self.connection.fetch(&self.topics[state.topic].name, state)?;
        }
        Ok(())
    }
}
