//! Pooling as a weighted sum of embeddings, and its gradient.

use super::FeatureKind;
use super::column::{FeatureColumn, WeightedId};
use crate::types::with_widest_simd;

/// The embeddings that one feature of one table has in one batch, with room for their gradients.
#[derive(Clone)]
pub struct BatchEmbeddings {
    pub kind: FeatureKind,
    pub table: u8,
    /// The index of the feature's column in a batch.
    pub column: usize,
    /// The feature fills `dim` numbers from `offset` on in each row of the towers' input, which is `width` long.
    pub offset: usize,
    pub dim: usize,
    pub width: usize,
    /// For each distinct id of the batch, its slot in `weights` and `gradients`. A slot has `dim` numbers.
    pub slots: Vec<u32>,
    pub weights: Vec<f32>,
    pub gradients: Vec<f32>,
}

impl BatchEmbeddings {
    /// Where the slot of an id starts in `weights` and `gradients`.
    #[inline(always)]
    pub fn start_of(&self, item: &WeightedId) -> usize {
        self.slots[item.id as usize] as usize * self.dim
    }

    /// Adds the weighted sum of one row's embeddings to `sum`.
    #[inline(always)]
    fn add_row(&self, column: &FeatureColumn, row: usize, sum: &mut [f32]) {
        for item in column.row(row) {
            add_scaled(sum, &self.weights[self.start_of(item)..][..self.dim], item.weight);
        }
    }

    /// The backward pass of [`add_row`](Self::add_row).
    #[inline(always)]
    fn add_row_gradient(&mut self, column: &FeatureColumn, row: usize, gradient: &[f32]) {
        for item in column.row(row) {
            let start = self.start_of(item);
            add_scaled(&mut self.gradients[start..][..self.dim], gradient, item.weight);
        }
    }

    pub fn clear_gradients(&mut self) {
        self.gradients.clear();
        self.gradients.resize(self.weights.len(), 0.0);
    }

    /// Writes each row's weighted sum of embeddings into `input`, which holds the rows from `first_row` on.
    pub fn pool(&self, column: &FeatureColumn, first_row: usize, input: &mut [f32]) {
        let Self { offset, dim, width, .. } = *self;
        with_widest_simd(
            #[inline(always)]
            || {
                for (row, input) in (first_row..).zip(input.chunks_exact_mut(width)) {
                    let sum = &mut input[offset..][..dim];
                    if let [item] = column.row(row)
                        && item.weight == 1.0
                    {
                        sum.copy_from_slice(&self.weights[self.start_of(item)..][..dim]);
                        continue;
                    }
                    sum.fill(0.0);
                    self.add_row(column, row, sum);
                }
            },
        );
    }

    /// Sets each id's gradient to the weighted sum of the input's gradient over the rows that have the id.
    pub fn set_gradients(&mut self, column: &FeatureColumn, input_gradient: &[f32]) {
        let Self { offset, dim, width, .. } = *self;
        self.clear_gradients();
        with_widest_simd(
            #[inline(always)]
            || {
                for (row, gradient) in input_gradient.chunks_exact(width).enumerate() {
                    self.add_row_gradient(column, row, &gradient[offset..][..dim]);
                }
            },
        );
    }
}

/// Adds `weight` times `values` to `sum`. It is unrolled by hand, because embeddings are so short that the
/// compiler's own vector loop would leave most of one to its scalar tail.
#[inline(always)]
pub fn add_scaled(sum: &mut [f32], values: &[f32], weight: f32) {
    let (sums, sum_tail) = sum.as_chunks_mut::<8>();
    let (chunks, tail) = values.as_chunks::<8>();
    for (sum, values) in sums.iter_mut().zip(chunks) {
        *sum = std::array::from_fn(|at| sum[at] + weight * values[at]);
    }
    for (sum, value) in sum_tail.iter_mut().zip(tail) {
        *sum += weight * value;
    }
}
