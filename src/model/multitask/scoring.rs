//! Computes the logits of rows that are only scored, as they are shown and as they are ranked.
//!
//! The pairs and the network's first layer are sums over the features. So the work on a request's context is done once, that on
//! a row's own features once for the row, and only that on its confounders for both views.

use std::ops::Range;

use rayon::prelude::*;

use super::linear_heads::LinearHeads;
use super::network::{Network, NetworkTape, PartialSums};
use super::pairs::{self, ChunkSums};
use super::pass::logits_width;
use super::pooling::{BatchIds, HiddenFeatures, RowView};
use super::shape::{CHUNK, CLICK, ModelShape};
use super::weights::DenseWeights;
use crate::config::Precision;
use crate::model::device::Hardware;
use crate::model::kernel::Kernel;
use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, stride};
use crate::types::{Result, with_widest_simd};

/// The published weights, laid out for scoring.
struct ScoringWeights {
    shape: ModelShape,
    network: Network,
    pairs: Vec<f32>,
    gates: Vec<f32>,
    kernel: Kernel,
    /// The [`LinearHeads`], with each row of coefficients padded to whole lines.
    heads: AlignedBuffer,
    biases: Vec<f32>,
    /// The columns of the confounders in a pooled row, each with its mean.
    means: Vec<(usize, f32)>,
}

/// Some features, with their runs of the network's inputs.
struct FeatureGroup {
    features: Vec<usize>,
    inputs: Vec<Range<usize>>,
}

/// Some rows on their way through the model.
#[derive(Default)]
struct ScoringBlock {
    rows: usize,
    /// Each pooled row is followed by its pairs and its network outputs, which the heads read too.
    pooled: AlignedBuffer,
    /// The sums over the features that have been added.
    pair_sums: Vec<ChunkSums>,
    network_sums: PartialSums,
    tape: NetworkTape,
    network_outputs: Vec<f32>,
    /// The logits of the rows as they are shown, and as they are ranked.
    logits: [AlignedBuffer; 2],
    /// Both of those, without padding, for all rows that the block has taken in this run.
    results: Vec<f32>,
}

/// A model's published weights, with the buffers that scoring uses.
pub struct ScoringPass {
    weights: ScoringWeights,
    /// One row, with the features that all rows share.
    context: ScoringBlock,
    blocks: Vec<ScoringBlock>,
}

impl ScoringPass {
    pub fn new(shape: &ModelShape, dense: &DenseWeights, hardware: &Hardware) -> Result<Self> {
        let LinearHeads { weights, biases } = LinearHeads::new(shape, dense);
        let width = biases.len().next_multiple_of(LINE);
        let mut heads = AlignedBuffer::zeros(weights.len() / biases.len() * width);
        for (padded, own) in heads.chunks_exact_mut(width).zip(weights.chunks_exact(biases.len())) {
            padded[..own.len()].copy_from_slice(own);
        }
        let weights = ScoringWeights {
            shape: shape.clone(),
            network: Network::new(&shape.network, hardware, &dense.network.average)?,
            pairs: dense.pairs.average.clone(),
            gates: shape.gates_by_column(&dense.gates.average),
            kernel: Kernel::best(Precision::F32),
            heads,
            biases,
            means: shape
                .confounded_columns()
                .into_iter()
                .map(|column| (column, dense.mean_row[column]))
                .collect(),
        };
        Ok(Self { weights, context: ScoringBlock::default(), blocks: Vec::new() })
    }

    /// Returns the [logits](LinearHeads) of each row as it is shown, and as it is ranked. The `constant` features are the same in
    /// all of the one or more rows.
    pub fn run(
        &mut self,
        ids: BatchIds<'_>,
        rows: usize,
        constant: &[usize],
    ) -> Result<impl Iterator<Item = [&[f32]; 2]>> {
        let Self { weights, context, blocks } = self;
        let shape = &weights.shape;
        let group = |has: &dyn Fn(usize) -> bool| {
            let features: Vec<_> = (0..shape.features()).filter(|feature| has(*feature)).collect();
            FeatureGroup { inputs: shape.inputs_of(&features), features }
        };
        let confounders = group(&|feature| shape.confounders[feature]);
        let shared = group(&|feature| !shape.confounders[feature] && constant.contains(&feature));
        let own = group(&|feature| !shape.confounders[feature] && !constant.contains(&feature));
        let view = |row| RowView {
            row,
            hidden: HiddenFeatures::None,
            is_before_click: false,
            needs_conversions: true,
        };
        let views: Vec<_> = (0..rows as u32).map(view).collect();

        with_widest_simd(
            #[inline(always)]
            || context.start(weights, ids, &views[..1], &ScoringBlock::default(), &shared),
        );
        // A row's logits do not depend on its block. So each thread takes a run of rows, in one block that stays in its cache.
        let block_rows = weights.network.block_rows();
        let width = logits_width(shape);
        let runs = views.par_chunks(rows.div_ceil(rayon::current_num_threads()).next_multiple_of(block_rows));
        let used = runs.len();
        blocks.resize_with(blocks.len().max(used), ScoringBlock::default);
        blocks.par_iter_mut().zip(runs).try_for_each(|(block, views)| {
            block.results.clear();
            views.chunks(block_rows).try_for_each(|views| {
                with_widest_simd(
                    #[inline(always)]
                    || {
                        block.start(weights, ids, views, context, &own);
                        block.finish(weights, ids, views, &confounders)
                    },
                )
            })
        })?;
        let results = blocks[..used].iter().flat_map(move |block| block.results.chunks_exact(2 * width));
        Ok(results.map(move |both| [&both[..width], &both[width..]]))
    }
}

