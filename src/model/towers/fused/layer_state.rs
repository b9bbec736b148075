//! A layer's weights with their optimiser state, and Adam's step on them.

use std::ops::Range;

use rayon::prelude::*;

use super::matrix::Buffer;
use crate::comm::Crew;
use crate::model::adam::flushed;
use crate::model::towers::Update;
use crate::types::{Result, widest};

/// Weights that one task updates, where nothing else decides that.
const PIECE: usize = 16 << 10;

/// Padding is zero, and its gradient keeps it so.
pub struct Trained {
    /// In the order of `Parameters::named_mut`: the weights first.
    pub arrays: [Buffer; 4],
    pub gradient: Buffer,
}

/// The same stretch of each array.
pub struct Piece<'a> {
    pub arrays: [&'a mut [f32]; 4],
    gradient: &'a [f32],
}

impl Trained {
    pub fn zeros(length: usize) -> Self {
        Self { arrays: [length; 4].map(Buffer::zeros), gradient: Buffer::zeros(length) }
    }

    pub fn pieces(
        &mut self,
        range: Range<usize>,
        size: usize,
    ) -> impl IndexedParallelIterator<Item = Piece<'_>> {
        let [a, b, c, d] = self.arrays.each_mut().map(|array| array[range.clone()].par_chunks_mut(size));
        (a, b, c, d, self.gradient[range].par_chunks(size))
            .into_par_iter()
            .map(|(a, b, c, d, gradient)| Piece { arrays: [a, b, c, d], gradient })
    }

    pub fn update(&mut self, range: Range<usize>, update: Update, l2: f32) {
        self.pieces(range, PIECE).for_each(|mut piece| piece.update(update, l2));
    }

    /// An all-reduce with the update between its halves, so that each worker runs Adam on its part alone. All end
    /// with the same weights, but the other arrays are current only in their own part.
    pub fn update_with(&mut self, crew: &Crew, update: Update, l2: f32) -> Result<()> {
        let own = crew.sum_part(&mut self.gradient)?;
        self.update(own, update, l2);
        crew.spread_parts(&mut self.arrays[0])
    }

    /// Makes all of every array current.
    pub fn complete(&mut self, crew: &Crew) -> Result<()> {
        self.arrays[1..].iter_mut().try_for_each(|array| crew.spread_parts(array))
    }
}

impl Piece<'_> {
    pub fn update(&mut self, update: Update, l2: f32) {
        widest(
            #[inline(always)]
            || {
                let length = self.gradient.len();
                let [weights, average, mean, square] = &mut self.arrays;
                let (weights, average, mean, square) = (
                    &mut weights[..length],
                    &mut average[..length],
                    &mut mean[..length],
                    &mut square[..length],
                );
                for (at, gradient) in self.gradient.iter().enumerate() {
                    let gradient = gradient * update.scale + l2 * weights[at];
                    let change = update.adam.change(&mut mean[at], &mut square[at], gradient);
                    weights[at] = flushed(weights[at] - change);
                    average[at] = flushed(average[at] + update.averaging * (weights[at] - average[at]));
                }
            },
        );
    }
}
