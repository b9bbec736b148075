//! The stages that each kind of conversion has to itself after the join: its batches, its model, and that of its value.

use std::rc::Rc;
use std::sync::Arc;

use super::batcher::Batcher;
use super::step_runner::StepRunner;
use crate::comm::Communicator;
use crate::config::{Companion, Settings};
use crate::model::Model;
use crate::state::{CompanionStore, StateStore, WriteBatch, keys};
use crate::types::{EventCounts, EventTime, Result};

/// A model in training, with the part of the store that holds it.
pub struct StoredModel {
    pub store: Arc<dyn StateStore>,
    pub runner: Rc<StepRunner>,
}

impl StoredModel {
    /// Opens the model, and a batcher that delivers to it.
    fn open(settings: &Settings, store: Arc<dyn StateStore>, comm: &Communicator) -> Result<(Self, Batcher)> {
        let runner = Rc::new(StepRunner::new(Model::open(settings, &store, comm)?, comm));
        let receiver = runner.clone();
        let batcher = Batcher::open(settings, &store, comm, move |batch| receiver.submit(batch))?;
        Ok((Self { store, runner }, batcher))
    }

    /// Saves the model and its batcher after the other `writes`, and returns the time before which its ids have expired.
    fn save(&self, batcher: &mut Batcher, newest: EventTime, mut writes: WriteBatch) -> Result<EventTime> {
        let cutoff = self
            .runner
            .with_model(|model| model.save(newest, &mut writes).map(|()| model.expiry_cutoff()))??;
        batcher.save(&mut writes)?;
        self.store.write(&mut writes).map(|()| cutoff)
    }
}

/// The models of one kind of conversion, and the counts of its join.
pub struct Learner {
    pub batcher: Batcher,
    /// This worker's counts. The root's include those of earlier runs.
    pub counts: EventCounts,
    pub rate: StoredModel,
    value: Option<StoredModel>,
}

impl Learner {
    /// Opens a learner for `[conversion]`, and one for each goal.
    pub fn open_all(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Vec<Self>> {
        let mut learners = vec![Self::open(settings, store.clone(), comm)?];
        for Companion { output, kind, settings } in settings.companions() {
            let store = CompanionStore::of(store, &output);
            if settings.model.predicts_value {
                let (model, batcher) = StoredModel::open(&settings, store, comm)?;
                (learners[kind].value, learners[kind].batcher.amounts) = (Some(model), Some(batcher.into()));
            } else {
                learners.push(Self::open(&settings, store, comm)?);
            }
        }
        Ok(learners)
    }

    fn open(settings: &Settings, store: Arc<dyn StateStore>, comm: &Communicator) -> Result<Self> {
        let counts = store.json(keys::COUNTS)?.filter(|_| comm.is_root()).unwrap_or_default();
        let (rate, batcher) = StoredModel::open(settings, store, comm)?;
        Ok(Self { batcher, counts, rate, value: None })
    }

    /// Does a part of the work of the next [`save`](Self::save).
    pub fn prepare_save(&self) -> Result<()> {
        [&self.rate]
            .into_iter()
            .chain(&self.value)
            .try_for_each(|model| model.runner.with_model(Model::prepare_save)?)
    }

    /// Saves the models, with the `counts` of all workers. Returns the time before which each one's ids have expired.
    pub fn save(&mut self, counts: &EventCounts, newest: EventTime) -> Result<Vec<EventTime>> {
        let mut writes = WriteBatch::default();
        writes.put_json(keys::COUNTS, counts)?;
        let mut cutoffs = vec![self.rate.save(&mut self.batcher, newest, writes)?];
        if let Some((value, batcher)) = self.value.as_ref().zip(self.batcher.amounts.as_mut()) {
            cutoffs.push(value.save(batcher, newest, WriteBatch::default())?);
        }
        Ok(cutoffs)
    }
}
