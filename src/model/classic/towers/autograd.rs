//! The towers on candle's own operations and its automatic differentiation, for any of its devices. The tests hold the fused
//! backend to this one.

use candle_core::{DType, Device, Tensor, Var};

use super::parameters::{TowerParameters, TowerShape};
use super::{Pass, TowerBackend, TowerUpdate};
use crate::comm::Communicator;
use crate::model::adam::{BETA1, BETA2};
use crate::model::candle_device::OpenDevice;
use crate::types::{Error, Result};

/// One tower on the device. Each of its four arrays is one flat tensor, so an update is a few large
/// operations.
struct AutogradTower {
    shape: TowerShape,
    weights: Tensor,
    average: Tensor,
    mean: Tensor,
    square: Tensor,
    gradient: Tensor,
}

/// The graph of the last forward pass, if it had rows.
struct ForwardPass {
    inputs: Var,
    logits: Tensor,
    /// For each tower, the matrix and biases of each layer. They are leaves of their own, because the
    /// gradient of a slice would be padded to the size of the whole tower.
    leaves: Vec<Vec<Var>>,
}

/// The towers as candle tensors, on any device.
pub struct AutogradBackend {
    device: Device,
    operands: DType,
    towers: Vec<AutogradTower>,
    pass: Option<ForwardPass>,
}

impl AutogradBackend {
    pub fn new(open: &OpenDevice, shapes: &[TowerShape], parameters: &[TowerParameters]) -> Result<Self> {
        let device = open.device.clone();
        let upload = |values: &[f32]| Tensor::new(values, &device);
        let tower = |(shape, parameters): (&TowerShape, &TowerParameters)| {
            Ok(AutogradTower {
                shape: shape.clone(),
                weights: upload(&parameters.weights)?,
                average: upload(&parameters.average)?,
                mean: upload(&parameters.mean)?,
                square: upload(&parameters.square)?,
                gradient: Tensor::zeros(shape.size(), DType::F32, &device)?,
            })
        };
        let towers = shapes.iter().zip(parameters).map(tower).collect::<Result<_>>()?;
        Ok(Self { device, operands: open.operands, towers, pass: None })
    }
}

impl AutogradTower {
    fn forward(&self, mut values: Tensor, operands: DType, leaves: &mut Vec<Var>) -> Result<Tensor> {
        let layers = self.shape.layers();
        let weights = &self.weights;
        let mut leaf = |range: &std::ops::Range<usize>| {
            let leaf = Var::from_tensor(&weights.narrow(0, range.start, range.len())?)?;
            leaves.push(leaf.clone());
            Ok::<_, Error>(leaf.into_inner())
        };
        if self.shape.input_gradient != 1.0 {
            // The difference is zero, so the values stay as they are and only their gradient is scaled.
            let fixed = values.detach();
            values = ((values - &fixed)?.affine(self.shape.input_gradient.into(), 0.0)? + fixed)?;
        }
        for (at, layer) in layers.iter().enumerate() {
            values = if layer.inputs == 0 {
                leaf(&layer.biases)?.unsqueeze(0)?.repeat((values.dim(0)?, 1))?
            } else {
                let matrix = leaf(&layer.matrix)?.reshape((layer.inputs, layer.outputs))?;
                let input = values.narrow(1, 0, layer.inputs)?.contiguous()?;
                let product =
                    input.to_dtype(operands)?.matmul(&matrix.to_dtype(operands)?)?.to_dtype(DType::F32)?;
                product.broadcast_add(&leaf(&layer.biases)?)?
            };
            if at + 1 < layers.len() {
                // This is ReLU with a zero gradient at exactly zero, as in the fused backend. candle's own
                // passes one there.
                values = values.gt(0.0)?.to_dtype(DType::F32)?.detach().mul(&values)?;
            }
        }
        Ok(values.flatten_all()?)
    }
}

