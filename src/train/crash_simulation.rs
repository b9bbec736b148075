//! A seeded simulation of crashes, which drives the real pipeline, RocksDB and checkpoint directory.
//!
//! Partitions deliver in a random interleaving, and checkpoints are taken at random moments. A crash comes at a random
//! moment too, between events or at any step of a commit. The job may come back with another number of workers.

use std::path::Path;
use std::sync::Arc;

use strum::VariantArray;

use super::TrainJob;
use super::input::TrainInput;
use super::pipeline::Pipeline;
use super::resume::open_directory;
use super::streams::StreamFeed;
use crate::comm::{Communicator, threads};
use crate::config::{EstimatorName, Settings};
use crate::ingest::{
    Frontier, KafkaPositions, PartitionPosition, RejectionLog, Source, SourceBacklog, SourceEvent,
    SourceProgress, Traffic,
};
use crate::model::Scorer;
use crate::state::{CommitStep, Snapshot, StateStore, WriteBatch, crash_at, keys};
use crate::types::{
    Error, Event, EventBody, EventCounts, EventTime, PerStream, Result, RngKey, Span, Stream, Worker, put_id,
};

const ITEMS: u64 = 200;
const TOPIC: &str = "events";

fn features(item: u64) -> [u8; 2] {
    [1, item as u8]
}

/// The events of a shop. If it `has_goal`, its orders have amounts too.
fn events(has_goal: bool) -> Vec<Event> {
    let mut events = Vec::new();
    for request in 0..3000 {
        let rng = RngKey::seeded(request);
        let time = EventTime::from_millis(request as i64 / 2 * 200);
        let id = (request - request % 50 / 49).to_be_bytes();
        let item = features(rng.at(0).below(ITEMS));
        let after =
            |at, seconds: u64| time + Span(rng.at(at).below(seconds * 1_000_000) as i64) - Span::seconds(2);
        let mut goal_keys = Vec::new();
        put_id(&mut goal_keys, &id);
        let body = EventBody::of([&id, &id, &item, &item, if has_goal { &goal_keys } else { &[] }]);
        events.push(Event { time, stream: Stream::Exposure, body });
        if has_goal && rng.at(5).uniform() < 0.5 {
            events.push(Event {
                time: after(6, 100),
                stream: Stream::Conversion,
                body: EventBody::of([&[], &[], &id, &[], &[1]]),
            });
        }
        if rng.at(1).uniform() < 0.4 {
            events.push(Event {
                time: after(2, 30),
                stream: Stream::Click,
                body: EventBody::of([&[], &id, &[], &[]]),
            });
        }
        if rng.at(3).uniform() < 0.15 {
            let amount = (1.0 + rng.at(7).below(90) as f32).to_be_bytes();
            events.push(Event {
                time: after(4, 90),
                stream: Stream::Conversion,
                body: EventBody::of([&[], &[], &item, if has_goal { &amount } else { &[] }]),
            });
        }
    }
    events
}

/// Partitions that are out of order by less than the allowed disorder.
struct SimulatedPartitions {
    logs: Arc<Vec<Vec<Event>>>,
    offsets: Vec<usize>,
    rng: RngKey,
    worker: Worker,
}

impl SimulatedPartitions {
    fn spread(events: &[Event], rng: RngKey) -> Vec<Vec<Event>> {
        let count = 1 + rng.below(4);
        let mut jittered: Vec<_> = (0..)
            .zip(events)
            .map(|(at, event)| (event.time + Span(rng.at(at).below(10_000_000) as i64), at, event))
            .collect();
        jittered.sort();
        let mut logs = vec![Vec::new(); 3 * count as usize];
        for (_, at, event) in jittered {
            logs[3 * rng.at(at).at(0).below(count) as usize + event.stream as usize].push(event.clone());
        }
        logs
    }
}

impl Source for SimulatedPartitions {
    fn poll(
        &mut self,
        _: bool,
        arrivals: &mut Vec<SourceEvent>,
        _: &mut EventCounts,
        _: &mut RejectionLog,
    ) -> Result<()> {
        self.rng = self.rng.at(0);
        let own: Vec<_> =
            (0..self.logs.len()).filter(|partition| self.worker.owns_index(*partition as u64)).collect();
        let partition = own[self.rng.below(own.len() as u64) as usize];
        let events =
            self.logs[partition][self.offsets[partition]..].iter().take(self.rng.at(1).below(60) as usize);
        self.offsets[partition] += events.len();
        arrivals.extend(events.map(|event| event.clone().into()));
        Ok(())
    }

