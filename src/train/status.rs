//! What a run tells the outside, and how it is told to stop.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::ingest::Backlog;
use crate::model::Vitals;
use crate::types::{Counts, Error, EventTime, Result};

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// Before training begins: the share of the files that has been read.
    pub reading: Option<f64>,
    pub counts: Counts,
    pub vitals: Vitals,
    pub watermark: EventTime,
    pub backlog: Backlog,
    /// Clicked exposures that wait for a conversion.
    pub clicked: u64,
    pub workers: Vec<Worker>,
    pub saved: Option<Saved>,
}

/// What one worker holds in memory, and the bytes that it has sent in this run.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Worker {
    pub resident_ids: usize,
    pub embedding_bytes: usize,
    pub join_bytes: usize,
    /// By all-to-all, between steps: events, and the join's bookkeeping.
    pub sent_for_join: u64,
    /// By all-to-all, in steps: ids, embeddings and their gradients, and logits.
    pub sent_for_steps: u64,
    /// Dense gradients that it put into all-reduces.
    pub summed: u64,
}

/// One worker's part of the status.
#[derive(Default, Serialize, Deserialize)]
pub struct Share {
    pub counts: Counts,
    pub watermark: EventTime,
    pub backlog: Backlog,
    pub clicked: u64,
    pub worker: Worker,
}

impl Status {
    pub(super) fn add(mut self, share: Share) -> Self {
        self.workers.push(share.worker);
        Self {
            counts: self.counts.and(share.counts),
            watermark: share.watermark,
            backlog: self.backlog.and(share.backlog),
            clicked: self.clicked + share.clicked,
            ..self
        }
    }

    /// A figure's sum over the workers.
    pub fn total(&self, figure: fn(&Worker) -> usize) -> usize {
        self.workers.iter().map(figure).sum()
    }
}

/// The last checkpoint of this run.
#[derive(Clone, Debug)]
pub struct Saved {
    pub path: PathBuf,
    pub at: Instant,
    /// How long training stood still for it.
    pub pause: Duration,
}

pub struct Control<'a> {
    /// Set this to have the run write a checkpoint and return.
    pub stop: &'a AtomicBool,
    /// Called a few times a second.
    pub observe: &'a (dyn Fn(&Status) + Sync),
}

impl Control<'_> {
    pub fn stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    pub fn reading(&self, share: f64) -> Result<()> {
        self.report(&Status { reading: Some(share), ..Status::default() })
    }

    /// Reports on work that has nothing to save, so that a stop just gives up.
    pub fn report(&self, status: &Status) -> Result<()> {
        (self.observe)(status);
        if self.stopped() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// A check for a wait that may go on for a few seconds after a stop.
    pub fn grace(&self) -> impl Fn() -> Result<()> {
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
