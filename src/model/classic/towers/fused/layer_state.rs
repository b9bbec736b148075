//! A layer's weights with their optimiser state, and Adam's step on them.

use std::ops::Range;

use rayon::prelude::*;

use crate::model::adam::flush_denormal;
use crate::model::classic::towers::TowerUpdate;
use crate::model::kernel::matrix::AlignedBuffer;
use crate::types::with_widest_simd;

/// How many weights one task updates.
const CHUNK: usize = 16 << 10;

/// A layer's weights, their average, Adam's moments and the gradient. The padding is zero, and stays so
/// because its gradient is.
pub struct LayerState {
    /// The arrays in the order of `TowerParameters::named_mut`, with the weights first.
    pub arrays: [AlignedBuffer; 4],
    pub gradient: AlignedBuffer,
}

/// The same range of each array of a [`LayerState`], for one task to update.
pub struct LayerStateChunk<'a> {
    pub arrays: [&'a mut [f32]; 4],
    gradient: &'a [f32],
}

impl LayerState {
    pub fn zeros(length: usize) -> Self {
        Self { arrays: [length; 4].map(AlignedBuffer::zeros), gradient: AlignedBuffer::zeros(length) }
    }

    pub fn chunks(
        &mut self,
        range: Range<usize>,
        size: usize,
    ) -> impl IndexedParallelIterator<Item = LayerStateChunk<'_>> {
        let [a, b, c, d] = self.arrays.each_mut().map(|array| array[range.clone()].par_chunks_mut(size));
        (a, b, c, d, self.gradient[range].par_chunks(size))
            .into_par_iter()
            .map(|(a, b, c, d, gradient)| LayerStateChunk { arrays: [a, b, c, d], gradient })
    }

    pub fn update(&mut self, range: Range<usize>, update: TowerUpdate, l2: f32) {
        self.chunks(range, CHUNK).for_each(|mut piece| piece.update(update, l2));
    }
}

impl LayerStateChunk<'_> {
    pub fn update(&mut self, update: TowerUpdate, l2: f32) {
        with_widest_simd(
            #[inline(always)]
            || {
                let length = self.gradient.len();
                let [weights, average, mean, square] = &mut self.arrays;
                let weights = &mut weights[..length];
                let average = &mut average[..length];
                let mean = &mut mean[..length];
                let square = &mut square[..length];
                for (at, gradient) in self.gradient.iter().enumerate() {
                    let gradient = gradient * update.scale + l2 * weights[at];
                    let change = update.adam.change(&mut mean[at], &mut square[at], gradient);
                    weights[at] = flush_denormal(weights[at] - change);
                    average[at] =
                        flush_denormal(average[at] + update.averaging * (weights[at] - average[at]));
                }
            },
        );
    }
}