    fn traffic(&self) -> Traffic {
        Traffic { newest: PerStream::from_fn(|_| EventTime::MAX), ..Traffic::default() }
    }

    fn frontier(&mut self, _: &Traffic) -> Frontier {
        let unfinished = (0..)
            .zip(self.logs.iter().zip(&self.offsets))
            .filter(|(partition, _)| self.worker.owns_index(*partition))
            .map(|(_, log)| log)
            .filter(|(log, offset)| **offset < log.len());
        let newest = unfinished
            .map(|(log, offset)| log[..*offset].iter().map(|event| event.time).max().unwrap_or_default());
        newest.min().map_or(Frontier::Ended, Frontier::At)
    }

    fn progress(&self) -> SourceProgress {
        let own = (0..).zip(&self.offsets).filter(|(partition, _)| self.worker.owns_index(*partition as u64));
        let positions = own.map(|(partition, offset)| {
            (partition, PartitionPosition { next: *offset as i64, ..PartitionPosition::default() })
        });
        SourceProgress {
            positions: [(TOPIC.into(), positions.collect())].into(),
            ..SourceProgress::default()
        }
    }

    fn save(&self, progress: SourceProgress, writes: &mut WriteBatch) -> Result<()> {
        writes.put_json(keys::KAFKA, &progress.positions)
    }

    fn backlog(&self) -> SourceBacklog {
        SourceBacklog::default()
    }
}

/// Runs one worker from the last checkpoint, and returns whether it got to the end before it crashed. `risk` is the
/// chance of a crash after each round. All workers draw the same numbers, so they crash together.
fn run_until_crash(
    settings: &Settings,
    logs: &Arc<Vec<Vec<Event>>>,
    comm: &Communicator,
    (rng, risk): (RngKey, f64),
) -> Result<bool> {
    let job = TrainJob { comm: comm.clone(), ..TrainJob::whole(TrainInput::Kafka { stop_at_end: true }) };
    let mut pipeline =
        Pipeline::open(open_directory(settings, &job, &|| false)?, comm, |settings, checkpoints, _| {
            let store: Arc<dyn StateStore> = checkpoints.store.clone();
            let offsets = match store.json::<KafkaPositions>(keys::KAFKA)? {
                Some(positions) => positions[TOPIC].values().map(|position| position.next as usize).collect(),
                None => vec![0; logs.len()],
            };
            let source = SimulatedPartitions { logs: logs.clone(), offsets, rng, worker: comm.worker };
            Ok(Box::new(StreamFeed::open(settings, &store, comm, false, |dedup| {
                *dedup = None;
                Ok(Box::new(source))
            })?))
        })?;
    for moment in (0..).map(|moment| rng.named("moment").at(moment)) {
        let more = pipeline.advance(&mut RejectionLog::default())?;
        if !more {
            pipeline.flush()?;
        }
        let crashes = moment.at(0).uniform() < risk;
        if crashes {
            let steps = [CommitStep::Written, CommitStep::Staged, CommitStep::Published];
            crash_at(steps[moment.at(1).below(3) as usize]);
        }
        // Half of the crashes come during a commit.
        if !more || moment.at(2).uniform() < if crashes { 0.5 } else { 2.0 * risk } {
            match pipeline.checkpoint(super::pipeline::CheckpointMoment::Periodic) {
                Err(Error::Interrupted) if crashes => {}
                result => result?,
            }
        }
        if crashes || !more {
            return Ok(!crashes);
        }
    }
    unreachable!("the input ends")
}

/// A model with a goal and a value.
const GOALS: [&str; 2] = ["goals.cart={ key = \"r\", attribution = \"90s\" }", "conversion.value=worth"];

