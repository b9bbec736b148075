//! The collision-free embedding tables and their optimiser.
//!
//! Every id has a row of its own, keyed by its bytes. Missing, unseen, unadmitted and expired ids share one
//! row per feature. Rows past the memory budget live in the state store, which changes no result.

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

use self::lookup::{FeatureLookup, Learning, LookupContext};
use self::optimizer::EmbeddingUpdate;
use self::remote::RemoteLookup;
pub use self::stored::StoredEmbeddings;
use self::table::FeatureTable;
use super::adam::{Adam, is_safe};
use super::factors::FACTOR_TABLE;
use super::factors::id_factors::{KalmanStep, WIDTH};
use super::layout::embedding_dim;
use super::towers::{Pass, TowerBackend};
use crate::comm::Communicator;
use crate::config::{EmbeddingOptimizer, EmbeddingSettings, Settings};
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::state::StateStore;
use crate::types::{EventTime, Result, Span, with_widest_simd};

/// How many rows of the input one task pools.
const POOLING_BLOCK: usize = 64;

/// What the tables need to know of a training batch.
#[derive(Clone, Copy)]
pub struct TrainingLookup {
    pub time: EventTime,
    /// Whether an earlier epoch had all of its rows.
    pub is_repeat: bool,
}

/// The embeddings of every feature, with the forward pass, backward pass and update over them.
pub struct EmbeddingTables {
    store: Arc<dyn StateStore>,
    settings: EmbeddingSettings,
    optimizer: EmbeddingOptimizer,
    rate: f32,
    memory: Span,
    /// One lookup for each table and feature. The factors' table comes last.
    lookups: Vec<FeatureLookup>,
    /// Set if other workers own some of the ids.
    remote: Option<RemoteLookup>,
    /// The sum of the features' dims.
    width: usize,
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
    /// Opens the tables in `store`. `offsets` are the features' first columns in the towers' input.
    pub fn open(
        settings: &Settings,
        tables: u8,
        offsets: &[usize],
        clock: EventTime,
        store: Arc<dyn StateStore>,
    ) -> Self {
        let width = settings.features.values().map(|feature| settings.dim_of(feature)).sum();
        let mut lookups = Vec::new();
        for table in (0..tables).chain(settings.model.factors.then_some(FACTOR_TABLE)) {
            let copies = optimizer::floats_per_weight(settings.train.embedding_optimizer, table);
            for (column, (name, feature)) in settings.features.iter().enumerate() {
                let dim = embedding_dim(settings, table, feature);
                let batch = BatchEmbeddings {
                    kind: feature.kind,
                    table,
                    column,
                    offset: offsets[column],
                    dim,
                    width,
                    slots: Vec::new(),
                    weights: Vec::new(),
                    gradients: Vec::new(),
                };
                let mut lookup = FeatureLookup::new(
                    FeatureTable::new(table, name, dim, copies, settings.train.seed),
                    batch,
                );
                lookup.is_shared = feature.attend.is_some() && table != FACTOR_TABLE;
                lookups.push(lookup);
            }
        }
        Self {
            store,
            settings: settings.embedding.clone(),
            optimizer: settings.train.embedding_optimizer,
            rate: settings.train.embedding_rate(),
            memory: settings.model.memory,
            lookups,
            remote: None,
            width,
            clock,
            swept: clock,
            tick: 0,
            next_shard: 0,
        }
    }

    /// Makes the tables hold only the ids of this worker's shards, and fetch the others from their owners.
    /// Every worker must then call `fetch` and `update` at the same point.
    pub fn sharded(self, comm: &Communicator) -> Self {
        let features = self.lookups.iter().filter(|lookup| lookup.batch.table == 0).count();
        Self { remote: (!comm.is_single()).then(|| RemoteLookup::new(comm, &self.lookups, features)), ..self }
    }

    /// For each feature, how many ids this worker has looked up since the last call, and how many of them were new.
    pub fn take_id_counts(&mut self) -> impl Iterator<Item = [u64; 2]> {
        self.lookups
            .iter_mut()
            .filter(|lookup| lookup.batch.table == 0)
            .map(|lookup| std::mem::take(&mut lookup.id_counts))
    }

    pub fn clock(&self) -> EventTime {
        self.clock
    }

    /// Rows last seen before this have expired.
    pub fn expiry_cutoff(&self) -> EventTime {
        self.settings.expiry_cutoff(self.clock)
    }

