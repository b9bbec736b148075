//! Takes a step on the thread pool while the next batch is joined and built.
//!
//! The caller is a thread of the same pool, and helps with the step when it has to wait for it. A thread of
//! its own would compete with the pool for the cores, and stall each step by pre-empting one of its tasks.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::comm::Communicator;
use crate::model::{Batch, Model, TrainMetrics};
use crate::types::{Error, Result};

const SCORE_EVERY: Duration = Duration::from_secs(1);
/// How long to sleep when there is nothing to help with.
const IDLE_SLEEP: Duration = Duration::from_micros(20);

/// The model is always in this channel, or on its way there from a step.
type ModelSlot = Receiver<Result<Box<Model>>>;

/// Owns the model, and runs its steps in the background.
pub struct StepRunner {
    comm: Communicator,
    /// The bytes that this worker has sent by all-to-all in its steps.
    pub sent: Cell<u64>,
    slot: RefCell<ModelSlot>,
    /// The last metrics that included AUC and log loss, and when they were taken.
    scored: RefCell<(TrainMetrics, Instant)>,
}

impl StepRunner {
    pub fn new(model: Model, comm: &Communicator) -> Self {
        Self {
            comm: comm.clone(),
            sent: Cell::new(0),
            slot: RefCell::new(holding(Box::new(model))),
            scored: RefCell::new((TrainMetrics::default(), Instant::now())),
        }
    }

    /// Waits for the last step, and starts the next. With several workers it also waits for that one, because
    /// the collectives of the steps and of the join must come in one order.
    pub fn submit(&self, batch: Batch) -> Result<()> {
        if !self.comm.is_single() {
            let before = self.comm.traffic()[0];
            return self
                .with_model(|model| model.step(batch))?
                .map(|()| self.sent.update(|sent| sent + self.comm.traffic()[0] - before));
        }
        let (mut model, (done, slot)) = (self.take()?, crossbeam_channel::bounded(1));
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
                (*last, *taken) = (model.metrics(true), Instant::now());
            }
            TrainMetrics { recent: last.recent.clone(), ..metrics }
        })
    }

    fn take(&self) -> Result<Box<Model>> {
        loop {
            let helped = rayon::yield_now() == Some(rayon::Yield::Executed);
            match self.slot.borrow().recv_timeout(if helped { Duration::ZERO } else { IDLE_SLEEP }) {
                Ok(model) => return model,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::Storage("an earlier step failed".into()));
                }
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
    /// Waits for the step in flight, so that none outlives the run.
    fn drop(&mut self) {
        _ = self.take();
    }
}
