//! A model as the host holds it in training, and the end of a step on the host, which updates it.

use rayon::prelude::*;

use super::pass::DenseGradients;
use super::record::{HeadLoad, RecordStep};
use super::shape::ModelShape;
use super::weights::DenseWeights;
use crate::comm::Communicator;
use crate::config::TrainSettings;
use crate::features::add_scaled;
use crate::model::adam::{Adam, averaging_rate};
use crate::model::batch::Batch;
use crate::model::embedding::{EmbeddingTables, FeatureLookup, TrainingLookup};
use crate::types::{Result, with_widest_simd};

/// The pairs and the gates are few numbers of about 1, so they learn this many times as fast as the network, up to this rate.
const FEW_WEIGHTS_SPEED: f32 = 10.0;
const MAX_FEW_WEIGHTS_RATE: f32 = 0.05;

/// The logarithm of a gate stays within these bounds, so a feature that was useless can come back.
pub const GATE_BOUNDS: [f32; 2] = [-4.0, 1.4];

/// About how many of the latest samples the mean row covers.
const MEAN_ROW_MEMORY: f32 = 20_000.0;

/// A model in training.
pub struct LiveModel {
    pub comm: Communicator,
    pub train: TrainSettings,
    pub shape: ModelShape,
    pub tables: EmbeddingTables,
    pub dense: DenseWeights,
    /// How many updates a device has left out, as not finite, after their steps were counted as taken.
    pub late_skips: u32,
}

/// The step that is being taken.
#[derive(Clone, Copy)]
pub struct CurrentStep<'a> {
    pub batch: &'a Batch,
    /// Steps count from 1.
    pub number: u64,
    /// Whether an earlier epoch had the batch's rows.
    pub is_repeat: bool,
}

impl CurrentStep<'_> {
    /// How many samples all workers have.
    pub fn samples(self) -> f32 {
        self.batch.rows.iter().filter(|row| row.is_sample()).count() as f32
    }
}

/// The constants of Adam in one step.
#[derive(Clone, Copy)]
pub struct AdamRates {
    pub network: Adam,
    /// Those of the pairs and the gates.
    pub few: Adam,
    /// How far the published weights move toward the trained ones.
    pub averaging: f32,
}

impl LiveModel {
    pub fn fetch(&mut self, CurrentStep { batch, is_repeat, .. }: CurrentStep<'_>) -> Result<()> {
        self.tables.fetch(&batch.columns, Some(TrainingLookup { time: batch.time, is_repeat }))
    }

    pub fn adam_rates(&self, step: CurrentStep<'_>) -> AdamRates {
        let age = step.number + self.dense.network.inherited_steps;
        let rate = self.train.learning_rate;
        AdamRates {
            network: Adam::at(age, rate),
            few: Adam::at(age, (FEW_WEIGHTS_SPEED * rate).min(MAX_FEW_WEIGHTS_RATE)),
            averaging: averaging_rate(age, self.train.averaging),
        }
    }

    /// How far the mean row moves toward the mean of a step's samples, if at all. Only a model with confounders needs it.
    pub fn mean_row_rate(&self, step: CurrentStep<'_>) -> Option<f32> {
        if !self.shape.has_confounders() {
            return None;
        }
        let samples = step.samples();
        (samples > 0.0).then(|| averaging_rate(step.number, (samples / MEAN_ROW_MEMORY).min(1.0)))
    }

    /// Adds up the evidence on the records, the `sums` and the `row_sum` of the samples over all workers. Applies them unless those
    /// of some worker are not safe, and says whether it has. `load` is given the new dense weights, while the records take their steps.
    pub fn update(
        &mut self,
        step: CurrentStep<'_>,
        (sums, row_sum): (&mut DenseGradients, &mut [f32]),
        is_safe: bool,
        load: impl FnOnce(&ModelShape, &DenseWeights) -> Result<()> + Send,
    ) -> Result<bool> {
        let rates = self.adam_rates(step);
        let mean_row_rate = self.mean_row_rate(step);
        let Self { comm, shape, tables, dense, .. } = self;
        // The records' steps take the heads as the rows met them.
        let of_feature = |feature: usize| RecordStep {
            shape,
            scales: (0..shape.heads()).map(|head| dense.heads.weight_scales(shape, head)[feature]).collect(),
            is_repeat: step.is_repeat,
        };
        let record_steps: Vec<_> = (0..shape.features()).map(of_feature).collect();
        let lookups = tables.collect_gradients()?;
        let mut loads = loads(shape, lookups, &record_steps);
        let mut faults = [f32::from(!is_safe)];
        let mut summed: Vec<_> = sums.arrays().map(Vec::as_mut_slice).collect();
        summed.extend([loads.as_flattened_mut(), row_sum, &mut faults]);
        comm.all_reduce_sums(&mut summed);
        if faults[0] > 0.0 {
            return Ok(false);
        }

        if let Some(rate) = mean_row_rate {
            let samples = step.samples();
            for (own, sum) in dense.mean_row.iter_mut().zip(row_sum) {
                *own += rate * (*sum / samples - *own);
            }
        }
        let update_and_load = || {
            update_dense(shape, dense, sums, step.batch.rows.len(), rates);
            load(shape, dense)
        };
        let lengths = RecordStep::lengths(shape, &loads);
        let (loaded, ()) = rayon::join(update_and_load, || update_records(lookups, &record_steps, &lengths));
        loaded.map(|()| true)
    }
}

/// Each head's load from the records that this worker owns, given the evidence of all workers.
fn loads(shape: &ModelShape, lookups: &[FeatureLookup], steps: &[RecordStep<'_>]) -> Vec<HeadLoad> {
    let loads_of = |(FeatureLookup { batch: ids, .. }, step): (&FeatureLookup, &RecordStep<'_>)| {
        let mut loads = vec![HeadLoad::default(); shape.heads()];
        // The first slot is for the ids that have no record.
        for (record, evidence) in
            ids.weights.chunks_exact(ids.dim).zip(ids.gradients.chunks_exact(ids.dim)).skip(1)
        {
            step.add_load(record, evidence, &mut loads);
        }
        loads
    };
    let mut loads = vec![HeadLoad::default(); shape.heads()];
    for own in lookups.par_iter().zip(steps).map(loads_of).collect::<Vec<_>>() {
        add_scaled(loads.as_flattened_mut(), own.as_flattened(), 1.0);
    }
    loads
}

fn update_records(lookups: &mut [FeatureLookup], steps: &[RecordStep<'_>], lengths: &[f32]) {
    lookups.par_iter_mut().zip(steps).for_each(|(lookup, step)| {
        with_widest_simd(
            #[inline(always)]
            || {
                lookup.update(
                    #[inline(always)]
                    |record, evidence, occurrences| step.apply(record, evidence, occurrences, lengths),
                )
            },
        )
    });
}

/// Applies the `sums` over a batch of so many `rows`.
fn update_dense(
    shape: &ModelShape,
    dense: &mut DenseWeights,
    sums: &mut DenseGradients,
    rows: usize,
    rates: AdamRates,
) {
    let of_gates: Vec<f32> = shape.gated_columns().map(|columns| sums.gates[columns].iter().sum()).collect();
    dense.network.update(&sums.network, rates.network, rates.averaging);
    dense.pairs.update(&sums.pairs, rates.few, rates.averaging);
    dense.gates.update(&of_gates, rates.few, rates.averaging);
    for gate in &mut dense.gates.weights {
        *gate = gate.clamp(GATE_BOUNDS[0], GATE_BOUNDS[1]);
    }
    dense.heads.update(shape, &mut sums.heads, rows);
}
