//! The AVX2 kernel. It works in tiles of 6 rows by 16 columns, which fill 12 of the 16 registers.
//!
//! It sums in the same order as the AVX-512 kernel, and like that one it repacks nothing.

use std::arch::x86_64::*;

use super::MatMul;
use super::sparse::{CHUNK, PANEL, SparseRows};
use crate::model::kernel::matrix::{LINE, MatrixView};

/// Words in a register.
const LANES: usize = LINE / 2;

/// For each set of lanes, their numbers in order.
static LANES_OF: [[u32; LANES]; 256] = {
    let mut table = [[0; LANES]; 256];
    let mut at = 0;
    while at < 256 * LANES {
        let set = at / LANES;
        let lane = at % LANES;
        if set >> lane & 1 == 1 {
            table[set][(set & ((1 << lane) - 1)).count_ones() as usize] = lane as u32;
        }
        at += 1;
    }
    table
};

/// # Safety
/// As for [`MatMul::with_gemm`]. `m` must be even, and `n` a multiple of [`LINE`].
#[target_feature(enable = "avx2,fma")]
pub unsafe fn product(whole: MatMul) {
    let [m, _, n] = whole.shape;
    for column in (0..n).step_by(LINE) {
        for row in (0..m).step_by(6) {
            // SAFETY: each tile is one line of the next up to six of the `m` rows, which are even in number.
            unsafe {
                let part = whole.starting_at(row, column);
                let prefetch = row == 0;
                match m - row {
                    2 => tile::<2>(part, prefetch),
                    4 => tile::<4>(part, prefetch),
                    _ => tile::<6>(part, prefetch),
                }
            }
        }
    }
}

/// Computes one tile. The rows of `b` are too far apart for the CPU to fetch ahead by itself, so the first
/// tile of a column is told to `prefetch` the next column's cache lines.
#[inline(always)]
unsafe fn tile<const ROWS: usize>(part: MatMul, prefetch: bool) {
    let [a_row, a_step] = part.a_strides;
    let halves = [0, LINE / 2];
    // SAFETY: it touches `ROWS` rows of `out` and `a`, and one line of `out` and `b`, which the caller keeps in
    // bounds. A prefetch may be given any address.
    unsafe {
        let mut sums = [[_mm256_setzero_ps(); 2]; ROWS];
        for step in 0..part.shape[1] {
            let line = part.b.add(step * part.b_stride);
            if prefetch {
                _mm_prefetch::<_MM_HINT_T1>(line.wrapping_add(LINE).cast());
            }
            let right = [_mm256_loadu_ps(line), _mm256_loadu_ps(line.add(LINE / 2))];
            for (row, [low, high]) in sums.iter_mut().enumerate() {
                let left = _mm256_set1_ps(*part.a.add(row * a_row + step * a_step));
                *low = _mm256_fmadd_ps(left, right[0], *low);
                *high = _mm256_fmadd_ps(left, right[1], *high);
            }
        }
        for (row, sums) in sums.into_iter().enumerate() {
            for (half, sum) in halves.into_iter().zip(sums) {
                let out = part.out.add(row * part.stride + half);
                _mm256_storeu_ps(out, if part.add { _mm256_add_ps(sum, _mm256_loadu_ps(out)) } else { sum });
            }
        }
    }
}

/// # Safety
/// The rows of `dense` must be contiguous, and `sparse` must have room for all its words and one more line.
#[target_feature(enable = "avx2,popcnt")]
pub unsafe fn compress(dense: MatrixView<'_>, sparse: &mut SparseRows) {
    let [m, k] = dense.shape();
    let [stride, _] = dense.strides();
    let mut count = 0;
    let words = sparse.words.as_mut_ptr();
    let columns = sparse.columns.as_mut_ptr();
    for first in (0..k).step_by(CHUNK) {
        for row in 0..m {
            for column in (first..k.min(first + CHUNK)).step_by(LANES) {
                // SAFETY: the mask keeps the load within the row, and `count` is at most the words so far.
                unsafe {
                    let from = dense.as_ptr().add(row * stride + column);
                    let loaded = if k - column >= LANES {
                        _mm256_loadu_si256(from.cast())
                    } else {
                        let within = _mm256_cmpgt_epi32(
                            _mm256_set1_epi32((k - column) as i32),
                            _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7),
                        );
                        _mm256_maskload_epi32(from.cast(), within)
                    };
                    let kept = !_mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(
                        loaded,
                        _mm256_setzero_si256(),
                    ))) as u8;
                    let lanes = _mm256_loadu_si256(LANES_OF[usize::from(kept)].as_ptr().cast());
                    _mm256_storeu_si256(words.add(count).cast(), _mm256_permutevar8x32_epi32(loaded, lanes));
                    _mm256_storeu_si256(
                        columns.add(count).cast(),
                        _mm256_add_epi32(lanes, _mm256_set1_epi32(column as i32)),
                    );
                    count += kept.count_ones() as usize;
                }
            }
            sparse.starts.push(count as u32);
        }
    }
}

