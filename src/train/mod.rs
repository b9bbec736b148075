//! The loop that wires source, join, batches, model and checkpoints together.
//!
//! One batch is trained while the next is built. A checkpoint is a barrier: the feed stops, the step in
//! flight ends, and every stage writes its state before any goes on. Every worker of a crew runs this same loop.

mod agreement;
mod batcher;
#[cfg(test)]
mod crash_simulation;
mod diagnosis;
mod feed;
mod join_diagnostics;
mod joined;
mod label;
mod metrics;
mod pacer;
mod rebalance;
mod resume;
mod status;
mod step_runner;
mod streams;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::batcher::Batcher;
use self::feed::Feed;
pub use self::feed::Input;
pub use self::label::{Labelled, label};
pub use self::metrics::Health;
pub use self::status::{Control, Status};
use self::status::{Saved, Share, Worker};
use self::step_runner::Learner;
use crate::comm::Crew;
use crate::config::Settings;
use crate::ingest::{Bounds, Rejects};
use crate::model::Model;
use crate::state::{Changes, Shelf, Store, keys};
use crate::types::{Counts, Error, Result};

const REPORT_EVERY: Duration = Duration::from_millis(200);

pub struct Job {
    pub input: Input,
    pub bounds: Bounds,
    /// At the end of the input, train the open windows and the partial batch too.
    pub flush: bool,
    pub warm_start: Option<PathBuf>,
    pub crew: Crew,
}

impl Job {
    /// All of the input, to its end, in this process alone.
    pub fn whole(input: Input) -> Self {
        Self { input, bounds: Bounds::ALL, flush: true, warm_start: None, crew: Crew::default() }
    }
}

/// Trains until the input ends or `control` says stop, and returns the status at the last checkpoint.
pub fn run(settings: &Settings, job: &Job, control: &Control<'_>) -> Result<Status> {
    rayon::scope(|_| run_in_pool(settings, job, control))
}

fn run_in_pool(settings: &Settings, job: &Job, control: &Control<'_>) -> Result<Status> {
    job.input.check(settings)?;
    agreement::check(settings, job)?;
    let mut rejects = Rejects::open(settings)?;
    let (store, settings) = resume::open(settings, job)?;
    let (shelf, crew): (Arc<dyn Shelf>, _) = (store.rocks.clone(), &job.crew);
    let before: Counts = shelf.json(keys::COUNTS)?.unwrap_or_default();
    let learner = Learner::new(Model::open(&settings, &shelf, crew)?, crew);
    let run = Run {
        batcher: Batcher::open(&settings, &*shelf, crew, |batch| learner.send(batch))?,
        feed: feed::open(&settings, job, &store, &mut rejects, control)?,
        settings: &settings,
        control,
        crew,
        rejects,
        learner: &learner,
        store,
        counts: if crew.is_first() { before } else { Counts::default() },
        status: Status::default(),
        before,
        pending_elsewhere: [0; 3],
    };
    run.finish(job.flush).map_err(|error| resume::reassure(error, &settings))
}

struct Run<'a> {
    settings: &'a Settings,
    control: &'a Control<'a>,
    crew: &'a Crew,
    feed: Box<dyn Feed>,
    batcher: Batcher<'a>,
    rejects: Rejects,
    learner: &'a Learner,
    store: Store,
    /// This worker's. The first has those of earlier runs too.
    counts: Counts,
    /// The whole crew's, at the last report.
    status: Status,
    /// The crew's counts at the start of this run.
    before: Counts,
    /// A run on joined rows leaves the join of an earlier run as it is, with the events that wait there.
    pending_elsewhere: [u64; 3],
}

