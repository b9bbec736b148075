//! A model of edition 1 or 2, as arrays and as an ONNX graph.

use super::factors;
use super::towers::{LinearLayer, PublishedModel};
use crate::model::Tower;
use crate::model::classic::factors::FACTOR_TABLE;
use crate::model::onnx::{GraphProto, NamedArray, value_info};
use crate::model::prediction::MAX_LOG_VALUE;

pub fn input(table: u8) -> String {
    if table == FACTOR_TABLE { "factors".into() } else { format!("input_{table}") }
}

/// The layers of the towers, as PyTorch has them, and then the arrays of the factorisation machine.
pub fn arrays(model: &PublishedModel) -> Vec<NamedArray> {
    let mut arrays = Vec::new();
    for tower in &model.towers {
        for (at, layer) in tower.layers.iter().enumerate() {
            let outputs = layer.biases.len();
            let name = |array| format!("{}.{at}.{array}", tower.tower.name());
            arrays.push(NamedArray {
                name: name("weight"),
                shape: vec![outputs, layer.inputs],
                values: layer.weights.clone(),
            });
            arrays.push(NamedArray {
                name: name("bias"),
                shape: vec![outputs],
                values: layer.biases.clone(),
            });
        }
    }
    arrays.extend(model.factors.iter().flat_map(|factors| factors.arrays.clone()));
    arrays
}

/// Returns the bytes of the ONNX file. Each input is rows × its width. The outputs `ctr`, `cvr` and `ctcvr` have a
/// rate for each row. If the model `predicts_value`, its `cvr` is that value.
pub fn encode(model: &PublishedModel, predicts_value: bool) -> Vec<u8> {
    let inputs =
        model.tables().into_iter().map(|table| value_info(input(table), Some(model.width_of(table))));
    let mut graph = GraphProto { input: inputs.collect(), ..GraphProto::default() };
    let flat = graph.integers("flat", &[1], &[-1]);
    let offsets = model
        .factors
        .as_ref()
        .map(|own| factors::add(&mut graph, &own.arrays, &input(FACTOR_TABLE), own.missing.len()));
    for published in &model.towers {
        let mut values = input(published.table);
        let tower = published.tower;
        for (at, layer) in published.layers.iter().enumerate() {
            let name = |part: &str| format!("{}.{at}.{part}", tower.name());
            // The CVR tower does not see the confounders, so its first layer is padded with zeros for them.
            let inputs = if at == 0 { model.width } else { layer.inputs };
            let weight =
                graph.floats(&name("weight"), &[layer.biases.len(), inputs], &widened(layer, inputs));
            let bias = graph.floats(&name("bias"), &[layer.biases.len()], &layer.biases);
            values = graph.apply_as(&name("sum"), "Gemm", &[&values, &weight, &bias], Some(("transB", 1)));
            if at + 1 < published.layers.len() {
                values = graph.apply_as(&name("out"), "Relu", &[&values], None);
            }
        }
        values = graph.apply("Reshape", &[&values, &flat]);
        if let Some((_, offset)) = offsets.iter().flatten().find(|(other, _)| *other == tower) {
            values = graph.apply("Add", &[&values, offset]);
        }
        if predicts_value {
            let largest = graph.floats("max_log_value", &[], &[MAX_LOG_VALUE as f32]);
            values = graph.apply("Min", &[&values, &largest]);
        }
        graph.apply_as(tower.name(), if predicts_value { "Exp" } else { "Sigmoid" }, &[&values], None);
        graph.output.extend(tower.spec().is_published.then(|| value_info(tower.name().into(), None)));
    }
    let has = |tower: Tower| model.towers.iter().any(|published| published.tower == tower);
    if has(Tower::Ctr) && has(Tower::Cvr) {
        let conversion = if has(Tower::Imputation) { Tower::Imputation } else { Tower::Cvr };
        let ctcvr = graph.apply_as("ctcvr", "Mul", &[Tower::Ctr.name(), conversion.name()], None);
        graph.output.push(value_info(ctcvr, None));
    }
    graph.into_file()
}

fn widened(layer: &LinearLayer, inputs: usize) -> Vec<f32> {
    let mut weights = vec![0.0; layer.biases.len() * inputs];
    for (output, row) in weights.chunks_mut(inputs).enumerate() {
        row[..layer.inputs].copy_from_slice(&layer.weights[output * layer.inputs..][..layer.inputs]);
    }
    weights
}
