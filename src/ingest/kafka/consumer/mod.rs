//! The three topics as a source.
//!
//! Partitions are assigned by hand at the checkpoint's offsets, and each has a bounded queue of its own.
//! The one that is furthest behind in event time is read next, so no topic can race ahead.

mod assignment;
mod connection;
mod outages;
mod records;
mod stalls;
mod topic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::message::OwnedMessage;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use self::connection::TopicConnection;
use self::records::PollContext;
use self::topic::{DecodeOutcome, TopicDecoder};
use super::client;
use super::frontier::{FrontierTracker, ReadPlan};
use super::partition::PartitionState;
use super::registry::RegistryClient;
use super::stale_metadata::KnownPartitions;
use super::watchdog::ReadWatchdog;
use crate::config::{Settings, SourceSettings};
use crate::ingest::dedup::DedupFilter;
use crate::ingest::files::ProgressCallback;
use crate::ingest::position::{KafkaHistories, KafkaPositions, SourceProgress};
use crate::ingest::rejections::RejectionLog;
use crate::ingest::source::{Frontier, Source, SourceBacklog, SourceEvent};
use crate::ingest::stall::{Stall, Traffic};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{EventCounts, EventTime, PerStream, Result, Span, Stream, Worker};

/// The longest that one poll waits, and how often idle partitions are checked.
const TICK: Duration = Duration::from_millis(10);
/// Offsets that were fetched longer ago than this no longer show that the broker is up.
const MAX_OFFSETS_AGE: Duration = Duration::from_secs(3);

/// Reads one worker's partitions of all topics.
pub struct KafkaSource {
    config: ClientConfig,
    connection: TopicConnection,
    known_partitions: KnownPartitions,
    watchdog: ReadWatchdog,
    topics: Vec<TopicDecoder>,
    worker: Worker,
    /// The partitions that this worker reads.
    partitions: Vec<PartitionState>,
    registry: Option<RegistryClient>,
    /// For each partition that waits for the schema registry, by its index, the record that it could not
    /// decode.
    awaiting_schema: BTreeMap<usize, OwnedMessage>,
    outcomes: Vec<DecodeOutcome>,
    /// The checkpoint's positions in the topics that this run does not read. They are written back unchanged.
    stored: KafkaPositions,
    dedup: DedupFilter,
    plan: ReadPlan,
    settings: SourceSettings,
    disorder: Span,
    last_housekeeping: Instant,
    /// When the last successful request for offsets began.
    offsets_fetched: Instant,
    /// When the broker's outage was last reported, while there is one.
    outage: Option<Instant>,
    registry_outage: Option<Instant>,
    tracker: FrontierTracker,
    /// The checkpoint's histories, until the partitions have been assigned.
    histories: KafkaHistories,
    /// How many exposures have been passed on in this run.
    exposures: u64,
    /// The records that have been lost since the last poll.
    lost: PerStream<u64>,
    /// Whether a partition has been rewound, and nothing may be read until there is a new `dedup`.
    needs_dedup: bool,
    /// The stalls that have been warned of, by partition and stream.
    reported_stalls: Vec<(Option<usize>, Stall)>,
    /// Whether any exposure has been read. Until then the settings may be wrong, so no position is saved.
    has_exposures: bool,
    /// The offsets of the last checkpoint. They are committed once more at the end, as the first commit is not waited for.
    checkpointed: Option<TopicPartitionList>,
}

