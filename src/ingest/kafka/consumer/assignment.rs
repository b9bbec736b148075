//! Which partitions are read and from where, and what is done when the topics are not as they were.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::OwnedMessage;
use rdkafka::{Offset, TopicPartitionList};

use super::Topics;
use crate::config::Settings;
use crate::ingest::files::Progress;
use crate::ingest::kafka::client::{self, CONNECT};
use crate::ingest::kafka::offsets::Survey;
use crate::ingest::kafka::partition::{Lane, Loss, Position};
use crate::types::{Error, Result};

const REMINDER: Duration = Duration::from_secs(30);

impl Topics {
    /// Waits for the broker and, in a live run, for the topics to be created.
    pub(super) fn first_survey(&self, settings: &Settings, waiting: Progress<'_>) -> Result<Survey> {
        let (mut answered, mut warned) = (Instant::now(), false);
        loop {
            waiting(0.0)?;
            let survey = match self.surveyor.reports.recv_timeout(Duration::from_millis(100)) {
                Ok(Ok(survey)) => survey,
                Ok(Err(cause)) if answered.elapsed() > CONNECT => {
                    return Err(client::unreachable(settings, &cause));
                }
                _ => continue,
            };
            answered = Instant::now();
            let Some(absent) = survey.topics.iter().position(Vec::is_empty) else { return Ok(survey) };
            let name = &self.topics[absent].name;
            if self.stored.contains_key(name) {
                self.lose(absent, None, &Loss::Recreated)?;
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

    pub(super) fn assign_all(&mut self, survey: &Survey) -> Result<()> {
        for (topic, partitions) in survey.topics.iter().enumerate() {
            let mut stored = self.stored.remove(&self.topics[topic].name);
            if stored.as_ref().is_some_and(|stored| stored.len() > partitions.len()) {
                self.lose(topic, None, &Loss::Recreated)?;
                stored = None;
            }
            for (partition, offsets) in self.share(topic, partitions) {
                let fresh = Position { next: offsets.start, overlaps: true, ..Position::default() };
                let position = match stored.as_ref().map(|stored| stored.get(&partition)) {
                    None => fresh,
                    // It was added since, so all its events are new, unless files have been replayed.
                    Some(None) => Position {
                        overlaps: stored.iter().flatten().all(|(_, other)| other.overlaps),
                        ..fresh
                    },
                    Some(Some(position)) => match position.loss(offsets) {
                        Some(loss) => self.lose(topic, Some(partition), &loss).map(|()| fresh)?,
                        None => *position,
                    },
                };
                self.assign(topic, partition, position, offsets)?;
            }
        }
        self.surveyed = survey.started;
        Ok(())
    }

    /// The partitions of a topic that this worker reads.
    fn share<'a>(&self, topic: usize, partitions: &'a [Range<i64>]) -> Vec<(i32, &'a Range<i64>)> {
        (0..)
            .zip(partitions)
            .filter(|(partition, _)| self.crew.has_turn(topic as u64 + *partition as u64))
            .collect()
    }

    fn assign(
        &mut self,
        topic: usize,
        partition: i32,
        position: Position,
        offsets: &Range<i64>,
    ) -> Result<()> {
        let name = &self.topics[topic].name;
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Kafka(format!("cannot read {name}, partition {partition}: {cause}"))
        };
        // Split before assigning, or the first records would land on the client's common queue.
        let queue =
            self.consumer.split_partition_queue(name, partition).ok_or_else(|| failed(&"it has no queue"))?;
        let witness = position.last.map(|(offset, _)| offset).filter(|offset| *offset >= offsets.start);
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(name, partition, Offset::Offset(witness.unwrap_or(position.next)))
            .and_then(|()| self.consumer.incremental_assign(&assignment))
            .map_err(|error| failed(&error))?;
        self.queues.push(queue.into());
        self.lanes.push(Lane {
            topic,
            partition,
            position,
            parked: None,
            start: position.next,
            end: offsets.end,
            stop: if self.plan.stop_at_end { offsets.end } else { i64::MAX },
            unverified: witness.is_some(),
            finished: false,
            idle: false,
            heard: Instant::now(),
            ahead: 0,
        });
        Ok(())
    }

    /// Takes in a later survey.
    pub(super) fn follow(&mut self, survey: &Survey) -> Result<()> {
        self.surveyed = survey.started;
        if self.outage.take().is_some() {
            tracing::info!("Kafka is back; training goes on");
            // Producers need a while too, and until then silence means nothing.
            let grace = Instant::now() + self.rules.quiet.duration();
            self.lanes.iter_mut().for_each(|lane| lane.heard = grace);
        }
        for at in 0..self.lanes.len() {
            let Lane { topic, partition, end, .. } = self.lanes[at];
            match survey.topics[topic].get(partition as usize) {
                Some(offsets) if offsets.end >= end => self.lanes[at].end = offsets.end,
                None if end == 0 && self.rules.allow_data_loss => {}
                offsets => self.restart(at, offsets.map_or(0, |offsets| offsets.end))?,
            }
        }
        if self.plan.stop_at_end {
            return Ok(());
        }
        for (topic, partitions) in survey.topics.iter().enumerate() {
            let known = self.lanes.iter().filter(|lane| lane.topic == topic).count();
            for (partition, offsets) in self.share(topic, partitions).into_iter().skip(known) {
                tracing::info!(
                    "{} has a new partition {partition}; reading it from its start",
                    self.topics[topic].name
                );
                self.assign(
                    topic,
                    partition,
                    Position { next: offsets.start, ..Position::default() },
                    offsets,
                )?;
            }
        }
        Ok(())
    }

    /// The lane's log is not the one that was being read. Fails, or goes on from its beginning.
    pub(super) fn restart(&mut self, at: usize, end: i64) -> Result<()> {
        let Lane { topic, partition, .. } = self.lanes[at];
        self.lose(topic, Some(partition), &Loss::Recreated)?;
        self.held.remove(&at);
        let lane = &mut self.lanes[at];
        (lane.position, lane.start, lane.end) = (Position { overlaps: true, ..Position::default() }, 0, end);
        lane.stop = if self.plan.stop_at_end { lane.stop.min(end) } else { lane.stop };
        let name = &self.topics[topic].name;
        let sought = self.consumer.seek(name, partition, Offset::Beginning, CONNECT);
        sought.map_err(|error| Error::Kafka(format!("cannot rewind {name}, partition {partition}: {error}")))
    }

    /// Fails, unless the settings allow data to be lost.
    pub(super) fn lose(&self, topic: usize, partition: Option<i32>, loss: &Loss) -> Result<()> {
        let name = &self.topics[topic].name;
        let place = partition.map_or(name.clone(), |partition| format!("{name}, partition {partition}"));
        let what = match loss {
            Loss::Removed(offsets) => {
                format!(
                    "{place}: retention removed offsets {} to {} before they were read",
                    offsets.start,
                    offsets.end - 1
                )
            }
            Loss::Recreated => format!(
                "{place} no longer holds what was read from it: the topic was deleted, or created again"
            ),
        };
        if !self.rules.allow_data_loss {
            return Err(Error::Kafka(format!(
                "{what}. To go on from what is there now, use --set source.allow_data_loss=true"
            )));
        }
        tracing::warn!("{what}; going on, as source.allow_data_loss is set");
        Ok(())
    }

    pub(super) fn note_outage(&mut self, cause: &str) {
        if self.outage.is_none_or(|reported| reported.elapsed() > REMINDER) {
            tracing::warn!("Kafka is unreachable ({cause}); waiting for it, and nothing is lost");
            self.outage = Some(Instant::now());
        }
    }

    /// Keeps a record whose schema cannot be fetched. Its lane holds the watermark until it can be.
    pub(super) fn hold(&mut self, at: usize, record: OwnedMessage, cause: &str) {
        self.held.insert(at, record);
        self.lanes[at].idle = false;
        if self.registry_outage.is_none_or(|reported| reported.elapsed() > REMINDER) {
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
        topic.map_or(Ok(()), |topic| self.lose(topic, None, &Loss::Recreated))
    }
}
