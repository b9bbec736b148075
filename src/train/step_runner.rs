//! Takes a step on the thread pool while the next batch is joined and built.
//!
//! The caller is a thread of the same pool, and helps with the step when it has to wait for it. A thread of
//! its own would compete with the pool for the cores, and stall each step by pre-empting one of its tasks.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::comm::Crew;
use crate::model::{Batch, Model, Vitals};
use crate::types::{Error, Result};

const SCORE_EVERY: Duration = Duration::from_secs(1);
/// How long to sleep when there is nothing to help with.
const NAP: Duration = Duration::from_micros(20);

/// The model is always in this channel, or on its way there from a step.
type Slot = Receiver<Result<Box<Model>>>;

pub struct Learner {
    crew: Crew,
    /// Bytes that this worker has sent by all-to-all in its steps.
    pub sent: Cell<u64>,
    slot: RefCell<Slot>,
    /// The last vitals that had scores, and when they were taken.
    scored: RefCell<(Vitals, Instant)>,
}

impl Learner {
    pub fn new(model: Model, crew: &Crew) -> Self {
        Self {
            crew: crew.clone(),
            sent: Cell::new(0),
            slot: RefCell::new(holding(Box::new(model))),
            scored: RefCell::new((Vitals::default(), Instant::now())),
        }
    }

    /// Waits for the last step, and starts the next. In a crew it also ends it, because the collectives of steps and
    /// of the join must come in one order.
    pub fn send(&self, batch: Batch) -> Result<()> {
        if !self.crew.is_alone() {
            let before = self.crew.traffic()[0];
            return self
                .pause(|model| model.step(&batch))?
                .map(|()| self.sent.update(|sent| sent + self.crew.traffic()[0] - before));
        }
        let (mut model, (done, slot)) = (self.take()?, crossbeam_channel::bounded(1));
        self.slot.replace(slot);
        rayon::spawn(move || _ = done.send(model.step(&batch).map(|()| model)));
        Ok(())
    }

    /// Waits for the last step, and lends out the model.
    pub fn pause<T>(&self, visit: impl FnOnce(&mut Model) -> T) -> Result<T> {
        let mut model = self.take()?;
        let result = visit(&mut model);
        self.slot.replace(holding(model));
        Ok(result)
    }

    /// The scores in them take a few milliseconds, so they may be a second old unless they must be `fresh`.
    pub fn vitals(&self, fresh: bool) -> Result<Vitals> {
        let (last, taken) = &mut *self.scored.borrow_mut();
        self.pause(|model| {
            let vitals = model.vitals(false);
            if self.crew.is_first() && vitals.steps != last.steps && (fresh || taken.elapsed() >= SCORE_EVERY)
            {
                (*last, *taken) = (model.vitals(true), Instant::now());
            }
            Vitals { recent: last.recent.clone(), ..vitals }
        })
    }

    fn take(&self) -> Result<Box<Model>> {
        loop {
            let helped = rayon::yield_now() == Some(rayon::Yield::Executed);
            match self.slot.borrow().recv_timeout(if helped { Duration::ZERO } else { NAP }) {
                Ok(model) => return model,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::Storage("an earlier step failed".into()));
                }
            }
        }
    }
}

fn holding(model: Box<Model>) -> Slot {
    let (done, slot) = crossbeam_channel::bounded(1);
    _ = done.send(Ok(model));
    slot
}

impl Drop for Learner {
    /// No step outlives the run.
    fn drop(&mut self) {
        _ = self.take();
    }
}
