//! One layer's weights: the f32 originals with their optimiser state, and the copies that the kernel reads.

use rayon::prelude::*;

use super::activations::LayerActivations;
use super::layer_state::{LayerState, LayerStateChunk};
use super::scratch::{SLAB, ThreadScratch};
use crate::model::adam;
use crate::model::classic::towers::TowerUpdate;
use crate::model::classic::towers::parameters::{LayerLayout, TowerParameters};
use crate::model::kernel::Kernel;
use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, stride};

/// A fully connected layer of the fused backend.
pub struct DenseLayer {
    kernel: Kernel,
    layout: LayerLayout,
    /// The layer's widths, padded to whole cache lines.
    pub inputs: usize,
    pub outputs: usize,
    /// The distance between two rows of `state` or of `paired`.
    stride: usize,
    /// The weight matrix by rows, with the biases as one more row, and their optimiser state.
    pub state: LayerState,
    /// In bf16, the right operand of the forward product. In f32 the weights themselves are that.
    paired: AlignedBuffer,
    /// For each slab, the right operand of the backward product.
    transposed: Vec<AlignedBuffer>,
}

impl DenseLayer {
    pub fn new(kernel: Kernel, layout: LayerLayout, parameters: &mut TowerParameters) -> Self {
        let inputs = layout.inputs.max(1).next_multiple_of(LINE);
        let outputs = layout.outputs.next_multiple_of(LINE);
        let stride = stride(outputs);
        let mut dense = Self {
            kernel,
            layout,
            inputs,
            outputs,
            stride,
            state: LayerState::zeros((inputs + 1) * stride),
            paired: AlignedBuffer::zeros(inputs / 2 * stride),
            transposed: (0..inputs).step_by(SLAB).map(|_| AlignedBuffer::zeros(outputs * SLAB)).collect(),
        };
        dense.zip_rows(parameters, |ours, theirs| ours.copy_from_slice(theirs));
        dense.repack();
        dense
    }

    /// Calls `each` with every row of every array, as it is here and in `parameters`.
    pub fn zip_rows(&mut self, parameters: &mut TowerParameters, each: impl Fn(&mut [f32], &mut [f32])) {
        let LayerLayout { outputs, matrix, biases, .. } = &self.layout;
        for (array, (_, flat)) in self.state.arrays.iter_mut().zip(parameters.named_mut()) {
            let rows = array.chunks_mut(self.stride).zip(flat[matrix.clone()].chunks_mut(*outputs));
            rows.for_each(|(ours, theirs)| each(&mut ours[..*outputs], theirs));
            each(&mut array[self.inputs * self.stride..][..*outputs], &mut flat[biases.clone()]);
        }
    }

    pub fn matrix(&self) -> MatrixView<'_> {
        let words = if self.kernel.pack() == 1 { &self.state.arrays[0] } else { &self.paired };
        MatrixView::new(words, self.inputs / self.kernel.pack(), self.outputs, self.stride)
    }

    pub fn biases(&self) -> &[f32] {
        &self.state.arrays[0][self.inputs * self.stride..]
    }

    /// The transposed matrix, in panels of [`SLAB`] columns.
    pub fn transposed(&self) -> impl Iterator<Item = MatrixView<'_>> {
        self.transposed.iter().enumerate().map(|(at, panel)| {
            MatrixView::new(panel, self.outputs / self.kernel.pack(), SLAB.min(self.inputs - at * SLAB), SLAB)
        })
    }

    /// Sums the gradient over the blocks, in their order, and says whether it is safe to apply.
    pub fn compute_gradient(&mut self, blocks: &[&LayerActivations]) -> bool {
        let Self { kernel, outputs, stride, .. } = *self;
        let (matrix, biases) = self.state.gradient.split_at_mut(self.inputs * stride);
        biases.fill(0.0);
        for block in blocks {
            biases.iter_mut().zip(&block.bias_gradient).for_each(|(sum, part)| *sum += part);
        }
        // The gradient is summed as its transpose, which puts the deltas, with their many zeros, on the left.
        let slab = |(at, gradient): (usize, &mut [f32])| {
            let inputs = at * SLAB..at * SLAB + gradient.len() / stride;
            ThreadScratch::with(
                #[inline(always)]
                |scratch| {
                    let sums = scratch.turned.ensure(outputs * SLAB);
                    if blocks.is_empty() {
                        sums.fill(0.0);
                    }
                    for (number, block) in blocks.iter().enumerate() {
                        let right = block.inputs(inputs.clone());
                        kernel.product_of_either(sums, SLAB, block.transposed_deltas(), right, number > 0);
                    }
                    kernel.transpose(gradient, stride, MatrixView::new(sums, outputs, inputs.len(), SLAB));
                    adam::is_safe(gradient)
                },
            )
        };
        adam::is_safe(biases) && matrix.par_chunks_mut(SLAB * stride).enumerate().with_max_len(1).all(slab)
    }

    /// Applies this worker's own gradient, as a process that trains alone does.
    pub fn update(&mut self, update: TowerUpdate, l2: f32) {
        self.state.update(self.inputs * self.stride..self.state.gradient.len(), update, l2);
        self.pack(|slab| slab.update(update, l2));
    }

    /// Brings the copies that the kernel reads up to date with the weights.
    pub fn repack(&mut self) {
        self.pack(|_| {});
    }

    /// Applies `change` to each slab, and packs the slab at once, while it is in the cache.
    fn pack(&mut self, change: impl Fn(&mut LayerStateChunk<'_>) + Sync) {
        let Self { kernel, outputs, stride, .. } = *self;
        let slabs = self.state.chunks(0..self.inputs * stride, SLAB * stride);
        let paired = self.paired.par_chunks_mut(SLAB / 2 * stride);
        slabs.zip(paired).zip(&mut self.transposed).with_max_len(1).for_each(
            |((mut slab, paired), transposed)| {
                change(&mut slab);
                ThreadScratch::with(
                    #[inline(always)]
                    |scratch| scratch.pack_weights(kernel, slab.arrays[0], outputs, paired, transposed),
                );
            },
        );
    }
}
