//! A multi-gate mixture of experts (Ma et al., KDD 2018): each output has a gate that mixes the shared experts, and a tower.
//!
//! The experts have the first width of `model.hidden`, and the towers the others.

use candle_core::{Result, Tensor};
use candle_nn::{Linear, Module, VarBuilder, linear, ops};

use super::NetworkShape;
use super::layers::{ReluLayers, export_linear, output_layer};
use super::module::NetworkModule;
use crate::model::onnx::GraphProto;

const EXPERTS: usize = 4;
/// The width of an expert if `model.hidden` is empty.
const DEFAULT_WIDTH: usize = 64;

/// What one output has to itself.
struct GatedTower {
    gate: Linear,
    hidden: ReluLayers,
    output: Linear,
}

/// The network `mmoe`.
pub struct Mmoe {
    /// All experts side by side.
    experts: ReluLayers,
    towers: Vec<GatedTower>,
}

impl Module for Mmoe {
    fn forward(&self, input: &Tensor) -> Result<Tensor> {
        let experts = input.apply(&self.experts)?.reshape(((), EXPERTS, self.experts.width / EXPERTS))?;
        let logits = |tower: &GatedTower| {
            let shares = ops::softmax(&input.apply(&tower.gate)?, 1)?;
            experts.broadcast_mul(&shares.unsqueeze(2)?)?.sum(1)?.apply(&tower.hidden)?.apply(&tower.output)
        };
        Tensor::cat(&self.towers.iter().map(logits).collect::<Result<Vec<_>>>()?, 1)
    }
}

impl NetworkModule for Mmoe {
    fn new(shape: &NetworkShape, weights: &VarBuilder) -> Result<Self> {
        let (width, of_towers) = shape.hidden.split_first().unwrap_or((&DEFAULT_WIDTH, &[]));
        let experts = ReluLayers::new(shape.inputs, &[EXPERTS * width], &weights.pp("experts"))?;
        let tower = |name: &String| {
            let gate = linear(shape.inputs, EXPERTS, weights.pp("gate").pp(name))?;
            let hidden = ReluLayers::new(*width, of_towers, &weights.pp("tower").pp(name))?;
            Ok(GatedTower {
                gate,
                output: output_layer(hidden.width, std::slice::from_ref(name), weights)?,
                hidden,
            })
        };
        Ok(Self { experts, towers: shape.outputs.iter().map(tower).collect::<Result<_>>()? })
    }

    fn export(&self, graph: &mut GraphProto, input: &str) -> Result<String> {
        let width = (self.experts.width / EXPERTS) as i64;
        let experts = self.experts.export(graph, input)?;
        let experts = graph.reshape(&experts, &[-1, EXPERTS as i64, width]);
        let mut logits = Vec::new();
        for tower in &self.towers {
            let gates = export_linear(&tower.gate, graph, input)?;
            let shares = graph.apply_with("Softmax", &[&gates], ("axis", 1));
            let shares = graph.reshape(&shares, &[-1, 1, EXPERTS as i64]);
            let mixed = graph.apply("MatMul", &[&shares, &experts]);
            let mixed = graph.reshape(&mixed, &[-1, width]);
            let hidden = tower.hidden.export(graph, &mixed)?;
            logits.push(export_linear(&tower.output, graph, &hidden)?);
        }
        Ok(graph.concatenate(&logits, 1))
    }
}
