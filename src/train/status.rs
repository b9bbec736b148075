//! The status that a run reports, and the flag that stops it.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::ingest::SourceBacklog;
use crate::model::TrainMetrics;
use crate::state::GateReason;
use crate::types::{Error, EventCounts, EventTime, PerStream, Result};

/// The progress of a run, over all workers.
#[derive(Clone, Debug, Default)]
pub struct TrainStatus {
    /// Set until training begins: the share of the files that has been read.
    pub reading: Option<f64>,
    pub counts: EventCounts,
    /// The name of each goal, and the counts of its join.
    pub goals: Vec<(String, EventCounts)>,
    pub metrics: TrainMetrics,
    pub watermark: EventTime,
    pub backlog: SourceBacklog,
    /// How many clicked exposures can still convert.
    pub clicked: u64,
    /// For each stream, whether it is in a gap.
    pub gaps: PerStream<bool>,
    pub workers: Vec<WorkerStats>,
    pub last_checkpoint: Option<LastCheckpoint>,
    /// The features that had changed at that checkpoint, whether or not it is healthy.
    pub changed_inputs: Vec<GateReason>,
    /// How long `checkpoint.remote`, if it is set, has lacked the newest checkpoint.
    pub upload_delay: Option<Duration>,
}

/// What one worker holds in memory, and what it has sent in this run.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct WorkerStats {
    pub resident_ids: usize,
    pub embedding_bytes: usize,
    pub join_bytes: usize,
    /// The bytes sent between steps: events, and the join's bookkeeping.
    pub sent_for_join: u64,
    /// The bytes sent during steps: ids, embeddings and their gradients, and logits.
    pub sent_for_steps: u64,
    /// The bytes of the dense weights' gradients that were put into all-reduces.
    pub summed: u64,
    pub all_to_alls: u64,
}

/// One worker's part of the status.
#[derive(Default, Serialize, Deserialize)]
pub struct WorkerStatus {
    pub counts: EventCounts,
    pub goals: Vec<EventCounts>,
    pub watermark: EventTime,
    pub backlog: SourceBacklog,
    pub clicked: u64,
    pub gaps: PerStream<bool>,
    pub worker: WorkerStats,
}

impl TrainStatus {
    pub(super) fn add(mut self, share: WorkerStatus) -> Self {
        self.workers.push(share.worker);
        self.goals.iter_mut().zip(share.goals).for_each(|((_, counts), own)| *counts = counts.merged(own));
        Self {
            counts: self.counts.merged(share.counts),
            watermark: share.watermark,
            gaps: share.gaps,
            backlog: self.backlog.merged(share.backlog),
            clicked: self.clicked + share.clicked,
            ..self
        }
    }

    /// A figure's sum over the workers.
    pub fn total(&self, figure: fn(&WorkerStats) -> usize) -> usize {
        self.workers.iter().map(figure).sum()
    }
}

/// The newest checkpoint.
#[derive(Clone, Debug)]
pub struct LastCheckpoint {
    pub path: PathBuf,
    /// When it was written, or last found to hold all that the trainer has.
    pub at: Instant,
    /// How long training paused for the checkpoint.
    pub pause: Duration,
    /// Why the gate found it unhealthy, if it did.
    pub reasons: Vec<GateReason>,
    /// Its URL in `checkpoint.remote`. This is set only at the end of a run.
    pub uploaded: Option<String>,
}

impl LastCheckpoint {
    pub(super) fn new(path: PathBuf, pause: Duration, reasons: Vec<GateReason>) -> Self {
        Self { path, at: Instant::now(), pause, reasons, uploaded: None }
    }
}

/// How a caller stops a running job, and follows its status.
pub struct RunControl<'a> {
    /// Set this to have the run write a checkpoint and return.
    pub stop: &'a AtomicBool,
    /// Called a few times a second.
    pub observe: &'a (dyn Fn(&TrainStatus) + Sync),
}

impl RunControl<'_> {
    pub fn stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    pub fn reading(&self, share: f64) -> Result<()> {
        self.report(&TrainStatus { reading: Some(share), ..TrainStatus::default() })
    }

    /// Reports the status of work that has nothing to save, and fails with [`Error::Interrupted`] if it should
    /// stop.
    pub fn report(&self, status: &TrainStatus) -> Result<()> {
        (self.observe)(status);
        if self.stopped() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Returns a check for use during a wait, which fails once a stop has been pending for five seconds.
    pub fn grace_period(&self) -> impl Fn() -> Result<()> {
        let noticed = OnceCell::new();
        move || {
            let overdue =
                self.stopped() && noticed.get_or_init(Instant::now).elapsed() > Duration::from_secs(5);
            if overdue {
                Err(Error::Kafka("stopped while Kafka was taking no records".into()))
            } else {
                Ok(())
            }
        }
    }
}
