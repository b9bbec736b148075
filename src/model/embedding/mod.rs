//! The collision-free embedding tables.
//!
//! Every id has a row of its own, keyed by its bytes. Rows past the memory budget live in the state store, which changes no result.

mod cache;
mod chunked;
mod layout;
#[cfg(feature = "candle")]
mod lent;
mod lookup;
mod remote;
mod stored;
mod table;

use std::sync::Arc;

use rayon::prelude::*;

pub use self::layout::{MissingIds, TableLayout};
#[cfg(feature = "candle")]
pub use self::lent::{CarriedRows, LentRows};
pub use self::lookup::FeatureLookup;
use self::lookup::{Learning, LookupContext};
use self::remote::RemoteLookup;
pub use self::stored::StoredEmbeddings;
use self::table::FeatureTable;
use crate::comm::Communicator;
use crate::config::{EmbeddingSettings, Settings};
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::model::tally::FeatureTally;
use crate::state::StateStore;
use crate::types::{EventTime, Result};

/// What the tables need to know of a training batch.
#[derive(Clone, Copy)]
pub struct TrainingLookup {
    pub time: EventTime,
    /// Whether an earlier epoch had all of its rows.
    pub is_repeat: bool,
}

/// The embeddings of every feature, which a batch fetches and then updates.
pub struct EmbeddingTables {
    store: Arc<dyn StateStore>,
    settings: EmbeddingSettings,
    /// One lookup for each table and feature.
    lookups: Vec<FeatureLookup>,
    /// Set if other workers own some of the ids.
    remote: Option<RemoteLookup>,
    /// The newest event time that has been trained on.
    clock: EventTime,
    /// When expired rows were last cleared out.
    swept: EventTime,
    /// Counts the batches, as the clock for least-recently-used eviction.
    tick: u32,
    /// The first of the shards whose changed rows are written next, ahead of the checkpoint.
    next_shard: u8,
}

impl EmbeddingTables {
    /// Opens the tables in `store`.
    pub fn open(
        settings: &Settings,
        layouts: &[TableLayout],
        clock: EventTime,
        store: Arc<dyn StateStore>,
    ) -> Self {
        let mut lookups = Vec::new();
        for layout in layouts {
            for (column, (name, feature)) in settings.features.iter().enumerate() {
                let table = layout.table;
                let dim = layout.dims[column];
                let batch = BatchEmbeddings {
                    kind: feature.kind,
                    table,
                    column,
                    offset: 0,
                    dim,
                    width: dim,
                    slots: Vec::new(),
                    weights: Vec::new(),
                    gradients: Vec::new(),
                };
                let rows = FeatureTable::new(table, name, dim, layout.copies, settings.train.seed);
                let mut lookup = FeatureLookup::new(rows, layout.clone(), batch);
                lookup.is_shared = feature.attend.is_some() && layout.missing == MissingIds::SharedRow;
                lookups.push(lookup);
            }
        }
        Self {
            store,
            settings: settings.embedding.clone(),
            lookups,
            remote: None,
            clock,
            swept: clock,
            tick: 0,
            next_shard: 0,
        }
    }

    /// Makes the tables hold only the ids of this worker's shards, and fetch the others from their owners.
    /// Every worker must then call `fetch` and `collect_gradients` at the same point.
    pub fn shard(&mut self, comm: &Communicator) {
        let features = self.lookups.iter().filter(|lookup| lookup.batch.table == 0).count();
        self.remote = (!comm.is_single()).then(|| RemoteLookup::new(comm, &self.lookups, features));
    }

    /// For each feature, what this worker has looked up since the last call.
    pub fn take_tallies(&mut self) -> impl Iterator<Item = FeatureTally> {
        self.lookups
            .iter_mut()
            .filter(|lookup| lookup.batch.table == 0)
            .map(|lookup| std::mem::take(&mut lookup.tally))
    }

    pub fn clock(&self) -> EventTime {
        self.clock
    }

    /// Rows last seen before this have expired.
    pub fn expiry_cutoff(&self) -> EventTime {
        self.settings.expiry_cutoff(self.clock)
    }

    /// Looks up the embeddings of the columns' ids. In `training`, the ids are counted and admitted; otherwise nothing that is
    /// stored changes.
    pub fn fetch(&mut self, columns: &[FeatureColumn], training: Option<TrainingLookup>) -> Result<()> {
        // Batches come in order of time, except after the pipeline has recovered from a clock in the future.
        self.clock = training.map_or(self.clock, |training| training.time);
        self.swept = self.swept.min(self.clock);
        self.tick = self.tick.wrapping_add(1);
        self.evict_if_needed()?;
        self.write_behind()?;
        let context = LookupContext {
            expiry_cutoff: self.expiry_cutoff(),
            tick: self.tick,
            learning: training.map(|TrainingLookup { time, is_repeat }| Learning {
                time,
                admit: self.settings.admit,
                visible_from: if is_repeat { self.settings.revisit } else { 0 },
            }),
        };
        if let Some(remote) = &mut self.remote {
            remote.request_rows(columns)?;
        }
        let wanted =
            |feature| self.remote.as_ref().map_or(&columns[feature], |remote| remote.requested(feature));
        self.lookups
            .par_iter_mut()
            .try_for_each(|lookup| lookup.fetch(wanted(lookup.batch.column), context, &*self.store))?;
        match &mut self.remote {
            Some(remote) => remote.send_rows(&self.lookups),
            None => Ok(()),
        }
    }

    /// The embeddings that were fetched last for this worker's rows, for each table and feature. With several workers, they
    /// are copies from the ids' owners.
    pub fn fetched(&mut self) -> Vec<&mut BatchEmbeddings> {
        match &mut self.remote {
            Some(remote) => remote.batches.iter_mut().collect(),
            None => self.lookups.iter_mut().map(|lookup| &mut lookup.batch).collect(),
        }
    }

    /// Brings the gradients of all workers' [`fetched`](Self::fetched) embeddings to the ids' owners. Returns this worker's
    /// lookups, for each table and feature, to be updated.
    pub fn collect_gradients(&mut self) -> Result<&mut [FeatureLookup]> {
        if let Some(remote) = &self.remote {
            remote.push_gradients(&mut self.lookups)?;
        }
        Ok(&mut self.lookups)
    }
}
