//! The AVX-512 kernel. It works in tiles of 6 rows by 64 columns, which fill 24 of the 32 registers.
//!
//! One tile serves both precisions: its step is a multiply-add of f32s, or of pairs of bf16s into an f32.
//! Unlike a general library, it repacks nothing: the models keep their operands in the form that it reads.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::MatMul;
use super::sparse::{CHUNK, PANEL, SparseRows};
use crate::model::kernel::matrix::{LINE, MatrixView};

/// # Safety
/// As for [`MatMul::with_gemm`]. `m` must be even, and `n` a multiple of [`LINE`].
#[target_feature(enable = "avx512f")]
pub unsafe fn product_f32(product: MatMul) {
    // SAFETY: the caller's promise is the one that `panels` needs.
    unsafe { panels::<false>(product) }
}

/// # Safety
/// As for [`product_f32`].
#[target_feature(enable = "avx512f,avx512bf16")]
pub unsafe fn product_bf16(product: MatMul) {
    // SAFETY: the caller's promise is the one that `panels` needs.
    unsafe { panels::<true>(product) }
}

/// Works through `b` in panels of 64 columns, each of which stays in the cache while all rows of `a` are
/// multiplied with it.
#[inline(always)]
unsafe fn panels<const BF16: bool>(whole: MatMul) {
    let n = whole.shape[2];
    for first in (0..n).step_by(4 * LINE) {
        // SAFETY: each panel is the next up to four lines of the `n` columns.
        unsafe {
            let panel = whole.starting_at(0, first);
            match (n - first) / LINE {
                1 => tiles::<BF16, 1>(panel),
                2 => tiles::<BF16, 2>(panel),
                3 => tiles::<BF16, 3>(panel),
                _ => tiles::<BF16, 4>(panel),
            }
        }
    }
}

#[inline(always)]
unsafe fn tiles<const BF16: bool, const LINES: usize>(panel: MatMul) {
    let m = panel.shape[0];
    let share = panel.shape[1].div_ceil(panel.shape[0].div_ceil(6).max(1));
    for first in (0..m).step_by(6) {
        // Each tile fetches its share of the next panel.
        panel.prefetch(first / 6 * share..(first / 6 + 1) * share, PANEL);
        // SAFETY: each tile is the next up to six of the `m` rows, which are even in number.
        unsafe {
            let rows = panel.starting_at(first, 0);
            match m - first {
                2 => tile::<BF16, 2, LINES>(rows),
                4 => tile::<BF16, 4, LINES>(rows),
                _ => tile::<BF16, 6, LINES>(rows),
            }
        }
    }
}

#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "the indices are the registers' places in the tile")]
unsafe fn tile<const BF16: bool, const ROWS: usize, const LINES: usize>(product: MatMul) {
    let MatMul { out, stride, a, a_strides: [a_row, a_step], b, b_stride, shape: [_, k, _], add } = product;
    // SAFETY: it touches `ROWS` rows of `out` and `a`, and `LINES` lines of `out` and `b`, which the callers
    // keep in bounds.
    unsafe {
        let mut sums = [[_mm512_setzero_ps(); LINES]; ROWS];
        for step in 0..k {
            let mut right = [_mm512_setzero_ps(); LINES];
            for line in 0..LINES {
                right[line] = _mm512_loadu_ps(b.add(step * b_stride + line * LINE));
            }
            for row in 0..ROWS {
                let left = _mm512_set1_ps(*a.add(row * a_row + step * a_step));
                for line in 0..LINES {
                    sums[row][line] = multiply_add::<BF16>(left, right[line], sums[row][line]);
                }
            }
        }
        for row in 0..ROWS {
            for line in 0..LINES {
                let out = out.add(row * stride + line * LINE);
                _mm512_storeu_ps(
                    out,
                    if add { _mm512_add_ps(sums[row][line], _mm512_loadu_ps(out)) } else { sums[row][line] },
                );
            }
        }
    }
}

/// # Safety
/// `out` must hold the transpose of `words`, whose rows must be contiguous and whose sides whole lines.
#[target_feature(enable = "avx512f")]
pub unsafe fn transpose(out: *mut f32, stride: usize, words: MatrixView<'_>) {
    let lower = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let upper = _mm512_add_epi32(lower, _mm512_set1_epi32(8));
    let [rows, columns] = words.shape();
    let [from, _] = words.strides();
    for row in (0..rows).step_by(LINE) {
        for column in (0..columns).step_by(LINE) {
            let mut lines = [_mm512_setzero_ps(); LINE];
            for (at, line) in lines.iter_mut().enumerate() {
                // SAFETY: this square lies within `words`.
                *line = unsafe { _mm512_loadu_ps(words.as_ptr().add((row + at) * from + column)) };
            }
            // Four perfect shuffles of sixteen lines transpose them.
            for _ in 0..4 {
                let before = lines;
                for at in 0..LINE / 2 {
                    lines[2 * at] = _mm512_permutex2var_ps(before[at], lower, before[at + LINE / 2]);
                    lines[2 * at + 1] = _mm512_permutex2var_ps(before[at], upper, before[at + LINE / 2]);
                }
            }
            for (at, line) in lines.into_iter().enumerate() {
                // SAFETY: its mirror image lies within `out`.
                unsafe { _mm512_storeu_ps(out.add((column + at) * stride + row), line) };
            }
        }
    }
}

