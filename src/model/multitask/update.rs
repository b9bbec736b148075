//! The weights as training reads them, and the end of a step, which changes them.

use std::sync::Arc;

use rayon::prelude::*;

use super::heads::Heads;
use super::network::Network;
use super::pass::{DenseGradients, PassWeights};
use super::record::{HeadLoad, RecordStep};
use super::shape::ModelShape;
use super::weights::DenseWeights;
use crate::config::{Settings, TrainSettings};
use crate::features::add_scaled;
use crate::model::adam::{Adam, averaging_rate};
use crate::model::embedding::FeatureLookup;
use crate::state::StateStore;
use crate::types::{Result, with_widest_simd};

/// The pairs and the gates are few numbers of about 1, so they learn this many times as fast as the network, up to this rate.
const FEW_WEIGHTS_SPEED: f32 = 10.0;
const MAX_FEW_WEIGHTS_RATE: f32 = 0.05;

/// The logarithm of a gate stays within these bounds, so a feature that was useless can come back.
const GATE_BOUNDS: [f32; 2] = [-4.0, 1.4];

/// About how many of the latest samples the mean row covers.
const MEAN_ROW_MEMORY: f32 = 20_000.0;

/// The dense weights, with the network and the gates that follow from the trained ones.
pub struct TrainedWeights {
    pub shape: ModelShape,
    pub dense: DenseWeights,
    network: Network,
    /// The gate of each of the network's inputs.
    gates: Vec<f32>,
}

/// What a batch says of the records that this worker owns.
pub struct RecordEvidence<'a> {
    pub lookups: &'a mut [FeatureLookup],
    /// The [`loads`](TrainedWeights::loads) of all workers.
    pub loads: &'a [HeadLoad],
    pub is_repeat: bool,
}

fn record_step<'a>(
    shape: &'a ModelShape,
    heads: &Heads,
    lookup: &FeatureLookup,
    is_repeat: bool,
) -> RecordStep<'a> {
    let scales = (0..shape.heads()).map(|head| heads.weight_scales(shape, head)[lookup.batch.column]);
    RecordStep { shape, scales: scales.collect(), is_repeat }
}

impl RecordEvidence<'_> {
    fn apply(self, shape: &ModelShape, heads: &Heads) {
        let lengths = RecordStep::lengths(shape, self.loads);
        self.lookups.par_iter_mut().for_each(|lookup| {
            let step = record_step(shape, heads, lookup, self.is_repeat);
            with_widest_simd(
                #[inline(always)]
                || {
                    lookup.update(
                        #[inline(always)]
                        |record, evidence, occurrences| step.apply(record, evidence, occurrences, &lengths),
                    )
                },
            )
        });
    }
}

impl TrainedWeights {
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        let shape = ModelShape::new(settings);
        Self::new(DenseWeights::open(settings, &shape, store)?, shape, &settings.train)
    }

    pub fn new(dense: DenseWeights, shape: ModelShape, train: &TrainSettings) -> Result<Self> {
        let network = Network::new(&shape.network, train, &dense.network.weights)?;
        Ok(Self { network, gates: shape.gates_by_column(&dense.gates.weights), shape, dense })
    }

    pub fn for_pass(&self) -> PassWeights<'_> {
        let Self { shape, dense, network, gates } = self;
        PassWeights {
            shape,
            network,
            pairs: &dense.pairs.weights,
            gates,
            heads: &dense.heads,
            mean_row: &dense.mean_row,
        }
    }

    /// Each head's load from the records that this worker owns, given the evidence of all workers.
    pub fn loads(&self, lookups: &[FeatureLookup], is_repeat: bool) -> Vec<HeadLoad> {
        let shape = &self.shape;
        let loads_of = |lookup: &FeatureLookup| {
            let (step, ids, mut loads) = (
                record_step(shape, &self.dense.heads, lookup, is_repeat),
                &lookup.batch,
                vec![HeadLoad::default(); shape.heads()],
            );
            // The first slot is for the ids that have no record.
            for (record, evidence) in
                ids.weights.chunks_exact(ids.dim).zip(ids.gradients.chunks_exact(ids.dim)).skip(1)
            {
                step.add_load(record, evidence, &mut loads);
            }
            loads
        };
        let mut loads = vec![HeadLoad::default(); shape.heads()];
        for own in lookups.par_iter().map(loads_of).collect::<Vec<_>>() {
            add_scaled(loads.as_flattened_mut(), own.as_flattened(), 1.0);
        }
        loads
    }

    /// Applies the `evidence` to the records that this worker owns, and the `sums` of all workers over a batch of so many `rows`
    /// to the dense weights. Steps count from 1.
    pub fn update(
        &mut self,
        evidence: RecordEvidence<'_>,
        (sums, rows): (&mut DenseGradients, usize),
        step: u64,
        train: &TrainSettings,
    ) -> Result<()> {
        // The records' steps take the heads as the rows met them.
        let (shape, heads) = (self.shape.clone(), self.dense.heads.clone());
        let (updated, ()) =
            rayon::join(|| self.update_dense(sums, rows, step, train), || evidence.apply(&shape, &heads));
        updated
    }

    fn update_dense(
        &mut self,
        sums: &mut DenseGradients,
        rows: usize,
        step: u64,
        train: &TrainSettings,
    ) -> Result<()> {
        let Self { shape, dense, .. } = self;
        let age = step + dense.network.inherited_steps;
        let averaging = averaging_rate(age, train.averaging);
        let of_few = Adam::at(age, (FEW_WEIGHTS_SPEED * train.learning_rate).min(MAX_FEW_WEIGHTS_RATE));
        let of_gates: Vec<f32> =
            shape.gated_columns().map(|columns| sums.gates[columns].iter().sum()).collect();
        dense.network.update(&sums.network, Adam::at(age, train.learning_rate), averaging);
        dense.pairs.update(&sums.pairs, of_few, averaging);
        dense.gates.update(&of_gates, of_few, averaging);
        for gate in &mut dense.gates.weights {
            *gate = gate.clamp(GATE_BOUNDS[0], GATE_BOUNDS[1]);
        }
        dense.heads.update(shape, &mut sums.heads, rows);
        self.gates = shape.gates_by_column(&dense.gates.weights);
        self.network.load(&dense.network.weights)
    }

    /// Moves the mean row toward the mean of so many `samples`, which have this `sum`.
    pub fn update_mean_row(&mut self, sum: &[f32], samples: f32, step: u64) {
        let rate = averaging_rate(step, (samples / MEAN_ROW_MEMORY).min(1.0));
        for (own, sum) in self.dense.mean_row.iter_mut().zip(sum) {
            *own += rate * (sum / samples - *own);
        }
    }
}
