//! The thread that takes the steps, while the next batches are decoded and joined.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use crate::batch::Batch;
use crate::error::{Error, Result};
use crate::model::{Model, Vitals};

/// Batches that may wait for the learner.
const QUEUE: usize = 8;
const SCORE_EVERY: Duration = Duration::from_secs(1);

enum Message {
    Batch(Batch),
    /// Answered when all before it are done.
    Barrier(Sender<()>),
}

struct Shared {
    model: Mutex<Model>,
    vitals: Mutex<Vitals>,
    failure: Mutex<Option<Error>>,
}

pub struct Learner {
    shared: Arc<Shared>,
    running: Option<(Sender<Message>, JoinHandle<()>)>,
}

/// A panic on the other thread is reported as its failure, so a poisoned lock says nothing new.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Learner {
    pub fn start(model: Model) -> Self {
        let shared = Arc::new(Shared {
            vitals: Mutex::new(model.vitals(false)),
            model: Mutex::new(model),
            failure: Mutex::default(),
        });
        let (messages, inbox) = crossbeam_channel::bounded(QUEUE);
        let theirs = shared.clone();
        let thread = std::thread::spawn(move || *lock(&theirs.failure) = theirs.learn(&inbox).err());
        Self { shared, running: Some((messages, thread)) }
    }

    pub fn send(&self, batch: Batch) -> Result<()> {
        self.post(Message::Batch(batch))
    }

    /// Waits until every batch sent has been trained, and then lends out the model.
    pub fn pause<T>(&self, visit: impl FnOnce(&mut Model) -> Result<T>) -> Result<T> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        self.post(Message::Barrier(answer))?;
        answered.recv().map_err(|_| self.failure())?;
        visit(&mut lock(&self.shared.model))
    }

    pub fn vitals(&self) -> Vitals {
        lock(&self.shared.vitals).clone()
    }

    fn post(&self, message: Message) -> Result<()> {
        self.running
            .as_ref()
            .and_then(|(messages, _)| messages.send(message).ok())
            .ok_or_else(|| self.failure())
    }

    fn failure(&self) -> Error {
        lock(&self.shared.failure)
            .take()
            .unwrap_or_else(|| Error::Storage("the learner stopped unexpectedly".into()))
    }
}

impl Shared {
    fn learn(&self, inbox: &Receiver<Message>) -> Result<()> {
        let (mut scored, mut stale) = (Instant::now(), false);
        loop {
            let message = inbox.recv_timeout(SCORE_EVERY);
            let model = &mut *lock(&self.model);
            let barrier = match message {
                Ok(Message::Batch(batch)) => {
                    // On a thread of the pool, the step's parallel parts start without a hand-over.
                    rayon::scope(|_| model.step(&batch))?;
                    stale = true;
                    None
                }
                Ok(Message::Barrier(answer)) => Some(answer),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            };
            let score = stale && (barrier.is_some() || scored.elapsed() >= SCORE_EVERY);
            if score {
                (scored, stale) = (Instant::now(), false);
            }
            let fresh = model.vitals(score);
            let mut vitals = lock(&self.vitals);
            *vitals = Vitals { recent: fresh.recent.or(vitals.recent.take()), ..fresh };
            barrier.inspect(|answer| _ = answer.send(()));
        }
    }
}

impl Drop for Learner {
    fn drop(&mut self) {
        if let Some((messages, thread)) = self.running.take() {
            drop(messages);
            _ = thread.join();
        }
    }
}
