//! One layer's weights: the f32 originals with their optimiser state, and the copies that the kernel reads.

use rayon::prelude::*;

use super::block::Block;
use super::kernel::Kernel;
use super::matrix::{Buffer, LINE, View, stride};
use super::scratch::Scratch;
use crate::adam::{self, flushed};
use crate::model::towers::{Layer, Parameters, Update};
use crate::simd::widest;

/// Rows of a weight matrix that one task works on.
pub const SLAB: usize = 64;

/// Weights, with all that belongs to each. Padding is zero, and its gradient keeps it so.
struct Trained {
    /// In the order of [`Parameters::named_mut`].
    arrays: [Buffer; 4],
    gradient: Buffer,
}

impl Trained {
    fn zeros(length: usize) -> Self {
        Self { arrays: [length; 4].map(Buffer::zeros), gradient: Buffer::zeros(length) }
    }

    #[inline(always)]
    fn update(&mut self, update: Update, l2: f32) {
        let [weights, average, mean, square] = &mut self.arrays;
        let length = self.gradient.len();
        let (weights, average, mean, square) =
            (&mut weights[..length], &mut average[..length], &mut mean[..length], &mut square[..length]);
        for (at, gradient) in self.gradient.iter().enumerate() {
            let change = update.adam.change(
                &mut mean[at],
                &mut square[at],
                gradient * update.scale + l2 * weights[at],
            );
            weights[at] = flushed(weights[at] - change);
            average[at] = flushed(average[at] + update.averaging * (weights[at] - average[at]));
        }
    }
}

struct Slab {
    trained: Trained,
    /// The right side of the backward product.
    transposed: Buffer,
}

pub struct Dense {
    kernel: Kernel,
    place: Layer,
    /// Padded to whole lines.
    pub inputs: usize,
    pub outputs: usize,
    slabs: Vec<Slab>,
    biases: Trained,
    /// The right side of the forward product.
    packed: Buffer,
}

impl Dense {
    pub fn new(kernel: Kernel, place: Layer, parameters: &mut Parameters) -> Self {
        let (inputs, outputs) =
            (place.inputs.max(1).next_multiple_of(LINE), place.outputs.next_multiple_of(LINE));
        let slab = |first| Slab {
            trained: Trained::zeros(SLAB.min(inputs - first) * outputs),
            transposed: Buffer::zeros(outputs * SLAB),
        };
        let slabs = (0..inputs).step_by(SLAB).map(slab).collect();
        let packed = Buffer::zeros(inputs / kernel.pack() * stride(outputs));
        let mut dense =
            Self { kernel, place, inputs, outputs, slabs, biases: Trained::zeros(outputs), packed };
        dense.exchange(parameters, |ours, theirs| ours.copy_from_slice(theirs));
        dense.update(None, 0.0);
        dense
    }

    /// Calls `each` with every row of every array, as it is here and in `parameters`.
    pub fn exchange(&mut self, parameters: &mut Parameters, each: impl Fn(&mut [f32], &mut [f32])) {
        let Layer { outputs, matrix, biases, .. } = &self.place;
        for (array, (_, flat)) in parameters.named_mut().into_iter().enumerate() {
            let rows =
                self.slabs.iter_mut().flat_map(|slab| slab.trained.arrays[array].chunks_mut(self.outputs));
            rows.zip(flat[matrix.clone()].chunks_mut(*outputs))
                .for_each(|(ours, theirs)| each(&mut ours[..*outputs], theirs));
            each(&mut self.biases.arrays[array][..*outputs], &mut flat[biases.clone()]);
        }
    }

    pub fn matrix(&self) -> View<'_> {
        View::new(&self.packed, self.inputs / self.kernel.pack(), self.outputs, stride(self.outputs))
    }

    pub fn biases(&self) -> &[f32] {
        &self.biases.arrays[0]
    }

    /// The transposed matrix, in panels of [`SLAB`] columns.
    pub fn transposed(&self) -> impl Iterator<Item = View<'_>> {
        self.slabs.iter().map(|slab| {
            View::new(
                &slab.transposed,
                self.outputs / self.kernel.pack(),
                slab.trained.gradient.len() / self.outputs,
                SLAB,
            )
        })
    }

    /// Sums the gradient over the blocks, in their order, and says whether it is safe to apply.
    pub fn differentiate(&mut self, layer: usize, blocks: &[Block]) -> bool {
        self.biases.gradient.fill(0.0);
        for block in blocks {
            self.biases
                .gradient
                .iter_mut()
                .zip(block.bias_gradient(layer))
                .for_each(|(sum, part)| *sum += part);
        }
        let slab = |(at, Slab { trained: Trained { gradient, .. }, .. }): (usize, &mut Slab)| {
            let columns = at * SLAB..at * SLAB + gradient.len() / self.outputs;
            if blocks.is_empty() {
                gradient.fill(0.0);
            }
            for (number, block) in blocks.iter().enumerate() {
                self.kernel.product(
                    gradient,
                    self.outputs,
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
        adam::is_safe(&self.biases.gradient)
            && self.slabs.par_iter_mut().enumerate().with_max_len(1).all(slab)
    }

    pub fn gradients(&mut self) -> impl Iterator<Item = &mut [f32]> {
        let trained = self.slabs.iter_mut().map(|slab| &mut slab.trained).chain([&mut self.biases]);
        trained.map(|trained| &mut trained.gradient[..])
    }

    /// Applies the gradient, if there is an update, and packs each slab while it is in the cache.
    pub fn update(&mut self, update: Option<Update>, l2: f32) {
        let (kernel, outputs, stride) = (self.kernel, self.outputs, stride(self.outputs));
        update.inspect(|update| self.biases.update(*update, l2));
        let pieces = self.slabs.par_iter_mut().zip(self.packed.par_chunks_mut(SLAB / kernel.pack() * stride));
        pieces.with_max_len(1).for_each(|(Slab { trained, transposed }, packed)| {
            if let Some(update) = update {
                widest(
                    #[inline(always)]
                    || trained.update(update, l2),
                );
            }
            Scratch::with(|scratch| {
                widest(
                    #[inline(always)]
                    || scratch.pack_weights(kernel, &trained.arrays[0], outputs, packed, transposed),
                )
            });
        });
    }
}
