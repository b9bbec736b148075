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
use self::feed::SampleFeed;
pub use self::feed::TrainInput;
pub use self::label::{LabelledExposure, label};
pub use self::metrics::MetricsServer;
use self::status::{LastCheckpoint, WorkerStats, WorkerStatus};
pub use self::status::{RunControl, TrainStatus};
use self::step_runner::StepRunner;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::ingest::{RejectionLog, TimeRange};
use crate::model::Model;
use crate::state::{CheckpointWriter, StateStore, WriteBatch, keys};
use crate::types::{Error, EventCounts, Result};

const REPORT_EVERY: Duration = Duration::from_millis(200);

pub struct TrainJob {
    pub input: TrainInput,
    pub bounds: TimeRange,
    /// At the end of the input, train the open windows and the partial batch too.
    pub flush: bool,
    pub warm_start: Option<PathBuf>,
    pub comm: Communicator,
}

impl TrainJob {
    /// All of the input, to its end, in this process alone.
    pub fn whole(input: TrainInput) -> Self {
        Self { input, bounds: TimeRange::ALL, flush: true, warm_start: None, comm: Communicator::default() }
    }
}

/// Trains until the input ends or `control` says stop, and returns the status at the last checkpoint.
pub fn run(settings: &Settings, job: &TrainJob, control: &RunControl<'_>) -> Result<TrainStatus> {
    rayon::scope(|_| run_in_pool(settings, job, control))
}

fn run_in_pool(settings: &Settings, job: &TrainJob, control: &RunControl<'_>) -> Result<TrainStatus> {
    job.input.check(settings)?;
    agreement::check(settings, job)?;
    let mut rejections = RejectionLog::open(settings)?;
    let (checkpoints, settings) = resume::open(settings, job)?;
    let (store, comm): (Arc<dyn StateStore>, _) = (checkpoints.store.clone(), &job.comm);
    let before: EventCounts = store.json(keys::COUNTS)?.unwrap_or_default();
    let step_runner = StepRunner::new(Model::open(&settings, &store, comm)?, comm);
    let run = TrainLoop {
        batcher: Batcher::open(&settings, &*store, comm, |batch| step_runner.submit(batch))?,
        feed: feed::open(&settings, job, &checkpoints, &mut rejections, control)?,
        settings: &settings,
        control,
        comm,
        rejections,
        step_runner: &step_runner,
        checkpoints,
        counts: if comm.is_root() { before } else { EventCounts::default() },
        status: TrainStatus::default(),
        before,
        pending_elsewhere: [0; 3],
    };
    run.finish(job.flush).map_err(|error| resume::add_recovery_advice(error, &settings))
}

struct TrainLoop<'a> {
    settings: &'a Settings,
    control: &'a RunControl<'a>,
    comm: &'a Communicator,
    feed: Box<dyn SampleFeed>,
    batcher: Batcher<'a>,
    rejections: RejectionLog,
    step_runner: &'a StepRunner,
    checkpoints: CheckpointWriter,
    /// This worker's. The first has those of earlier runs too.
    counts: EventCounts,
    /// The whole crew's, at the last report.
    status: TrainStatus,
    /// The crew's counts at the start of this run.
    before: EventCounts,
    /// A run on joined rows leaves the join of an earlier run as it is, with the events that wait there.
    pending_elsewhere: [u64; 3],
}

impl TrainLoop<'_> {
    fn finish(mut self, flush: bool) -> Result<TrainStatus> {
        self.begin()?;
        let (mut reported, mut saved, mut stop) =
            (Instant::now(), Instant::now(), self.comm.any(self.control.stopped())?);
        while !stop && self.feed.advance(&mut self.batcher, &mut self.counts, &mut self.rejections)? {
            let every = self.settings.checkpoint.every.duration();
            let due = [self.control.stopped(), reported.elapsed() >= REPORT_EVERY, saved.elapsed() >= every];
            let (report, save);
            [stop, report, save] =
                self.comm.all_reduce(due, |a, b| std::array::from_fn(|at| a[at] || b[at]))?;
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

    fn end(mut self, exhausted: bool) -> Result<TrainStatus> {
        self.review(exhausted)?;
        if self.is_futile() {
            // The worker that knows the cause may be about to tell it.
            return self.comm.barrier().and(Err(Error::Interrupted));
        }
        self.checkpoint()?;
        self.feed.diagnose(&self.before, &self.status.counts, true)?;
        if self.comm.is_root() {
            diagnosis::warn_of_counts(&self.before, &self.status.counts);
        }
        Ok(self.status)
    }

    fn review(&mut self, exhausted: bool) -> Result<()> {
        self.report(false)?;
        diagnosis::check_usable(&self.before, &self.status.counts, &self.rejections, exhausted)?;
        self.feed.diagnose(&self.before, &self.status.counts, false)
    }

    fn is_futile(&self) -> bool {
        diagnosis::rejected_everything(&self.before, &self.status.counts, &self.rejections)
    }

    fn report(&mut self, fresh: bool) -> Result<()> {
        self.status =
            TrainStatus { last_checkpoint: self.status.last_checkpoint.take(), ..self.gather(fresh)? };
        self.status
            .counts
            .pending
            .iter_mut()
            .zip(self.pending_elsewhere)
            .for_each(|(sum, more)| *sum += more);
        (self.control.observe)(&self.status);
        Ok(())
    }

    fn gather(&self, fresh: bool) -> Result<TrainStatus> {
        let (metrics, [exchanged, summed], sent_for_steps) =
            (self.step_runner.metrics(fresh)?, self.comm.traffic(), self.step_runner.sent.get());
        let worker = WorkerStats {
            resident_ids: metrics.resident_ids,
            embedding_bytes: metrics.embedding_bytes,
            join_bytes: 0,
            sent_for_join: exchanged - sent_for_steps,
            sent_for_steps,
            summed,
        };
        let mut share = WorkerStatus {
            counts: EventCounts { pending: [0; 3], ..self.counts },
            worker,
            ..WorkerStatus::default()
        };
        self.feed.describe(&mut share);
        share.counts.pending[0] += self.batcher.pending();
        Ok(self
            .comm
            .all_gather(share)?
            .into_iter()
            .fold(TrainStatus { metrics, ..TrainStatus::default() }, TrainStatus::add))
    }

    fn checkpoint(&mut self) -> Result<()> {
        // A stop must not wait out an outage of the dead-letter topic for ever.
        self.rejections.flush(self.control.grace_period())?;
        self.report(true)?;
        let (mut writes, started) = (WriteBatch::default(), Instant::now());
        self.step_runner.with_model(|model| {
            self.checkpoints.store.expire_before(model.expiry_cutoff());
            model.save(&mut writes)
        })??;
        self.feed.save(&mut writes)?;
        self.batcher.save(&mut writes)?;
        writes.json(keys::COUNTS, &self.status.counts)?;
        writes.json(keys::SETTINGS, self.settings)?;
        self.checkpoints.store.write(&mut writes)?;
        let path = self.checkpoints.commit()?;
        self.feed.on_checkpoint_complete();

        let (steps, pause) = (self.status.metrics.steps, started.elapsed());
        let pause_ms = pause.as_millis() as u64;
        tracing::info!(target: "checkpoint", steps, pause_ms, "wrote {}", path.display());
        self.status.last_checkpoint = Some(LastCheckpoint { path, at: Instant::now(), pause });
        self.report(false)
    }
}
