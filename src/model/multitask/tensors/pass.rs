//! Takes pooled rows through the pairs, the network and the heads, and back by automatic differentiation.

use candle_core::{IndexOp, Result, Tensor, Var};

use super::heads::{HeadOutputs, HeadRows};
use super::layout::{TensorLayout, columns};
use super::weights::{DenseSums, PassTensors};
use crate::model::multitask::evidence::HeadGradient;
use crate::model::multitask::network::{CandleNetwork, gradient};
use crate::model::multitask::pairs::RANK;
use crate::model::multitask::pass::{MIN_REMAINDER, curvature_ratio};
use crate::model::multitask::record::{VECTOR_VARIANCE, WEIGHT_VARIANCE};
use crate::model::multitask::shape::{CHUNK, ModelShape};

/// The loss's gradient and curvature for each view, with a column for each head.
pub struct LossTensors {
    gradients: Tensor,
    curvatures: Tensor,
    /// What turns the square of a gradient at a view's vectors into a curvature.
    ratios: Tensor,
}

impl LossTensors {
    /// Takes each gradient with the index of its view, of which there are so many `rows`.
    pub fn new(
        layout: &TensorLayout,
        rows: usize,
        of_views: impl Iterator<Item = (usize, HeadGradient)>,
    ) -> Result<Self> {
        let heads = layout.shape.heads();
        let fitted = layout.shape.fitted_heads();
        let width = 2 * heads + 1;
        let mut all = vec![0f32; rows * width];
        for (view, of) in of_views {
            all[view * width + of.head] = of.gradient;
            all[view * width + heads + of.head] = of.curvature;
        }
        for row in all.chunks_exact_mut(width) {
            let squares = row[..fitted].iter().map(|gradient| gradient * gradient).sum();
            row[2 * heads] = curvature_ratio(row[heads..][..fitted].iter().sum(), squares);
        }
        let all = Tensor::from_vec(all, (rows, width), &layout.device)?;
        Ok(Self {
            gradients: columns(&all, 0..heads)?,
            curvatures: columns(&all, heads..2 * heads)?,
            ratios: columns(&all, 2 * heads..width)?,
        })
    }
}

/// For each view and feature, the gradient at its vector, and the mean curvature of that vector's numbers.
pub struct VectorGradients {
    pub gradients: Tensor,
    pub curvatures: Tensor,
}

/// A forward pass, with the graph that its backward pass follows.
pub struct TensorPass {
    pub pooled: Tensor,
    pub heads: HeadOutputs,
    inputs: Var,
    pair_weights: Var,
}

impl TensorPass {
    pub fn new(
        layout: &TensorLayout,
        (weights, network): (&PassTensors, &CandleNetwork),
        pooled: Tensor,
        is_before_click: &Tensor,
    ) -> Result<Self> {
        let shape = &layout.shape;
        let inputs = Var::from_tensor(&columns(&pooled, 0..shape.network.inputs)?)?;
        let pair_weights = Var::from_tensor(&weights.pairs)?;
        let rows = HeadRows {
            pooled: &pooled,
            pairs: &pairs(shape, &pair_weights, &columns(&inputs, shape.vectors())?)?,
            network: &network.logits(&inputs)?,
            is_before_click,
        };
        Ok(Self { heads: HeadOutputs::new(shape, &weights.heads, &rows)?, pooled, inputs, pair_weights })
    }

