//! The forward and backward pass of one block of rows. One task takes a block through all layers.

use super::activations::LayerActivations;
use super::dense::DenseLayer;
use super::scratch::{SLAB, ThreadScratch};
use crate::model::kernel::Kernel;
use crate::model::kernel::matrix::{AlignedBuffer, stride};

/// The most rows in a block. It is fixed, so that sums do not depend on the number of threads.
pub const BLOCK_ROWS: usize = 128;

/// Some `rows` of a pooled `input`. Each row is `stride` long, and the tower reads its first `width` numbers.
#[derive(Clone, Copy)]
pub struct PooledRows<'a> {
    pub input: &'a [f32],
    pub rows: &'a [u32],
    pub stride: usize,
    pub width: usize,
}

/// Up to [`BLOCK_ROWS`] rows of a batch, with the activations that the backward pass needs.
pub struct RowBlock {
    kernel: Kernel,
    /// The number of rows, including the padding, whose gradients are zero.
    rows: usize,
    activations: Vec<LayerActivations>,
    input_gradient: AlignedBuffer,
}

impl RowBlock {
    pub fn new(kernel: Kernel, layers: &[DenseLayer]) -> Self {
        let activations = |layer: &DenseLayer| LayerActivations::new(layer.inputs, layer.outputs);
        Self {
            kernel,
            rows: 0,
            activations: layers.iter().map(activations).collect(),
            input_gradient: AlignedBuffer::default(),
        }
    }

    pub fn activations(&self, layer: usize) -> &LayerActivations {
        &self.activations[layer]
    }

    pub fn input_gradient(&self, row: usize) -> &[f32] {
        &self.input_gradient[row * stride(self.activations[0].widths[0])..]
    }

    /// Computes the logits of the rows. If `is_training`, it keeps what the backward pass needs.
    #[inline(always)]
    pub fn forward(
        &mut self,
        layers: &[DenseLayer],
        pooled: PooledRows<'_>,
        logits: &mut [f32],
        is_training: bool,
        scratch: &mut ThreadScratch,
    ) {
        let kernel = self.kernel;
        let rows = logits.len().next_multiple_of(self.kernel.row_multiple());
        self.rows = rows;
        for (at, row) in scratch.rows(rows, layers[0].inputs).enumerate() {
            let input = match pooled.rows.get(at) {
                Some(number) => &pooled.input[*number as usize * pooled.stride..][..pooled.width],
                None => &[],
            };
            row[..input.len()].copy_from_slice(input);
            row[input.len()..].fill(0.0);
        }
        for (at, (layer, activations)) in layers.iter().zip(&mut self.activations).enumerate() {
            let kept = is_training.then_some(&mut activations.inputs);
            let (left, out) = scratch.stage(kernel, rows, (layer.inputs, at > 0), kept, layer.outputs);
            kernel.product_of_either(out, stride(layer.outputs), left, layer.matrix(), false);
            // ReLU, except after the last layer. The comparison below lets a NaN through, so that the step is
            // skipped.
            let floor = if at + 1 < layers.len() { 0.0 } else { f32::NEG_INFINITY };
            for row in scratch.rows(rows, layer.outputs) {
                for (value, bias) in row.iter_mut().zip(layer.biases()) {
                    *value = if *value + bias <= floor { floor } else { *value + bias };
                }
            }
        }
        logits.iter_mut().zip(scratch.rows(rows, 1)).for_each(|(logit, row)| *logit = row[0]);
    }

    /// Computes each layer's deltas, and the input's gradient if it is to go on `to_input`.
    #[inline(always)]
    pub fn backward(
        &mut self,
        layers: &[DenseLayer],
        gradients: &[f32],
        to_input: bool,
        scratch: &mut ThreadScratch,
    ) {
        let Self { kernel, rows, .. } = *self;
        for (at, row) in scratch.rows(rows, layers[layers.len() - 1].outputs).enumerate() {
            row.fill(0.0);
            row[0] = gradients.get(at).copied().unwrap_or(0.0);
        }
        for (at, (layer, activations)) in layers.iter().zip(&mut self.activations).enumerate().rev() {
            activations.bias_gradient.fill(0.0);
            for row in scratch.rows(rows, layer.outputs) {
                for (sum, delta) in activations.bias_gradient.iter_mut().zip(row) {
                    *sum += *delta;
                }
            }
            let (left, out) = scratch.stage(
                kernel,
                rows,
                (layer.outputs, at > 0 || to_input),
                Some(&mut activations.deltas),
                layer.inputs,
            );
            let stride = stride(layer.inputs);
            let length = out.len();
            let out = if at == 0 { self.input_gradient.ensure(length) } else { out };
            for (slab, panel) in layer.transposed().enumerate().filter(|_| at > 0 || to_input) {
                kernel.product_of_either(&mut out[slab * SLAB..], stride, left, panel, false);
            }
            // A ReLU passes the gradient where its output is not zero, which in either precision means that
            // some bit is set.
            for (number, row) in out.chunks_exact_mut(stride).enumerate().filter(|_| at > 0) {
                let bits = if kernel.pack() == 2 { 0xffff << (16 * (number % 2)) } else { u32::MAX };
                for (delta, word) in
                    row[..layer.inputs].iter_mut().zip(&activations.inputs[number / kernel.pack() * stride..])
                {
                    *delta = if word.to_bits() & bits == 0 { 0.0 } else { *delta };
                }
            }
            activations.rows = rows / kernel.pack();
            activations.compress_deltas(kernel, &mut scratch.turned);
        }
    }
}
