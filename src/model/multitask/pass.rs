//! Takes the rows of training through the dense part of the model and back, in blocks that run in parallel.
//!
//! ```text
//!             ┌ weights ────────────────────┐
//! pooled row ─┤                  ┌ pairs ───┼─ heads ─ logits
//!             └ vectors ─ gates ─┴ network ─┘
//! ```

use rayon::prelude::*;

use super::evidence::{HeadGradient, add_to_vectors};
use super::heads::{HeadInputs, Heads, dot};
use super::network::{Network, NetworkTape};
use super::pairs::{self, ChunkSums, TermLanes};
use super::pooling::{BatchIds, HiddenFeatures, RowView};
use super::record::{VECTOR_VARIANCE, WEIGHT_VARIANCE};
use super::shape::{CHUNK, CLICK, ModelShape};
use crate::features::{BatchEmbeddings, FeatureColumn, add_scaled};
use crate::model::adam::is_safe;
use crate::model::estimator::sigmoid;
use crate::model::kernel::matrix::{AlignedBuffer, MatrixView, stride};
use crate::model::kernel::prefetch;
use crate::model::regression::{SUMS, add_row};
use crate::types::{Result, with_widest_simd};

/// Without any one row, an id is taken to keep at least this share of its precision.
pub const MIN_REMAINDER: f32 = 0.5;

/// The weights that a pass reads.
#[derive(Clone, Copy)]
pub struct PassWeights<'a> {
    pub shape: &'a ModelShape,
    pub network: &'a Network,
    pub pairs: &'a [f32],
    /// The gate of each of the network's inputs.
    pub gates: &'a [f32],
    pub heads: &'a Heads,
    pub mean_row: &'a [f32],
}

/// The gradients of the dense weights, summed over some rows.
#[derive(Default)]
pub struct DenseGradients {
    /// It is empty for one block, whose tape has these.
    pub network: Vec<f32>,
    pub pairs: Vec<f32>,
    /// At the logarithm of the gate of each of the network's inputs.
    pub gates: Vec<f32>,
    /// For each head, the [`SUMS`] of its terms.
    pub heads: Vec<Vec<f32>>,
}

impl DenseGradients {
    pub fn arrays(&mut self) -> impl Iterator<Item = &mut Vec<f32>> {
        [&mut self.network, &mut self.pairs, &mut self.gates].into_iter().chain(&mut self.heads)
    }

    /// Sets all gradients but the network's to zero.
    pub fn clear(&mut self, weights: PassWeights<'_>) {
        self.heads.resize(weights.shape.heads(), Vec::new());
        let of_heads = weights.heads.0.iter().map(|head| SUMS * head.means.len());
        let lengths = [weights.pairs.len(), weights.gates.len()].into_iter().chain(of_heads);
        for (array, length) in self.arrays().skip(1).zip(lengths) {
            array.clear();
            array.resize(length, 0.0);
        }
    }

    pub fn are_safe(&mut self) -> bool {
        with_widest_simd(
            #[inline(always)]
            || self.arrays().all(|array| is_safe(array)),
        )
    }
}

/// Some rows on their way through the model. Each list has the numbers of one row after another's.
#[derive(Default)]
struct PassBlock {
    /// Those that need conversions come first.
    views: Vec<RowView>,
    pooled: AlignedBuffer,
    pair_sums: Vec<ChunkSums>,
    pair_terms: Vec<f32>,
    tape: NetworkTape,
    network_outputs: Vec<f32>,
    totals: Vec<f32>,
    logits: Vec<f32>,
    /// The gradients of the pooled vectors, before their gates.
    vector_gradients: AlignedBuffer,
    /// What turns the square of such a gradient into a curvature.
    curvature_ratios: Vec<f32>,
    gradients: DenseGradients,
}

/// One pass over some of a batch's rows. Its buffers are used again for the next batch.
#[derive(Default)]
pub struct RowPass {
    blocks: Vec<PassBlock>,
    /// How many of the blocks the rows fill.
    used: usize,
}

/// How many numbers [`Heads::logits`] gives a row.
pub fn logits_width(shape: &ModelShape) -> usize {
    shape.heads() + shape.outputs.len()
}