    pub fn backward(
        &self,
        layout: &TensorLayout,
        (weights, network): (&PassTensors, &CandleNetwork),
        loss: &LossTensors,
    ) -> Result<(DenseSums, VectorGradients)> {
        let shape = &layout.shape;
        // Backpropagating from this sum gives each logit exactly the loss's gradient.
        let store = (&self.heads.fitted * columns(&loss.gradients, 0..shape.fitted_heads())?)?
            .sum_all()?
            .backward()?;
        let of_inputs = gradient(&store, &self.inputs)?;
        let sums = DenseSums {
            network: network.gradients(&store)?,
            pairs: gradient(&store, &self.pair_weights)?,
            gates: (&of_inputs * self.inputs.detach())?.sum(0)?,
            heads: self.heads.sums(&loss.gradients, &loss.curvatures, weights.heads.dim(1)?)?,
        };
        let of_vectors =
            columns(&of_inputs, shape.vectors())?.broadcast_mul(&weights.gates_of_vectors(layout)?)?;
        let gradients = of_vectors.reshape(((), shape.features(), shape.dim))?;
        let curvatures = gradients.sqr()?.mean_keepdim(2)?.broadcast_mul(&loss.ratios.unsqueeze(2)?)?;
        Ok((sums, VectorGradients { gradients, curvatures }))
    }

    /// The pooled rows, less what their ids have learned from each row itself. Only the first `shown` rows change.
    pub fn rows_left_out(
        &self,
        layout: &TensorLayout,
        weights: &PassTensors,
        (loss, vectors): (&LossTensors, &VectorGradients),
        shown: usize,
    ) -> Result<Tensor> {
        let shape = &layout.shape;
        let part = |range| columns(&self.pooled, range);
        let remainder = |own: Tensor| own.affine(-1.0, 1.0)?.maximum(MIN_REMAINDER);
        let variances = (part(shape.vector_novelties())?.unsqueeze(2)? * f64::from(VECTOR_VARIANCE))?;
        let without = (&variances / remainder((&variances * &vectors.curvatures)?)?)?;
        let changes = vectors.gradients.broadcast_mul(&without)?.flatten_from(1)?;
        let mut parts =
            vec![(part(shape.vectors())? + changes.broadcast_mul(&weights.gates_of_vectors(layout)?)?)?];
        if !shape.numbers.is_empty() {
            parts.push(part(shape.vectors().end..shape.network.inputs)?);
        }
        let priors = (0..self.pooled.dim(0)?).map(|row| if row < shown { WEIGHT_VARIANCE } else { 0.0 });
        let priors = Tensor::from_iter(priors, &layout.device)?.unsqueeze(1)?;
        for head in 0..shape.heads() {
            let scales = weights.heads.i((head, 1..=shape.features()))?;
            let novelties = part(shape.novelties(head))?;
            let times_variance = |of_heads: &Tensor| columns(of_heads, head..head + 1)? * &priors;
            let own =
                novelties.broadcast_mul(&scales.sqr()?)?.broadcast_mul(&times_variance(&loss.curvatures)?)?;
            let novelties = (novelties / remainder(own)?)?.minimum(1f32)?;
            let changes =
                novelties.broadcast_mul(&scales)?.broadcast_mul(&times_variance(&loss.gradients)?)?;
            parts.extend([(part(shape.weights(head))? + changes)?, novelties]);
        }
        parts.push(part(shape.vector_novelties())?);
        Tensor::cat(&parts, 1)
    }
}

/// The terms of the [pairs](crate::model::multitask::pairs) of each row's `vectors`.
fn pairs(shape: &ModelShape, weights: &Tensor, vectors: &Tensor) -> Result<Tensor> {
    let rows = vectors.dim(0)?;
    let features = shape.features();
    let chunks = shape.dim / CHUNK;
    let weights = weights.reshape((features, chunks, RANK))?.permute((1, 2, 0))?.contiguous()?;
    let vectors = vectors.reshape((rows, features, chunks, CHUNK))?.permute((2, 1, 0, 3))?.contiguous()?;
    let sums = weights.matmul(&vectors.flatten_from(2)?)?.reshape((chunks, RANK, rows, CHUNK))?;
    let own_squares = weights.sqr()?.matmul(&vectors.sqr()?.sum(3)?)?;
    ((sums.sqr()?.sum(3)? - own_squares)? * 0.5)?.flatten_to(1)?.t()?.contiguous()
}
