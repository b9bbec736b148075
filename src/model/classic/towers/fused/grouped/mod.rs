//! The first layer, computed for each distinct id of a batch instead of for each row.
//!
//! The layer is linear in the embeddings, and most ids of a batch repeat. So the forward pass multiplies each distinct
//! embedding by its feature's rows of the weights once, and a row only adds up the products of its ids. The backward pass
//! first adds up the deltas of the rows that share an id. Nothing is approximated, but the sums have another order than
//! those of a pooled input.

mod feature;
mod panel;

use rayon::prelude::*;

use self::feature::{GroupedFeature, PIECE};
use self::panel::UnitPanel;
use super::block::RowBlock;
use super::dense::DenseLayer;
use super::scratch::ThreadScratch;
use crate::features::{BatchEmbeddings, FeatureColumn};
use crate::model::kernel::{Kernel, PANEL};
use crate::types::with_widest_simd;

/// The state of one tower's first layer for one batch.
pub struct GroupedInput {
    kernel: Kernel,
    /// A feature that the tower does not see has no vectors and no columns.
    features: Vec<GroupedFeature>,
    panels: Vec<UnitPanel>,
    rows: usize,
}

impl GroupedInput {
    pub fn new(kernel: Kernel, layer: &DenseLayer) -> Self {
        Self { kernel, features: Vec::new(), panels: UnitPanel::all(layer), rows: 0 }
    }

    /// Computes the layer's sums for `rows`, from the features of `table` that lie in the first `width` columns of the
    /// input. The `constant` features are the same in all rows.
    pub fn forward(
        &mut self,
        (layer, width): (&DenseLayer, usize),
        table: (&[&mut BatchEmbeddings], &[FeatureColumn]),
        rows: &[u32],
        constant: &[usize],
    ) {
        let Self { kernel, features, panels, .. } = self;
        features.resize_with(table.1.len(), GroupedFeature::default);
        let is_seen = |(at, _): &(usize, _)| table.0[*at].offset < width;
        features.par_iter_mut().enumerate().filter(is_seen).for_each(|(at, feature)| {
            feature.is_constant = constant.contains(&at);
            with_widest_simd(
                #[inline(always)]
                || feature.group(table, at, rows),
            );
        });
        panels.par_iter_mut().with_max_len(1).for_each(|panel| {
            ThreadScratch::with(
                #[inline(always)]
                |scratch| panel.forward((*kernel, layer), features, rows.len(), scratch),
            );
        });
        self.rows = rows.len();
    }

    /// Copies the sums of one of the rows to `out`. A row of padding gets zeros.
    #[inline(always)]
    pub fn copy_sums(&self, row: usize, out: &mut [f32]) {
        if row >= self.rows {
            return out.fill(0.0);
        }
        out.chunks_mut(PANEL).zip(&self.panels).for_each(|(out, panel)| out.copy_from_slice(panel.sums(row)));
    }

    /// Sets the layer's gradient from the deltas of `blocks`, and says whether it is safe to apply.
    pub fn backward(&mut self, layer: &mut DenseLayer, blocks: &[RowBlock], to_input: bool) -> bool {
        let Self { kernel, features, panels, rows } = self;
        panels.par_iter_mut().with_max_len(1).for_each(|panel| {
            ThreadScratch::with(
                #[inline(always)]
                |scratch| panel.backward((*kernel, layer), features, (blocks, *rows), to_input, scratch),
            );
        });
        layer.set_gradient(0, blocks, |inputs, slab, stride| {
            for (input, row) in inputs.zip(slab.chunks_mut(stride)) {
                for (out, panel) in row.chunks_mut(PANEL).zip(&*panels) {
                    let units = panel.units();
                    out[..units].copy_from_slice(&panel.gradient[input * PANEL..][..units]);
                }
            }
        })
    }

    /// Adds `share` of this tower's gradient to the `embeddings` of one feature.
    #[inline(always)]
    pub fn add_gradient(&self, share: f32, embeddings: &mut BatchEmbeddings, column: &FeatureColumn) {
        let (at, feature) = (embeddings.column, &self.features[embeddings.column]);
        let (mut sums, mut gradient) = (vec![0.0; feature.dim * PIECE], vec![0.0; feature.dim]);
        for first in (0..feature.count()).step_by(PIECE) {
            sums.fill(0.0);
            for panel in &self.panels {
                let part = &panel.vector_gradients[at][first * feature.even_dim()..];
                sums.iter_mut().zip(part).for_each(|(sum, part)| *sum += part);
            }
            for vector in first..feature.count().min(first + PIECE) {
                let transposed = sums.as_chunks::<PIECE>().0;
                gradient.iter_mut().zip(transposed).for_each(|(value, row)| *value = row[vector % PIECE]);
                feature.add_gradient((vector, &gradient), share, embeddings, column);
            }
        }
    }
}
