//! The three topics as a source.
//!
//! Partitions are assigned by hand at the checkpoint's offsets, and each has a bounded queue of its own.
//! The one that is furthest behind in event time is read next, so no topic can race ahead.

mod assignment;
mod records;
mod topic;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::message::OwnedMessage;
use rdkafka::{Offset, TopicPartitionList};

use self::records::Pull;
use self::topic::{Outcome, Topic};
use super::client;
use super::client::{Closer, Context};
use super::offsets::Surveyor;
use super::partition::{Lane, Position};
use super::registry::Registry;
use crate::comm::Crew;
use crate::config::{self, Settings};
use crate::ingest::dedup::Overlap;
use crate::ingest::files::Progress;
use crate::ingest::rejections::Rejects;
use crate::ingest::source::{Arrival, Backlog, Bounds, Frontier, Source};
use crate::state::{Changes, Shelf, keys};
use crate::types::{Counts, EventTime, Result, Span, Stream};

/// The longest that one pull waits, and how often idle partitions are looked at.
const TICK: Duration = Duration::from_millis(10);
/// An older survey no longer shows that the broker is up.
const FRESH: Duration = Duration::from_secs(3);

/// By topic and partition.
type Positions = BTreeMap<String, BTreeMap<i32, Position>>;

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub bounds: Bounds,
    pub stop_at_end: bool,
}

impl Plan {
    pub fn has_end(self) -> bool {
        self.stop_at_end || self.bounds.until < EventTime::MAX
    }
}

pub struct Topics {
    consumer: Arc<BaseConsumer<Context>>,
    surveyor: Surveyor,
    topics: Vec<Topic>,
    crew: Crew,
    /// The partitions that this worker reads.
    lanes: Vec<Lane>,
    queues: Vec<Rc<PartitionQueue<Context>>>,
    registry: Option<Registry>,
    /// By lane, a record that waits for the registry.
    held: BTreeMap<usize, OwnedMessage>,
    outcomes: Vec<Outcome>,
    /// As the checkpoint had them, also for topics that this run does not read.
    stored: Positions,
    overlap: Overlap,
    plan: Plan,
    rules: config::Source,
    disorder: Span,
    tended: Instant,
    /// When the last good survey began.
    surveyed: Instant,
    /// When the outage was last reported, while there is one.
    outage: Option<Instant>,
    registry_outage: Option<Instant>,
    all_idle_since: Option<Instant>,
    /// Until there has been an exposure the settings may be wrong, so no position is saved.
    has_exposures: bool,
    /// Last, so that it holds the last reference to the client.
    closer: Closer,
}

impl Topics {
    /// Resumes at the positions on `shelf`. `taken` knows every event that has been taken so far.
    pub fn connect(
        settings: &Settings,
        plan: Plan,
        shelf: &Arc<dyn Shelf>,
        taken: Overlap,
        waiting: Progress<'_>,
        crew: &Crew,
    ) -> Result<Self> {
        let topics = Topic::all(settings)?;
        let names = topics.iter().map(|topic| topic.name.clone()).collect();
        let mut stored: Positions = shelf.json(keys::KAFKA)?.unwrap_or_default();
        // A filter that is half used goes on. Any other would not know the latest events.
        let half_used: Option<Option<Overlap>> = shelf.unpack(keys::OVERLAP)?;
        if half_used.is_none() {
            stored.values_mut().flat_map(BTreeMap::values_mut).for_each(|position| position.overlaps = true);
        }
        let same_topics = topics.iter().all(|topic| stored.contains_key(&topic.name));
        let (consumer, now) = (Arc::new(client::consumer(settings)?), Instant::now());
        let mut source = Self {
            consumer: consumer.clone(),
            surveyor: Surveyor::start(client::consumer(settings)?, names),
            topics,
            crew: crew.clone(),
            lanes: Vec::new(),
            queues: Vec::new(),
            registry: Registry::new(&settings.registry)?,
            held: BTreeMap::new(),
            outcomes: Vec::new(),
            stored,
            overlap: half_used.flatten().filter(|_| same_topics).unwrap_or(taken),
            plan,
            rules: settings.source.clone(),
            disorder: settings.join.disorder,
            tended: now,
            surveyed: now,
            outage: None,
            registry_outage: None,
            all_idle_since: None,
            has_exposures: false,
            closer: Closer { consumer: Some(consumer), offsets: None },
        };
        let survey = source.first_survey(settings, waiting)?;
        source.assign_all(&survey)?;
        Ok(source)
    }