impl RowPass {
    /// Pools the rows, and computes their logits.
    pub fn run(&mut self, weights: PassWeights<'_>, ids: BatchIds<'_>, views: &[RowView]) -> Result<()> {
        let rows = weights.network.block_rows();
        self.used = views.len().div_ceil(rows);
        self.blocks.resize_with(self.blocks.len().max(self.used), PassBlock::default);
        self.blocks.par_iter_mut().zip(views.par_chunks(rows)).try_for_each(|(block, views)| {
            views.clone_into(&mut block.views);
            block.views.sort_by_key(|view| !view.needs_conversions);
            with_widest_simd(
                #[inline(always)]
                || {
                    block.pool(weights, ids);
                    block.forward(weights)
                },
            )
        })
    }

    /// Each row, in any order, with its logits.
    pub fn logits(&self, shape: &ModelShape) -> impl Iterator<Item = (&RowView, &[f32])> {
        let width = logits_width(shape);
        self.blocks[..self.used]
            .iter()
            .flat_map(move |block| block.views.iter().zip(block.logits.chunks_exact(width)))
    }

    /// Adds up the pooled rows that are `wanted`.
    pub fn sum_rows(&self, wanted: impl Fn(u32) -> bool, sum: &mut [f32]) {
        for block in &self.blocks[..self.used] {
            for (_, row) in block
                .views
                .iter()
                .zip(block.pooled.chunks(stride(sum.len())))
                .filter(|(view, _)| wanted(view.row))
            {
                add_scaled(sum, &row[..sum.len()], 1.0);
            }
        }
    }

    /// Takes the `gradients` back as far as the pooled vectors, and adds those of the dense weights to `sums`, but for the
    /// network's. The gradients are in order of their rows, all of which the pass must have.
    pub fn backward(
        &mut self,
        weights: PassWeights<'_>,
        gradients: &[HeadGradient],
        sums: &mut DenseGradients,
    ) -> Result<()> {
        self.for_blocks(gradients, |block, own| {
            with_widest_simd(
                #[inline(always)]
                || block.backward(weights, own),
            )
        })?;
        for block in &mut self.blocks[..self.used] {
            sums.arrays().zip(block.gradients.arrays()).for_each(|(sum, own)| add_scaled(sum, own, 1.0));
        }
        Ok(())
    }

    /// Sets the gradients of the network's weights to those of the last backward pass.
    pub fn sum_for_network(&self, network: &Network, sums: &mut Vec<f32>) {
        sums.resize(network.len(), 0.0);
        with_widest_simd(
            #[inline(always)]
            || network.sum_gradients(self.blocks[..self.used].iter().map(|block| &block.tape), sums),
        );
    }

    /// Adds the last backward pass's evidence on one feature's vectors to its `ids`.
    #[inline(always)]
    pub fn sum_for_vectors(&self, shape: &ModelShape, column: &FeatureColumn, ids: &mut BatchEmbeddings) {
        prefetch(&ids.gradients);
        for block in &self.blocks[..self.used] {
            let rows =
                block.vector_gradients.chunks(stride(shape.network.inputs)).zip(&block.curvature_ratios);
            for (gradients, _) in rows.clone() {
                prefetch(&gradients[ids.column * shape.dim..][..shape.dim]);
            }
            for (view, (gradients, ratio)) in
                block.views.iter().zip(rows).filter(|(_, (_, ratio))| **ratio > 0.0)
            {
                let gradient = &gradients[ids.column * shape.dim..][..shape.dim];
                let curvature = ratio * dot(gradient, gradient) / shape.dim as f32;
                add_to_vectors(ids, column.row_or_empty(view.row as usize), gradient, curvature);
            }
        }
    }

    /// Takes out of each pooled row what its ids have learned from the row itself, given the `gradients` of the last backward
    /// pass, and computes the logits again. To the dense weights, the rows of a later epoch are then held-out data too.
    pub fn leave_rows_out(&mut self, weights: PassWeights<'_>, gradients: &[HeadGradient]) -> Result<()> {
        self.for_blocks(gradients, |block, own| {
            with_widest_simd(
                #[inline(always)]
                || {
                    block.leave_rows_out(weights, own);
                    block.forward(weights)
                },
            )
        })
    }

