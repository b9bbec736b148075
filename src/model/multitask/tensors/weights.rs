//! The dense weights on the device, and the sums that a batch gives them.

use candle_core::{Device, Result, Tensor};

use super::layout::TensorLayout;
use crate::model::multitask::heads::Heads;
use crate::model::multitask::weights::DenseWeights;
use crate::model::regression::KalmanRegression;

/// The weights that a pass reads.
pub struct PassTensors {
    pub network: Tensor,
    pub pairs: Tensor,
    /// The logarithms of the gates.
    pub gates: Tensor,
    /// The means of the heads' coefficients, as [`by_head`] lays them out.
    pub heads: Tensor,
    pub mean_row: Tensor,
}

/// [`DenseGradients`](crate::model::multitask::pass::DenseGradients) on the device.
pub struct DenseSums {
    pub network: Tensor,
    pub pairs: Tensor,
    pub gates: Tensor,
    /// Heads × sums × terms.
    pub heads: Tensor,
}

impl PassTensors {
    pub fn upload(dense: &DenseWeights, device: &Device) -> Result<Self> {
        Ok(Self {
            network: Tensor::new(&dense.network.weights[..], device)?,
            pairs: Tensor::new(&dense.pairs.weights[..], device)?,
            gates: Tensor::new(&dense.gates.weights[..], device)?,
            heads: by_head(&dense.heads, |head| head.means.clone(), device)?,
            mean_row: Tensor::new(&dense.mean_row[..], device)?,
        })
    }

    /// The gate of each of the network's inputs.
    pub fn gates_by_input(&self, layout: &TensorLayout) -> Result<Tensor> {
        self.gates.exp()?.index_select(&layout.gate_of_input, 0)
    }

    pub fn gates_of_vectors(&self, layout: &TensorLayout) -> Result<Tensor> {
        self.gates_by_input(layout)?.narrow(0, 0, layout.shape.vectors().end)
    }
}

/// A matrix with a row for each head, which has a number for each of its terms and then zeros.
pub fn by_head(
    heads: &Heads,
    numbers: impl Fn(&KalmanRegression) -> Vec<f32>,
    device: &Device,
) -> Result<Tensor> {
    let width = heads.0.iter().map(|head| head.means.len()).max().unwrap_or(0);
    let padded = |head| numbers(head).into_iter().chain(std::iter::repeat(0.0)).take(width);
    Tensor::from_vec(heads.0.iter().flat_map(padded).collect(), (heads.0.len(), width), device)
}
