//! The forward and backward pass of one block of rows. One task takes a block through all layers.

use std::ops::Range;

use super::dense::{DenseLayer, SLAB};
use super::grouped::GroupedInput;
use super::scratch::ThreadScratch;
use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, stride};
use crate::model::kernel::{Kernel, SparseRows};

/// The most rows in a block. It is fixed, so that sums do not depend on the number of threads.
pub const BLOCK_ROWS: usize = 128;

/// A layer's inputs and output gradients, which its weight gradient is computed from. Both are packed across
/// rows.
struct LayerActivations {
    widths: [usize; 2],
    inputs: AlignedBuffer,
    deltas: AlignedBuffer,
    /// The transpose of `deltas`.
    sparse_deltas: SparseRows,
    bias_gradient: Vec<f32>,
}

impl LayerActivations {
    #[inline(always)]
    fn compress_deltas(&mut self, kernel: Kernel, rows: usize, turned: &mut AlignedBuffer) {
        let [inputs, outputs] = self.widths;
        if !kernel.skips_zeros(inputs) {
            return self.sparse_deltas.clear();
        }
        let (turned, padded) = (turned.ensure(outputs * stride(rows)), rows.next_multiple_of(LINE));
        kernel.transpose(
            turned,
            stride(rows),
            MatrixView::new(&self.deltas, padded, outputs, stride(outputs)),
        );
        kernel.compress(MatrixView::new(turned, outputs, rows, stride(rows)), &mut self.sparse_deltas);
    }
}

/// Where the first layer of a block's rows comes from.
#[derive(Clone, Copy)]
pub enum BlockInput<'a> {
    /// These rows of a pooled input. Each row is `stride` long, and the tower reads its first `width` numbers.
    Pooled { input: &'a [f32], rows: &'a [u32], stride: usize, width: usize },
    /// The first layer's sums, from this row on.
    Grouped(&'a GroupedInput, usize),
}

/// Up to [`BLOCK_ROWS`] rows of a batch, with the activations that the backward pass needs.
pub struct RowBlock {
    kernel: Kernel,
    /// The number of rows, including the padding, whose gradients are zero.
    rows: usize,
    /// Whether a [`GroupedInput`] does the first layer's products.
    is_grouped: bool,
    activations: Vec<LayerActivations>,
    input_gradient: AlignedBuffer,
}

impl RowBlock {
    pub fn new(kernel: Kernel, layers: &[DenseLayer]) -> Self {
        let activations = |layer: &DenseLayer| LayerActivations {
            widths: [layer.inputs, layer.outputs],
            inputs: AlignedBuffer::default(),
            deltas: AlignedBuffer::default(),
            sparse_deltas: SparseRows::default(),
            bias_gradient: vec![0.0; layer.outputs],
        };
        Self {
            kernel,
            rows: 0,
            is_grouped: false,
            activations: layers.iter().map(activations).collect(),
            input_gradient: AlignedBuffer::default(),
        }
    }

    pub fn inputs(&self, layer: usize, columns: Range<usize>) -> MatrixView<'_> {
        let LayerActivations { inputs, widths, .. } = &self.activations[layer];
        MatrixView::new(
            &inputs[columns.start..],
            self.rows / self.kernel.pack(),
            columns.len(),
            stride(widths[0]),
        )
    }

    /// A row for each of the layer's outputs, in both forms that a product takes.
    pub fn transposed_deltas(&self, layer: usize) -> (MatrixView<'_>, &SparseRows) {
        let LayerActivations { deltas, sparse_deltas, widths, .. } = &self.activations[layer];
        (
            MatrixView::new(deltas, self.rows / self.kernel.pack(), widths[1], stride(widths[1]))
                .transposed(),
            sparse_deltas,
        )
    }

    /// The deltas of the first layer, row by row. They must be f32.
    pub fn first_deltas(&self) -> impl Iterator<Item = &[f32]> {
        let LayerActivations { deltas, widths, .. } = &self.activations[0];
        deltas.chunks(stride(widths[1])).take(self.rows)
    }

    pub fn bias_gradient(&self, layer: usize) -> &[f32] {
        &self.activations[layer].bias_gradient
    }

    pub fn input_gradient(&self, row: usize) -> &[f32] {
        &self.input_gradient[row * stride(self.activations[0].widths[0])..]
    }

    /// Computes the logits of the rows. If `is_training`, it keeps what the backward pass needs.
    #[inline(always)]
    pub fn forward(
        &mut self,
        layers: &[DenseLayer],
        input: BlockInput<'_>,
        logits: &mut [f32],
        is_training: bool,
        scratch: &mut ThreadScratch,
    ) {
        let (kernel, rows) = (self.kernel, logits.len().next_multiple_of(self.kernel.row_multiple()));
        (self.rows, self.is_grouped) = (rows, matches!(input, BlockInput::Grouped(..)));
        match input {
            BlockInput::Pooled { input, rows: numbers, stride, width } => {
                for (at, row) in scratch.rows(rows, layers[0].inputs).enumerate() {
                    let input = numbers
                        .get(at)
                        .map_or(&[][..], |number| &input[*number as usize * stride..][..width]);
                    row[..input.len()].copy_from_slice(input);
                    row[input.len()..].fill(0.0);
                }
            }
            BlockInput::Grouped(grouped, first) => {
                for (at, row) in scratch.rows(rows, layers[0].outputs).enumerate() {
                    grouped.copy_sums(first + at, row);
                }
            }
        }
        for (at, (layer, activations)) in layers.iter().zip(&mut self.activations).enumerate() {
            if at > 0 || !self.is_grouped {
                let kept = is_training.then_some(&mut activations.inputs);
                let (left, out) = scratch.stage(kernel, rows, (layer.inputs, at > 0), kept, layer.outputs);
                kernel.product_of_either(out, stride(layer.outputs), left, layer.matrix(), false);
            }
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
        let (kernel, rows, to_input) = (self.kernel, self.rows, to_input && !self.is_grouped);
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
            if at == 0 && self.is_grouped {
                return;
            }
            let (stride, length) = (stride(layer.inputs), out.len());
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
            activations.compress_deltas(kernel, rows / kernel.pack(), &mut scratch.turned);
        }
    }
}
