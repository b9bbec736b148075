//! One layer's weights: the f32 originals with their optimiser state, and the copies that the kernel reads.

use rayon::prelude::*;

use super::block::Block;
use super::kernel::Kernel;
use super::layer_state::{Piece, Trained};
use super::matrix::{Buffer, LINE, View, stride};
use super::scratch::Scratch;
use crate::comm::Crew;
use crate::model::adam;
use crate::model::towers::Update;
use crate::model::towers::parameters::{Layer, Parameters};
use crate::types::{Result, widest};

/// Rows of a weight matrix that one task works on.
pub const SLAB: usize = 64;

pub struct Dense {
    kernel: Kernel,
    place: Layer,
    /// Padded to whole lines.
    pub inputs: usize,
    pub outputs: usize,
    /// Between two rows of `trained` or of `paired`.
    stride: usize,
    /// The matrix by rows, and the biases as one more row.
    pub trained: Trained,
    /// In bf16, the right side of the forward product. In f32 the weights are that themselves.
    paired: Buffer,
    /// For each slab, the right side of the backward product.
    transposed: Vec<Buffer>,
}

impl Dense {
    pub fn new(kernel: Kernel, place: Layer, parameters: &mut Parameters) -> Self {
        let (inputs, outputs) =
            (place.inputs.max(1).next_multiple_of(LINE), place.outputs.next_multiple_of(LINE));
        let stride = stride(outputs);
        let mut dense = Self {
            kernel,
            place,
            inputs,
            outputs,
            stride,
            trained: Trained::zeros((inputs + 1) * stride),
            paired: Buffer::zeros(inputs / 2 * stride),
            transposed: (0..inputs).step_by(SLAB).map(|_| Buffer::zeros(outputs * SLAB)).collect(),
        };
        dense.exchange(parameters, |ours, theirs| ours.copy_from_slice(theirs));
        dense.pack(|_| {});
        dense
    }

    /// Calls `each` with every row of every array, as it is here and in `parameters`.
    pub fn exchange(&mut self, parameters: &mut Parameters, each: impl Fn(&mut [f32], &mut [f32])) {
        let Layer { outputs, matrix, biases, .. } = &self.place;
        for (array, (_, flat)) in self.trained.arrays.iter_mut().zip(parameters.named_mut()) {
            let rows = array.chunks_mut(self.stride).zip(flat[matrix.clone()].chunks_mut(*outputs));
            rows.for_each(|(ours, theirs)| each(&mut ours[..*outputs], theirs));
            each(&mut array[self.inputs * self.stride..][..*outputs], &mut flat[biases.clone()]);
        }
    }

    pub fn matrix(&self) -> View<'_> {
        let words = if self.kernel.pack() == 1 { &self.trained.arrays[0] } else { &self.paired };
        View::new(words, self.inputs / self.kernel.pack(), self.outputs, self.stride)
    }

    pub fn biases(&self) -> &[f32] {
        &self.trained.arrays[0][self.inputs * self.stride..]
    }

    /// The transposed matrix, in panels of [`SLAB`] columns.
    pub fn transposed(&self) -> impl Iterator<Item = View<'_>> {
        self.transposed.iter().enumerate().map(|(at, panel)| {
            View::new(panel, self.outputs / self.kernel.pack(), SLAB.min(self.inputs - at * SLAB), SLAB)
        })
    }

    /// Sums the gradient over the blocks, in their order, and says whether it is safe to apply.
    pub fn differentiate(&mut self, layer: usize, blocks: &[Block]) -> bool {
        let (matrix, biases) = self.trained.gradient.split_at_mut(self.inputs * self.stride);
        biases.fill(0.0);
        for block in blocks {
            biases.iter_mut().zip(block.bias_gradient(layer)).for_each(|(sum, part)| *sum += part);
        }
        let slab = |(at, gradient): (usize, &mut [f32])| {
            let columns = at * SLAB..at * SLAB + gradient.len() / self.stride;
            if blocks.is_empty() {
                gradient.fill(0.0);
            }
            for (number, block) in blocks.iter().enumerate() {
                self.kernel.product(
                    gradient,
                    self.stride,
                    block.inputs(layer, columns.clone()).transposed(),
                    block.deltas(layer),
                    number > 0,
                );
            }
            widest(
                #[inline(always)]
                || adam::is_safe(gradient),
            )
        };
        adam::is_safe(biases)
            && matrix.par_chunks_mut(SLAB * self.stride).enumerate().with_max_len(1).all(slab)
    }

    /// Applies this process's gradient.
    pub fn update(&mut self, update: Update, l2: f32) {
        self.trained.update(self.inputs * self.stride..self.trained.gradient.len(), update, l2);
        self.pack(|slab| slab.update(update, l2));
    }

    /// Applies the sum of the crew's gradients.
    pub fn update_with(&mut self, crew: &Crew, update: Update, l2: f32) -> Result<()> {
        self.trained.update_with(crew, update, l2).map(|()| self.pack(|_| {}))
    }

    /// Packs each slab right after its `change`, while it is in the cache.
    fn pack(&mut self, change: impl Fn(&mut Piece<'_>) + Sync) {
        let Self { kernel, outputs, stride, .. } = *self;
        let slabs = self.trained.pieces(0..self.inputs * stride, SLAB * stride);
        let paired = self.paired.par_chunks_mut(SLAB / 2 * stride);
        slabs.zip(paired).zip(&mut self.transposed).with_max_len(1).for_each(
            |((mut slab, paired), transposed)| {
                change(&mut slab);
                Scratch::with(|scratch| {
                    widest(
                        #[inline(always)]
                        || scratch.pack_weights(kernel, slab.arrays[0], outputs, paired, transposed),
                    )
                });
            },
        );
    }
}
