//! The step on the CPU, with its backward pass written out. Blocks of rows, and then the features, run in parallel.

use rayon::prelude::*;

use super::backend::{StepBackend, StepLogits, StepViews};
use super::evidence::HeadGradient;
use super::network::Network;
use super::pass::{DenseGradients, PassWeights, RowPass};
use super::pooling::BatchIds;
use super::shape::ModelShape;
use super::update::{CurrentStep, LiveModel};
use super::weights::DenseWeights;
use crate::features::BatchEmbeddings;
use crate::model::adam::is_safe;
use crate::model::device::Hardware;
use crate::types::{Result, with_widest_simd};

/// The network and the gates, as they follow from the trained weights.
pub struct FusedWeights {
    network: Network,
    /// The gate of each of the network's inputs.
    gates: Vec<f32>,
}

impl FusedWeights {
    pub fn new(shape: &ModelShape, dense: &DenseWeights, hardware: &Hardware) -> Result<Self> {
        let network = Network::new(&shape.network, hardware, &dense.network.weights)?;
        Ok(Self { network, gates: shape.gates_by_column(&dense.gates.weights) })
    }

    pub fn for_pass<'a>(&'a self, shape: &'a ModelShape, dense: &'a DenseWeights) -> PassWeights<'a> {
        PassWeights {
            shape,
            network: &self.network,
            pairs: &dense.pairs.weights,
            gates: &self.gates,
            heads: &dense.heads,
            mean_row: &dense.mean_row,
        }
    }

    fn load(&mut self, shape: &ModelShape, dense: &DenseWeights) -> Result<()> {
        self.gates = shape.gates_by_column(&dense.gates.weights);
        self.network.load(&dense.network.weights)
    }
}

/// The fused backend. It keeps no weights but the model's own.
pub struct FusedStep {
    weights: FusedWeights,
    /// A pass for each kind of [view](StepViews).
    shown: RowPass,
    ranked: RowPass,
    probed: RowPass,
    sums: DenseGradients,
    is_evidence_safe: bool,
}

impl FusedStep {
    pub fn new(model: &LiveModel, hardware: &Hardware) -> Result<Self> {
        Ok(Self {
            weights: FusedWeights::new(&model.shape, &model.dense, hardware)?,
            shown: RowPass::default(),
            ranked: RowPass::default(),
            probed: RowPass::default(),
            sums: DenseGradients::default(),
            is_evidence_safe: true,
        })
    }

    fn logits(&self, shape: &ModelShape, views: &StepViews) -> StepLogits {
        let passes = [&self.shown, &self.ranked, &self.probed];
        StepLogits::new(shape, views.shown.len(), passes.map(|pass| pass.logits(shape)))
    }

    /// Sums the gradients of the dense weights, but for the network's, which stay in the pass.
    fn sum_dense_gradients(&mut self, model: &LiveModel, gradients: &[HeadGradient]) -> Result<()> {
        let weights = self.weights.for_pass(&model.shape, &model.dense);
        let (ranked, shown): (Vec<HeadGradient>, Vec<_>) =
            gradients.iter().partition(|of| model.shape.is_trained_as_ranked(of.head));
        self.sums.clear(weights);
        self.shown.backward(weights, &shown, &mut self.sums)?;
        self.ranked.backward(weights, &ranked, &mut self.sums)
    }
}

impl StepBackend for FusedStep {
    fn forward(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        views: &StepViews,
    ) -> Result<StepLogits> {
        model.fetch(step)?;
        let records: Vec<_> = model.tables.fetched().into_iter().map(|records| &*records).collect();
        let ids = BatchIds { columns: &step.batch.columns, records: &records };
        let weights = self.weights.for_pass(&model.shape, &model.dense);
        let passes = [
            (&mut self.shown, &views.shown),
            (&mut self.ranked, &views.ranked),
            (&mut self.probed, &views.probed),
        ];
        passes.into_par_iter().try_for_each(|(pass, views)| pass.run(weights, ids, views))?;
        Ok(self.logits(&model.shape, views))
    }

    fn backward(
        &mut self,
        model: &mut LiveModel,
        step: CurrentStep<'_>,
        gradients: &[HeadGradient],
    ) -> Result<()> {
        self.sum_dense_gradients(model, gradients)?;
        let of_feature = |ids: &mut BatchEmbeddings| {
            with_widest_simd(
                #[inline(always)]
                || {
                    self.shown.sum_for_vectors(&model.shape, &step.batch.columns[ids.column], ids);
                    is_safe(&ids.gradients)
                },
            )
        };
        ((), self.is_evidence_safe) = rayon::join(
            || self.shown.sum_for_network(&self.weights.network, &mut self.sums.network),
            || model.tables.fetched().into_par_iter().all(of_feature),
        );
        Ok(())
    }

    fn leave_rows_out(
        &mut self,
        model: &LiveModel,
        views: &StepViews,
        gradients: &[HeadGradient],
    ) -> Result<StepLogits> {
        self.shown.leave_rows_out(self.weights.for_pass(&model.shape, &model.dense), gradients)?;
        Ok(self.logits(&model.shape, views))
    }

    fn backward_to_dense(&mut self, model: &LiveModel, gradients: &[HeadGradient]) -> Result<()> {
        self.sum_dense_gradients(model, gradients)?;
        self.shown.sum_for_network(&self.weights.network, &mut self.sums.network);
        Ok(())
    }

    fn update(&mut self, model: &mut LiveModel, step: CurrentStep<'_>, is_finite: bool) -> Result<bool> {
        let mut row_sum = Vec::new();
        if model.mean_row_rate(step).is_some() {
            row_sum.resize(model.shape.row_width(), 0.0);
            self.shown.sum_rows(|row| step.batch.local_row(row).is_sample(), &mut row_sum);
        }
        let is_safe = is_finite && self.is_evidence_safe && self.sums.are_safe();
        model.update(step, (&mut self.sums, &mut row_sum), is_safe, |shape, dense| {
            self.weights.load(shape, dense)
        })
    }
}