impl Run<'_> {
    fn finish(mut self, flush: bool) -> Result<Status> {
        self.begin()?;
        let (mut reported, mut saved, mut stop) =
            (Instant::now(), Instant::now(), self.crew.any(self.control.stopped())?);
        while !stop && self.feed.pump(&mut self.batcher, &mut self.counts, &mut self.rejects)? {
            let every = self.settings.checkpoint.every.duration();
            let due = [self.control.stopped(), reported.elapsed() >= REPORT_EVERY, saved.elapsed() >= every];
            let (report, save);
            [stop, report, save] = self.crew.combine(due, |a, b| std::array::from_fn(|at| a[at] || b[at]))?;
            if report || save {
                self.review(false)?;
                reported = Instant::now();
            }
            if save && !self.is_futile() {
                self.checkpoint()?;
                saved = Instant::now();
            }
        }
        if flush && !stop {
            self.feed.flush(&mut self.batcher, &mut self.counts)?;
            self.batcher.end(&mut self.counts)?;
        }
        self.end(!stop)
    }

    fn begin(&mut self) -> Result<()> {
        let here = self.gather(false)?.counts.pending;
        self.pending_elsewhere =
            std::array::from_fn(|stream| self.before.pending[stream].saturating_sub(here[stream]));
        self.report(false)
    }

    fn end(mut self, exhausted: bool) -> Result<Status> {
        self.review(exhausted)?;
        if self.is_futile() {
            // The worker that knows the cause may be about to tell it.
            return self.crew.meet().and(Err(Error::Interrupted));
        }
        self.checkpoint()?;
        self.feed.review(&self.before, &self.status.counts, true)?;
        if self.crew.is_first() {
            diagnosis::review(&self.before, &self.status.counts);
        }
        Ok(self.status)
    }

    fn review(&mut self, exhausted: bool) -> Result<()> {
        self.report(false)?;
        diagnosis::check_usable(&self.before, &self.status.counts, &self.rejects, exhausted)?;
        self.feed.review(&self.before, &self.status.counts, false)
    }

    fn is_futile(&self) -> bool {
        diagnosis::is_futile(&self.before, &self.status.counts, &self.rejects)
    }

    fn report(&mut self, fresh: bool) -> Result<()> {
        self.status = Status { saved: self.status.saved.take(), ..self.gather(fresh)? };
        self.status
            .counts
            .pending
            .iter_mut()
            .zip(self.pending_elsewhere)
            .for_each(|(sum, more)| *sum += more);
        (self.control.observe)(&self.status);
        Ok(())
    }

    fn gather(&self, fresh: bool) -> Result<Status> {
        let (vitals, [exchanged, summed], sent_for_steps) =
            (self.learner.vitals(fresh)?, self.crew.traffic(), self.learner.sent.get());
        let worker = Worker {
            resident_ids: vitals.resident_ids,
            embedding_bytes: vitals.embedding_bytes,
            join_bytes: 0,
            sent_for_join: exchanged - sent_for_steps,
            sent_for_steps,
            summed,
        };
        let mut share =
            Share { counts: Counts { pending: [0; 3], ..self.counts }, worker, ..Share::default() };
        self.feed.describe(&mut share);
        share.counts.pending[0] += self.batcher.pending();
        Ok(self.crew.gather(share)?.into_iter().fold(Status { vitals, ..Status::default() }, Status::add))
    }

    fn checkpoint(&mut self) -> Result<()> {
        // A stop must not wait out an outage of the dead-letter topic for ever.
        self.rejects.flush(self.control.grace())?;
        self.report(true)?;
        let (mut changes, started) = (Changes::default(), Instant::now());
        self.learner.pause(|model| {
            self.store.rocks.expire_before(model.horizon());
            model.save(&mut changes)
        })??;
        self.feed.save(&mut changes)?;
        self.batcher.save(&mut changes)?;
        changes.json(keys::COUNTS, &self.status.counts)?;
        changes.json(keys::SETTINGS, self.settings)?;
        self.store.rocks.write(&mut changes)?;
        let path = self.store.commit()?;
        self.feed.saved();

        let (steps, pause) = (self.status.vitals.steps, started.elapsed());
        let pause_ms = pause.as_millis() as u64;
        tracing::info!(target: "checkpoint", steps, pause_ms, "wrote {}", path.display());
        self.status.saved = Some(Saved { path, at: Instant::now(), pause });
        self.report(false)
    }
}
