//! What a run tells the outside, and how it is told to stop.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::model::Vitals;
use crate::source::Backlog;
use crate::time::EventTime;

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
    pub join_bytes: usize,
    pub saved: Option<Saved>,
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
