//! The first layer's work for [`PANEL`] of its units. One task does it for all rows, whose sums then stay in its cache.

use std::ops::Range;

use super::feature::{GroupedFeature, PIECE, RowTerm};
use crate::model::classic::towers::fused::block::RowBlock;
use crate::model::classic::towers::fused::dense::DenseLayer;
use crate::model::classic::towers::fused::scratch::ThreadScratch;
use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView};
use crate::model::kernel::{Kernel, PANEL};
use crate::types::with_widest_simd;

/// A [`Bundle`]'s buffer of this many rows fits the L2 cache, beside the panel's own rows.
const BUNDLE_VECTORS: usize = 1280;
/// This many rows stay in the L1 cache while each feature of a bundle is added to them.
const TILE_ROWS: u32 = 24;

/// A number for each unit of a panel. In a last, narrower panel, those past its units are arbitrary.
type PanelRow = [f32; PANEL];

/// The buffers of one panel.
pub struct UnitPanel {
    units: Range<usize>,
    /// For each row, the sums of the forward pass, and later the deltas of the backward pass.
    values: AlignedBuffer,
    /// The gradient of these units' weights, with a row for each input.
    pub gradient: AlignedBuffer,
    /// For each feature, these units' share of its vectors' gradients. It is in blocks of `even_dim` rows by [`PIECE`]
    /// columns, with a column for each vector.
    pub vector_gradients: Vec<AlignedBuffer>,
}

impl UnitPanel {
    pub fn all(layer: &DenseLayer) -> Vec<Self> {
        let panel = |first: usize| Self {
            units: first..layer.outputs.min(first + PANEL),
            values: AlignedBuffer::default(),
            gradient: AlignedBuffer::default(),
            vector_gradients: Vec::new(),
        };
        (0..layer.outputs).step_by(PANEL).map(panel).collect()
    }

    /// How many units the panel has.
    pub fn units(&self) -> usize {
        self.units.len()
    }

    /// The sums of one row, without the biases.
    #[inline(always)]
    pub fn sums(&self, row: usize) -> &[f32] {
        &self.values[row * PANEL..][..self.units.len()]
    }

    #[inline(always)]
    pub fn forward(
        &mut self,
        (kernel, layer): (Kernel, &DenseLayer),
        features: &[GroupedFeature],
        rows: usize,
        scratch: &mut ThreadScratch,
    ) {
        let mut add = |sums: &mut [PanelRow], is_constant: bool| {
            for bundle in bundles(features, is_constant) {
                let products = panel_rows(&mut scratch.by_vector, bundle.vectors);
                for &(at, first) in &bundle.members {
                    let feature = &features[at];
                    let vectors =
                        feature.vectors(feature.count().next_multiple_of(kernel.row_multiple()), feature.dim);
                    let weights = layer.part(feature.offset, feature.dim, &self.units);
                    kernel.product(products[first..].as_flattened_mut(), PANEL, vectors, weights, false);
                }
                with_widest_simd(
                    #[inline(always)]
                    || {
                        bundle.for_each_term(
                            features,
                            #[inline(always)]
                            |row, vector, weight| add_scaled(&mut sums[row], &products[vector], weight),
                        )
                    },
                );
            }
        };
        let (mut shared, sums) = ([[0.0; PANEL]], panel_rows(&mut self.values, rows));
        add(&mut shared, true);
        sums.fill(shared[0]);
        add(sums, false);
    }