impl TowerBackend for AutogradBackend {
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>], _: Pass) -> Result<Vec<Vec<f32>>> {
        if rows.iter().all(Vec::is_empty) {
            self.pass = None;
            return Ok(vec![Vec::new(); rows.len()]);
        }
        let stride = self.towers[0].shape.stride;
        let height = inputs[0].len() / stride;
        let all_inputs = Var::from_vec(inputs.concat(), (inputs.len() * height, stride), &self.device)?;
        let in_all = |(tower, rows): (&AutogradTower, &Vec<u32>)| {
            rows.iter().map(|row| row + (tower.shape.table * height) as u32).collect::<Vec<_>>()
        };
        let numbers: Vec<u32> = self.towers.iter().zip(rows).flat_map(in_all).collect();
        let numbers = Tensor::new(&numbers[..], &self.device)?;
        let mut logits = Vec::new();
        let mut leaves = vec![Vec::new(); rows.len()];
        let mut start = 0;
        for ((tower, rows), leaves) in
            self.towers.iter().zip(rows).zip(&mut leaves).filter(|((_, rows), _)| !rows.is_empty())
        {
            let own = all_inputs.index_select(&numbers.narrow(0, start, rows.len())?, 0)?;
            logits.push(tower.forward(own, self.operands, leaves)?);
            start += rows.len();
        }
        let logits = Tensor::cat(&logits, 0)?;
        let mut values = logits.to_vec1()?.into_iter();
        self.pass = Some(ForwardPass { inputs: all_inputs, logits, leaves });
        Ok(rows.iter().map(|rows| values.by_ref().take(rows.len()).collect()).collect())
    }

    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool> {
        let Some(ForwardPass { inputs, logits, leaves }) = self.pass.take() else {
            input_gradients.iter_mut().for_each(|table| table.fill(0.0));
            let clear =
                |tower: &mut AutogradTower| tower.gradient.zeros_like().map(|zeros| tower.gradient = zeros);
            return Ok(self.towers.iter_mut().try_for_each(clear).map(|()| true)?);
        };
        // Backpropagating from this sum gives each logit exactly the gradient that was passed in.
        let store = (logits * Tensor::new(&gradients.concat()[..], &self.device)?)?.sum_all()?.backward()?;
        let gradient = |leaf: &Var| {
            store.get(leaf).map_or_else(|| leaf.zeros_like(), |found| Ok(found.detach()))?.flatten_all()
        };
        let mut outgoing = vec![gradient(&inputs)?];
        for (tower, leaves) in self.towers.iter_mut().zip(&leaves) {
            let pieces = leaves.iter().map(gradient).collect::<candle_core::Result<Vec<_>>>()?;
            tower.gradient =
                if pieces.is_empty() { tower.gradient.zeros_like()? } else { Tensor::cat(&pieces, 0)? };
            outgoing.push(tower.gradient.sqr()?.sum_keepdim(0)?.sqrt()?);
        }
        let values: Vec<f32> = Tensor::cat(&outgoing, 0)?.to_vec1()?;
        let (of_inputs, norms) = values.split_at(inputs.elem_count());
        let tables = of_inputs.chunks(of_inputs.len() / input_gradients.len());
        input_gradients.iter_mut().zip(tables).for_each(|(table, values)| table.copy_from_slice(values));
        Ok(crate::model::adam::is_safe(norms))
    }

    fn update(&mut self, update: TowerUpdate, comm: &Communicator) -> Result<()> {
        let times = |tensor: &Tensor, factor: f32| tensor.affine(factor.into(), 0.0);
        for tower in update.trained(&mut self.towers) {
            if !comm.is_single() {
                let mut sums = tower.gradient.to_vec1()?;
                comm.all_reduce_sum(&mut sums);
                tower.gradient = Tensor::new(&sums[..], &self.device)?;
            }
            let gradient = (times(&tower.gradient, update.scale)? + times(&tower.weights, tower.shape.l2)?)?;
            tower.mean = (times(&tower.mean, BETA1)? + times(&gradient, 1.0 - BETA1)?)?;
            tower.square = (times(&tower.square, BETA2)? + times(&gradient.sqr()?, 1.0 - BETA2)?)?;
            let change = (times(&tower.mean, update.adam.rate)?
                / (tower.square.sqrt()? + f64::from(update.adam.epsilon))?)?;
            tower.weights = (&tower.weights - change)?;
            tower.average = (&tower.average + times(&(&tower.weights - &tower.average)?, update.averaging)?)?;
        }
        Ok(())
    }

    fn parameters(&mut self, _: &Communicator) -> Result<Vec<TowerParameters>> {
        let download = |tower: &AutogradTower| {
            let weights = tower.weights.to_vec1()?;
            let average = tower.average.to_vec1()?;
            Ok(TowerParameters {
                weights,
                average,
                mean: tower.mean.to_vec1()?,
                square: tower.square.to_vec1()?,
            })
        };
        self.towers.iter().map(download).collect()
    }
}