    /// Computes the towers' logits from the embeddings that were fetched last, for a batch of `height` rows. They are pooled
    /// into `inputs` if the backend needs that.
    pub fn run_towers(
        &mut self,
        towers: &mut dyn TowerBackend,
        (columns, height): (&[FeatureColumn], usize),
        rows: &[Vec<u32>],
        pass: Pass<'_>,
        inputs: &mut [Vec<f32>],
    ) -> Result<Vec<Vec<f32>>> {
        towers.pool_and_forward(&self.for_towers(), columns, rows, pass).unwrap_or_else(|| {
            self.pool(columns, height, inputs);
            towers.forward(inputs, rows, pass)
        })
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
                memory: self.memory,
            }),
        };
        self.remote.iter_mut().try_for_each(|remote| remote.request_rows(columns))?;
        let wanted =
            |feature| self.remote.as_ref().map_or(&columns[feature], |remote| remote.requested(feature));
        self.lookups
            .par_iter_mut()
            .try_for_each(|lookup| lookup.fetch(wanted(lookup.batch.column), context, &*self.store))?;
        self.remote.iter_mut().try_for_each(|remote| remote.send_rows(&self.lookups))
    }

    /// Pools the embeddings that were fetched last.
    pub fn pool(&mut self, columns: &[FeatureColumn], rows: usize, inputs: &mut [Vec<f32>]) {
        let width = self.width;
        for (input, batches) in inputs.iter_mut().zip(self.fetched(false).chunks(columns.len())) {
            input.resize(rows * width, 0.0);
            input.par_chunks_mut(POOLING_BLOCK * width).enumerate().for_each(|(block, input)| {
                for batch in batches {
                    batch.pool(&columns[batch.column], block * POOLING_BLOCK, input);
                    if let Some(history) = &columns[batch.column].attended {
                        let candidate = history.candidate;
                        history.pool(
                            batches[candidate],
                            &columns[candidate],
                            batch.offset,
                            block * POOLING_BLOCK,
                            input,
                        );
                    }
                }
            });
        }
    }

    /// Computes the embeddings' gradients from those of the last forward pass's inputs, and says whether they
    /// are safe to apply.
    pub fn backward(&mut self, columns: &[FeatureColumn], input_gradients: &[Vec<f32>]) -> bool {
        let is_safe_alone = self.fetched(false).into_par_iter().all(|batch| {
            batch.set_gradients(&columns[batch.column], &input_gradients[usize::from(batch.table)]);
            with_widest_simd(
                #[inline(always)]
                || is_safe(&batch.gradients),
            )
        });
        let mut histories =
            columns.iter().enumerate().filter_map(|(at, column)| Some((at, column.attended.as_ref()?)));
        is_safe_alone
            && histories.all(|(at, history)| {
                self.fetched(false).par_chunks_mut(columns.len()).zip(input_gradients).all(
                    |(batches, gradient)| {
                        let (offset, candidate) = (batches[at].offset, history.candidate);
                        history.add_gradient(batches[candidate], &columns[candidate], offset, gradient);
                        is_safe(&batches[candidate].gradients)
                    },
                )
            })
    }

    /// Applies the gradients of the last backward pass. Steps count from 1.
    pub fn update(&mut self, step: u64) -> Result<()> {
        self.remote.iter().try_for_each(|remote| remote.push_gradients(&mut self.lookups))?;
        let update = match self.optimizer {
            EmbeddingOptimizer::Adagrad => EmbeddingUpdate::Adagrad { rate: self.rate },
            EmbeddingOptimizer::Adam => EmbeddingUpdate::Adam(Adam::at(step, self.rate)),
        };
        let kalman = EmbeddingUpdate::Kalman(self.kalman_step());
        self.lookups.par_iter_mut().for_each(|lookup| {
            let update = if lookup.batch.table == FACTOR_TABLE { kalman } else { update };
            with_widest_simd(
                #[inline(always)]
                || lookup.update(update),
            )
        });
        Ok(())
    }

    /// The step for the evidence that all workers have on their factors.
    fn kalman_step(&self) -> KalmanStep {
        let factors =
            &self.lookups[self.lookups.partition_point(|lookup| lookup.batch.table != FACTOR_TABLE)..];
        let step = KalmanStep::new(factors.len());
        // The first slot is for the ids that have no factors.
        let load = |FeatureLookup { batch, .. }: &FeatureLookup| {
            step.load(&batch.weights[WIDTH..], &batch.gradients[WIDTH..])
        };
        let mut loads: Vec<_> = factors.par_iter().map(load).collect();
        if let Some(remote) = self.remote.as_ref().filter(|_| !factors.is_empty()) {
            remote.comm.all_reduce_sum(loads.as_flattened_mut().as_flattened_mut());
        }
        step.scaled_for(&loads)
    }

    /// Each feature's factors, for the ids of the last forward pass.
    pub fn factors(&mut self) -> Vec<&mut BatchEmbeddings> {
        self.fetched(true)
    }

    /// The embeddings that the towers read, for each table and feature.
    pub fn for_towers(&mut self) -> Vec<&mut BatchEmbeddings> {
        self.fetched(false)
    }

    /// The `factors` or the other embeddings of this worker's rows. With several workers, they are copies from the ids'
    /// owners.
    fn fetched(&mut self, factors: bool) -> Vec<&mut BatchEmbeddings> {
        let mut batches: Vec<_> = match &mut self.remote {
            Some(remote) => remote.batches.iter_mut().collect(),
            None => self.lookups.iter_mut().map(|lookup| &mut lookup.batch).collect(),
        };
        batches.retain(|batch| (batch.table == FACTOR_TABLE) == factors);
        batches
    }
}
