//! The collision-free embedding tables and their optimiser.
//!
//! Every id has a row of its own, keyed by its bytes. Missing, unseen, unadmitted and expired ids share one
//! row per feature. Rows past the memory budget live on the shelf, which changes no result.

mod cache;
mod chunked;
mod lookup;
mod optimizer;
mod remote;
mod stored;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rayon::prelude::*;

use self::lookup::{Lookup, Visit};
use self::optimizer::Update;
use self::remote::Remote;
pub use self::stored::Shelved;
use self::table::Rows;
use super::adam::{Adam, is_safe};
use crate::comm::Crew;
use crate::config::{self, Optimizer, Settings};
use crate::features::{Column, Kind, Pool};
use crate::state::Shelf;
use crate::types::{EventTime, Result, widest};

/// Rows of the input that one task pools.
const POOLING_BLOCK: usize = 64;

pub struct Embeddings {
    shelf: Arc<dyn Shelf>,
    rules: config::Embedding,
    optimizer: Optimizer,
    rate: f32,
    /// One for each table and feature.
    lookups: Vec<Lookup>,
    /// If other workers own some of the ids.
    remote: Option<Remote>,
    /// The sum of the features' dims.
    width: usize,
    /// The newest event time that has been trained on.
    clock: EventTime,
    /// When expired rows were last cleared out.
    swept: EventTime,
    /// Counts batches, to tell which rows were used longest ago.
    tick: u32,
}

impl Embeddings {
    /// `offsets` are the features' first columns in the towers' input.
    pub fn open(
        settings: &Settings,
        tables: u8,
        offsets: &[usize],
        clock: EventTime,
        shelf: Arc<dyn Shelf>,
    ) -> Self {
        let copies = optimizer::copies(settings.train.embedding_optimizer);
        let mut lookups = Vec::new();
        for table in 0..tables {
            for (column, (name, feature)) in settings.features.iter().enumerate() {
                let rows = Rows::new(table, name, settings.dim_of(feature), copies, settings.train.seed);
                lookups.push(Lookup::new(rows, column, offsets[column], feature.kind == Kind::Ids));
            }
        }
        Self {
            shelf,
            rules: settings.embedding.clone(),
            optimizer: settings.train.embedding_optimizer,
            rate: settings.train.embedding_rate(),
            lookups,
            remote: None,
            width: settings.features.values().map(|feature| settings.dim_of(feature)).sum(),
            clock,
            swept: clock,
            tick: 0,
        }
    }

    /// Holds only the ids of this worker's shards, and gets the others from their owners. That makes `gather`
    /// and `update` collective.
    pub fn shared_by(self, crew: &Crew) -> Self {
        let features = self.lookups.iter().filter(|lookup| lookup.pool.table == 0).count();
        Self { remote: (!crew.is_alone()).then(|| Remote::new(crew, &self.lookups, features)), ..self }
    }

    pub fn clock(&self) -> EventTime {
        self.clock
    }

    /// Rows last seen before this have expired.
    pub fn horizon(&self) -> EventTime {
        self.rules.horizon(self.clock)
    }

    /// Fills each table's input with the pooled embeddings of `rows` rows. With the time of a training
    /// batch, its ids are counted and admitted; without, nothing that is stored changes.
    pub fn gather(
        &mut self,
        columns: &[Column],
        rows: usize,
        training: Option<EventTime>,
        inputs: &mut [Vec<f32>],
    ) -> Result<()> {
        self.clock = self.clock.max(training.unwrap_or_default());
        self.tick = self.tick.wrapping_add(1);
        self.make_room()?;
        let visit = Visit {
            horizon: self.horizon(),
            tick: self.tick,
            learning: training.map(|_| (self.clock, self.rules.admit)),
        };
        self.remote.iter_mut().try_for_each(|remote| remote.ask(columns))?;
        let wanted = |feature| self.remote.as_ref().map_or(&columns[feature], |remote| remote.asked(feature));
        self.lookups
            .par_iter_mut()
            .try_for_each(|lookup| lookup.fetch(wanted(lookup.pool.column), visit, &*self.shelf))?;
        self.remote.iter_mut().try_for_each(|remote| remote.lend(&self.lookups))?;

        let width = self.width;
        for (input, pools) in inputs.iter_mut().zip(self.pools().chunks(columns.len())) {
            input.resize(rows * width, 0.0);
            input.par_chunks_mut(POOLING_BLOCK * width).enumerate().for_each(|(block, input)| {
                for pool in pools {
                    widest(
                        #[inline(always)]
                        || pool.fill(&columns[pool.column], block * POOLING_BLOCK, input, width),
                    );
                }
            });
        }
        Ok(())
    }

    /// Takes the gradients of the last inputs gathered, and says whether they are safe to apply.
    pub fn collect(&mut self, columns: &[Column], input_gradients: &[Vec<f32>]) -> bool {
        let width = self.width;
        self.pools().into_par_iter().all(|pool| {
            let (column, gradient) = (&columns[pool.column], &input_gradients[usize::from(pool.table)]);
            widest(
                #[inline(always)]
                || {
                    pool.collect(column, gradient, width);
                    is_safe(&pool.gradients)
                },
            )
        })
    }

    /// Applies the gradients last collected. Steps count from 1.
    pub fn update(&mut self, step: u64) -> Result<()> {
        self.remote.iter().try_for_each(|remote| remote.repay(&mut self.lookups))?;
        let update = match self.optimizer {
            Optimizer::Adagrad => Update::Adagrad { rate: self.rate },
            Optimizer::Adam => Update::Adam(Adam::at(step, self.rate)),
        };
        self.lookups.par_iter_mut().for_each(|lookup| {
            widest(
                #[inline(always)]
                || lookup.update(update),
            )
        });
        Ok(())
    }

    /// Those that face the towers.
    fn pools(&mut self) -> Vec<&mut Pool> {
        match &mut self.remote {
            Some(remote) => remote.pools.iter_mut().collect(),
            None => self.lookups.iter_mut().map(|lookup| &mut lookup.pool).collect(),
        }
    }
}