/// All outputs and the counts of each kind of conversion at the end, and how many crashes it took to get there with up to `most` workers.
fn run(overrides: &[&str], seed: u64, risk: f64, most: u64) -> ((Vec<f32>, Vec<EventCounts>), u64) {
    let base = [
        "exposure.id=r",
        "click.key=r",
        "join.window=20s",
        "join.attribution=1m",
        "join.disorder=10s",
        "train.batch=48",
        "train.max_wait=7s",
        "model.dim=4",
        "model.hidden=[8]",
        "embedding.admit=2",
        "embedding.ttl=1m",
    ];
    // A directory in memory, where there is one, spares hundreds of checkpoints their syncs to disk.
    let directory =
        if Path::new("/dev/shm").is_dir() { tempfile::tempdir_in("/dev/shm") } else { tempfile::tempdir() }
            .unwrap();
    let mut settings = Settings::with(&[&base, overrides].concat());
    settings.checkpoint.dir = directory.path().into();
    let logs =
        Arc::new(SimulatedPartitions::spread(&events(!settings.goals.is_empty()), RngKey::seeded(seed)));
    let ends = |attempt: &u64| {
        let rng = RngKey::seeded(seed).at(*attempt);
        let size = 1 + rng.named("workers").below(most) as usize;
        threads::run(size, |comm| run_until_crash(&settings, &logs, &comm, (rng, risk)).unwrap())[0]
    };
    let crashes = (0..).find(ends).unwrap();
    let snapshot = Snapshot::open(directory.path()).unwrap();
    let rows: Vec<_> = (0..ITEMS).map(|item| EventBody::of_features(&features(item))).collect();
    let scores = Scorer::open(&snapshot, &settings, false).unwrap().score(&rows, &[]).unwrap();
    let outputs =
        (0..rows.len()).flat_map(|row| [&scores.predictions[row].rates(), scores.extra(row)].concat());
    let counts = settings.conversion_kinds().into_iter().map(|kind| {
        super::learner::store_of_kind(&snapshot.store, &kind).json(keys::COUNTS).unwrap().unwrap()
    });
    ((outputs.collect(), counts.collect()), crashes)
}

#[test]
fn crashes_at_any_moment_give_the_model_of_an_unbroken_run() {
    let mut crashes = 0;
    let estimators: Vec<_> =
        EstimatorName::VARIANTS.iter().map(|name| format!("model.estimator={name}")).collect();
    let mut variants: Vec<_> = estimators.iter().map(|estimator| vec![estimator.as_str()]).collect();
    variants.push(vec!["train.embedding_optimizer=adam"]);
    for model in
        [&["edition=2"][..], &["edition=3"], &["edition=3", "model.network=mmoe", "model.estimator=esmm"]]
    {
        variants.push([model, &GOALS].concat());
    }
    for variant in &variants {
        let (unbroken, _) = run(variant, 0, 0.0, 1);
        assert!(unbroken.1.iter().all(|counts| counts[Stream::Conversion].corrections > 50));
        let counts = unbroken.1[0];
        assert!(counts[Stream::Exposure].duplicate > 0 && counts[Stream::Exposure].used > 2900, "{counts:?}");
        for seed in 1..=6 {
            let budgets: &[&str] =
                if seed % 2 == 0 { &["join.memory=1kB", "embedding.memory=5kB"] } else { &[] };
            let (broken, survived) = run(&[variant, budgets].concat(), seed, 0.05, 1);
            assert!(broken == unbroken, "{variant:?}, seed {seed}");
            crashes += survived;
        }
    }
    assert!(crashes > 500, "{crashes}");
}

#[test]
fn workers_that_crash_and_change_in_number_give_the_model_of_one_worker() {
    let variants: [&[&str]; 7] = [
        &[],
        &["model.estimator=joint-dr", "exposure.id=other"],
        &["train.embedding_optimizer=adam", "train.batch=2", "train.learning_rate=1e-5"],
        &["train.backend=candle", "train.max_wait=300ms", "train.learning_rate=1e-4"],
        &["join.memory=1kB", "embedding.memory=5kB"],
        &["edition=3", GOALS[0], GOALS[1], "train.learning_rate=1e-4"],
        &["edition=3", "model.network=cross", "train.learning_rate=1e-4"],
    ];
    for variant in variants {
        let ((expected, counts), _) = run(variant, 0, 0.0, 1);
        for seed in 1..=3 {
            let ((predictions, found), crashes) = run(variant, seed, 0.1, 3);
            let gap = |(a, b): (&f32, &f32)| (a - b).abs() / b.max(1.0);
            let gap = predictions.iter().zip(&expected).map(gap).fold(0.0, f32::max);
            assert!(
                found == counts && gap < 1e-4 && crashes > 0,
                "{variant:?}, seed {seed}: {gap}, {crashes}"
            );
        }
    }
}
