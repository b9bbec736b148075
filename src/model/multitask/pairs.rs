//! The products of the features' vectors, pair by pair, at a cost that is linear in the number of features.
//!
//! A *term* gives each feature `f` a weight `u[f]`, and is the sum over all pairs of `u[f]·u[g]·(v[f]·v[g])`. That is half of the
//! squared length of the weighted sum of the vectors, less their own squares. A head adds up a few terms, with either sign, so
//! the terms are the factors of a matrix over pairs of features.

use super::shape::{CHUNK, ModelShape};
use crate::types::RngKey;

/// How many terms each chunk of the vectors has.
pub const RANK: usize = 4;

pub type Lanes = [f32; CHUNK];

/// For each term of one chunk, the weighted sum of the features' vectors.
pub type ChunkSums = [Lanes; RANK];

pub fn terms(shape: &ModelShape) -> usize {
    RANK * shape.dim / CHUNK
}

/// The sign that a head's coefficient of a term starts with.
pub fn sign(term: usize) -> f32 {
    if term.is_multiple_of(2) { 1.0 } else { -1.0 }
}

/// The first weights of the features, one feature after another. The first term of each chunk is a plain factorisation machine.
pub fn initial_weights(shape: &ModelShape, rng: RngKey) -> Vec<f32> {
    let weight =
        |at: usize| if at.is_multiple_of(RANK) { 1.0 } else { rng.at(at as u64).uniform_within(1.0) };
    (0..shape.features() * terms(shape)).map(weight).collect()
}

/// Computes the `terms` of one row's `vectors`, and keeps their `sums` for the backward pass.
#[inline(always)]
pub fn forward(weights: &[f32], vectors: &[f32], sums: &mut [ChunkSums], terms: &mut [f32]) {
    let (weights, vectors, chunks) =
        (weights.as_chunks::<RANK>().0, vectors.as_chunks::<CHUNK>().0, sums.len());
    for (chunk, (kept, terms)) in sums.iter_mut().zip(terms.as_chunks_mut::<RANK>().0).enumerate() {
        let (mut sums, mut squares) = ([[0.0; CHUNK]; RANK], [[0.0; CHUNK]; RANK]);
        for (weights, vectors) in weights.chunks_exact(chunks).zip(vectors.chunks_exact(chunks)) {
            let (weights, vector) = (weights[chunk], vectors[chunk]);
            for term in 0..RANK {
                let weighted: Lanes = std::array::from_fn(|at| weights[term] * vector[at]);
                sums[term] = std::array::from_fn(|at| sums[term][at] + weighted[at]);
                squares[term] = std::array::from_fn(|at| squares[term][at] + weighted[at] * weighted[at]);
            }
        }
        *kept = sums;
        for ((term, sum), squares) in terms.iter_mut().zip(kept).zip(&squares) {
            *term = sum.iter().zip(squares).map(|(sum, square)| sum * sum - square).sum::<f32>() / 2.0;
        }
    }
}

/// Takes the gradients at one row's `terms` back. Adds to the gradients of its vectors, and to those of the weights, each of
/// which is the sum of its lanes.
#[inline(always)]
pub fn backward(
    (weights, vectors, sums): (&[f32], &[f32], &[ChunkSums]),
    terms: &[f32],
    vector_gradients: &mut [f32],
    weight_gradients: &mut [ChunkSums],
) {
    let features = weights.as_chunks::<RANK>().0.iter().zip(vectors.as_chunks::<CHUNK>().0);
    let gradients = vector_gradients.as_chunks_mut::<CHUNK>().0.iter_mut().zip(weight_gradients);
    let chunks = sums.iter().zip(terms.as_chunks::<RANK>().0).cycle();
    for (((weights, vector), (of_vector, of_weights)), (sums, terms)) in features.zip(gradients).zip(chunks) {
        let (vector, mut sum) = (*vector, *of_vector);
        for term in 0..RANK {
            let others: Lanes =
                std::array::from_fn(|at| terms[term] * (sums[term][at] - weights[term] * vector[at]));
            sum = std::array::from_fn(|at| sum[at] + weights[term] * others[at]);
            of_weights[term] = std::array::from_fn(|at| of_weights[term][at] + vector[at] * others[at]);
        }
        *of_vector = sum;
    }
}
