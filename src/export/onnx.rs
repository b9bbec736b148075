//! The towers as an ONNX graph. The messages are the few fields of `onnx.proto` that it takes.

use prost::Message;

use crate::model::{Linear, Published};

/// The versions of ONNX 1.8, which any runtime in use reads.
const IR_VERSION: i64 = 7;
const OPSET: i64 = 13;
/// Of `TensorProto.DataType`.
const FLOAT: i32 = 1;
const INT64: i32 = 7;
/// Of `AttributeProto.AttributeType`.
const INT: i32 = 2;

pub fn input(table: u8) -> String {
    format!("input_{table}")
}

/// Each input is rows × width. The outputs `ctr`, `cvr` and `ctcvr` have a rate for each row.
pub fn encode(model: &Published) -> Vec<u8> {
    let mut graph = Graph { name: "postclick".into(), ..Graph::default() };
    graph.input =
        model.tables().into_iter().map(|table| described(input(table), Some(model.width))).collect();
    graph.initializer.push(Tensor {
        dims: vec![1],
        data_type: INT64,
        name: "flat".into(),
        raw_data: (-1i64).to_le_bytes().into(),
    });
    for tower in &model.towers {
        let mut values = input(tower.table);
        for (at, layer) in tower.layers.iter().enumerate() {
            let name = |part: &str| format!("{}.{at}.{part}", tower.name);
            // The CVR tower's weights for the confounders, which it does not see, are zeros.
            let inputs = if at == 0 { model.width } else { layer.inputs };
            graph.constant(name("weight"), &[layer.biases.len(), inputs], &widened(layer, inputs));
            graph.constant(name("bias"), &[layer.biases.len()], &layer.biases);
            let transposed = Attribute { name: "transB".into(), i: 1, kind: INT };
            graph.apply("Gemm", vec![values, name("weight"), name("bias")], name("sum"), Some(transposed));
            values = name("out");
            let activation = if at + 1 < tower.layers.len() { "Relu" } else { "Sigmoid" };
            graph.apply(activation, vec![name("sum")], values.clone(), None);
        }
        graph.apply("Reshape", vec![values, "flat".into()], tower.name.into(), None);
        graph.output.push(described(tower.name.into(), None));
    }
    if let [ctr, cvr] = &model.towers[..] {
        graph.apply("Mul", vec![ctr.name.into(), cvr.name.into()], "ctcvr".into(), None);
        graph.output.push(described("ctcvr".into(), None));
    }
    let opset_import = vec![Opset { version: OPSET }];
    Model { ir_version: IR_VERSION, producer_name: "postclick".into(), graph: Some(graph), opset_import }
        .encode_to_vec()
}

fn widened(layer: &Linear, inputs: usize) -> Vec<f32> {
    let mut weights = vec![0.0; layer.biases.len() * inputs];
    for (output, row) in weights.chunks_mut(inputs).enumerate() {
        row[..layer.inputs].copy_from_slice(&layer.weights[output * layer.inputs..][..layer.inputs]);
    }
    weights
}

/// Any number of rows, each one number or `width` of them.
fn described(name: String, width: Option<usize>) -> ValueInfo {
    let rows = Dimension { value: None, name: Some("rows".into()) };
    let columns = width.map(|width| Dimension { value: Some(width as i64), name: None });
    let shape = Some(Shape { dim: [rows].into_iter().chain(columns).collect() });
    ValueInfo { name, kind: Some(Type { tensor_type: Some(TensorType { elem_type: FLOAT, shape }) }) }
}

impl Graph {
    fn constant(&mut self, name: String, dims: &[usize], values: &[f32]) {
        let dims = dims.iter().map(|dim| *dim as i64).collect();
        self.initializer.push(Tensor {
            dims,
            data_type: FLOAT,
            name,
            raw_data: bytemuck::cast_slice(values).into(),
        });
    }

    fn apply(&mut self, operator: &str, input: Vec<String>, output: String, attribute: Option<Attribute>) {
        self.node.push(Node { input, output, op_type: operator.into(), attribute });
    }
}

#[derive(Clone, PartialEq, Message)]
struct Model {
    #[prost(int64, tag = "1")]
    ir_version: i64,
    #[prost(string, tag = "2")]
    producer_name: String,
    #[prost(message, tag = "7")]
    graph: Option<Graph>,
    #[prost(message, repeated, tag = "8")]
    opset_import: Vec<Opset>,
}

#[derive(Clone, PartialEq, Message)]
struct Opset {
    #[prost(int64, tag = "2")]
    version: i64,
}

#[derive(Clone, PartialEq, Message)]
struct Graph {
    #[prost(message, repeated, tag = "1")]
    node: Vec<Node>,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(message, repeated, tag = "5")]
    initializer: Vec<Tensor>,
    #[prost(message, repeated, tag = "11")]
    input: Vec<ValueInfo>,
    #[prost(message, repeated, tag = "12")]
    output: Vec<ValueInfo>,
}

#[derive(Clone, PartialEq, Message)]
struct Node {
    #[prost(string, repeated, tag = "1")]
    input: Vec<String>,
    #[prost(string, tag = "2")]
    output: String,
    #[prost(string, tag = "4")]
    op_type: String,
    #[prost(message, tag = "5")]
    attribute: Option<Attribute>,
}

#[derive(Clone, PartialEq, Message)]
struct Attribute {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(int64, tag = "3")]
    i: i64,
    #[prost(int32, tag = "20")]
    kind: i32,
}

#[derive(Clone, PartialEq, Message)]
struct Tensor {
    #[prost(int64, repeated, tag = "1")]
    dims: Vec<i64>,
    #[prost(int32, tag = "2")]
    data_type: i32,
    #[prost(string, tag = "8")]
    name: String,
    #[prost(bytes, tag = "9")]
    raw_data: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
struct ValueInfo {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, tag = "2")]
    kind: Option<Type>,
}

#[derive(Clone, PartialEq, Message)]
struct Type {
    #[prost(message, tag = "1")]
    tensor_type: Option<TensorType>,
}

#[derive(Clone, PartialEq, Message)]
struct TensorType {
    #[prost(int32, tag = "1")]
    elem_type: i32,
    #[prost(message, tag = "2")]
    shape: Option<Shape>,
}

#[derive(Clone, PartialEq, Message)]
struct Shape {
    #[prost(message, repeated, tag = "1")]
    dim: Vec<Dimension>,
}

#[derive(Clone, PartialEq, Message)]
struct Dimension {
    #[prost(int64, optional, tag = "1")]
    value: Option<i64>,
    #[prost(string, optional, tag = "2")]
    name: Option<String>,
}
