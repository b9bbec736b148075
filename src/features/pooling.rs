//! One feature's embeddings in one batch: pooled into the towers' input, and their gradients collected from it.

use super::column::{FeatureColumn, WeightedId};

#[derive(Clone, Default)]
pub struct BatchEmbeddings {
    pub table: u8,
    /// The feature's column in a batch, and its first column in the towers' input.
    pub column: usize,
    pub offset: usize,
    pub dim: usize,
    /// For each distinct id of the batch, its place in `weights` and `gradients`, which have `dim` numbers for each.
    pub slots: Vec<u32>,
    pub weights: Vec<f32>,
    pub gradients: Vec<f32>,
}

impl BatchEmbeddings {
    /// Writes the feature's columns of `input`, whose rows are `width` long and start with row `first`.
    #[inline(always)]
    pub fn fill(&self, column: &FeatureColumn, first: usize, input: &mut [f32], width: usize) {
        let dim = self.dim;
        for (row, input) in (first..).zip(input.chunks_exact_mut(width)) {
            let sum = &mut input[self.offset..][..dim];
            let weights =
                |item: &WeightedId| &self.weights[self.slots[item.id as usize] as usize * dim..][..dim];
            if let [item] = column.row(row)
                && item.weight == 1.0
            {
                sum.copy_from_slice(weights(item));
                continue;
            }
            sum.fill(0.0);
            for item in column.row(row) {
                add_scaled(sum, weights(item), item.weight);
            }
        }
    }

    /// Sums the input's gradient by id, and says whether the sums are safe to apply.
    #[inline(always)]
    pub fn collect(&mut self, column: &FeatureColumn, input_gradient: &[f32], width: usize) {
        let dim = self.dim;
        self.gradients.clear();
        self.gradients.resize(self.weights.len(), 0.0);
        for (row, gradient) in input_gradient.chunks_exact(width).enumerate() {
            for item in column.row(row) {
                let sum = &mut self.gradients[self.slots[item.id as usize] as usize * dim..][..dim];
                add_scaled(sum, &gradient[self.offset..][..dim], item.weight);
            }
        }
    }
}

/// Embeddings are short, so the compiler's own vector loop would leave most of one to its scalar tail.
#[inline(always)]
pub fn add_scaled(sum: &mut [f32], values: &[f32], weight: f32) {
    let ((sums, sum_tail), (chunks, tail)) = (sum.as_chunks_mut::<8>(), values.as_chunks::<8>());
    for (sum, values) in sums.iter_mut().zip(chunks) {
        *sum = std::array::from_fn(|at| sum[at] + weight * values[at]);
    }
    for (sum, value) in sum_tail.iter_mut().zip(tail) {
        *sum += weight * value;
    }
}