impl KafkaSource {
    /// Connects, and resumes at the positions in `store`. `taken` recognises every event that has been taken
    /// so far.
    pub fn connect(
        settings: &Settings,
        plan: ReadPlan,
        store: &Arc<dyn StateStore>,
        taken: DedupFilter,
        waiting: ProgressCallback<'_>,
        worker: Worker,
    ) -> Result<Self> {
        let topics = TopicDecoder::all(settings)?;
        let mut stored: KafkaPositions = store.json(keys::KAFKA)?.unwrap_or_default();
        // A stored filter is one that Kafka had partly used up, and it stays in use. If there is none, files
        // were replayed since, and any partition may repeat their events.
        let half_used: Option<Option<DedupFilter>> = store.state(keys::DEDUP)?;
        if half_used.is_none() {
            stored.values_mut().flat_map(BTreeMap::values_mut).for_each(|position| position.overlaps = true);
        }
        let same_topics = topics.iter().all(|topic| stored.contains_key(&topic.name));
        let config = client::consumer_config(settings);
        let now = Instant::now();
        let stored_counts =
            topics.iter().map(|topic| stored.get(&topic.name).map_or(0, BTreeMap::len)).collect();
        let mut source = Self {
            connection: TopicConnection::open(&config, &topics)?,
            known_partitions: KnownPartitions::new(stored_counts, &config),
            watchdog: ReadWatchdog::default(),
            config,
            topics,
            worker,
            partitions: Vec::new(),
            registry: RegistryClient::new(&settings.registry)?,
            awaiting_schema: BTreeMap::new(),
            outcomes: Vec::new(),
            stored,
            dedup: half_used.flatten().filter(|_| same_topics).unwrap_or(taken),
            plan,
            settings: settings.source.clone(),
            disorder: settings.join.disorder,
            last_housekeeping: now,
            offsets_fetched: now,
            outage: None,
            registry_outage: None,
            tracker: FrontierTracker::new(settings, plan),
            histories: store.json(keys::TRAFFIC)?.unwrap_or_default(),
            exposures: 0,
            lost: PerStream::default(),
            needs_dedup: false,
            reported_stalls: Vec::new(),
            has_exposures: false,
            checkpointed: None,
        };
        let latest = source.wait_for_topics(settings, waiting)?;
        source.assign_all(&latest)?;
        Ok(source)
    }

    /// Does the slower work of a poll: takes in new offsets, serves the client's own events, and checks each
    /// idle partition.
    fn housekeeping(&mut self, context: &mut PollContext<'_>) -> Result<()> {
        let interval = self.last_housekeeping.elapsed();
        self.last_housekeeping = Instant::now();
        self.connection.consumer.serve_events()?;
        self.restart_recreated()?;
        if let Ok(report) = self.connection.offset_poller.reports.try_recv() {
            self.take_report(report)?;
        }
        let up = self.outage.is_none() && self.offsets_fetched.elapsed() < MAX_OFFSETS_AGE;
        for at in 0..self.partitions.len() {
            if self.partitions[at].idle && !self.needs_dedup && !self.partitions[at].is_over() {
                self.read(at, Duration::ZERO, context)?;
            }
            let up = up && !self.awaiting_schema.contains_key(&at);
            self.partitions[at].settle(up, context.now, &self.settings, self.disorder);
        }
        self.watch_reading(interval, context.now)
    }
}

impl Drop for KafkaSource {
    fn drop(&mut self) {
        if let Some(offsets) = self.checkpointed.take() {
            self.connection.consumer.commit_briefly(offsets);
        }
    }
}

