//! One feature of a batch as its distinct vectors, and the rows that each of them is added to.

use crate::features::{BatchEmbeddings, FeatureColumn, add_scaled};
use crate::model::kernel::GEMM_ROWS;
use crate::model::kernel::matrix::{LINE, MatrixView};

/// A row with more ids than this is pooled into a vector of its own. The rule looks at the row alone, so that the row's
/// logit does not depend on the others.
const MAX_TERMS: usize = 2;
/// The vectors are padded with zeros to a multiple of this many, which is a multiple of what any kernel pads rows to.
pub const PIECE: usize = 64;
const _: () = assert!(PIECE.is_multiple_of(GEMM_ROWS) && PIECE.is_multiple_of(LINE));
const UNUSED: u32 = u32::MAX;

/// `weight` times one of the vectors is part of the feature's value in one of the tower's rows.
#[derive(Clone, Copy)]
pub struct RowTerm {
    pub row: u32,
    pub vector: u32,
    pub weight: f32,
}

/// What a vector was made from.
#[derive(Clone, Copy)]
enum VectorSource {
    /// The embedding in this slot.
    Slot(u32),
    /// All ids of this row of the batch.
    Row(u32),
}

/// One feature, for the rows that one tower sees.
#[derive(Default)]
pub struct GroupedFeature {
    /// The feature's first column in the towers' input, and its number of columns.
    pub offset: usize,
    pub dim: usize,
    /// Whether the terms of the first row stand for those of all rows.
    pub is_constant: bool,
    pub terms: Vec<RowTerm>,
    sources: Vec<VectorSource>,
    /// A row of [`even_dim`](Self::even_dim) numbers for each source, and then the padding.
    vectors: Vec<f32>,
    /// For each slot of the embeddings, the number of its vector.
    numbers: Vec<u32>,
}

impl GroupedFeature {
    /// Groups feature number `at` of a table's `embeddings`.
    #[inline(always)]
    pub fn group(
        &mut self,
        (embeddings, columns): (&[&mut BatchEmbeddings], &[FeatureColumn]),
        at: usize,
        rows: &[u32],
    ) {
        let (own, column) = (&*embeddings[at], &columns[at]);
        (self.offset, self.dim) = (own.offset, own.dim);
        self.terms.clear();
        self.sources.clear();
        self.numbers.clear();
        self.numbers.resize(own.weights.len() / own.dim, UNUSED);
        let seen = if self.is_constant { &rows[..rows.len().min(1)] } else { rows };
        for (row, &in_batch) in (0..).zip(seen) {
            let items = column.row(in_batch as usize);
            if items.len() > MAX_TERMS || column.attended.is_some() {
                self.terms.push(RowTerm { row, vector: self.sources.len() as u32, weight: 1.0 });
                self.sources.push(VectorSource::Row(in_batch));
                continue;
            }
            for item in items {
                let slot = own.slots[item.id as usize];
                let vector = &mut self.numbers[slot as usize];
                if *vector == UNUSED {
                    *vector = self.sources.len() as u32;
                    self.sources.push(VectorSource::Slot(slot));
                }
                self.terms.push(RowTerm { row, vector: *vector, weight: item.weight });
            }
        }
        let (dim, stride, mut attended) = (self.dim, self.even_dim(), Vec::new());
        self.vectors.clear();
        self.vectors.resize(self.count().next_multiple_of(PIECE) * stride, 0.0);
        for (source, vector) in self.sources.iter().zip(self.vectors.chunks_exact_mut(stride)) {
            let vector = &mut vector[..dim];
            match *source {
                VectorSource::Slot(slot) => {
                    vector.copy_from_slice(&own.weights[slot as usize * dim..][..dim])
                }
                VectorSource::Row(row) => {
                    own.add_row(column, row as usize, vector);
                    if let Some(history) = &column.attended {
                        let candidate = (&*embeddings[history.candidate], &columns[history.candidate]);
                        history.add_row(candidate, row as usize, vector, &mut attended);
                    }
                }
            }
        }
    }

    pub fn count(&self) -> usize {
        self.sources.len()
    }

    /// The backward products have a row for each component, and kernels need an even number of rows. So a vector of odd
    /// length is followed by a zero.
    pub fn even_dim(&self) -> usize {
        self.dim.next_multiple_of(2)
    }

    /// The first `count` vectors, which may reach into the padding, as a matrix. `columns` is `dim` or `even_dim`.
    pub fn vectors(&self, count: usize, columns: usize) -> MatrixView<'_> {
        MatrixView::new(&self.vectors, count, columns, self.even_dim())
    }

    /// Adds `share` of the gradient of one vector to the gradients of the embeddings that it was made from. It does
    /// not follow attention, so a model with attention is never trained by groups.
    #[inline(always)]
    pub fn add_gradient(
        &self,
        (vector, gradient): (usize, &[f32]),
        share: f32,
        embeddings: &mut BatchEmbeddings,
        column: &FeatureColumn,
    ) {
        match self.sources[vector] {
            VectorSource::Slot(slot) => {
                add_scaled(
                    &mut embeddings.gradients[slot as usize * self.dim..][..self.dim],
                    gradient,
                    share,
                );
            }
            VectorSource::Row(row) => embeddings.add_row_gradient(column, row as usize, gradient, share),
        }
    }
}