    /// Calls `work` with each block and the gradients of each of its rows.
    fn for_blocks(
        &mut self,
        gradients: &[HeadGradient],
        work: impl Fn(&mut PassBlock, &[&[HeadGradient]]) -> Result<()> + Sync,
    ) -> Result<()> {
        let rows =
            self.blocks[..self.used].iter().flat_map(|block| &block.views).map(|view| view.row + 1).max();
        let mut start = 0;
        let start_of = |row: u32| {
            start += gradients[start..].iter().take_while(|of| of.row < row).count();
            start
        };
        let starts: Vec<_> = (0..=rows.unwrap_or(0)).map(start_of).collect();
        self.blocks[..self.used].par_iter_mut().try_for_each(|block| {
            let of_view =
                |view: &RowView| &gradients[starts[view.row as usize]..starts[view.row as usize + 1]];
            let own: Vec<_> = block.views.iter().map(of_view).collect();
            work(block, &own)
        })
    }
}

/// What turns the square of a gradient at a row's vectors into a curvature, given the sums of the `curvatures` at its logits and of the
/// `squares` of its gradients. This gives the Gauss-Newton curvature of a row with one label, and costs no second backward pass.
#[inline(always)]
pub fn curvature_ratio(curvatures: f32, squares: f32) -> f32 {
    if squares > 1e-20 { curvatures / squares } else { 0.0 }
}

/// By how much a click would surprise a model that gave it this logit, unless the ids know of it.
#[inline(always)]
fn surprise(view: &RowView, click_logit: f32) -> f32 {
    if view.is_before_click { sigmoid((-click_logit).into()) as f32 } else { 0.0 }
}

impl PassBlock {
    #[inline(always)]
    fn pool(
        &mut self,
        PassWeights { shape, network, gates, mean_row, .. }: PassWeights<'_>,
        ids: BatchIds<'_>,
    ) {
        let stride = stride(shape.row_width());
        let pooled = self.pooled.ensure(network.padded_rows(self.views.len()) * stride);
        pooled[self.views.len() * stride..].fill(0.0);
        let is_ranked = self.views[0].hidden == HiddenFeatures::Confounders;
        let seen: Vec<_> =
            (0..shape.features()).filter(|feature| !(is_ranked && shape.confounders[*feature])).collect();
        ids.pool((shape, gates), &seen, &self.views, (pooled, stride));
        if is_ranked {
            let hidden = shape.confounded_columns();
            for row in pooled.chunks_mut(stride).take(self.views.len()) {
                hidden.iter().for_each(|column| row[*column] = mean_row[*column]);
            }
        }
    }

