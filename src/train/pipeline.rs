//! The stages of training, from the feed to the model, and the checkpoint that saves them all at one point.

use std::sync::Arc;
use std::time::Instant;

use super::feed::SampleFeed;
use super::gate::CheckpointEvaluator;
use super::learner::Learner;
use super::status::{LastCheckpoint, TrainStatus, WorkerStats, WorkerStatus};
use crate::comm::Communicator;
use crate::config::Settings;
use crate::ingest::RejectionLog;
use crate::state::{CheckpointInfo, CheckpointWriter, StateStore, WriteBatch, keys};
use crate::types::{EventCounts, EventTime, PerStream, Result, Stream};

/// One worker's feed, batchers and models. One batch is trained while the next is built. Every worker must call
/// each method at the same point.
///
/// The fields are dropped in order, so the step in flight has ended before the working database closes.
pub struct Pipeline {
    settings: Settings,
    comm: Communicator,
    feed: Box<dyn SampleFeed>,
    /// The learner of `[conversion]`, and then that of each goal.
    learners: Vec<Learner>,
    checkpoints: CheckpointWriter,
    evaluator: CheckpointEvaluator,
    /// The counts of all workers in the checkpoint that this run resumed from.
    pub counts_at_start: EventCounts,
    /// The events that wait in stages that this run does not open: a run on joined rows leaves a stored join as it is.
    pending_elsewhere: PerStream<u64>,
    last_checkpoint: Option<LastCheckpoint>,
}

impl Pipeline {
    /// Opens every stage from the working database of `checkpoints`.
    pub fn open(
        settings: &Settings,
        checkpoints: CheckpointWriter,
        comm: &Communicator,
        open_feed: impl FnOnce(&CheckpointWriter) -> Result<Box<dyn SampleFeed>>,
    ) -> Result<Self> {
        let store: Arc<dyn StateStore> = checkpoints.store.clone();
        let stored: EventCounts = store.json(keys::COUNTS)?.unwrap_or_default();
        let mut pipeline = Self {
            settings: settings.clone(),
            comm: comm.clone(),
            learners: Learner::open_all(settings, &store, comm)?,
            feed: open_feed(&checkpoints)?,
            checkpoints,
            evaluator: CheckpointEvaluator::open(&*store, stored)?,
            counts_at_start: stored,
            pending_elsewhere: PerStream::default(),
            last_checkpoint: None,
        };
        let here = pipeline.status(false)?.counts;
        pipeline.pending_elsewhere =
            PerStream::from_fn(|stream| stored[stream].pending.saturating_sub(here[stream].pending));
        Ok(pipeline)
    }

    /// Moves the next few events through all stages. Returns false at the end of the input.
    pub fn advance(&mut self, rejections: &mut RejectionLog) -> Result<bool> {
        self.feed.advance(&mut self.learners, rejections)
    }

    /// Trains on the open windows and on the partial batch.
    pub fn flush(&mut self) -> Result<()> {
        self.feed.flush(&mut self.learners)?;
        self.learners.iter_mut().try_for_each(|learner| learner.batcher.flush(&mut learner.counts))
    }

    /// Writes a checkpoint. This is a barrier: the feed stands still, the step in flight ends, and every stage
    /// saves its state before any goes on. So each event is either wholly in the checkpoint, or will be read again.
    pub fn checkpoint(&mut self) -> Result<()> {
        let status = self.status(true)?;
        let (mut writes, started) = (WriteBatch::default(), Instant::now());
        if self.checkpoints.has_acceptance() {
            self.evaluator.accept();
        }
        let (newest, Learner { batcher, rate, .. }) = (self.feed.newest_event(), &mut self.learners[0]);
        let now = newest.date().map_or_else(EventTime::now, |_| newest);
        let reasons = rate.runner.with_model(|model| {
            self.evaluator.evaluate(model, batcher, status.counts, now, &self.settings)
        })??;
        let (all_counts, mut cutoffs) =
            ([&status.counts].into_iter().chain(status.goals.iter().map(|(_, counts)| counts)), Vec::new());
        for (learner, counts) in self.learners.iter_mut().zip(all_counts) {
            cutoffs.extend(learner.save(counts, newest)?);
        }
        self.checkpoints.store.expire_before(cutoffs[0]);
        self.checkpoints
            .store
            .expire_companions_before(cutoffs[1..].iter().copied().min().unwrap_or(EventTime::MIN));
        let info = self.learners[0].rate.runner.with_model(|model| {
            let (step, trained_until) = (model.progress().steps, model.progress().trained_until());
            CheckpointInfo { step, trained_until, reasons, ..CheckpointInfo::default() }
        })?;
        self.evaluator.save(&mut writes)?;
        self.feed.save(&mut writes)?;
        writes.put_json(keys::SETTINGS, &self.settings)?;
        self.checkpoints.store.write(&mut writes)?;
        let path = self.checkpoints.commit(info.clone())?;
        self.feed.on_checkpoint_complete();

        let (steps, pause) = (status.metrics.steps, started.elapsed());
        let pause_ms = pause.as_millis() as u64;
        tracing::info!(target: "checkpoint", steps, pause_ms, "wrote {}", path.display());
        if !info.is_healthy() && self.comm.is_root() {
            tracing::warn!(target: "checkpoint", "{} is unhealthy, and will not be served: {}", path.display(), info.reason_texts().join("; "));
        }
        self.last_checkpoint =
            Some(LastCheckpoint { path, at: Instant::now(), pause, reasons: info.reasons });
        Ok(())
    }

    /// The status of all workers together. Its AUC and log loss may be a second old unless they must be `fresh`.
    pub fn status(&self, fresh: bool) -> Result<TrainStatus> {
        let main = &self.learners[0];
        let metrics = main.rate.runner.metrics(fresh)?;
        let ([exchanged, summed], sent_for_steps) = (self.comm.traffic(), main.rate.runner.sent.get());
        let worker = WorkerStats {
            resident_ids: metrics.resident_ids,
            embedding_bytes: metrics.embedding_bytes,
            join_bytes: 0,
            sent_for_join: exchanged - sent_for_steps,
            sent_for_steps,
            summed,
        };
        let goals = self.learners[1..].iter().map(|goal| goal.counts.without_pending()).collect();
        let mut own =
            WorkerStatus { counts: main.counts.without_pending(), goals, worker, ..WorkerStatus::default() };
        self.feed.describe(&mut own);
        own.counts[Stream::Exposure].pending += main.batcher.pending();
        let mut status =
            TrainStatus { metrics, last_checkpoint: self.last_checkpoint.clone(), ..TrainStatus::default() };
        status.goals =
            self.settings.goals.keys().map(|name| (name.clone(), EventCounts::default())).collect();
        status.counts.add_pending(self.pending_elsewhere);
        Ok(self.comm.all_gather(own)?.into_iter().fold(status, TrainStatus::add))
    }

    /// Warns of what looks wrong in `counts`, which are those of all workers.
    pub fn diagnose(&mut self, counts: &EventCounts, ended: bool) -> Result<()> {
        self.feed.diagnose(&self.counts_at_start, counts, ended)
    }
}