    /// The slow work: surveys, the client's own events, and a look at each idle partition.
    fn tend(&mut self, pull: &mut Pull<'_>) -> Result<()> {
        let now = Instant::now();
        self.tended = now;
        self.poll_client()?;
        match self.surveyor.reports.try_recv() {
            Ok(Ok(survey)) => self.follow(&survey)?,
            Ok(Err(cause)) => self.note_outage(&cause),
            Err(_) => {}
        }
        let up = self.outage.is_none() && self.surveyed.elapsed() < FRESH;
        for at in 0..self.lanes.len() {
            if self.lanes[at].idle && !self.lanes[at].is_over() {
                self.read(at, Duration::ZERO, pull)?;
            }
            self.lanes[at].judge_idleness(
                up && !self.held.contains_key(&at),
                now,
                self.rules.idle.duration(),
            );
        }
        Ok(())
    }

    fn frontier(&mut self) -> Frontier {
        if self.lanes.is_empty() {
            return Frontier::Quiet(Duration::MAX);
        }
        let active = self.lanes.iter().filter(|lane| lane.is_active());
        if let Some(time) = active.map(|lane| lane.position.newest).min() {
            self.all_idle_since = None;
            return Frontier::At(time);
        }
        // Past `--until`, idle partitions are not waited for.
        let deadline = self.plan.bounds.until + self.disorder;
        if self.lanes.iter().all(Lane::is_over)
            || self.lanes.iter().any(|lane| lane.finished)
            || EventTime::now() > deadline
        {
            return Frontier::Ended;
        }
        let idle_for = self.all_idle_since.get_or_insert_with(Instant::now).elapsed();
        Frontier::Quiet(idle_for.saturating_sub(self.rules.quiet.duration()))
    }
}

impl Source for Topics {
    fn pull(
        &mut self,
        wait: bool,
        arrivals: &mut Vec<Arrival>,
        counts: &mut Counts,
        rejects: &mut Rejects,
    ) -> Result<Frontier> {
        let mut pull = Pull { arrivals, counts, rejects, now: EventTime::now(), instant: Instant::now() };
        let wait = if wait { TICK } else { Duration::ZERO };
        let active = self.lanes.iter().enumerate().filter(|(_, lane)| lane.is_active());
        match active.min_by_key(|(_, lane)| (lane.position.newest, lane.position.next >= lane.end)) {
            Some((at, _)) => self.read(at, wait, &mut pull)?,
            None => std::thread::sleep(wait),
        }
        if self.tended.elapsed() >= TICK {
            self.tend(&mut pull)?;
        }
        self.has_exposures |= counts.exposures.read > 0
            || arrivals.iter().any(|arrival| arrival.event.stream == Stream::Exposure);
        let frontier = self.frontier();
        self.topics.iter_mut().for_each(|topic| topic.review(!matches!(frontier, Frontier::At(_))));
        Ok(frontier)
    }

    fn save(&self, changes: &mut Changes) -> Result<()> {
        if !self.crew.any(self.has_exposures)? {
            return Ok(());
        }
        let (mut positions, mut in_use, mut parked) = (self.stored.clone(), false, false);
        let place = |lane: &Lane| (lane.topic, lane.partition, lane.saved_position(), lane.parked.is_some());
        for (topic, partition, position, is_parked) in
            self.crew.gather(self.lanes.iter().map(place).collect::<Vec<_>>())?.concat()
        {
            positions.entry(self.topics[topic].name.clone()).or_default().insert(partition, position);
            (in_use, parked) = (in_use || position.overlaps, parked || is_parked);
        }
        changes.pack(keys::OVERLAP, &(in_use && !parked).then_some(&self.overlap))?;
        changes.json(keys::KAFKA, &positions)
    }

    /// Offsets are committed for lag monitors only, so a failure is of no consequence.
    fn saved(&mut self) {
        let mut offsets = TopicPartitionList::new();
        for lane in &self.lanes {
            _ = offsets.add_partition_offset(
                &self.topics[lane.topic].name,
                lane.partition,
                Offset::Offset(lane.saved_position().next),
            );
        }
        _ = self.consumer.commit(&offsets, CommitMode::Async);
        self.closer.offsets = Some(offsets);
    }

    fn backlog(&self) -> Backlog {
        let lag = |lane: &Lane| {
            (self.topics[lane.topic].name.clone(), lane.partition, (lane.end - lane.position.next).max(0))
        };
        let sum = |offset: fn(&Lane) -> i64| {
            self.lanes.iter().map(|lane| (offset(lane) - lane.start) as f64).sum::<f64>()
        };
        Backlog {
            done: (self.plan.stop_at_end && sum(|lane| lane.stop) > 0.0)
                .then(|| (sum(|lane| lane.position.next) / sum(|lane| lane.stop).max(1.0)).min(1.0)),
            lag: self.lanes.iter().map(lag).collect(),
            disconnected: self.outage.or(self.registry_outage).is_some(),
        }
    }
}
