//! A model's dimensions, with the constant tensors that follow from them.

use candle_core::{Device, Result, Tensor};

use crate::model::multitask::shape::{KNOWN, ModelShape, WEIGHT};

/// The indexes and masks that pick out the parts of a record and of a pooled row.
pub struct TensorLayout {
    pub shape: ModelShape,
    pub device: Device,
    /// For each column of a record, 1 if it is a known share.
    pub record_kinds: Tensor,
    /// For a vector followed by one number, 1 for that number.
    pub vector_kinds: Tensor,
    /// The columns of a record that a pooled row has after its inputs, and a mask of those that become novelties.
    pub linear_columns: Tensor,
    pub is_novelty: Tensor,
    /// For each column of a pooled row, 1 if it is a confounder's.
    pub is_confounded: Tensor,
    /// For each of the network's inputs, the index of its gate.
    pub gate_of_input: Tensor,
    /// A column with 1 for each head that learns a plain likelihood.
    pub is_fitted: Tensor,
}

impl TensorLayout {
    pub fn new(shape: &ModelShape, device: &Device) -> Result<Self> {
        let mut is_known = vec![0u32; shape.record_width()];
        shape.known_columns().for_each(|column| is_known[column] = 1);
        let of_heads =
            (0..shape.heads()).flat_map(|head| [WEIGHT, KNOWN].map(|part| shape.head_in_record(head) + part));
        let linear: Vec<_> = of_heads.chain([shape.vector_known()]).collect();
        let mut is_confounded = vec![0f32; shape.row_width()];
        shape.confounded_columns().into_iter().for_each(|column| is_confounded[column] = 1.0);
        let gates =
            (0u32..).zip(shape.gated_columns()).flat_map(|(gate, columns)| columns.map(move |_| gate));
        let is_fitted = (0..shape.heads()).map(|head| f32::from(head < shape.fitted_heads()));
        Ok(Self {
            shape: shape.clone(),
            device: device.clone(),
            vector_kinds: Tensor::new(&is_known[..=shape.dim], device)?,
            linear_columns: Tensor::from_iter(linear.iter().map(|column| *column as u32), device)?,
            is_novelty: Tensor::from_iter(linear.iter().map(|column| is_known[*column]), device)?,
            record_kinds: Tensor::new(is_known, device)?,
            is_confounded: Tensor::new(is_confounded, device)?,
            gate_of_input: Tensor::from_iter(gates, device)?,
            is_fitted: Tensor::from_iter(is_fitted, device)?.unsqueeze(1)?,
        })
    }
}

/// Some columns of a matrix.
pub fn columns(matrix: &Tensor, range: std::ops::Range<usize>) -> Result<Tensor> {
    matrix.narrow(1, range.start, range.len())
}

/// `yes` where the `mask` is set and `no` elsewhere. The mask and `yes` are broadcast.
pub fn select(mask: &Tensor, yes: &Tensor, no: &Tensor) -> Result<Tensor> {
    mask.broadcast_as(no.shape())?.where_cond(&yes.broadcast_as(no.shape())?, no)
}

/// The share of the prior variance that is left, given the `known` share.
pub fn novelty(known: &Tensor) -> Result<Tensor> {
    known.affine(-1.0, 1.0)?.clamp(0f32, 1f32)
}

/// `aᵀ·b`, which sums over the rows of both. The CPU's products take any layout, but CUDA's only whole matrices and their transposes.
pub fn sum_over_rows(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    a.contiguous()?.t()?.matmul(&b.contiguous()?)
}