    #[inline(always)]
    fn forward(&mut self, PassWeights { shape, network, pairs, heads, .. }: PassWeights<'_>) -> Result<()> {
        let rows = self.views.len();
        let stride = stride(shape.row_width());
        let chunks = shape.dim / CHUNK;
        let terms = pairs::terms(shape);
        let fitted = shape.fitted_heads();
        let width = logits_width(shape);
        let input = MatrixView::new(&self.pooled, network.padded_rows(rows), stride, stride);
        let converting = self.views.partition_point(|view| view.needs_conversions);
        network.forward(input, converting, &mut self.tape, &mut self.network_outputs)?;
        self.pair_sums.clear();
        self.pair_sums.resize(rows * chunks, ChunkSums::default());
        self.pair_terms.resize(rows * terms, 0.0);
        self.totals.resize(rows * fitted, 0.0);
        self.logits.clear();
        self.logits.resize(rows * width, 0.0);
        for (at, view) in self.views.iter().enumerate() {
            let pooled = &self.pooled[at * stride..][..stride];
            let own_terms = &mut self.pair_terms[at * terms..][..terms];
            let sums = &mut self.pair_sums[at * chunks..][..chunks];
            pairs::add(pairs, &pooled[shape.vectors()], 0..shape.features(), sums);
            pairs::finish(sums, own_terms);
            let inputs = HeadInputs {
                pooled,
                pairs: own_terms,
                network: &self.network_outputs[at * fitted..][..fitted],
            };
            let totals = &mut self.totals[at * fitted..][..fitted];
            let logits = &mut self.logits[at * width..][..width];
            if view.needs_conversions {
                heads.logits(shape, inputs, |logit| surprise(view, logit), totals, logits);
            } else {
                logits[CLICK] = heads.click_logit(shape, inputs);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn backward(&mut self, weights: PassWeights<'_>, gradients: &[&[HeadGradient]]) -> Result<()> {
        let PassWeights { shape, network, pairs, heads, .. } = weights;
        let rows = self.views.len();
        let row_stride = stride(shape.row_width());
        let vector_stride = stride(shape.network.inputs);
        let chunks = shape.dim / CHUNK;
        let terms = pairs::terms(shape);
        let fitted = shape.fitted_heads();
        let width = logits_width(shape);
        let mut of_pairs = vec![0.0; rows * terms];
        let mut of_network = vec![0.0; network.padded_rows(rows) * fitted];
        let mut values = Vec::new();
        self.gradients.clear(weights);
        self.curvature_ratios.clear();
        for (at, view) in self.views.iter().enumerate() {
            let inputs = HeadInputs {
                pooled: &self.pooled[at * row_stride..][..row_stride],
                pairs: &self.pair_terms[at * terms..][..terms],
                network: &self.network_outputs[at * fitted..][..fitted],
            };
            let totals = &self.totals[at * fitted..][..fitted];
            let logits = &self.logits[at * width..][..width];
            let (mut squares, mut curvatures) = (0.0, 0.0);
            for of in gradients[at] {
                let surprise = if of.head == CLICK { 0.0 } else { surprise(view, logits[CLICK]) };
                heads.term_values((shape, of.head), inputs, surprise, [totals, logits], &mut values);
                add_row(&mut self.gradients.heads[of.head], 0, &values, of.gradient, of.curvature);
                if of.head < fitted {
                    let of_pairs = &mut of_pairs[at * terms..][..terms];
                    let of_network = &mut of_network[at * fitted..][..fitted];
                    heads.backward(shape, of.head, of.gradient, of_pairs, of_network);
                    squares += of.gradient * of.gradient;
                    curvatures += of.curvature;
                }
            }
            self.curvature_ratios.push(curvature_ratio(curvatures, squares));
        }
        if self.views[0].hidden != HiddenFeatures::None {
            return Ok(());
        }

        let input = MatrixView::new(&self.pooled, network.padded_rows(rows), row_stride, row_stride);
        let of_vectors = self.vector_gradients.ensure(network.padded_rows(rows) * vector_stride);
        network.backward(input, &mut self.tape, &of_network, of_vectors)?;
        let mut lanes = vec![TermLanes::default(); shape.features() * chunks];
        for at in 0..rows {
            let vectors = &self.pooled[at * row_stride..][shape.vectors()];
            let row = (pairs, vectors, &self.pair_sums[at * chunks..][..chunks]);
            pairs::backward(
                row,
                &of_pairs[at * terms..][..terms],
                &mut of_vectors[at * vector_stride..],
                &mut lanes,
            );
            let inputs = of_vectors[at * vector_stride..].iter_mut().zip(&self.pooled[at * row_stride..]);
            for ((gradient, input), (of_gate, gate)) in
                inputs.zip(self.gradients.gates.iter_mut().zip(weights.gates))
            {
                *of_gate += *gradient * input;
                *gradient *= gate;
            }
        }
        for (gradient, lanes) in self.gradients.pairs.iter_mut().zip(lanes.as_flattened()) {
            *gradient = lanes.iter().sum();
        }
        Ok(())
    }

    #[inline(always)]
    fn leave_rows_out(
        &mut self,
        PassWeights { shape, heads, gates, .. }: PassWeights<'_>,
        gradients: &[&[HeadGradient]],
    ) {
        let rows = self
            .pooled
            .chunks_mut(stride(shape.row_width()))
            .zip(self.vector_gradients.chunks(stride(shape.network.inputs)));
        for ((gradients, (pooled, of_vectors)), ratio) in
            gradients.iter().zip(rows).zip(&self.curvature_ratios)
        {
            for (feature, gradient) in of_vectors[shape.vectors()].chunks_exact(shape.dim).enumerate() {
                let variance = VECTOR_VARIANCE * pooled[shape.vector_novelties().start + feature];
                let own = variance * ratio * dot(gradient, gradient) / shape.dim as f32;
                let without = variance / (1.0 - own).max(MIN_REMAINDER);
                add_scaled(
                    &mut pooled[feature * shape.dim..][..shape.dim],
                    gradient,
                    without * gates[feature * shape.dim],
                );
            }
            for of in *gradients {
                let places = shape.weights(of.head).zip(shape.novelties(of.head));
                for ((weight, novelty), scale) in places.zip(heads.weight_scales(shape, of.head)) {
                    let own = WEIGHT_VARIANCE * pooled[novelty] * scale * scale * of.curvature;
                    pooled[novelty] = (pooled[novelty] / (1.0 - own).max(MIN_REMAINDER)).min(1.0);
                    pooled[weight] += WEIGHT_VARIANCE * pooled[novelty] * scale * of.gradient;
                }
            }
        }
    }
}
