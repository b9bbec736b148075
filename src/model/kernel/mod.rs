//! Matrix products, with instructions chosen at run time.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
pub mod matrix;
mod sparse;
#[cfg(test)]
mod tests;

use self::matrix::{LINE, MatrixView};
pub use self::sparse::SparseRows;
use crate::config::Precision;

/// The `gemm` crate picks its method by the shape. It is always given this many rows, so that a row's result
/// does not depend on the batch.
pub const GEMM_ROWS: usize = 64;

/// Starts loading some numbers into the cache. A large model's step outgrows that, and would wait for each line in turn.
#[inline(always)]
pub fn prefetch(numbers: &[f32]) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..=numbers.len().div_ceil(LINE) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        let at = (line * LINE).min(numbers.len().saturating_sub(1));
        // SAFETY: every x86-64 CPU has this instruction, and it may be given any address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(numbers.as_ptr().wrapping_add(at).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = numbers;
}

/// The CPU instructions that a kernel is written for.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(test, derive(strum::VariantArray))]
enum InstructionSet {
    /// bf16 in plain Rust, so that the towers' bf16 layout is tested on any CPU.
    #[cfg(test)]
    PlainBf16,
    /// The `gemm` crate, which has NEON and plain code.
    Gemm,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx512Bf16,
}

/// A matrix-product routine. One can be made only if this CPU has its instructions, which makes calling it
/// safe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kernel(InstructionSet);

impl Kernel {
    /// The kernels that this CPU can run, with the fastest last.
    pub fn available() -> Vec<Self> {
        #[cfg(target_arch = "x86_64")]
        let special = [
            (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"))
                .then_some(InstructionSet::Avx2),
            is_x86_feature_detected!("avx512f").then_some(InstructionSet::Avx512),
            is_x86_feature_detected!("avx512bf16").then_some(InstructionSet::Avx512Bf16),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let special = [None];
        let plain = [
            #[cfg(test)]
            InstructionSet::PlainBf16,
            InstructionSet::Gemm,
        ];
        let allowed = if crate::types::allows_avx512() { special.len() } else { 1 };
        plain.into_iter().chain(special.into_iter().take(allowed).flatten()).map(Self).collect()
    }

    /// The fastest kernel for `precision`, or for f32 if this CPU has none for it.
    pub fn best(precision: Precision) -> Self {
        let allowed = |kernel: &Self| precision == Precision::Bf16 || kernel.pack() == 1;
        Self::available().into_iter().rfind(allowed).unwrap_or(Self(InstructionSet::Gemm))
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => "AVX2",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => "AVX-512",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512Bf16 => "AVX-512 bf16",
            _ => "portable code",
        }
    }

    /// How many numbers a 32-bit word of an operand holds: two in bf16, and otherwise one.
    pub fn pack(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512Bf16 => 2,
            #[cfg(test)]
            InstructionSet::PlainBf16 => 2,
            _ => 1,
        }
    }

    /// What to pad the number of rows to a multiple of, so that each row's result does not depend on the
    /// others.
    pub fn row_multiple(self) -> usize {
        if self.0 == InstructionSet::Gemm { GEMM_ROWS } else { 2 }
    }

    /// Sets the matrix in `out` to `a·b`, or adds that to it. `a` must have an even number of rows, and
    /// `b` contiguous rows of whole lines.
    pub fn product(self, out: &mut [f32], stride: usize, a: MatrixView<'_>, b: MatrixView<'_>, add: bool) {
        let product = MatMul::checked(out, stride, a, b, add);
        // SAFETY: `checked` has checked the bounds and the shapes, `out` is borrowed alone,
        // and `available` made this kernel only if the CPU has its instructions.
        unsafe {
            match self.0 {
                #[cfg(test)]
                InstructionSet::PlainBf16 => tests::plain_bf16(out, stride, a, b, add),
                InstructionSet::Gemm => product.with_gemm(),
                #[cfg(target_arch = "x86_64")]
                InstructionSet::Avx2 => avx2::product(product),
                #[cfg(target_arch = "x86_64")]
                InstructionSet::Avx512 => avx512::product_f32(product),
                #[cfg(target_arch = "x86_64")]
                InstructionSet::Avx512Bf16 => avx512::product_bf16(product),
            }
        }
    }