impl Source for KafkaSource {
    fn poll(
        &mut self,
        wait: bool,
        arrivals: &mut Vec<SourceEvent>,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<()> {
        if self.needs_dedup {
            return Ok(());
        }
        let before = arrivals.len();
        let now = EventTime::now();
        let mut context = PollContext { arrivals, counts, rejections, now };
        let wait = if wait { TICK } else { Duration::ZERO };
        match self.tracker.next_to_read(&self.partitions, now) {
            Some(at) => {
                self.read(at, wait, &mut context)?;
                if self.partitions[at].is_over() {
                    self.partitions[at].settle(false, now, &self.settings, self.disorder);
                }
            }
            None => std::thread::sleep(wait),
        }
        if self.last_housekeeping.elapsed() >= TICK {
            self.housekeeping(&mut context)?;
        }
        std::mem::take(&mut self.lost).into_iter().for_each(|(stream, lost)| counts[stream].lost += lost);
        self.exposures +=
            arrivals[before..].iter().filter(|arrival| arrival.event.stream == Stream::Exposure).count()
                as u64;
        self.has_exposures |= counts[Stream::Exposure].read > 0 || self.exposures > 0;
        Ok(())
    }

    fn traffic(&self) -> Traffic {
        Traffic {
            needs_dedup: self.needs_dedup,
            ..FrontierTracker::traffic(&self.partitions, self.exposures, EventTime::now())
        }
    }

    fn frontier(&mut self, traffic: &Traffic) -> Frontier {
        let frontier = self.tracker.frontier(&mut self.partitions, traffic);
        self.report_stalls();
        for topic in &mut self.topics {
            topic.warn_of_unseen_fields(!matches!(frontier, Frontier::At(_)));
        }
        frontier
    }

    fn set_dedup(&mut self, taken: DedupFilter) {
        self.dedup = taken;
        self.needs_dedup = false;
    }

    fn progress(&self) -> SourceProgress {
        let (mut positions, mut histories) = (KafkaPositions::new(), KafkaHistories::new());
        for state in &self.partitions {
            let streams = state.saved_streams().map(|(stream, history)| (stream.name().to_owned(), history));
            histories
                .entry(self.topics[state.topic].name.clone())
                .or_default()
                .insert(state.partition, streams.collect());
            let topic = positions.entry(self.topics[state.topic].name.clone()).or_default();
            topic.insert(state.partition, state.saved_position());
        }
        let rewinds = self.partitions.iter().any(|state| state.resume_at.is_some());
        SourceProgress { positions, histories, has_exposures: self.has_exposures, rewinds }
    }

    fn save(&self, progress: SourceProgress, writes: &mut WriteBatch) -> Result<()> {
        if !progress.has_exposures {
            return Ok(());
        }
        let overlaps =
            progress.positions.values().flat_map(BTreeMap::values).any(|position| position.overlaps);
        writes.put_state(keys::DEDUP, &(overlaps && !progress.rewinds).then(|| self.dedup.clone()));
        writes.put_json(keys::TRAFFIC, &progress.histories)?;
        let unread_topics = SourceProgress { positions: self.stored.clone(), ..SourceProgress::default() };
        writes.put_json(keys::KAFKA, &unread_topics.merged(progress).positions)
    }

    /// Commits the offsets to Kafka. Only lag monitors read them, so a failure does no harm.
    fn on_checkpoint_complete(&mut self) {
        let mut offsets = TopicPartitionList::new();
        for state in &self.partitions {
            _ = offsets.add_partition_offset(
                &self.topics[state.topic].name,
                state.partition,
                Offset::Offset(state.saved_position().next),
            );
        }
        _ = self.connection.consumer.commit(&offsets, CommitMode::Async);
        self.checkpointed = Some(offsets);
    }

    fn backlog(&self) -> SourceBacklog {
        let lag = |state: &PartitionState| {
            (self.topics[state.topic].name.clone(), state.partition, (state.end - state.position.next).max(0))
        };
        let sum = |offset: fn(&PartitionState) -> i64| {
            self.partitions.iter().map(|state| (offset(state) - state.start) as f64).sum::<f64>()
        };
        SourceBacklog {
            done: (self.plan.stop_at_end && sum(|state| state.stop) > 0.0)
                .then(|| (sum(|state| state.position.next) / sum(|state| state.stop).max(1.0)).min(1.0)),
            lag: self.partitions.iter().map(lag).collect(),
            stalls: self.tracker.stalls.iter().map(|(_, stall)| stall.clone()).collect(),
            disconnected: self.outage.or(self.registry_outage).is_some(),
            stuck: self.watchdog.is_stuck(),
        }
    }
}
