//! The stages of training, from the feed to the model, and the checkpoint that saves them all at one point.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batcher::Batcher;
use super::diagnosis;
use super::feed::SampleFeed;
use super::gate::CheckpointEvaluator;
use super::inheritance::Inheritance;
use super::learner::{Learner, StoredModel};
use super::resume::OpenDirectory;
use super::status::{LastCheckpoint, TrainStatus, WorkerStats, WorkerStatus};
use crate::comm::Communicator;
use crate::config::Settings;
use crate::ingest::RejectionLog;
use crate::model::Predictor;
use crate::state::{CheckpointInfo, CheckpointWriter, GateReason, StateStore, Uploader, WriteBatch, keys};
use crate::types::{EventCounts, EventTime, PerStream, Result, Stream};

/// When in a run a checkpoint is written.
#[derive(Clone, Copy, PartialEq)]
pub enum CheckpointMoment {
    Periodic,
    /// The run was told to stop.
    Stopped,
    InputEnded,
}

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
    /// How far the run had come at the last checkpoint, and its watermark then.
    saved: Option<(RunProgress, EventTime)>,
}

/// What moves whenever a run has something new to save.
#[derive(PartialEq)]
struct RunProgress {
    /// The counts of the main join and of each goal's, without the events that earlier runs took.
    counts: Vec<EventCounts>,
    steps: [u64; 2],
    /// See [`SampleFeed::position`].
    position: u64,
}

impl Pipeline {
    /// Opens every stage from the working database of the directory.
    pub fn open(
        OpenDirectory { checkpoints, settings, up_to_date, inheritance }: OpenDirectory,
        comm: &Communicator,
        open_feed: impl FnOnce(&Settings, &CheckpointWriter, Option<Inheritance>) -> Result<Box<dyn SampleFeed>>,
    ) -> Result<Self> {
        let settings = &settings;
        let store: Arc<dyn StateStore> = checkpoints.store.clone();
        let stored: EventCounts = store.json(keys::COUNTS)?.unwrap_or_default();
        let mut pipeline = Self {
            settings: settings.clone(),
            comm: comm.clone(),
            learners: Learner::open_all(settings, &store, comm)?,
            feed: open_feed(settings, &checkpoints, inheritance)?,
            checkpoints,
            evaluator: CheckpointEvaluator::open(&*store, stored)?,
            counts_at_start: stored,
            pending_elsewhere: PerStream::default(),
            last_checkpoint: up_to_date,
            saved: None,
        };
        let here = pipeline.status(false)?.counts;
        pipeline.pending_elsewhere =
            PerStream::from_fn(|stream| stored[stream].pending.saturating_sub(here[stream].pending));
        let status = pipeline.status(false)?;
        pipeline.saved =
            pipeline.last_checkpoint.is_some().then(|| (pipeline.progress(&status), status.watermark));
        Ok(pipeline)
    }

    /// Moves the next few events through all stages. Returns false at the end of the input.
    pub fn advance(&mut self, rejections: &mut RejectionLog) -> Result<bool> {
        self.feed.advance(&mut self.learners, rejections)
    }

    /// Trains on the open windows and on the partial batch.
    pub fn flush(&mut self) -> Result<()> {
        self.feed.flush(&mut self.learners)?;
        self.learners.iter().try_for_each(|learner| learner.for_batchers(Batcher::end))
    }

    fn progress(&self, status: &TrainStatus) -> RunProgress {
        let mut counts: Vec<_> =
            [status.counts].into_iter().chain(status.goals.iter().map(|(_, counts)| *counts)).collect();
        for counts in counts.iter_mut() {
            Stream::ALL.into_iter().for_each(|stream| counts[stream].skipped = 0);
        }
        RunProgress {
            counts,
            steps: [status.metrics.steps, status.metrics.skipped_steps],
            position: self.feed.position(),
        }
    }

    /// Writes a checkpoint, unless the last one holds all that there is. The watermark of idle topics follows the wall clock,
    /// so it counts as a change only at the end of a run.
    pub fn checkpoint_if_changed(&mut self, moment: CheckpointMoment) -> Result<()> {
        let status = self.status(false)?;
        let is_saved = self.saved.as_ref().is_some_and(|(progress, watermark)| {
            *progress == self.progress(&status)
                && (moment == CheckpointMoment::Periodic || *watermark == status.watermark)
        });
        if self.comm.any(!is_saved || self.feed.has_unsaved_tables())? {
            return self.checkpoint(moment);
        }
        if let Some(checkpoint) = &mut self.last_checkpoint {
            checkpoint.at = Instant::now();
        }
        Ok(())
    }

    /// Does ahead of time some of the work of the next checkpoint, and more of it if that `is_near`.
    pub fn prepare_checkpoint(&mut self, is_near: bool) -> Result<()> {
        self.learners.iter().filter(|_| is_near).try_for_each(Learner::prepare_save)?;
        self.checkpoints.checksum_ahead()
    }

    /// Waits until `checkpoint.remote`, if it is set, has the last checkpoint.
    pub fn finish_upload(&mut self, stopped: &dyn Fn() -> bool) -> Result<()> {
        if let Some((uploader, last)) = self.checkpoints.uploader.as_ref().zip(self.last_checkpoint.as_mut())
        {
            let name = last.path.file_name().unwrap_or_default().to_string_lossy();
            last.uploaded = uploader.finish(stopped)?.then(|| uploader.url().join(&name).to_string());
        }
        Ok(())
    }