#[inline(always)]
unsafe fn multiply_add<const BF16: bool>(left: __m512, right: __m512, sum: __m512) -> __m512 {
    // SAFETY: the two register types are the same 512 bits, and the callers have the instructions.
    unsafe {
        if BF16 {
            _mm512_dpbf16_ps(sum, transmute::<__m512, __m512bh>(left), transmute::<__m512, __m512bh>(right))
        } else {
            _mm512_fmadd_ps(left, right, sum)
        }
    }
}

/// # Safety
/// The rows of `dense` must be contiguous, and `sparse` must have room for all its words and one more line.
#[target_feature(enable = "avx512f,popcnt")]
pub unsafe fn compress(dense: MatrixView<'_>, sparse: &mut SparseRows) {
    let [m, k] = dense.shape();
    let [stride, _] = dense.strides();
    let mut count = 0;
    let words = sparse.words.as_mut_ptr();
    let columns = sparse.columns.as_mut_ptr();
    let places = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    for first in (0..k).step_by(CHUNK) {
        for row in 0..m {
            for column in (first..k.min(first + CHUNK)).step_by(LINE) {
                let within = (u32::MAX >> (32 - LINE.min(k - column))) as u16;
                // SAFETY: the mask keeps the load within the row, and `count` is at most the words so far.
                unsafe {
                    let line =
                        _mm512_maskz_loadu_epi32(within, dense.as_ptr().add(row * stride + column).cast());
                    let kept = _mm512_test_epi32_mask(line, line);
                    let places = _mm512_add_epi32(places, _mm512_set1_epi32(column as i32));
                    _mm512_storeu_epi32(words.add(count).cast(), _mm512_maskz_compress_epi32(kept, line));
                    _mm512_storeu_epi32(columns.add(count).cast(), _mm512_maskz_compress_epi32(kept, places));
                    count += kept.count_ones() as usize;
                }
            }
            sparse.starts.push(count as u32);
        }
    }
}

/// # Safety
/// As for [`product_f32`]. `a` must have been compressed from the left operand, which has one chunk if the product is added.
#[target_feature(enable = "avx512f")]
pub unsafe fn sparse_product_f32(product: MatMul, a: &SparseRows) {
    // SAFETY: the caller's promise is the one that `sparse_panels` needs.
    unsafe { sparse_panels::<false>(product, a) }
}

/// # Safety
/// As for [`sparse_product_f32`].
#[target_feature(enable = "avx512f,avx512bf16")]
pub unsafe fn sparse_product_bf16(product: MatMul, a: &SparseRows) {
    // SAFETY: the caller's promise is the one that `sparse_panels` needs.
    unsafe { sparse_panels::<true>(product, a) }
}

#[inline(always)]
unsafe fn sparse_panels<const BF16: bool>(whole: MatMul, a: &SparseRows) {
    let n = whole.shape[2];
    for first in (0..n).step_by(PANEL) {
        // SAFETY: each panel is the next up to four lines of the `n` columns.
        unsafe {
            let panel = whole.starting_at(0, first);
            match (n - first) / LINE {
                1 => sparse_panel::<BF16, 1>(panel, a),
                2 => sparse_panel::<BF16, 2>(panel, a),
                3 => sparse_panel::<BF16, 3>(panel, a),
                _ => sparse_panel::<BF16, 4>(panel, a),
            }
        }
    }
}

#[inline(always)]
unsafe fn sparse_panel<const BF16: bool, const LINES: usize>(panel: MatMul, a: &SparseRows) {
    let MatMul { out, stride, b, b_stride, shape: [m, k, _], add, .. } = panel;
    for chunk in 0..k.div_ceil(CHUNK) {
        for (row, terms) in a.starts[chunk * m..][..=m].windows(2).enumerate() {
            panel.prefetch_after(chunk, row);
            // SAFETY: it touches `LINES` lines of one row of `out`, and of the rows of `b` that `a` has columns for.
            unsafe {
                let out = out.add(row * stride);
                let mut sums = [_mm512_setzero_ps(); LINES];
                if chunk > 0 {
                    for (line, sum) in sums.iter_mut().enumerate() {
                        *sum = _mm512_loadu_ps(out.add(line * LINE));
                    }
                }
                for term in terms[0] as usize..terms[1] as usize {
                    let left = _mm512_set1_ps(*a.words.get_unchecked(term));
                    let right = b.add(*a.columns.get_unchecked(term) as usize * b_stride);
                    for (line, sum) in sums.iter_mut().enumerate() {
                        *sum = multiply_add::<BF16>(left, _mm512_loadu_ps(right.add(line * LINE)), *sum);
                    }
                }
                for (line, sum) in sums.into_iter().enumerate() {
                    let out = out.add(line * LINE);
                    _mm512_storeu_ps(out, if add { _mm512_add_ps(sum, _mm512_loadu_ps(out)) } else { sum });
                }
            }
        }
    }
}