    /// Computes the weights' gradient from the deltas of `blocks`, and that of the vectors if it is to go on `to_input`.
    #[inline(always)]
    pub fn backward(
        &mut self,
        (kernel, layer): (Kernel, &DenseLayer),
        features: &[GroupedFeature],
        (blocks, rows): (&[RowBlock], usize),
        to_input: bool,
        scratch: &mut ThreadScratch,
    ) {
        let (deltas, width) = (panel_rows(&mut self.values, rows), self.units.len());
        for (own, row) in deltas.iter_mut().zip(blocks.iter().flat_map(RowBlock::first_deltas)) {
            own[..width].copy_from_slice(&row[self.units.clone()]);
        }
        // A vector of odd length adds zeros to the row after its own, so there is one spare row.
        self.gradient.ensure((layer.inputs + 1) * PANEL).fill(0.0);
        self.vector_gradients.resize_with(features.len(), AlignedBuffer::default);
        for bundle in bundles(features, false) {
            let sums = panel_rows(&mut scratch.by_vector, bundle.vectors);
            for &(at, first) in &bundle.members {
                sums[first..][..features[at].count().next_multiple_of(LINE)].fill([0.0; PANEL]);
            }
            bundle.for_each_term(
                features,
                #[inline(always)]
                |row, vector, weight| add_scaled(&mut sums[vector], &deltas[row], weight),
            );
            for &(at, first) in &bundle.members {
                let (feature, dim) = (&features[at], features[at].even_dim());
                let sums = sums[first..][..feature.count().next_multiple_of(LINE)].chunks(PIECE);
                let out = self.vector_gradients[at].ensure(sums.len() * PIECE * dim);
                for (number, (sums, out)) in sums.zip(out.chunks_mut(dim * PIECE)).enumerate() {
                    let piece = number * PIECE..number * PIECE + sums.len();
                    let left = feature.vectors(piece.end, dim).part(piece.clone(), 0..dim).transposed();
                    let sums = MatrixView::new(sums.as_flattened(), piece.len(), width, PANEL);
                    kernel.product(&mut self.gradient[feature.offset * PANEL..], PANEL, left, sums, true);
                    if to_input {
                        let turned = scratch.turned.ensure(width * PIECE);
                        kernel.transpose(turned, PIECE, sums);
                        let right = MatrixView::new(turned, width, piece.len(), PIECE);
                        kernel.product(
                            out,
                            PIECE,
                            layer.part(feature.offset, dim, &self.units),
                            right,
                            false,
                        );
                    }
                }
            }
        }
    }
}

/// Features whose rows of products, or of summed deltas, are in one buffer at the same time.
struct Bundle {
    /// The index of each feature, and of its first row in the buffer.
    members: Vec<(usize, usize)>,
    vectors: usize,
}

/// Divides the features that have vectors, and are constant or not, into bundles, in their order.
fn bundles(features: &[GroupedFeature], is_constant: bool) -> Vec<Bundle> {
    let mut bundles = Vec::<Bundle>::new();
    for (at, feature) in features.iter().enumerate() {
        let vectors = feature.count().next_multiple_of(PIECE);
        if vectors == 0 || feature.is_constant != is_constant {
            continue;
        }
        match bundles.last_mut().filter(|bundle| bundle.vectors + vectors <= BUNDLE_VECTORS) {
            Some(bundle) => {
                bundle.members.push((at, bundle.vectors));
                bundle.vectors += vectors;
            }
            None => bundles.push(Bundle { members: vec![(at, 0)], vectors }),
        }
    }
    bundles
}

impl Bundle {
    /// Calls `each` with the row, the row of the buffer and the weight of every term. The terms of one row come in the order
    /// of their features, whichever features share a bundle.
    #[inline(always)]
    fn for_each_term(&self, features: &[GroupedFeature], mut each: impl FnMut(usize, usize, f32)) {
        let mut left: Vec<_> =
            self.members.iter().map(|(at, first)| (&features[*at].terms[..], *first)).collect();
        let mut end = 0;
        while left.iter().any(|(terms, _)| !terms.is_empty()) {
            end += TILE_ROWS;
            for (terms, first) in &mut left {
                while let [RowTerm { row, vector, weight }, rest @ ..] = *terms
                    && *row < end
                {
                    each(*row as usize, *first + *vector as usize, *weight);
                    *terms = rest;
                }
            }
        }
    }
}

#[inline(always)]
fn panel_rows(buffer: &mut AlignedBuffer, rows: usize) -> &mut [PanelRow] {
    buffer.ensure(rows * PANEL).as_chunks_mut().0
}

#[inline(always)]
fn add_scaled(sum: &mut PanelRow, row: &PanelRow, weight: f32) {
    sum.iter_mut().zip(row).for_each(|(sum, value)| *sum += weight * value);
}
