//! Takes a step on the thread pool while the next batch is joined and built.
//!
//! The caller is a thread of the same pool, and helps with the step when it has to wait for it. A thread of
//! its own would compete with the pool for the cores, and stall each step by pre-empting one of its tasks.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};

use crate::comm::Communicator;
use crate::model::{Batch, Model, TrainMetrics};
use crate::types::{Error, Result};

const SCORE_EVERY: Duration = Duration::from_secs(1);
/// How long to look for a part of the step to help with, and then how long to sleep between looks. A small model's parts are
/// over before a sleeping thread has woken.
const SPIN: Duration = Duration::from_micros(500);
const IDLE_SLEEP: Duration = Duration::from_micros(20);

/// The model is always in this channel, or on its way there from a step.
type ModelSlot = Receiver<Result<Box<Model>>>;

/// Owns the model, and runs its steps in the background.
pub struct StepRunner {
    comm: Communicator,
    /// Whether a step may still run when [`submit`](Self::submit) returns.
    overlaps: bool,
    slot: RefCell<ModelSlot>,
    /// The last metrics that included AUC and log loss, and when they were taken.
    scored: RefCell<(TrainMetrics, Instant)>,
}

impl StepRunner {
    /// Whether steps may run in the background, in a pipeline with so many `models`.
    ///
    /// With several workers, a step waits for those of the others. So each needs a thread that is free to take the step at once,
    /// and the steps of several models would have to start in one order everywhere.
    pub fn can_overlap(models: usize, comm: &Communicator) -> Result<bool> {
        let has_spare_thread = rayon::current_thread_index().is_some() && rayon::current_num_threads() > 1;
        Ok(comm.is_single() || !comm.any(models > 1 || !has_spare_thread)?)
    }

    pub fn new(model: Model, overlaps: bool, comm: &Communicator) -> Self {
        Self {
            comm: comm.clone(),
            overlaps,
            slot: RefCell::new(holding(Box::new(model))),
            scored: RefCell::new((TrainMetrics::default(), Instant::now())),
        }
    }

    /// Waits for the last step, and starts the next.
    pub fn submit(&self, batch: Batch) -> Result<()> {
        if !self.overlaps {
            return self.with_model(|model| model.step(batch))?;
        }
        let mut model = self.take()?;
        let (done, slot) = crossbeam_channel::bounded(1);
        self.slot.replace(slot);
        rayon::spawn(move || _ = done.send(model.step(batch).map(|()| model)));
        Ok(())
    }

    /// Waits for the last step, and calls `visit` with the model.
    pub fn with_model<T>(&self, visit: impl FnOnce(&mut Model) -> T) -> Result<T> {
        let mut model = self.take()?;
        let result = visit(&mut model);
        self.slot.replace(holding(model));
        Ok(result)
    }

    /// The model's metrics. AUC and log loss take a few milliseconds, so they may be a second old unless they
    /// must be `fresh`.
    pub fn metrics(&self, fresh: bool) -> Result<TrainMetrics> {
        let (last, taken) = &mut *self.scored.borrow_mut();
        self.with_model(|model| {
            let metrics = model.metrics(false);
            if self.comm.is_root() && metrics.steps != last.steps && (fresh || taken.elapsed() >= SCORE_EVERY)
            {
                *last = model.metrics(true);
                *taken = Instant::now();
            }
            TrainMetrics { recent: last.recent.clone(), ..metrics }
        })
    }

    fn take(&self) -> Result<Box<Model>> {
        let mut helped = Instant::now();
        loop {
            match self.slot.borrow().try_recv() {
                Ok(model) => return model,
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    return Err(Error::Storage("an earlier step failed".into()));
                }
            }
            match rayon::yield_now() {
                Some(rayon::Yield::Executed) => helped = Instant::now(),
                _ if helped.elapsed() < SPIN => std::thread::yield_now(),
                _ => std::thread::sleep(IDLE_SLEEP),
            }
        }
    }
}

fn holding(model: Box<Model>) -> ModelSlot {
    let (done, slot) = crossbeam_channel::bounded(1);
    _ = done.send(Ok(model));
    slot
}

impl Drop for StepRunner {
    /// Waits for the step in flight, so that none outlives the run. With several workers there is one only after an error. It may
    /// then wait for a worker that has failed too, and the job is about to be aborted.
    fn drop(&mut self) {
        if self.comm.is_single() {
            _ = self.take();
        }
    }
}