    /// Writes the transpose of `words`, whose sides must be whole lines.
    pub fn transpose(self, out: &mut [f32], stride: usize, words: MatrixView<'_>) {
        let [rows, columns] = words.shape();
        assert!(rows % LINE == 0 && columns % LINE == 0 && rows <= stride && words.strides()[1] == 1);
        MatrixView::new(out, columns, rows, stride);
        #[cfg(target_arch = "x86_64")]
        if matches!(self.0, InstructionSet::Avx512 | InstructionSet::Avx512Bf16) {
            // SAFETY: as in `product`.
            return unsafe { avx512::transpose(out.as_mut_ptr(), stride, words) };
        }
        #[cfg(target_arch = "x86_64")]
        if self.0 == InstructionSet::Avx2 {
            // SAFETY: as in `product`.
            return unsafe { avx2::transpose(out.as_mut_ptr(), stride, words) };
        }
        for (column, out) in out.chunks_mut(stride).take(columns).enumerate() {
            out[..rows].iter_mut().enumerate().for_each(|(row, word)| *word = words.at(row, column));
        }
    }
}

/// The raw operands of one product: `out` (m × n) from `a` (m × k) and `b` (k × n). Strides are in words.
#[derive(Clone, Copy)]
struct MatMul {
    out: *mut f32,
    stride: usize,
    a: *const f32,
    a_strides: [usize; 2],
    b: *const f32,
    b_stride: usize,
    shape: [usize; 3],
    add: bool,
}

impl MatMul {
    /// Panics unless the shapes fit each other and the kernels, and each matrix lies within its slice.
    fn checked(out: &mut [f32], stride: usize, a: MatrixView<'_>, b: MatrixView<'_>, add: bool) -> Self {
        let [m, k] = a.shape();
        let [inner, n] = b.shape();
        assert!(k == inner && k > 0 && m % 2 == 0 && n % LINE == 0 && n <= stride && b.strides()[1] == 1);
        MatrixView::new(out, m, n, stride);
        Self {
            out: out.as_mut_ptr(),
            stride,
            a: a.as_ptr(),
            a_strides: a.strides(),
            b: b.as_ptr(),
            b_stride: b.strides()[0],
            shape: [m, k, n],
            add,
        }
    }

    /// Moves the pointers to this row and column of `out`. `shape` has the columns that are left, and all the rows.
    ///
    /// # Safety
    /// The row and column must be within `out`.
    #[inline(always)]
    unsafe fn starting_at(self, row: usize, column: usize) -> Self {
        // SAFETY: `a` has each row of `out`, and `b` each column.
        unsafe {
            Self {
                out: self.out.add(row * self.stride + column),
                a: self.a.add(row * self.a_strides[0]),
                b: self.b.add(column),
                shape: [self.shape[0], self.shape[1], self.shape[2] - column],
                ..self
            }
        }
    }

    /// # Safety
    /// The three matrices must be in bounds, and `out` must overlap neither of the others.
    unsafe fn with_gemm(self) {
        let Self { stride, a_strides, b_stride, shape: [m, k, n], add, .. } = self;
        let signed = usize::cast_signed;
        for first in (0..m).step_by(GEMM_ROWS) {
            // SAFETY: these rows are within the matrices that the caller vouches for.
            unsafe {
                let Self { out, a, b, .. } = self.starting_at(first, 0);
                let rows = GEMM_ROWS.min(m - first);
                let [a_row, a_column] = a_strides.map(signed);
                let serial = gemm::Parallelism::None;
                gemm::gemm(
                    rows,
                    n,
                    k,
                    out,
                    1,
                    signed(stride),
                    add,
                    a,
                    a_column,
                    a_row,
                    b,
                    1,
                    signed(b_stride),
                    1.0,
                    1.0,
                    false,
                    false,
                    false,
                    serial,
                );
            }
        }
    }
}
