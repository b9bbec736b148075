//! A seeded simulation of crashes. Partitions deliver in a random interleaving, checkpoints are taken at
//! random moments, and at random moments everything but the last checkpoint is lost.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use strum::VariantArray;

use super::feed::Feed;
use super::streams::Streams;
use crate::batch::Batcher;
use crate::config::{EstimatorName, Settings};
use crate::counts::Counts;
use crate::draw::Draw;
use crate::error::Result;
use crate::event::{Body, Event, Stream};
use crate::model::{Model, Prediction, Predictor};
use crate::shelf::{Changes, MemoryShelf, Shelf, keys};
use crate::source::{Arrival, Backlog, Frontier, Rejects, Source};
use crate::time::{EventTime, Span};

const ITEMS: u64 = 200;

fn features(item: u64) -> [u8; 2] {
    [1, item as u8]
}

fn events() -> Vec<Event> {
    let mut events = Vec::new();
    for request in 0..3000 {
        let (draw, time) = (Draw::seeded(request), EventTime::from_millis(request as i64 / 2 * 200));
        let (id, item) = ((request - request % 50 / 49).to_be_bytes(), features(draw.at(0).below(ITEMS)));
        let after =
            |at, seconds: u64| time + Span(draw.at(at).below(seconds * 1_000_000) as i64) - Span::seconds(2);
        events.push(Event { time, stream: Stream::Exposure, body: Body::of([&id, &id, &item, &item]) });
        if draw.at(1).uniform() < 0.4 {
            events.push(Event {
                time: after(2, 30),
                stream: Stream::Click,
                body: Body::of([&[], &id, &[], &[]]),
            });
        }
        if draw.at(3).uniform() < 0.15 {
            events.push(Event {
                time: after(4, 90),
                stream: Stream::Conversion,
                body: Body::of([&[], &[], &item, &[]]),
            });
        }
    }
    events
}

/// Partitions that are out of order by less than the allowed disorder.
struct Partitions {
    logs: Rc<Vec<Vec<Event>>>,
    offsets: Vec<usize>,
    draw: Draw,
}

impl Partitions {
    fn spread(events: &[Event], draw: Draw) -> Vec<Vec<Event>> {
        let count = 1 + draw.below(4);
        let mut jittered: Vec<_> = (0..)
            .zip(events)
            .map(|(at, event)| (event.time + Span(draw.at(at).below(10_000_000) as i64), at, event))
            .collect();
        jittered.sort();
        let mut logs = vec![Vec::new(); 3 * count as usize];
        for (_, at, event) in jittered {
            logs[3 * draw.at(at).at(0).below(count) as usize + event.stream as usize].push(event.clone());
        }
        logs
    }
}

impl Source for Partitions {
    fn pull(&mut self, arrivals: &mut Vec<Arrival>, _: &mut Counts, _: &mut Rejects) -> Result<Frontier> {
        self.draw = self.draw.at(0);
        let lane = self.draw.below(self.logs.len() as u64) as usize;
        let events = self.logs[lane][self.offsets[lane]..].iter().take(self.draw.at(1).below(60) as usize);
        self.offsets[lane] += events.len();
        arrivals.extend(events.map(|event| event.clone().into()));
        let unfinished = self.logs.iter().zip(&self.offsets).filter(|(log, offset)| **offset < log.len());
        let newest = unfinished
            .map(|(log, offset)| log[..*offset].iter().map(|event| event.time).max().unwrap_or_default());
        Ok(newest.min().map_or(Frontier::Ended, Frontier::At))
    }

    fn save(&self, changes: &mut Changes) -> Result<()> {
        changes.json(keys::KAFKA, &self.offsets)
    }

    fn backlog(&self) -> Backlog {
        Backlog::default()
    }
}

/// Runs from the checkpoint in `disk`, and returns whether it got to the end before it crashed.
fn incarnation(
    settings: &Settings,
    logs: &Rc<Vec<Vec<Event>>>,
    disk: &mut Arc<MemoryShelf>,
    draw: Draw,
    risk: f64,
) -> Result<bool> {
    let working = disk.snapshot();
    let shelf: Arc<dyn Shelf> = working.clone();
    let mut counts: Counts = shelf.json(keys::COUNTS)?.unwrap_or_default();
    let model = RefCell::new(Model::open(settings, &shelf)?);
    let mut batcher = Batcher::open(settings, &*shelf, |batch| model.borrow_mut().step(&batch))?;
    let offsets = shelf.json(keys::KAFKA)?.unwrap_or(vec![0; logs.len()]);
    let mut feed = Streams::open(settings, &shelf, false, |_| {
        Ok(Box::new(Partitions { logs: logs.clone(), offsets, draw }))
    })?;
    for moment in (0..).map(|moment| draw.named("moment").at(moment)) {
        let more = feed.pump(&mut batcher, &mut counts, &mut Rejects::default())?;
        if !more {
            feed.flush(&mut batcher, &mut counts).and_then(|()| batcher.end(&mut counts))?;
        }
        if !more || moment.at(0).uniform() < 3.0 * risk {
            let mut changes = Changes::default();
            model.borrow_mut().save(&mut changes)?;
            feed.save(&mut changes)?;
            batcher.save(&mut changes)?;
            changes.json(keys::COUNTS, &counts)?;
            shelf.write(&mut changes)?;
            // The crash may come while the checkpoint is being written.
            if moment.at(1).uniform() < 3.0 * risk {
                break;
            }
            *disk = working.snapshot();
            if !more {
                return Ok(true);
            }
        }
        if moment.at(2).uniform() < risk {
            break;
        }
    }
    Ok(false)
}

/// The predictions and counts at the end, and how many crashes it took to get there.
fn run(overrides: &[&str], seed: u64, risk: f64) -> ((Vec<Prediction>, Counts), u64) {
    let base = [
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
    let (logs, mut disk) = (Rc::new(Partitions::spread(&events(), Draw::seeded(seed))), MemoryShelf::empty());
    let crashes = (0..)
        .find(|life| incarnation(&settings, &logs, &mut disk, Draw::seeded(seed).at(*life), risk).unwrap())
        .unwrap();
    let (shelf, rows) = (
        disk as Arc<dyn Shelf>,
        (0..ITEMS).map(|item| Body::of([&[], &[], &[], &features(item)])).collect::<Vec<_>>(),
    );
    let predictions = Predictor::open(&settings, &shelf, false).unwrap().predict(&rows).unwrap();
    ((predictions, shelf.json(keys::COUNTS).unwrap().unwrap()), crashes)
}

#[test]
fn crashes_at_any_moment_give_the_model_of_an_unbroken_run() {
    let mut crashes = 0;
    let estimators = EstimatorName::VARIANTS.iter().map(|name| format!("model.estimator={name}"));
    for variant in estimators.chain(["train.embedding_optimizer=adam".into()]) {
        let variant = variant.as_str();
        let (unbroken, _) = run(&[variant], 0, 0.0);
        let counts = unbroken.1;
        assert!(
            counts.corrections > 50 && counts.exposures.duplicate > 0 && counts.exposures.used > 2900,
            "{counts:?}"
        );
        for seed in 1..=6 {
            let budgets: &[&str] =
                if seed % 2 == 0 { &["join.memory=1kB", "embedding.memory=5kB"] } else { &[] };
            let (broken, lives) = run(&[&[variant], budgets].concat(), seed, 0.05);
            assert!(broken == unbroken, "{variant}, seed {seed}");
            crashes += lives;
        }
    }
    assert!(crashes > 500, "{crashes}");
}
