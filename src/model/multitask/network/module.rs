//! Runs a network's candle-nn module on any of candle's devices, with automatic differentiation.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use candle_core::backprop::GradStore;
use candle_core::{DType, Device, Shape, Tensor, Var};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, Module, VarBuilder};

use super::NetworkShape;
use super::arrays::{WeightArray, WeightArrays};
use crate::model::kernel::matrix::{MatrixView, stride};
use crate::model::onnx::GraphProto;
use crate::types::Result;

/// A dense network. It maps rows × `shape.inputs` numbers to rows × `shape.outputs` logits, each row by itself.
pub trait NetworkModule: Module + Send + Sync {
    /// Takes all its weights from `weights`. They start as [`WeightArrays::initial_weights`] says.
    fn new(shape: &NetworkShape, weights: &VarBuilder) -> candle_core::Result<Self>
    where
        Self: Sized;

    /// Adds what `forward` does to an ONNX graph, and returns the name of the result.
    fn export(&self, graph: &mut GraphProto, input: &str) -> candle_core::Result<String>;
}

/// Makes the module of one network.
pub type ModuleBuilder = fn(&NetworkShape, &VarBuilder) -> candle_core::Result<Box<dyn NetworkModule>>;

pub fn build<M: NetworkModule + 'static>(
    shape: &NetworkShape,
    weights: &VarBuilder,
) -> candle_core::Result<Box<dyn NetworkModule>> {
    Ok(Box::new(M::new(shape, weights)?))
}

/// Notes the arrays that a module asks for, and gives it zeros.
struct ArrayRecorder<'a>(&'a Mutex<WeightArrays>);

impl SimpleBackend for ArrayRecorder<'_> {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        hint: Init,
        dtype: DType,
        device: &Device,
    ) -> candle_core::Result<Tensor> {
        let constant = if let Init::Const(value) = hint { Some(value as f32) } else { None };
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(name.into(), shape.dims(), constant);
        Tensor::zeros(shape, dtype, device)
    }

    fn get_unchecked(&self, name: &str, _: DType, _: &Device) -> candle_core::Result<Tensor> {
        candle_core::bail!("the array {name} needs a shape")
    }

    fn contains_tensor(&self, _: &str) -> bool {
        true
    }
}

pub fn arrays(builder: ModuleBuilder, shape: &NetworkShape) -> Result<WeightArrays> {
    let arrays = Mutex::default();
    builder(shape, &VarBuilder::from_backend(Box::new(ArrayRecorder(&arrays)), DType::F32, Device::Cpu))?;
    Ok(arrays.into_inner().unwrap_or_else(PoisonError::into_inner))
}

/// A module with its weights.
pub struct CandleNetwork {
    pub module: Box<dyn NetworkModule>,
    pub device: Device,
    inputs: usize,
    operands: DType,
    /// The name and the variable of each array.
    variables: Vec<(String, Var)>,
}

/// What a block of rows keeps from its passes.
#[derive(Default)]
pub struct CandleTape {
    /// The input and the result of the forward pass, which hold its graph.
    graph: Option<(Var, Tensor)>,
    /// The gradients of the weights.
    pub gradients: Vec<f32>,
}

impl CandleNetwork {
    /// The network with this list of `weights`, on their device. It computes in the type of the `operands`.
    pub fn new(
        shape: &NetworkShape,
        arrays: &WeightArrays,
        weights: &Tensor,
        operands: DType,
    ) -> Result<Self> {
        let mut variables = Vec::new();
        let mut tensors = HashMap::new();
        let device = weights.device().clone();
        for WeightArray { name, shape, place, .. } in &arrays.0 {
            let variable =
                Var::from_tensor(&weights.narrow(0, place.start, place.len())?.reshape(&shape[..])?)?;
            tensors.insert(name.clone(), variable.as_tensor().clone());
            variables.push((name.clone(), variable));
        }
        let module = shape.builder()?(shape, &VarBuilder::from_tensors(tensors, operands, &device))?;
        Ok(Self { module, device, inputs: shape.inputs, operands, variables })
    }