    /// Writes a checkpoint. This is a barrier: the feed stands still, the step in flight ends, and every stage
    /// saves its state before any goes on. So each event is either wholly in the checkpoint, or will be read again.
    pub fn checkpoint(&mut self, moment: CheckpointMoment) -> Result<()> {
        let status = self.status(true)?;
        let mut writes = WriteBatch::default();
        let started = Instant::now();
        let newest = self.feed.newest_event();
        let reasons = self.judge(status.counts, newest)?;
        let all_counts = [&status.counts].into_iter().chain(status.goals.iter().map(|(_, counts)| counts));
        let mut cutoffs = Vec::new();
        for (learner, counts) in self.learners.iter_mut().zip(all_counts) {
            cutoffs.extend(learner.save(counts, newest)?);
        }
        let companions = cutoffs[1..].iter().copied().min().unwrap_or(EventTime::MIN);
        self.checkpoints.store.expire_before([cutoffs[0], companions]);
        let info = self.learners[0].models[0].runner.with_model(|model| {
            let step = model.progress().steps;
            let trained_until = model.progress().trained_until();
            CheckpointInfo { step, trained_until, reasons, ..CheckpointInfo::default() }
        })?;
        self.evaluator.save(&mut writes)?;
        self.feed.save(&mut writes)?;
        writes.put_json(keys::SETTINGS, &self.settings)?;
        self.checkpoints.store.write(&mut writes)?;
        let compacting =
            if moment == CheckpointMoment::InputEnded { self.compact()? } else { Duration::ZERO };
        let path = self.checkpoints.commit(info.clone())?;
        if moment == CheckpointMoment::Periodic && self.settings.embedding.ttl.is_some() {
            self.checkpoints.reclaimer.start();
        }
        self.feed.on_checkpoint_complete();

        let steps = status.metrics.steps;
        let pause = started.elapsed() - compacting;
        let [pause_ms, compaction_ms] = [pause, compacting].map(|time| time.as_millis() as u64);
        let compaction_ms = (moment == CheckpointMoment::InputEnded).then_some(compaction_ms);
        tracing::info!(target: "checkpoint", steps, pause_ms, compaction_ms, "wrote {}", path.display());
        if !info.is_healthy() && self.comm.is_root() {
            tracing::warn!(target: "checkpoint", "{} is unhealthy, and will not be served: {}", path.display(), info.reason_texts().join("; "));
        }
        self.last_checkpoint = Some(LastCheckpoint::new(path, pause, info.reasons));
        self.saved = Some((self.progress(&status), status.watermark));
        Ok(())
    }

    /// The gate's reasons against serving the model as it is now.
    fn judge(&mut self, counts: EventCounts, newest: EventTime) -> Result<Vec<GateReason>> {
        let is_accepted = self.checkpoints.has_acceptance();
        if is_accepted {
            self.evaluator.accept();
        }
        let served = || {
            let snapshot =
                if self.comm.is_root() && !is_accepted { self.checkpoints.open_served()? } else { None };
            snapshot.map(|served| Predictor::open(&served.settings, &served.store, false)).transpose()
        };
        let StoredModel { batcher, runner, .. } = &self.learners[0].models[0];
        let now = newest.date().map_or_else(EventTime::now, |_| newest);
        runner.with_model(|model| {
            model.read_until(newest);
            self.evaluator.evaluate(&self.settings, (model, &mut batcher.borrow_mut()), served, counts, now)
        })?
    }

    /// Finishes the compactions that are due, and returns how long that took. Otherwise the next run would do them, and
    /// readers would fetch the whole table twice.
    fn compact(&mut self) -> Result<Duration> {
        let started = Instant::now();
        match self.settings.embedding.ttl {
            Some(_) => self.checkpoints.reclaimer.finish()?,
            None => self.checkpoints.store.finish_compactions()?,
        }
        self.comm.barrier().map(|()| started.elapsed())
    }

    /// The status of all workers together. Its AUC and log loss may be a second old unless they must be `fresh`.
    pub fn status(&self, fresh: bool) -> Result<TrainStatus> {
        let main = &self.learners[0];
        let metrics = main.models[0].runner.metrics(fresh)?;
        let sent = self.comm.sent();
        let worker = WorkerStats {
            resident_ids: metrics.resident_ids,
            embedding_bytes: metrics.embedding_bytes,
            join_bytes: 0,
            sent_for_join: sent.for_join,
            sent_for_steps: sent.for_steps,
            summed: sent.summed,
            all_to_alls: sent.all_to_alls,
        };
        let goals = self.learners[1..].iter().map(|goal| goal.own_counts().without_pending()).collect();
        let mut own = WorkerStatus { counts: main.own_counts(), goals, worker, ..WorkerStatus::default() };
        self.feed.describe(&mut own);
        let mut status =
            TrainStatus { metrics, last_checkpoint: self.last_checkpoint.clone(), ..TrainStatus::default() };
        status.changed_inputs.clone_from(&self.evaluator.changed_inputs);
        status.upload_delay = self.checkpoints.uploader.as_ref().map(Uploader::delay).transpose()?;
        status.goals =
            self.settings.goals.keys().map(|name| (name.clone(), EventCounts::default())).collect();
        status.counts.add_pending(self.pending_elsewhere);
        Ok(self.comm.all_gather(own)?.into_iter().fold(status, TrainStatus::add))
    }

    /// Warns of what looks wrong in `counts`, which are those of all workers.
    pub fn diagnose(&mut self, counts: &EventCounts, ended: bool) -> Result<()> {
        if ended && self.comm.is_root() && self.counts_at_start[Stream::Exposure].read == 0 {
            let first_due = self.learners[0].models[0].batcher.borrow().first_due;
            diagnosis::warn_if_day_numbers(first_due, self.feed.newest_event());
        }
        self.feed.diagnose(&self.counts_at_start, counts, ended)
    }
}
