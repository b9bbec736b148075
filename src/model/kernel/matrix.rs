//! Matrices laid out for the kernels.
//!
//! Their elements are *words* of 32 bits, kept as `f32`. A word is one number, or in bf16 a pair of them.

use std::ops::Range;

/// Words in a cache line, and in an AVX-512 register. Widths are padded to whole lines.
pub const LINE: usize = 16;

/// The distance between rows of this width. It is an odd number of cache lines, so that a column does not
/// crowd into a few sets of the cache.
pub fn stride(columns: usize) -> usize {
    columns.next_multiple_of(LINE) | LINE
}

/// A buffer of words that starts on a cache line.
#[derive(Default)]
pub struct AlignedBuffer {
    words: Vec<f32>,
    start: usize,
}

impl AlignedBuffer {
    pub fn zeros(length: usize) -> Self {
        let mut words = vec![0.0f32; length + LINE];
        let start = words.as_ptr().align_offset(4 * LINE).min(LINE);
        words.truncate(start + length);
        Self { words, start }
    }

    /// Returns `length` words, and grows the buffer if it has fewer. Their contents are arbitrary.
    pub fn ensure(&mut self, length: usize) -> &mut [f32] {
        if self.len() < length {
            *self = Self::zeros(length);
        }
        &mut self[..length]
    }
}

impl std::ops::Deref for AlignedBuffer {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.words[self.start..]
    }
}

impl std::ops::DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.words[self.start..]
    }
}

/// A matrix that is borrowed from a slice. Making one checks that it lies within the slice.
#[derive(Clone, Copy)]
pub struct MatrixView<'a> {
    words: &'a [f32],
    shape: [usize; 2],
    strides: [usize; 2],
}

impl<'a> MatrixView<'a> {
    pub fn new(words: &'a [f32], rows: usize, columns: usize, stride: usize) -> Self {
        assert!(rows == 0 || columns == 0 || (rows - 1) * stride + columns <= words.len());
        Self { words, shape: [rows, columns], strides: [stride, 1] }
    }

    pub fn transposed(self) -> Self {
        Self { shape: [self.shape[1], self.shape[0]], strides: [self.strides[1], self.strides[0]], ..self }
    }

    pub fn part(self, rows: Range<usize>, columns: Range<usize>) -> Self {
        assert!(rows.end <= self.shape[0] && columns.end <= self.shape[1]);
        let words = &self.words[rows.start * self.strides[0] + columns.start * self.strides[1]..];
        Self { words, shape: [rows.len(), columns.len()], ..self }
    }

    pub fn shape(self) -> [usize; 2] {
        self.shape
    }

    pub fn strides(self) -> [usize; 2] {
        self.strides
    }

    pub fn as_ptr(self) -> *const f32 {
        self.words.as_ptr()
    }

    pub fn at(self, row: usize, column: usize) -> f32 {
        self.words[row * self.strides[0] + column * self.strides[1]]
    }
}

/// Rounds a number so that the upper half of the result is the nearest bf16.
#[inline(always)]
fn rounded(number: f32) -> u32 {
    number.to_bits().wrapping_add(0x8000)
}

/// Packs each two neighbours of a row into one word of bf16, as the left operand of a product needs.
#[inline(always)]
pub fn pair_along(words: &mut [f32], row: &[f32]) {
    for (half, number) in bytemuck::cast_slice_mut::<f32, u16>(words).iter_mut().zip(row) {
        *half = (rounded(*number) >> 16) as u16;
    }
}

/// Packs two rows into one row of bf16 pairs, as the right operand of a product needs.
#[inline(always)]
pub fn pair_across(words: &mut [f32], first: &[f32], second: &[f32]) {
    for ((word, first), second) in words.iter_mut().zip(first).zip(second) {
        *word = f32::from_bits(rounded(*first) >> 16 | rounded(*second) & 0xffff_0000);
    }
}
