//! A seeded simulation of crashes. Partitions deliver in a random interleaving, checkpoints are taken at
//! random moments, and at random moments everything but the last checkpoint is lost. A crew may
//! come back with another number of workers.

use std::cell::RefCell;
use std::sync::Arc;

use strum::VariantArray;

use super::batcher::Batcher;
use super::feed::SampleFeed;
use super::resume::reshard;
use super::streams::StreamFeed;
use crate::comm::{Communicator, threads};
use crate::config::{EstimatorName, Settings};
use crate::ingest::{Frontier, RejectionLog, Source, SourceBacklog, SourceEvent};
use crate::model::{Model, Prediction, Predictor};
use crate::state::{MemoryStore, MergedStore, StateStore, WriteBatch, keys};
use crate::types::{Event, EventBody, EventCounts, EventTime, Result, RngKey, Span, Stream};

const ITEMS: u64 = 200;

fn features(item: u64) -> [u8; 2] {
    [1, item as u8]
}

fn events() -> Vec<Event> {
    let mut events = Vec::new();
    for request in 0..3000 {
        let (rng, time) = (RngKey::seeded(request), EventTime::from_millis(request as i64 / 2 * 200));
        let (id, item) = ((request - request % 50 / 49).to_be_bytes(), features(rng.at(0).below(ITEMS)));
        let after =
            |at, seconds: u64| time + Span(rng.at(at).below(seconds * 1_000_000) as i64) - Span::seconds(2);
        events.push(Event { time, stream: Stream::Exposure, body: EventBody::of([&id, &id, &item, &item]) });
        if rng.at(1).uniform() < 0.4 {
            events.push(Event {
                time: after(2, 30),
                stream: Stream::Click,
                body: EventBody::of([&[], &id, &[], &[]]),
            });
        }
        if rng.at(3).uniform() < 0.15 {
            events.push(Event {
                time: after(4, 90),
                stream: Stream::Conversion,
                body: EventBody::of([&[], &[], &item, &[]]),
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
    comm: Communicator,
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
    ) -> Result<Frontier> {
        self.rng = self.rng.at(0);
        let own: Vec<_> = (0..self.logs.len()).filter(|lane| self.comm.owns_index(*lane as u64)).collect();
        let lane = own[self.rng.below(own.len() as u64) as usize];
        let events = self.logs[lane][self.offsets[lane]..].iter().take(self.rng.at(1).below(60) as usize);
        self.offsets[lane] += events.len();
        arrivals.extend(events.map(|event| event.clone().into()));
        let unfinished = own
            .iter()
            .map(|lane| (&self.logs[*lane], &self.offsets[*lane]))
            .filter(|(log, offset)| **offset < log.len());
        let newest = unfinished
            .map(|(log, offset)| log[..*offset].iter().map(|event| event.time).max().unwrap_or_default());
        Ok(newest.min().map_or(Frontier::Ended, Frontier::At))
    }

    fn save(&self, writes: &mut WriteBatch) -> Result<()> {
        let furthest = |a: Vec<usize>, b| a.into_iter().zip(b).map(|(a, b)| usize::max(a, b)).collect();
        writes.json(keys::KAFKA, &self.comm.all_reduce(self.offsets.clone(), furthest)?)
    }

    fn backlog(&self) -> SourceBacklog {
        SourceBacklog::default()
    }
}

/// A part for each worker.
type Disk = Vec<Arc<MemoryStore>>;

fn whole(disk: &Disk) -> (Arc<dyn StateStore>, Vec<Arc<dyn StateStore>>) {
    let parts: Vec<_> = disk.iter().map(|part| part.clone() as _).collect();
    (Arc::new(MergedStore(parts.clone())), parts)
}

/// Runs one worker from the checkpoint on `disk`. Returns its part of the last checkpoint, if it wrote one, and
/// whether it got to the end before it crashed.
fn incarnation(
    settings: &Settings,
    logs: &Arc<Vec<Vec<Event>>>,
    disk: &Disk,
    comm: &Communicator,
    (rng, risk): (RngKey, f64),
) -> Result<(Option<Arc<MemoryStore>>, bool)> {
    let working = if disk.len() == comm.size() { disk[comm.rank()].snapshot() } else { MemoryStore::empty() };
    let (store, (whole, parts)): (Arc<dyn StateStore>, _) = (working.clone(), whole(disk));
    if disk.len() != comm.size() {
        reshard(settings, &whole, &parts, &store, comm)?;
    }
    let mut counts: EventCounts = store.json(keys::COUNTS)?.filter(|_| comm.is_root()).unwrap_or_default();
    let model = RefCell::new(Model::open(settings, &store, comm)?);
    let mut batcher = Batcher::open(settings, &*store, comm, |batch| model.borrow_mut().step(&batch))?;
    let offsets = store.json(keys::KAFKA)?.unwrap_or(vec![0; logs.len()]);
    let source = SimulatedPartitions { logs: logs.clone(), offsets, rng, comm: comm.clone() };
    let mut feed = StreamFeed::open(settings, &store, comm, false, |taken| {
        *taken = None;
        Ok(Box::new(source))
    })?;
    let mut saved = None;
    for moment in (0..).map(|moment| rng.named("moment").at(moment)) {
        let more = feed.advance(&mut batcher, &mut counts, &mut RejectionLog::default())?;
        if !more {
            feed.flush(&mut batcher, &mut counts).and_then(|()| batcher.end(&mut counts))?;
        }
        if !more || moment.at(0).uniform() < 3.0 * risk {
            let mut writes = WriteBatch::default();
            model.borrow_mut().save(&mut writes)?;
            feed.save(&mut writes)?;
            batcher.save(&mut writes)?;
            writes.json(keys::COUNTS, &comm.all_reduce(counts, EventCounts::merged)?)?;
            store.write(&mut writes)?;
            // The crash may come while the checkpoint is being written.
            if moment.at(1).uniform() < 3.0 * risk {
                break;
            }
            saved = Some(working.snapshot());
        }
        if !more || moment.at(2).uniform() < risk {
            return Ok((saved, !more));
        }
    }
    Ok((saved, false))
}

/// The predictions and counts at the end, and how many crashes it took to get there with up to `most` workers.
fn run(overrides: &[&str], seed: u64, risk: f64, most: u64) -> ((Vec<Prediction>, EventCounts), u64) {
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
    let settings = Settings::with(&[&base, overrides].concat());
    let (logs, mut disk) =
        (Arc::new(SimulatedPartitions::spread(&events(), RngKey::seeded(seed))), vec![MemoryStore::empty()]);
    let ends = |life: &u64| {
        let rng = RngKey::seeded(seed).at(*life);
        let size = 1 + rng.named("workers").below(most) as usize;
        let (parts, ended): (Vec<_>, Vec<_>) =
            threads::run(size, |comm| incarnation(&settings, &logs, &disk, &comm, (rng, risk)).unwrap())
                .into_iter()
                .unzip();
        disk = parts.into_iter().collect::<Option<_>>().unwrap_or(disk.clone());
        ended[0]
    };
    let (crashes, (store, _)) = ((0..).find(ends).unwrap(), whole(&disk));
    let rows: Vec<_> = (0..ITEMS).map(|item| EventBody::of([&[], &[], &[], &features(item)])).collect();
    let predictions = Predictor::open(&settings, &store, false).unwrap().predict(&rows).unwrap();
    ((predictions, store.json(keys::COUNTS).unwrap().unwrap()), crashes)
}

#[test]
fn crashes_at_any_moment_give_the_model_of_an_unbroken_run() {
    let mut crashes = 0;
    let estimators = EstimatorName::VARIANTS.iter().map(|name| format!("model.estimator={name}"));
    for variant in estimators.chain(["train.embedding_optimizer=adam".into()]) {
        let variant = variant.as_str();
        let (unbroken, _) = run(&[variant], 0, 0.0, 1);
        let counts = unbroken.1;
        assert!(
            counts.corrections > 50 && counts.exposures.duplicate > 0 && counts.exposures.used > 2900,
            "{counts:?}"
        );
        for seed in 1..=6 {
            let budgets: &[&str] =
                if seed % 2 == 0 { &["join.memory=1kB", "embedding.memory=5kB"] } else { &[] };
            let (broken, lives) = run(&[&[variant], budgets].concat(), seed, 0.05, 1);
            assert!(broken == unbroken, "{variant}, seed {seed}");
            crashes += lives;
        }
    }
    assert!(crashes > 500, "{crashes}");
}

#[test]
fn crews_that_crash_and_change_their_size_give_the_model_of_one_worker() {
    let variants: [&[&str]; 5] = [
        &[],
        &["model.estimator=joint-dr", "exposure.id=other"],
        &["train.embedding_optimizer=adam", "train.batch=2", "train.learning_rate=1e-5"],
        &["train.backend=candle", "train.max_wait=300ms", "train.learning_rate=1e-4"],
        &["join.memory=1kB", "embedding.memory=5kB"],
    ];
    for variant in variants {
        let ((expected, counts), _) = run(variant, 0, 0.0, 1);
        for seed in 1..=3 {
            let ((predictions, found), crashes) = run(variant, seed, 0.1, 3);
            let gap = |(a, b): (&Prediction, &Prediction)| (a.ctr - b.ctr).abs().max((a.cvr - b.cvr).abs());
            let gap = predictions.iter().zip(&expected).map(gap).fold(0.0, f32::max);
            assert!(
                found == counts && gap < 1e-4 && crashes > 0,
                "{variant:?}, seed {seed}: {gap}, {crashes}"
            );
        }
    }
}
