//! Buffers for the activations between two matrix products. Each thread has one set, which stays in its cache.

use std::cell::RefCell;

use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, pair_across, pair_along, stride};
use crate::model::kernel::{Kernel, SparseRows};
use crate::types::with_widest_simd;

/// How many rows of a weight matrix one task works on. Such a group of rows is a *slab*.
pub const SLAB: usize = 64;

/// One thread's buffers: the current activations, and the left operand that is made of them.
#[derive(Default)]
pub struct ThreadScratch {
    values: AlignedBuffer,
    left: AlignedBuffer,
    sparse: SparseRows,
    /// Room for a matrix on its way to being transposed, or just after.
    pub turned: AlignedBuffer,
}

impl ThreadScratch {
    /// Runs `work` with this thread's buffers, and [`with_widest_simd`]. It must start no parallel task, which could borrow
    /// them again.
    pub fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local!(static SCRATCH: RefCell<ThreadScratch> = RefCell::default());
        SCRATCH.with_borrow_mut(|scratch| {
            with_widest_simd(
                #[inline(always)]
                || work(scratch),
            )
        })
    }

    /// The rows of the current values.
    #[inline(always)]
    pub fn rows(&mut self, rows: usize, width: usize) -> impl Iterator<Item = &mut [f32]> {
        self.values
            .ensure(rows * stride(width))
            .chunks_exact_mut(stride(width))
            .map(move |row| &mut row[..width])
    }

    /// Turns the current values into the left operand of a product, and copies them to `kept` for the backward
    /// pass. Also returns room for the product's result. Values that are `rectified` have many zeros.
    #[inline(always)]
    pub fn stage(
        &mut self,
        kernel: Kernel,
        rows: usize,
        (width, rectified): (usize, bool),
        kept: Option<&mut AlignedBuffer>,
        next_width: usize,
    ) -> ((MatrixView<'_>, &SparseRows), &mut [f32]) {
        let from = stride(width);
        let words = width / kernel.pack();
        let kept = kept.map_or(&mut [][..], |kept| {
            // Only whole lines of rows can be transposed.
            let pairs = rows / kernel.pack();
            &mut kept.ensure(pairs.next_multiple_of(LINE) * from)[..pairs * from]
        });
        if kernel.pack() == 1 {
            std::mem::swap(&mut self.values, &mut self.left);
            kept.copy_from_slice(&self.left[..kept.len()]);
        } else {
            pair(&self.values[..rows * from], width, &mut self.left, kept);
        }
        let left = MatrixView::new(&self.left, rows, words, stride(words));
        if rectified && kernel.skips_zeros(next_width) {
            kernel.compress(left, &mut self.sparse)
        } else {
            self.sparse.clear()
        }
        ((left, &self.sparse), self.values.ensure(rows * stride(next_width)))
    }

    /// Writes a slab of weights as the right operand of the backward product, and in bf16 of the forward one
    /// too.
    #[inline(always)]
    pub fn pack_weights(
        &mut self,
        kernel: Kernel,
        weights: &[f32],
        width: usize,
        paired: &mut [f32],
        transposed: &mut [f32],
    ) {
        let rows = weights.len() / stride(width);
        let words = width / kernel.pack();
        let along = if kernel.pack() == 1 {
            MatrixView::new(weights, rows, width, stride(width))
        } else {
            pair(weights, width, &mut self.left, paired);
            MatrixView::new(&self.left, rows, words.next_multiple_of(LINE), stride(words))
        };
        kernel.transpose(transposed, SLAB, along);
    }
}

/// Packs rows of `width` numbers as bf16, both as a left operand and as a right one.
#[inline(always)]
fn pair(values: &[f32], width: usize, along: &mut AlignedBuffer, across: &mut [f32]) {
    let from = stride(width);
    let to = stride(width / 2);
    let along = along.ensure(values.len() / from * to).chunks_exact_mut(2 * to);
    let mut across = across.chunks_exact_mut(from);
    for (rows, along) in values.chunks_exact(2 * from).zip(along) {
        let first = &rows[..width];
        let second = &rows[from..][..width];
        pair_along(along, first);
        pair_along(&mut along[to..], second);
        pair_across(across.next().unwrap_or_default(), first, second);
    }
}