impl ScoringWeights {
    /// The columns of a block's row that the heads read.
    #[inline(always)]
    fn head_inputs(&self) -> Range<usize> {
        self.shape.weights(CLICK).start
            ..self.shape.row_width() + pairs::terms(&self.shape) + self.shape.fitted_heads()
    }

    #[inline(always)]
    fn row_stride(&self) -> usize {
        stride(self.head_inputs().end)
    }

    #[inline(always)]
    fn logits_stride(&self) -> usize {
        logits_width(&self.shape).next_multiple_of(LINE)
    }

    #[inline(always)]
    fn padded_rows(&self, rows: usize) -> usize {
        self.network.padded_rows(rows).next_multiple_of(self.kernel.row_multiple())
    }
}

impl ScoringBlock {
    /// Starts each row as the first row of `shared`, unless that is new, and adds a `group` of its own features.
    #[inline(always)]
    fn start(
        &mut self,
        weights: &ScoringWeights,
        ids: BatchIds<'_>,
        views: &[RowView],
        shared: &Self,
        group: &FeatureGroup,
    ) {
        let shape = &weights.shape;
        let stride = weights.row_stride();
        let padded = weights.padded_rows(views.len());
        let pooled = self.pooled.ensure(padded * stride);
        let chunks = shape.dim / CHUNK;
        self.rows = views.len();
        if shared.rows == 0 {
            pooled.fill(0.0);
            self.pair_sums = vec![ChunkSums::default(); self.rows * chunks];
        } else {
            pooled.chunks_exact_mut(stride).for_each(|row| row.copy_from_slice(&shared.pooled[..stride]));
            self.pair_sums.clear();
            views.iter().for_each(|_| self.pair_sums.extend_from_slice(&shared.pair_sums));
        }
        ids.pool((shape, &weights.gates), &group.features, views, (pooled, stride));
        for (row, sums) in pooled.chunks_exact(stride).zip(self.pair_sums.chunks_exact_mut(chunks)) {
            pairs::add(&weights.pairs, row, group.features.iter().copied(), sums);
        }
        let input = MatrixView::new(pooled, padded, stride, stride);
        weights.network.start(input, &group.inputs, &shared.network_sums, &mut self.network_sums);
    }

    /// Adds the `confounders`, first as they are and then at their means, and computes the logits.
    #[inline(always)]
    fn finish(
        &mut self,
        weights: &ScoringWeights,
        ids: BatchIds<'_>,
        views: &[RowView],
        confounders: &FeatureGroup,
    ) -> Result<()> {
        let shape = &weights.shape;
        let stride = weights.row_stride();
        let padded = weights.padded_rows(self.rows);
        let pooled = &mut self.pooled[..padded * stride];
        let mut sums = vec![ChunkSums::default(); shape.dim / CHUNK];
        ids.pool((shape, &weights.gates), &confounders.features, views, (pooled, stride));
        for (view, logits) in
            self.logits.iter_mut().enumerate().take(1 + usize::from(shape.has_confounders()))
        {
            if view > 0 {
                for row in pooled.chunks_exact_mut(stride) {
                    weights.means.iter().for_each(|(column, mean)| row[*column] = *mean);
                }
            }
            let input = MatrixView::new(pooled, padded, stride, stride);
            let outputs = &mut self.network_outputs;
            weights.network.forward_from(
                input,
                &confounders.inputs,
                &self.network_sums,
                &mut self.tape,
                outputs,
            )?;
            let started =
                self.pair_sums.chunks_exact(sums.len()).zip(outputs.chunks_exact(shape.fitted_heads()));
            for (row, (started, outputs)) in pooled.chunks_exact_mut(stride).zip(started) {
                let (row, rest) = row.split_at_mut(shape.row_width());
                let (terms, rest) = rest.split_at_mut(pairs::terms(shape));
                sums.copy_from_slice(started);
                pairs::add(&weights.pairs, row, confounders.features.iter().copied(), &mut sums);
                pairs::finish(&sums, terms);
                rest[..outputs.len()].copy_from_slice(outputs);
            }

            let inputs = weights.head_inputs();
            let width = weights.logits_stride();
            let logits = logits.ensure(padded * width);
            for row in logits.chunks_exact_mut(width) {
                row[..weights.biases.len()].copy_from_slice(&weights.biases);
            }
            let heads = MatrixView::new(&weights.heads, inputs.len(), width, width);
            let input = MatrixView::new(pooled, padded, stride, stride).part(0..padded, inputs);
            weights.kernel.product(logits, width, input, heads, true);
        }
        let views = [0, usize::from(shape.has_confounders())].map(|view| &self.logits[view]);
        for row in 0..self.rows {
            for logits in views {
                self.results
                    .extend(logits[row * weights.logits_stride()..].iter().take(weights.biases.len()));
            }
        }
        Ok(())
    }
}
