//! DCNv2 (Wang et al., WWW 2021) in its stacked, low-rank form: cross layers, and then the towers of `mlp`.
//!
//! ```text
//! x' = x₀ ⊙ (U·V·x + b) + x
//! ```

use candle_core::{Result, Tensor};
use candle_nn::{Init, Linear, Module, VarBuilder, linear_no_bias};

use super::NetworkShape;
use super::layers::export_linear;
use super::mlp::Mlp;
use super::module::NetworkModule;
use crate::model::onnx::GraphProto;

const LAYERS: usize = 2;
/// The rank of a cross layer's matrix. With a fixed one, the cost is linear in the number of features.
const RANK: usize = 32;

/// The two factors of one layer's matrix. `up` starts at zero, so a new layer changes nothing.
struct CrossLayer {
    down: Linear,
    up: Linear,
}

/// The network `cross`.
pub struct CrossNetwork {
    crosses: Vec<CrossLayer>,
    towers: Mlp,
}

impl Module for CrossNetwork {
    fn forward(&self, input: &Tensor) -> Result<Tensor> {
        let mut values = input.clone();
        for CrossLayer { down, up } in &self.crosses {
            values = ((input * values.apply(down)?.apply(up)?)? + values)?;
        }
        values.apply(&self.towers)
    }
}

impl NetworkModule for CrossNetwork {
    fn new(shape: &NetworkShape, weights: &VarBuilder) -> Result<Self> {
        let cross = |at: usize| {
            let own = weights.pp("cross").pp(at);
            let down = linear_no_bias(shape.inputs, RANK, own.pp("down"))?;
            let matrix = own.get_with_hints((shape.inputs, RANK), "up.weight", Init::Const(0.0))?;
            Ok(CrossLayer { down, up: Linear::new(matrix, Some(own.get(shape.inputs, "up.bias")?)) })
        };
        let crosses = (0..LAYERS).map(cross).collect::<Result<_>>()?;
        Ok(Self { crosses, towers: Mlp::new(shape, weights)? })
    }

    fn export(&self, graph: &mut GraphProto, input: &str) -> Result<String> {
        let mut values = input.to_owned();
        for CrossLayer { down, up } in &self.crosses {
            let narrow = export_linear(down, graph, &values)?;
            let wide = export_linear(up, graph, &narrow)?;
            let crossed = graph.apply("Mul", &[input, &wide]);
            values = graph.apply("Add", &[&crossed, &values]);
        }
        self.towers.export(graph, &values)
    }
}