    /// The network with these weights of the host, in f32.
    pub fn upload(
        shape: &NetworkShape,
        arrays: &WeightArrays,
        weights: &[f32],
        device: &Device,
    ) -> Result<Self> {
        Self::new(shape, arrays, &Tensor::new(weights, device)?, DType::F32)
    }

    pub fn logits(&self, input: &Tensor) -> candle_core::Result<Tensor> {
        self.module.forward(&input.to_dtype(self.operands)?)?.to_dtype(DType::F32)
    }

    /// The gradients of all weights, as one list. An array without one is an error, because it would silently never learn.
    pub fn gradients(&self, store: &GradStore) -> candle_core::Result<Tensor> {
        let mut arrays = Vec::new();
        for (name, variable) in &self.variables {
            let Some(gradient) = store.get(variable) else {
                candle_core::bail!(
                    "no gradient reaches the network's array {name}; candle's LayerNorm, rms_norm and softmax_last_dim \
                     pass none back, so use layer_norm_slow, rms_norm_slow and softmax"
                )
            };
            arrays.push(gradient.detach().flatten_all()?);
        }
        Tensor::cat(&arrays, 0)
    }

    pub fn forward(
        &self,
        input: MatrixView<'_>,
        tape: &mut CandleTape,
        outputs: &mut Vec<f32>,
    ) -> Result<()> {
        let [rows, _] = input.shape();
        let values: Vec<_> =
            (0..rows).flat_map(|row| (0..self.inputs).map(move |column| input.at(row, column))).collect();
        let input = Var::from_vec(values, (rows, self.inputs), &self.device)?;
        let logits = self.logits(&input)?;
        *outputs = logits.flatten_all()?.to_vec1()?;
        tape.graph = Some((input, logits));
        Ok(())
    }

    /// See [`Network::backward`](super::Network::backward).
    pub fn backward(&self, tape: &mut CandleTape, of_outputs: &[f32], of_inputs: &mut [f32]) -> Result<()> {
        let Some((input, logits)) = &tape.graph else { return Ok(()) };
        // Backpropagating from this sum gives each logit exactly the gradient that was passed in.
        let store = (logits * Tensor::from_slice(of_outputs, logits.shape(), &self.device)?)?
            .sum_all()?
            .backward()?;
        tape.gradients = self.gradients(&store)?.to_vec1()?;
        let of_rows: Vec<f32> = gradient(&store, input)?.flatten_all()?.to_vec1()?;
        for (to, from) in of_inputs.chunks_mut(stride(self.inputs)).zip(of_rows.chunks_exact(self.inputs)) {
            to[..self.inputs].copy_from_slice(from);
        }
        Ok(())
    }
}

/// The gradient of a variable. It is zero if the result does not depend on that.
pub fn gradient(store: &GradStore, variable: &Var) -> candle_core::Result<Tensor> {
    store.get(variable).map_or_else(|| variable.zeros_like(), |found| Ok(found.detach()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_that_no_gradient_reaches_is_named() {
        let shape = NetworkShape {
            name: "mlp".into(),
            inputs: 2,
            hidden: vec![3],
            outputs: vec!["ctr".into(), "cvr".into()],
        };
        let arrays = shape.arrays().unwrap();
        let network = CandleNetwork::upload(&shape, &arrays, &vec![0.5; arrays.len()], &Device::Cpu).unwrap();
        let logits = network.logits(&Tensor::new(&[[1.0f32, 2.0]], &Device::Cpu).unwrap()).unwrap();
        let gradients = |logits: &Tensor| network.gradients(&logits.sum_all().unwrap().backward().unwrap());
        assert_eq!(gradients(&logits).unwrap().elem_count(), arrays.len());
        let cut_off = candle_nn::ops::softmax_last_dim(&logits).unwrap();
        assert!(gradients(&cut_off).unwrap_err().to_string().contains("array clicks.0.weight"));
    }
}