/// # Safety
/// As for [`product`]. `a` must have been compressed from the left operand, which has one chunk if the product is added.
#[target_feature(enable = "avx2,fma")]
pub unsafe fn sparse_product(whole: MatMul, a: &SparseRows) {
    let n = whole.shape[2];
    for first in (0..n).step_by(PANEL) {
        // SAFETY: each panel is the next up to four lines of the `n` columns.
        unsafe {
            let panel = whole.starting_at(0, first);
            match (n - first) / LINE {
                1 => sparse_panel::<2>(panel, a),
                2 => sparse_panel::<4>(panel, a),
                3 => sparse_panel::<6>(panel, a),
                _ => sparse_panel::<8>(panel, a),
            }
        }
    }
}

#[inline(always)]
unsafe fn sparse_panel<const REGISTERS: usize>(panel: MatMul, a: &SparseRows) {
    let MatMul { out, stride, b, b_stride, shape: [m, k, _], add, .. } = panel;
    for chunk in 0..k.div_ceil(CHUNK) {
        for (row, terms) in a.starts[chunk * m..][..=m].windows(2).enumerate() {
            panel.prefetch_after(chunk, row);
            // SAFETY: it touches the panel's width of one row of `out`, and of the rows of `b` that `a` has columns for.
            unsafe {
                let out = out.add(row * stride);
                let mut sums = [_mm256_setzero_ps(); REGISTERS];
                if chunk > 0 {
                    for (at, sum) in sums.iter_mut().enumerate() {
                        *sum = _mm256_loadu_ps(out.add(at * LANES));
                    }
                }
                for term in terms[0] as usize..terms[1] as usize {
                    let left = _mm256_set1_ps(*a.words.get_unchecked(term));
                    let right = b.add(*a.columns.get_unchecked(term) as usize * b_stride);
                    for (at, sum) in sums.iter_mut().enumerate() {
                        *sum = _mm256_fmadd_ps(left, _mm256_loadu_ps(right.add(at * LANES)), *sum);
                    }
                }
                for (at, sum) in sums.into_iter().enumerate() {
                    let out = out.add(at * LANES);
                    _mm256_storeu_ps(out, if add { _mm256_add_ps(sum, _mm256_loadu_ps(out)) } else { sum });
                }
            }
        }
    }
}

/// # Safety
/// `out` must hold the transpose of `words`, whose rows must be contiguous and whose sides whole lines.
#[target_feature(enable = "avx2")]
pub unsafe fn transpose(out: *mut f32, stride: usize, words: MatrixView<'_>) {
    let [rows, columns] = words.shape();
    let [from, _] = words.strides();
    for row in (0..rows).step_by(LANES) {
        for column in (0..columns).step_by(4) {
            // SAFETY: these eight rows of four words lie within `words`, and their mirror image within `out`.
            unsafe {
                let corner = words.as_ptr().add(row * from + column);
                // Each register has row `at` in its lower half and row `at + 4` in its upper one, which leaves two 4 × 4 squares.
                let mut lines = [_mm256_setzero_ps(); 4];
                for (at, line) in lines.iter_mut().enumerate() {
                    *line = _mm256_loadu2_m128(corner.add((at + 4) * from), corner.add(at * from));
                }
                // Two perfect shuffles of four lines transpose them.
                for _ in 0..2 {
                    let [a, b, c, d] = lines;
                    lines = [
                        _mm256_unpacklo_ps(a, c),
                        _mm256_unpackhi_ps(a, c),
                        _mm256_unpacklo_ps(b, d),
                        _mm256_unpackhi_ps(b, d),
                    ];
                }
                for (at, line) in lines.into_iter().enumerate() {
                    _mm256_storeu_ps(out.add((column + at) * stride + row), line);
                }
            }
        }
    }
}
