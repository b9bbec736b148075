//! Pools the records into rows, and takes the rows' gradients back to the records' vectors.

use candle_core::{Result, Tensor};

use super::ids::{AttendedIds, ViewedIds};
use super::layout::{TensorLayout, columns, novelty, select};
use super::sums::SumPlan;
use super::weights::PassTensors;
use crate::features::attention::{EPSILON, SHARPNESS};
use crate::model::multitask::pooling::HiddenFeatures;

/// A pooled row for each view, with the columns that [`ModelShape`](crate::model::ModelShape) gives it.
pub fn pool(
    layout: &TensorLayout,
    weights: &PassTensors,
    ids: &ViewedIds<'_>,
    records: &Tensor,
) -> Result<Tensor> {
    let TensorLayout { shape, device, .. } = layout;
    let features = shape.features();
    let rows = ids.rows;
    let sums = ids.pooling(device)?.apply(records, &layout.record_kinds)?;

    let mut vectors = columns(&sums, 0..shape.dim)?;
    if let Some(attended) = ids.attended(device)? {
        vectors = (vectors + attended_means(layout, &attended, records)?)?;
    }
    let mut inputs = vec![vectors.reshape((features, rows, shape.dim))?.transpose(0, 1)?.flatten_from(1)?];
    inputs.extend(ids.numbers(shape, device)?);
    let inputs = Tensor::cat(&inputs, 1)?.broadcast_mul(&weights.gates_by_input(layout)?)?;

    let linear = sums.index_select(&layout.linear_columns, 1)?;
    let linear = select(&layout.is_novelty, &novelty(&linear)?, &linear)?;
    let linear = linear.reshape((features, rows, ()))?.permute((1, 2, 0))?.flatten_from(1)?;
    let pooled = Tensor::cat(&[inputs, linear], 1)?;
    if !shape.has_confounders() {
        return Ok(pooled);
    }
    let is_ranked = ids.flags(|view| view.hidden == HiddenFeatures::Confounders, device)?;
    select(&is_ranked.broadcast_mul(&layout.is_confounded)?.gt(0f32)?, &weights.mean_row, &pooled)
}

/// For each feature and view, the mean of its history's vectors, weighted by a softmax of their cosines with the candidate.
fn attended_means(layout: &TensorLayout, ids: &AttendedIds, records: &Tensor) -> Result<Tensor> {
    let dim = layout.shape.dim;
    let vectors = columns(records, 0..dim)?.contiguous()?;
    let own = vectors.index_select(&ids.slots, 0)?;
    let candidates = vectors.index_select(&ids.candidates, 0)?;
    let length = |vectors: &Tensor| (vectors.sqr()?.sum_keepdim(1)? + f64::from(EPSILON))?.sqrt();
    let cosines = ((&own * &candidates)?.sum_keepdim(1)? / (length(&own)? * length(&candidates)?)?)?;
    let shares = (&ids.weights * (cosines * f64::from(SHARPNESS))?.exp()?)?;
    let sums =
        ids.sums.apply(&Tensor::cat(&[own.broadcast_mul(&shares)?, shares], 1)?, &layout.vector_kinds)?;
    columns(&sums, 0..dim)?.broadcast_div(&columns(&sums, dim..dim + 1)?.maximum(f32::MIN_POSITIVE)?)
}

/// For each slot, the sum of the `gradients` of its views' vectors, and then that of their `curvatures`. Both are by view and feature.
pub fn unpool(
    layout: &TensorLayout,
    plan: &SumPlan,
    gradients: &Tensor,
    curvatures: &Tensor,
) -> Result<Tensor> {
    plan.apply(&Tensor::cat(&[gradients, curvatures], 2)?.flatten_to(1)?, &layout.vector_kinds)
}
