//! The embeddings that the towers read and the factors of the ids, with the passes over them.

use std::sync::Arc;

use rayon::prelude::*;

use super::factors::FACTOR_TABLE;
use super::factors::id_factors::{self, KalmanStep, WIDTH};
use super::layout::ModelLayout;
use super::optimizer::{EmbeddingUpdate, floats_per_weight};
use crate::comm::Communicator;
use crate::config::{EmbeddingOptimizer, Settings};
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::model::adam::{Adam, is_safe};
use crate::model::embedding::{EmbeddingTables, FeatureLookup, MissingIds, TableLayout};
use crate::state::StateStore;
use crate::types::{EventTime, Result, with_widest_simd};

/// How many rows of the input one task pools.
const POOLING_BLOCK: usize = 64;

/// New weights are uniform within this bound. Small ones keep a new id close to an unseen one.
const INITIAL_BOUND: f32 = 0.01;

/// The towers' tables, and then that of the factorisation machine if there is one.
pub fn table_layouts(settings: &Settings) -> Vec<TableLayout> {
    let dims: Vec<_> = settings.features.values().map(|feature| settings.dim_of(feature)).collect();
    let of_towers = |table| TableLayout {
        table,
        dims: dims.clone(),
        copies: floats_per_weight(settings.train.embedding_optimizer),
        random_columns: std::iter::once(0..usize::MAX).collect(),
        initial_bound: INITIAL_BOUND,
        fading_columns: Vec::new(),
        missing: MissingIds::SharedRow,
    };
    let of_factors = settings.model.factors.then(|| TableLayout {
        table: FACTOR_TABLE,
        dims: vec![WIDTH; dims.len()],
        copies: 1,
        random_columns: id_factors::vector_columns(),
        initial_bound: INITIAL_BOUND,
        fading_columns: id_factors::fading_columns(settings.model.memory),
        missing: MissingIds::Zeros,
    });
    (0..ModelLayout::new(settings).tables).map(of_towers).chain(of_factors).collect()
}

/// The tables of a model with towers.
pub struct TowerTables {
    pub tables: EmbeddingTables,
    optimizer: EmbeddingOptimizer,
    rate: f32,
    /// The length of a row of the towers' input.
    width: usize,
}

impl TowerTables {
    pub fn open(settings: &Settings, clock: EventTime, store: Arc<dyn StateStore>) -> Self {
        let ModelLayout { offsets, width, .. } = ModelLayout::new(settings);
        let mut tables = EmbeddingTables::open(settings, &table_layouts(settings), clock, store);
        for batch in tables.fetched() {
            batch.offset = offsets[batch.column];
            batch.width = width;
        }
        Self {
            tables,
            optimizer: settings.train.embedding_optimizer,
            rate: settings.train.embedding_rate(),
            width,
        }
    }

    /// Pools the embeddings that were fetched last into `inputs`, which get this many `rows`.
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
                        let offset = batches[at].offset;
                        let candidate = history.candidate;
                        history.add_gradient(batches[candidate], &columns[candidate], offset, gradient);
                        is_safe(&batches[candidate].gradients)
                    },
                )
            })
    }

    /// Applies the gradients of the last backward pass. Steps count from 1.
    pub fn update(&mut self, step: u64, comm: &Communicator) -> Result<()> {
        let lookups = self.tables.collect_gradients()?;
        let update = match self.optimizer {
            EmbeddingOptimizer::Adagrad => EmbeddingUpdate::Adagrad { rate: self.rate },
            EmbeddingOptimizer::Adam => EmbeddingUpdate::Adam(Adam::at(step, self.rate)),
        };
        let kalman = EmbeddingUpdate::Kalman(kalman_step(lookups, comm));
        lookups.par_iter_mut().for_each(|lookup| {
            let update = if lookup.batch.table == FACTOR_TABLE { kalman } else { update };
            with_widest_simd(
                #[inline(always)]
                || {
                    lookup.update(
                        #[inline(always)]
                        |row, gradient, _| update.apply(row, gradient),
                    )
                },
            )
        });
        Ok(())
    }

    /// Each feature's factors, for the ids of the last forward pass.
    pub fn factors(&mut self) -> Vec<&mut BatchEmbeddings> {
        self.fetched(true)
    }

    fn fetched(&mut self, factors: bool) -> Vec<&mut BatchEmbeddings> {
        let mut batches = self.tables.fetched();
        batches.retain(|batch| (batch.table == FACTOR_TABLE) == factors);
        batches
    }
}

/// The step for the evidence that all workers have on their factors.
fn kalman_step(lookups: &[FeatureLookup], comm: &Communicator) -> KalmanStep {
    let factors = &lookups[lookups.partition_point(|lookup| lookup.batch.table != FACTOR_TABLE)..];
    let step = KalmanStep::new(factors.len());
    // The first slot is for the ids that have no factors.
    let load = |FeatureLookup { batch, .. }: &FeatureLookup| {
        step.load(&batch.weights[WIDTH..], &batch.gradients[WIDTH..])
    };
    let mut loads: Vec<_> = factors.par_iter().map(load).collect();
    if !factors.is_empty() {
        comm.all_reduce_sum(loads.as_flattened_mut().as_flattened_mut());
    }
    step.scaled_for(&loads)
}
