//! Assigns partitions at their stored offsets, and handles topics that have grown, lost records or been
//! created again.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::Consumer;

use super::KafkaSource;
use crate::config::Settings;
use crate::ingest::clock::StreamClock;
use crate::ingest::files::ProgressCallback;
use crate::ingest::kafka::client::{self, CONNECT_TIMEOUT};
use crate::ingest::kafka::offsets::TopicOffsets;
use crate::ingest::kafka::partition::{DataLoss, PartitionState};
use crate::ingest::position::PartitionPosition;
use crate::ingest::stall::StreamHistory;
use crate::types::{Error, EventTime, PerStream, Result, Span};

impl KafkaSource {
    /// Waits for the broker and, in a live run, for the topics to be created.
    pub(super) fn wait_for_topics(
        &mut self,
        settings: &Settings,
        waiting: ProgressCallback<'_>,
    ) -> Result<TopicOffsets> {
        let mut answered = Instant::now();
        let mut warned = false;
        loop {
            waiting(0.0)?;
            let latest = match self.connection.offset_poller.reports.recv_timeout(Duration::from_millis(100))
            {
                Ok(Ok(latest)) => latest,
                Ok(Err(cause)) if answered.elapsed() > CONNECT_TIMEOUT => {
                    return Err(client::unreachable(settings, &cause));
                }
                _ => continue,
            };
            answered = Instant::now();
            if self.may_be_stale(&latest) {
                continue;
            }
            let Some(absent) = latest.topics.iter().position(Vec::is_empty) else { return Ok(latest) };
            let name = &self.topics[absent].name.clone();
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
        let now = EventTime::now();
        let stream = self.topics[topic].stream;
        let mut stored =
            self.histories.get_mut(name).and_then(|topic| topic.remove(&partition)).unwrap_or_default();
        let mut streams = PerStream::from_fn(|stream| stored.remove(stream.name()).unwrap_or_default());
        if streams.values().all(|history: &StreamHistory| history.clock.now() == EventTime::MIN) {
            streams[stream].clock = StreamClock::at(position.newest);
        }
        // A clock in the future may be wrong, so the partition must show anew how far it has got.
        let newest = if position.newest > now + self.disorder { EventTime::MIN } else { position.newest };
        if newest == EventTime::MIN && position.last.is_none() || newest != position.newest {
            streams = PerStream::default();
        }
        let mut state = PartitionState {
            topic,
            partition,
            stream,
            position: PartitionPosition { newest, ..position },
            start: position.next,
            earliest: offsets.start,
            end: offsets.end,
            stop: if self.plan.stop_at_end { offsets.end } else { i64::MAX },
            last_event_at: now,
            streams,
            ..PartitionState::default()
        };
        self.connection.fetch(name, &mut state)?;
        self.partitions.push(state);
        Ok(())
    }

    /// Takes in the poller's latest offsets: updates each partition's end, and assigns new partitions.
    pub(super) fn update_offsets(&mut self, latest: &TopicOffsets) -> Result<()> {
        self.offsets_fetched = latest.started;
        for at in 0..self.partitions.len() {
            let PartitionState { topic, partition, end, .. } = self.partitions[at];
            match latest.topics[topic].get(partition as usize) {
                Some(offsets) if offsets.end >= end => self.update_partition(at, offsets, latest)?,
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

    /// Takes in the latest `offsets` of a partition whose log has only grown.
    fn update_partition(&mut self, at: usize, offsets: &Range<i64>, latest: &TopicOffsets) -> Result<()> {
        let state = &mut self.partitions[at];
        let now = EventTime::now();
        let (topic, partition) = (state.topic, state.partition);
        let is_open =
            latest.uncommitted_ends[topic].get(partition as usize).is_some_and(|end| *end > offsets.end);
        let since = state.open_since.filter(|_| offsets.end == state.end).unwrap_or(now);
        state.open_since = is_open.then_some(since);
        state.earliest = offsets.start;
        state.end = offsets.end;
        // With `source.allow_data_loss`, the client passes over removed records without a word. Transactions leave holes in
        // the offsets too, so a hole is a loss only if the log now starts after it.
        let asked_at = now - Span::from(latest.started.elapsed());
        match state.jumped_over.take_if(|(_, at)| *at < asked_at) {
            Some((hole, _)) if hole.end <= offsets.start && self.settings.allow_data_loss => {
                self.report_data_loss(topic, Some(partition), &DataLoss::Removed(hole))
            }
            _ => Ok(()),
        }
    }

    /// Handles a partition whose log is not the one that was being read. Fails, or with
    /// `source.allow_data_loss` reads it from its beginning.
    pub(super) fn restart(&mut self, at: usize, end: i64) -> Result<()> {
        let PartitionState { topic, partition, .. } = self.partitions[at];
        self.report_data_loss(topic, Some(partition), &DataLoss::Recreated)?;
        self.awaiting_schema.remove(&at);
        let state = &mut self.partitions[at];
        state.position = PartitionPosition { overlaps: true, ..PartitionPosition::default() };
        state.start = 0;
        state.end = end;
        state.streams = PerStream::default();
        state.jumped_over = None;
        state.unverified = false;
        state.end_when_fetched = 0;
        state.stop = if self.plan.stop_at_end { state.stop.min(end) } else { state.stop };
        let name = &self.topics[topic].name;
        let sought = self.connection.consumer.seek(name, partition, Offset::Beginning, CONNECT_TIMEOUT);
        sought.map_err(|error| Error::Kafka(format!("cannot rewind {name}, partition {partition}: {error}")))
    }

    /// Fails with an error that describes the loss, or only warns if `source.allow_data_loss` is set.
    pub(super) fn report_data_loss(
        &mut self,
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
        match loss {
            DataLoss::Removed(offsets) => {
                self.lost[self.topics[topic].stream] += (offsets.end - offsets.start) as u64
            }
            // The new topic may hold events that were taken from the old one.
            DataLoss::Recreated => self.needs_dedup = true,
        }
        Ok(())
    }

    /// Handles the topics that the client has found to have a new id.
    pub(super) fn restart_recreated(&mut self) -> Result<()> {
        while let Some(name) = self.connection.consumer.context().take_recreated() {
            let Some(topic) = self.topics.iter().position(|topic| topic.name == name) else { continue };
            self.report_data_loss(topic, None, &DataLoss::Recreated)?;
            // The client reads on from the old offsets, and would pass over the start of the new topic.
            for at in 0..self.partitions.len() {
                if self.partitions[at].topic == topic {
                    self.restart(at, 0)?;
                }
            }
        }
        Ok(())
    }
}
