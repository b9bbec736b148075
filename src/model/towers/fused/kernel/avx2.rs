//! The AVX2 kernel. It works in tiles of 6 rows by 16 columns, which fill 12 of the 16 registers.
//!
//! It sums in the same order as the AVX-512 kernel, and like that one it repacks nothing.

use std::arch::x86_64::*;

use super::MatMul;
use crate::model::towers::fused::matrix::LINE;

/// # Safety
/// As for [`MatMul::with_gemm`]. `m` must be even, and `n` a multiple of [`LINE`].
#[target_feature(enable = "avx2,fma")]
pub unsafe fn product(whole: MatMul) {
    let [m, _, n] = whole.shape;
    for column in (0..n).step_by(LINE) {
        for row in (0..m).step_by(6) {
            // SAFETY: each tile is one line of the next up to six of the `m` rows, which are even in number.
            unsafe {
                let (part, prefetch) = (whole.starting_at(row, column), row == 0);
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
    let ([a_row, a_step], halves) = (part.a_strides, [0, LINE / 2]);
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
