//! Assigns partitions at their stored offsets, and handles topics that have grown, lost records or been
//! created again.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::OwnedMessage;
use rdkafka::{Offset, TopicPartitionList};

use super::KafkaSource;
use crate::config::Settings;
use crate::ingest::files::ProgressCallback;
use crate::ingest::kafka::client::{self, CONNECT_TIMEOUT};
use crate::ingest::kafka::offsets::TopicOffsets;
use crate::ingest::kafka::partition::{DataLoss, PartitionState};
use crate::ingest::position::PartitionPosition;
use crate::types::{Error, Result};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);

impl KafkaSource {
    /// Waits for the broker and, in a live run, for the topics to be created.
    pub(super) fn wait_for_topics(
        &self,
        settings: &Settings,
        waiting: ProgressCallback<'_>,
    ) -> Result<TopicOffsets> {
        let (mut answered, mut warned) = (Instant::now(), false);
        loop {
            waiting(0.0)?;
            let latest = match self.offset_poller.reports.recv_timeout(Duration::from_millis(100)) {
                Ok(Ok(latest)) => latest,
                Ok(Err(cause)) if answered.elapsed() > CONNECT_TIMEOUT => {
                    return Err(client::unreachable(settings, &cause));
                }
                _ => continue,
            };
            answered = Instant::now();
            let Some(absent) = latest.topics.iter().position(Vec::is_empty) else { return Ok(latest) };
            let name = &self.topics[absent].name;
            if self.stored.contains_key(name) {
                self.report_data_loss(absent, None, &DataLoss::Recreated)?;
            }
            if self.plan.stop_at_end {
                return Err(Error::Kafka(format!(
                    "the topic {name} does not exist; check its name, or load it with `postclick produce`"
                )));
            } else if !std::mem::replace(&mut warned, true) {
                tracing::warn!("the topic {name} does not exist; waiting for it to be created");
            }
        }
    }

    pub(super) fn assign_all(&mut self, latest: &TopicOffsets) -> Result<()> {
        for (topic, partitions) in latest.topics.iter().enumerate() {
            let mut stored = self.stored.remove(&self.topics[topic].name);
            if stored.as_ref().is_some_and(|stored| stored.len() > partitions.len()) {
                self.report_data_loss(topic, None, &DataLoss::Recreated)?;
                stored = None;
            }
            for (partition, offsets) in self.own_partitions(topic, partitions) {
                let fresh =
                    PartitionPosition { next: offsets.start, overlaps: true, ..PartitionPosition::default() };
                let position = match stored.as_ref().map(|stored| stored.get(&partition)) {
                    None => fresh,
                    // The partition is newer than the checkpoint, so all its events are new, unless files have
                    // been replayed since.
                    Some(None) => PartitionPosition {
                        overlaps: stored.iter().flatten().all(|(_, other)| other.overlaps),
                        ..fresh
                    },
                    Some(Some(position)) => match position.loss(offsets) {
                        Some(loss) => self.report_data_loss(topic, Some(partition), &loss).map(|()| fresh)?,
                        None => *position,
                    },
                };
                self.assign(topic, partition, position, offsets)?;
            }
        }
        self.offsets_fetched = latest.started;
        Ok(())
    }

