//! The paper's towers: a multilayer perceptron for clicks, and one for all kinds of conversion.

use candle_core::{Result, Tensor};
use candle_nn::{Linear, Module, VarBuilder};

use super::NetworkShape;
use super::layers::{ReluLayers, export_linear, output_layer};
use super::module::NetworkModule;
use crate::model::onnx::GraphProto;

/// The network `mlp`: each tower's hidden layers, and its last one.
pub struct Mlp(Vec<(ReluLayers, Linear)>);

impl Module for Mlp {
    fn forward(&self, input: &Tensor) -> Result<Tensor> {
        let logits = self.0.iter().map(|(hidden, output)| input.apply(hidden)?.apply(output));
        Tensor::cat(&logits.collect::<Result<Vec<_>>>()?, 1)
    }
}

impl NetworkModule for Mlp {
    fn new(shape: &NetworkShape, weights: &VarBuilder) -> Result<Self> {
        let mut towers = Vec::new();
        for (name, outputs) in shape.towers() {
            let hidden = ReluLayers::new(shape.inputs, &shape.hidden, &weights.pp(name))?;
            let output = output_layer(hidden.width, outputs, weights)?;
            towers.push((hidden, output));
        }
        Ok(Self(towers))
    }

    fn export(&self, graph: &mut GraphProto, input: &str) -> Result<String> {
        let mut logits = Vec::new();
        for (hidden, output) in &self.0 {
            let values = hidden.export(graph, input)?;
            logits.push(export_linear(output, graph, &values)?);
        }
        Ok(graph.concatenate(&logits, 1))
    }
}
