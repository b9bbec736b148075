//! The layers that the networks are made of, each with its export.

use candle_core::{Result, Tensor};
use candle_nn::{Linear, Module, VarBuilder, linear};

use super::arrays::OUTPUT_PREFIX;
use crate::model::onnx::GraphProto;

/// Adds a linear layer to an ONNX graph, and returns the name of its result.
pub fn export_linear(layer: &Linear, graph: &mut GraphProto, input: &str) -> Result<String> {
    let mut operands = vec![input.to_owned()];
    for array in [layer.weight()].into_iter().chain(layer.bias()) {
        operands.push(graph.unnamed(array.dims(), &array.flatten_all()?.to_vec1()?));
    }
    Ok(graph.apply_with("Gemm", &operands.iter().map(String::as_str).collect::<Vec<_>>(), ("transB", 1)))
}

/// Linear layers, each followed by a ReLU.
pub struct ReluLayers {
    layers: Vec<Linear>,
    /// The width of the result.
    pub width: usize,
}

impl ReluLayers {
    pub fn new(inputs: usize, widths: &[usize], weights: &VarBuilder) -> Result<Self> {
        let (mut layers, mut width) = (Vec::new(), inputs);
        for (at, outputs) in widths.iter().enumerate() {
            layers.push(linear(width, *outputs, weights.pp(at))?);
            width = *outputs;
        }
        Ok(Self { layers, width })
    }

    pub fn export(&self, graph: &mut GraphProto, input: &str) -> Result<String> {
        self.layers.iter().try_fold(input.to_owned(), |values, layer| {
            let sums = export_linear(layer, graph, &values)?;
            Ok(graph.apply("Relu", &[&sums]))
        })
    }
}

impl Module for ReluLayers {
    fn forward(&self, input: &Tensor) -> Result<Tensor> {
        self.layers.iter().try_fold(input.clone(), |values, layer| layer.forward(&values)?.relu())
    }
}

/// A last layer with a unit for each of these outputs. Each unit's weights have the name of its output, so that a warm start
/// finds them among other outputs. `weights` must be the network's root, as those names also give them small initial weights.
pub fn output_layer(inputs: usize, outputs: &[String], weights: &VarBuilder) -> Result<Linear> {
    let (mut matrices, mut biases) = (Vec::new(), Vec::new());
    for output in outputs {
        let unit = linear(inputs, 1, weights.pp(OUTPUT_PREFIX).pp(output))?;
        matrices.push(unit.weight().clone());
        biases.extend(unit.bias().cloned());
    }
    Ok(Linear::new(Tensor::cat(&matrices, 0)?, Some(Tensor::cat(&biases, 0)?)))
}
