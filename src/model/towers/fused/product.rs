//! A safe face for the `gemm` crate.

#![allow(unsafe_code)]

/// A matrix in a slice, with any strides.
#[derive(Clone, Copy)]
pub struct View<'a> {
    data: &'a [f32],
    shape: [usize; 2],
    strides: [usize; 2],
}

impl<'a> View<'a> {
    /// `rows` rows of `columns` numbers, each `stride` after the last.
    pub fn new(data: &'a [f32], rows: usize, columns: usize, stride: usize) -> Self {
        assert!(rows == 0 || columns == 0 || (rows - 1) * stride + columns <= data.len());
        Self { data, shape: [rows, columns], strides: [stride, 1] }
    }

    pub fn transposed(self) -> Self {
        Self { shape: [self.shape[1], self.shape[0]], strides: [self.strides[1], self.strides[0]], ..self }
    }
}

/// Sets `out`, by rows, to `a·b`, on this thread.
pub fn product(out: &mut [f32], a: View<'_>, b: View<'_>) {
    let ([m, k], [inner, n]) = (a.shape, b.shape);
    assert!(k == inner && out.len() == m * n);
    if k == 0 || out.is_empty() {
        return out.fill(0.0);
    }
    let ([a_row, a_column], [b_row, b_column]) =
        (a.strides.map(|stride| stride as isize), b.strides.map(|stride| stride as isize));
    let (out, a, b) = (out.as_mut_ptr(), a.data.as_ptr(), b.data.as_ptr());
    let serial = gemm::Parallelism::None;
    // SAFETY: `View::new` and the assertion above show that each matrix lies within its slice, and `out`,
    // borrowed mutably, overlaps neither of the others.
    unsafe {
        gemm::gemm(
            m, n, k, out, 1, n as isize, false, a, a_column, a_row, b, b_column, b_row, 0.0, 1.0, false,
            false, false, serial,
        );
    }
}
