//! What one layer keeps of a block of rows, to compute the gradient of its weights from.

use std::ops::Range;

use crate::model::kernel::matrix::{AlignedBuffer, LINE, MatrixView, stride};
use crate::model::kernel::{Kernel, SparseRows};

/// A layer's inputs and output gradients. Both are packed across rows.
#[derive(Default)]
pub struct LayerActivations {
    pub widths: [usize; 2],
    /// The number of packed rows.
    pub rows: usize,
    pub inputs: AlignedBuffer,
    pub deltas: AlignedBuffer,
    /// The transpose of `deltas`.
    sparse_deltas: SparseRows,
    pub bias_gradient: Vec<f32>,
}

impl LayerActivations {
    pub fn new(inputs: usize, outputs: usize) -> Self {
        Self { widths: [inputs, outputs], bias_gradient: vec![0.0; outputs], ..Self::default() }
    }

    pub fn inputs(&self, columns: Range<usize>) -> MatrixView<'_> {
        MatrixView::new(&self.inputs[columns.start..], self.rows, columns.len(), stride(self.widths[0]))
    }

    /// A row for each of the layer's outputs, in both forms that a product takes.
    pub fn transposed_deltas(&self) -> (MatrixView<'_>, &SparseRows) {
        let deltas = MatrixView::new(&self.deltas, self.rows, self.widths[1], stride(self.widths[1]));
        (deltas.transposed(), &self.sparse_deltas)
    }

    #[inline(always)]
    pub fn compress_deltas(&mut self, kernel: Kernel, turned: &mut AlignedBuffer) {
        let Self { widths: [inputs, outputs], rows, .. } = *self;
        if !kernel.skips_zeros(inputs) {
            return self.sparse_deltas.clear();
        }
        let turned = turned.ensure(outputs * stride(rows));
        let deltas = MatrixView::new(&self.deltas, rows.next_multiple_of(LINE), outputs, stride(outputs));
        kernel.transpose(turned, stride(rows), deltas);
        kernel.compress(MatrixView::new(turned, outputs, rows, stride(rows)), &mut self.sparse_deltas);
    }
}