    /// The partitions of a topic that this worker reads.
    fn own_partitions<'a>(&self, topic: usize, partitions: &'a [Range<i64>]) -> Vec<(i32, &'a Range<i64>)> {
        (0..)
            .zip(partitions)
            .filter(|(partition, _)| self.worker.owns_index(topic as u64 + *partition as u64))
            .collect()
    }

    fn assign(
        &mut self,
        topic: usize,
        partition: i32,
        position: PartitionPosition,
        offsets: &Range<i64>,
    ) -> Result<()> {
        let name = &self.topics[topic].name;
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Kafka(format!("cannot read {name}, partition {partition}: {cause}"))
        };
        // The queue must be split off before the partition is assigned, or the first records would go to the
        // client's common queue.
        let queue =
            self.consumer.split_partition_queue(name, partition).ok_or_else(|| failed(&"it has no queue"))?;
        let last_read = position.last.map(|(offset, _)| offset).filter(|offset| *offset >= offsets.start);
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(name, partition, Offset::Offset(last_read.unwrap_or(position.next)))
            .and_then(|()| self.consumer.incremental_assign(&assignment))
            .map_err(|error| failed(&error))?;
        self.queues.push(queue.into());
        self.partitions.push(PartitionState {
            topic,
            partition,
            position,
            resume_at: None,
            start: position.next,
            end: offsets.end,
            stop: if self.plan.stop_at_end { offsets.end } else { i64::MAX },
            unverified: last_read.is_some(),
            finished: false,
            idle: false,
            last_event_at: Instant::now(),
            ahead: 0,
        });
        Ok(())
    }

    /// Takes in the poller's latest offsets: ends an outage, updates each partition's end, and assigns new
    /// partitions.
    pub(super) fn update_offsets(&mut self, latest: &TopicOffsets) -> Result<()> {
        self.offsets_fetched = latest.started;
        if self.outage.take().is_some() {
            tracing::info!("Kafka is back; training goes on");
            // Producers need a while to reconnect too, so no partition counts as idle until then.
            let grace = Instant::now() + self.settings.quiet.duration();
            self.partitions.iter_mut().for_each(|state| state.last_event_at = grace);
        }
        for at in 0..self.partitions.len() {
            let PartitionState { topic, partition, end, .. } = self.partitions[at];
            match latest.topics[topic].get(partition as usize) {
                Some(offsets) if offsets.end >= end => self.partitions[at].end = offsets.end,
                None if end == 0 && self.settings.allow_data_loss => {}
                offsets => self.restart(at, offsets.map_or(0, |offsets| offsets.end))?,
            }
        }
        if self.plan.stop_at_end {
            return Ok(());
        }
        for (topic, partitions) in latest.topics.iter().enumerate() {
            let known = self.partitions.iter().filter(|state| state.topic == topic).count();
            for (partition, offsets) in self.own_partitions(topic, partitions).into_iter().skip(known) {
                tracing::info!(
                    "{} has a new partition {partition}; reading it from its start",
                    self.topics[topic].name
                );
                self.assign(
                    topic,
                    partition,
                    PartitionPosition { next: offsets.start, ..PartitionPosition::default() },
                    offsets,
                )?;
            }
        }
        Ok(())
    }

    /// Handles a partition whose log is not the one that was being read. Fails, or with
    /// `source.allow_data_loss` reads it from its beginning.
    pub(super) fn restart(&mut self, at: usize, end: i64) -> Result<()> {
        let PartitionState { topic, partition, .. } = self.partitions[at];
        self.report_data_loss(topic, Some(partition), &DataLoss::Recreated)?;
        self.awaiting_schema.remove(&at);
        let state = &mut self.partitions[at];
        (state.position, state.start, state.end) =
            (PartitionPosition { overlaps: true, ..PartitionPosition::default() }, 0, end);
        state.stop = if self.plan.stop_at_end { state.stop.min(end) } else { state.stop };
        let name = &self.topics[topic].name;
        let sought = self.consumer.seek(name, partition, Offset::Beginning, CONNECT_TIMEOUT);
        sought.map_err(|error| Error::Kafka(format!("cannot rewind {name}, partition {partition}: {error}")))
    }

    /// Fails with an error that describes the loss, or only warns if `source.allow_data_loss` is set.
    pub(super) fn report_data_loss(
        &self,
        topic: usize,
        partition: Option<i32>,
        loss: &DataLoss,
    ) -> Result<()> {
        let name = &self.topics[topic].name;
        let place = partition.map_or(name.clone(), |partition| format!("{name}, partition {partition}"));
        let what = match loss {
            DataLoss::Removed(offsets) => {
                format!(
                    "{place}: retention removed offsets {} to {} before they were read",
                    offsets.start,
                    offsets.end - 1
                )
            }
            DataLoss::Recreated => format!(
                "{place} no longer holds what was read from it: the topic was deleted, or created again"
            ),
        };
        if !self.settings.allow_data_loss {
            return Err(Error::Kafka(format!(
                "{what}. To go on from what is there now, use --set source.allow_data_loss=true"
            )));
        }
        tracing::warn!("{what}; going on, as source.allow_data_loss is set");
        Ok(())
    }

    pub(super) fn note_outage(&mut self, cause: &str) {
        if self.outage.is_none_or(|reported| reported.elapsed() > WARNING_INTERVAL) {
            tracing::warn!("Kafka is unreachable ({cause}); waiting for it, and nothing is lost");
            self.outage = Some(Instant::now());
        }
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

    /// Serves the client's common queue, which carries errors and logs but no records.
    pub(super) fn poll_client(&self) -> Result<()> {
        while let Some(polled) = self.consumer.poll(Duration::ZERO) {
            match polled {
                Ok(_) => {
                    return Err(Error::Kafka(
                        "a record came outside its partition's queue; start again to resume".into(),
                    ));
                }
                Err(error @ KafkaError::MessageConsumptionFatal(_)) => {
                    return Err(Error::Kafka(self.consumer.context().explain(&error)));
                }
                Err(error) => tracing::debug!("{error}"),
            }
        }
        let recreated = self.consumer.context().take_recreated();
        let topic = self.topics.iter().position(|topic| Some(&topic.name) == recreated.as_ref());
        topic.map_or(Ok(()), |topic| self.report_data_loss(topic, None, &DataLoss::Recreated))
    }
}
