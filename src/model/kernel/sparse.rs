//! Left operands without their zeros.
//!
//! After a ReLU, most activations are zero, and so are the gradients behind them. A product that skips them adds the
//! same terms in the same order as one that does not, so both give the same bits.

use super::{InstructionSet, Kernel, MatMul};
use crate::model::kernel::matrix::{LINE, MatrixView};

/// How many columns of the left operand are taken at a time. That many rows of a panel of the right one fit the L1 cache.
pub const CHUNK: usize = 128;
/// How many columns of the right operand are taken at a time. A narrower product is no faster without its zeros.
pub const PANEL: usize = 64;

/// The words of a matrix that are not zero: for each chunk of its columns, row after row.
#[derive(Default)]
pub struct SparseRows {
    /// The shape of the matrix, or `None` if it had too few zeros to gain from this form.
    pub(super) shape: Option<[usize; 2]>,
    /// Where each row of each chunk starts in `words` and `columns`, and where the last one ends.
    pub(super) starts: Vec<u32>,
    pub(super) words: Vec<f32>,
    pub(super) columns: Vec<u32>,
}

impl SparseRows {
    /// Makes the next product take its dense operand.
    pub fn clear(&mut self) {
        self.shape = None;
    }
}

#[cfg(target_arch = "x86_64")]
impl MatMul {
    /// Starts loading these rows of `b` into the cache, for one panel from `column` on. The rows are too far apart for the CPU to
    /// fetch them ahead by itself. Rows and columns past the end are left out.
    #[inline(always)]
    pub(super) fn prefetch(self, rows: std::ops::Range<usize>, column: usize) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        for row in (rows.start..rows.end.min(self.shape[1])).filter(|_| column < self.shape[2]) {
            for line in (column..column + PANEL).step_by(LINE) {
                // SAFETY: every x86-64 CPU has this instruction, and it may be given any address.
                unsafe {
                    _mm_prefetch::<_MM_HINT_T1>(self.b.wrapping_add(row * self.b_stride + line).cast())
                };
            }
        }
    }

    /// While a sparse product is at `row` of one chunk of its first panel, fetches a row of the chunk or the panel that follows.
    #[inline(always)]
    pub(super) fn prefetch_after(self, chunk: usize, row: usize) {
        let (first, column) =
            if (chunk + 1) * CHUNK < self.shape[1] { ((chunk + 1) * CHUNK, 0) } else { (0, PANEL) };
        if row < CHUNK {
            self.prefetch(first + row..first + row + 1, column);
        }
    }
}

impl Kernel {
    /// The share of words that may be other than zero for a sparse product to be the faster, as measured on Zen 5.
    fn max_density(self) -> f32 {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => 0.65,
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 | InstructionSet::Avx512Bf16 => 0.47,
            _ => 0.0,
        }
    }

    /// Whether a product with so many `columns` can gain from a sparse left operand.
    pub fn skips_zeros(self, columns: usize) -> bool {
        self.max_density() > 0.0 && columns >= PANEL
    }

    /// Sets `sparse` to `dense`, whose rows must be contiguous.
    pub fn compress(self, dense: MatrixView<'_>, sparse: &mut SparseRows) {
        let [m, k] = dense.shape();
        assert!(dense.strides()[1] == 1 && m * k < u32::MAX as usize);
        // A kernel writes whole registers, of which only the first words count.
        let room = sparse.words.len().max(m * k + LINE);
        sparse.words.resize(room, 0.0);
        sparse.columns.resize(room, 0);
        sparse.starts.clear();
        sparse.starts.push(0);
        let compress: unsafe fn(MatrixView<'_>, &mut SparseRows) = match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => super::avx2::compress,
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 | InstructionSet::Avx512Bf16 => super::avx512::compress,
            _ => return sparse.clear(),
        };
        // SAFETY: the view lies within its slice, the assertion covers its rows, both arrays have room for all its words and one
        // more line, and `available` made this kernel only if the CPU has its instructions.
        unsafe { compress(dense, sparse) };
        let count = sparse.starts.last().copied().unwrap_or(0);
        sparse.shape = (count as f32 <= self.max_density() * (m * k) as f32).then_some([m, k]);
    }

    /// Does what [`product`](Self::product) does. It uses `sparse` in place of `a`, if [`compress`](Self::compress) has made
    /// it from `a`.
    pub fn product_of_either(
        self,
        out: &mut [f32],
        stride: usize,
        (a, sparse): (MatrixView<'_>, &SparseRows),
        b: MatrixView<'_>,
        add: bool,
    ) {
        // A sum that runs over several chunks rests in `out` between them, so it cannot be added to `out`.
        if sparse.shape != Some(a.shape()) || (add && a.shape()[1] > CHUNK) {
            return self.product(out, stride, a, b, add);
        }
        let product = MatMul::checked(out, stride, a, b, add);
        // SAFETY: `checked` has checked the dense operands, and `compress` has left `sparse` with the rows of `a`'s shape and no
        // column beyond it. It does so only for these kernels, whose instructions the CPU has.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            product.prefetch(0..CHUNK, 0);
            match self.0 {
                InstructionSet::Avx2 => super::avx2::sparse_product(product, sparse),
                InstructionSet::Avx512 => super::avx512::sparse_product_f32(product, sparse),
                InstructionSet::Avx512Bf16 => super::avx512::sparse_product_bf16(product, sparse),
                _ => self.product(out, stride, a, b, add),
            }
        }
    }
}
