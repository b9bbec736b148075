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

/// Some lanes for each term of one chunk.
pub type TermLanes = [Lanes; RANK];

/// For one chunk: the sums over some features of their weighted vectors, and of the squares of those.
#[derive(Clone, Copy, Default)]
pub struct ChunkSums {
    vectors: TermLanes,
    squares: TermLanes,
}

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

/// `a·b + c`, with one rounding on every CPU.
#[inline(always)]
fn multiply_add(a: Lanes, b: Lanes, c: Lanes) -> Lanes {
    std::array::from_fn(|at| a[at].mul_add(b[at], c[at]))
}

/// Adds some `features` of one row's `vectors` to the sums of each chunk.
#[inline(always)]
pub fn add(
    weights: &[f32],
    vectors: &[f32],
    features: impl Iterator<Item = usize> + Clone,
    sums: &mut [ChunkSums],
) {
    let weights = weights.as_chunks::<RANK>().0;
    let vectors = vectors.as_chunks::<CHUNK>().0;
    let chunks = sums.len();
    for (chunk, kept) in sums.iter_mut().enumerate() {
        let mut sums = *kept;
        for at in features.clone().map(|feature| feature * chunks + chunk) {
            let weights = weights[at];
            let vector = vectors[at];
            for (term, weight) in weights.into_iter().enumerate() {
                let weighted: Lanes = std::array::from_fn(|at| weight * vector[at]);
                sums.vectors[term] = std::array::from_fn(|at| sums.vectors[term][at] + weighted[at]);
                sums.squares[term] = multiply_add(weighted, weighted, sums.squares[term]);
            }
        }
        *kept = sums;
    }
}

/// Computes the `terms` of a row from the `sums` over all its features.
#[inline(always)]
pub fn finish(sums: &[ChunkSums], terms: &mut [f32]) {
    for (sums, terms) in sums.iter().zip(terms.as_chunks_mut::<RANK>().0) {
        for ((term, sum), squares) in terms.iter_mut().zip(sums.vectors).zip(sums.squares) {
            *term = sum_of_lanes(std::array::from_fn(|at| sum[at] * sum[at] - squares[at])) / 2.0;
        }
    }
}

/// The sum, in an order that SIMD can follow.
#[inline(always)]
pub fn sum_of_lanes(lanes: Lanes) -> f32 {
    let halves: [f32; 4] = std::array::from_fn(|at| lanes[at] + lanes[at + 4]);
    (halves[0] + halves[2]) + (halves[1] + halves[3])
}

/// Takes the gradients at one row's `terms` back. Adds to the gradients of its vectors, and to those of the weights, each of
/// which is the sum of its lanes.
#[inline(always)]
pub fn backward(
    (weights, vectors, sums): (&[f32], &[f32], &[ChunkSums]),
    terms: &[f32],
    vector_gradients: &mut [f32],
    weight_gradients: &mut [TermLanes],
) {
    let weights = weights.as_chunks::<RANK>().0;
    let vectors = vectors.as_chunks::<CHUNK>().0;
    let chunks = sums.len();
    let vector_gradients = vector_gradients.as_chunks_mut::<CHUNK>().0;
    for (chunk, (sums, terms)) in sums.iter().zip(terms.as_chunks::<RANK>().0).enumerate() {
        let (sums, terms) = (sums.vectors, *terms);
        for at in (chunk..vectors.len()).step_by(chunks) {
            let weights = weights[at];
            let vector = vectors[at];
            let mut of_vector = vector_gradients[at];
            for (term, of_weight) in weight_gradients[at].iter_mut().enumerate() {
                let others = multiply_add([-weights[term]; CHUNK], vector, sums[term]);
                let others: Lanes = std::array::from_fn(|at| terms[term] * others[at]);
                of_vector = multiply_add([weights[term]; CHUNK], others, of_vector);
                *of_weight = multiply_add(vector, others, *of_weight);
            }
            vector_gradients[at] = of_vector;
        }
    }
}
