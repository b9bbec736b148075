//! The loop that wires source, join, batches, model and checkpoints together.
//!
//! One batch is trained while the next is built. A checkpoint is a barrier: the feed stops, the step in
//! flight ends, and every stage writes its state before any goes on.

mod diagnosis;
mod feed;
mod joined;
mod label;
mod learner;
mod resume;
#[cfg(test)]
mod simulation;
mod status;
mod streams;
mod witness;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::feed::Feed;
pub use self::feed::Input;
pub use self::label::{Labelled, label};
use self::learner::Learner;
pub use self::status::{Control, Saved, Status};
use crate::batch::Batcher;
use crate::checkpoint::Store;
use crate::config::Settings;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::model::Model;
use crate::shelf::{Changes, Shelf, keys};
use crate::source::{Bounds, Rejects};

const REPORT_EVERY: Duration = Duration::from_millis(200);

pub struct Job {
    pub input: Input,
    pub bounds: Bounds,
    /// At the end of the input, train the open windows and the partial batch too.
    pub flush: bool,
    pub warm_start: Option<PathBuf>,
}

/// Trains until the input ends or `control` says stop, and returns the status at the last checkpoint.
pub fn run(settings: &Settings, job: &Job, control: &Control<'_>) -> Result<Status> {
    rayon::scope(|_| run_in_pool(settings, job, control))
}

fn run_in_pool(settings: &Settings, job: &Job, control: &Control<'_>) -> Result<Status> {
    job.input.check(settings)?;
    let mut rejects = Rejects::open(settings)?;
    let (store, settings) = resume::open(settings, job)?;
    let shelf: Arc<dyn Shelf> = store.rocks.clone();
    let counts: Counts = shelf.json(keys::COUNTS)?.unwrap_or_default();
    let learner = Learner::new(Model::open(&settings, &shelf)?);
    let batcher = Batcher::open(&settings, &*shelf, |batch| learner.send(batch))?;
    let feed = feed::open(&settings, job, &store, &mut rejects, control)?;
    let pending = feed::pending(&*feed, &batcher);
    let pending_elsewhere =
        std::array::from_fn(|stream| counts.pending[stream].saturating_sub(pending[stream]));
    let status = Status { counts, ..Status::default() };
    let run = Run {
        settings: &settings,
        control,
        feed,
        batcher,
        rejects,
        learner: &learner,
        store,
        status,
        before: counts,
        pending_elsewhere,
    };
    run.finish(job.flush).map_err(|error| resume::reassure(error, &settings))
}

struct Run<'a> {
    settings: &'a Settings,
    control: &'a Control<'a>,
    feed: Box<dyn Feed>,
    batcher: Batcher<'a>,
    rejects: Rejects,
    learner: &'a Learner,
    store: Store,
    status: Status,
    /// The counts at the start of this run.
    before: Counts,
    /// A run on joined rows leaves the join of an earlier run as it is, with the events that wait there.
    pending_elsewhere: [u64; 3],
}

impl Run<'_> {
    fn finish(mut self, flush: bool) -> Result<Status> {
        let (mut reported, mut saved) = (Instant::now(), Instant::now());
        self.report(false)?;
        while !self.control.stopped() {
            let more = self.feed.pump(&mut self.batcher, &mut self.status.counts, &mut self.rejects)?;
            if !more {
                if flush {
                    self.feed.flush(&mut self.batcher, &mut self.status.counts)?;
                    self.batcher.end(&mut self.status.counts)?;
                }
                break;
            }
            if reported.elapsed() >= REPORT_EVERY {
                diagnosis::check_usable(&self.before, &self.status.counts, &self.rejects, false)?;
                self.report(false)?;
                reported = Instant::now();
            }
            if saved.elapsed() >= self.settings.checkpoint.every.duration() && !self.is_futile() {
                self.checkpoint()?;
                saved = Instant::now();
            }
        }
        diagnosis::check_usable(&self.before, &self.status.counts, &self.rejects, !self.control.stopped())?;
        if self.is_futile() {
            return Err(Error::Interrupted);
        }
        self.checkpoint()?;
        self.feed.review(&self.before, &self.status.counts);
        Ok(self.status)
    }

    fn is_futile(&self) -> bool {
        diagnosis::is_futile(&self.before, &self.status.counts, &self.rejects)
    }

    fn report(&mut self, fresh: bool) -> Result<()> {
        let pending = feed::pending(&*self.feed, &self.batcher);
        self.status.counts.pending =
            std::array::from_fn(|stream| pending[stream] + self.pending_elsewhere[stream]);
        self.status.vitals = self.learner.vitals(fresh)?;
        self.feed.describe(&mut self.status);
        (self.control.observe)(&self.status);
        Ok(())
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
