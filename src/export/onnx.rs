//! Writes the towers as an ONNX graph. The `…Proto` types mirror the messages of `onnx.proto`, with only the
//! fields that are needed.

use prost::Message;

use crate::model::{LinearLayer, PublishedModel, Tower};

/// The versions of ONNX 1.8, which any runtime in use reads.
const IR_VERSION: i64 = 7;
const OPSET: i64 = 13;
/// Values of ONNX's `TensorProto.DataType`.
const FLOAT: i32 = 1;
const INT64: i32 = 7;
/// A value of ONNX's `AttributeProto.AttributeType`.
const INT: i32 = 2;

pub fn input(table: u8) -> String {
    format!("input_{table}")
}

/// Returns the bytes of the ONNX file. Each input is rows × width. The outputs `ctr`, `cvr` and `ctcvr` have a
/// rate for each row.
pub fn encode(model: &PublishedModel) -> Vec<u8> {
    let mut graph = GraphProto { name: "postclick".into(), ..GraphProto::default() };
    graph.input =
        model.tables().into_iter().map(|table| value_info(input(table), Some(model.width))).collect();
    graph.initializer.push(TensorProto {
        dims: vec![1],
        data_type: INT64,
        name: "flat".into(),
        raw_data: (-1i64).to_le_bytes().into(),
    });
    for tower in &model.towers {
        let mut values = input(tower.table);
        for (at, layer) in tower.layers.iter().enumerate() {
            let name = |part: &str| format!("{}.{at}.{part}", tower.name);
            // The CVR tower does not see the confounders, so its first layer is padded with zeros for them.
            let inputs = if at == 0 { model.width } else { layer.inputs };
            graph.constant(name("weight"), &[layer.biases.len(), inputs], &widened(layer, inputs));
            graph.constant(name("bias"), &[layer.biases.len()], &layer.biases);
            let transposed = AttributeProto { name: "transB".into(), i: 1, kind: INT };
            graph.apply("Gemm", vec![values, name("weight"), name("bias")], name("sum"), Some(transposed));
            values = name("out");
            let activation = if at + 1 < tower.layers.len() { "Relu" } else { "Sigmoid" };
            graph.apply(activation, vec![name("sum")], values.clone(), None);
        }
        graph.apply("Reshape", vec![values, "flat".into()], tower.name.into(), None);
        graph.output.push(value_info(tower.name.into(), None));
    }
    let named = |tower: Tower| model.towers.iter().find(|published| published.name == tower.name());
    if let (Some(ctr), Some(cvr)) = (named(Tower::Ctr), named(Tower::Cvr)) {
        graph.apply("Mul", vec![ctr.name.into(), cvr.name.into()], "ctcvr".into(), None);
        graph.output.push(value_info("ctcvr".into(), None));
    }
    let opset_import = vec![OperatorSetIdProto { version: OPSET }];
    ModelProto { ir_version: IR_VERSION, producer_name: "postclick".into(), graph: Some(graph), opset_import }
        .encode_to_vec()
}

fn widened(layer: &LinearLayer, inputs: usize) -> Vec<f32> {
    let mut weights = vec![0.0; layer.biases.len() * inputs];
    for (output, row) in weights.chunks_mut(inputs).enumerate() {
        row[..layer.inputs].copy_from_slice(&layer.weights[output * layer.inputs..][..layer.inputs]);
    }
    weights
}

/// Describes a tensor with any number of rows, each of which is one number or `width` of them.
fn value_info(name: String, width: Option<usize>) -> ValueInfoProto {
    let rows = DimensionProto { value: None, name: Some("rows".into()) };
    let columns = width.map(|width| DimensionProto { value: Some(width as i64), name: None });
    let shape = Some(TensorShapeProto { dim: [rows].into_iter().chain(columns).collect() });
    ValueInfoProto {
        name,
        kind: Some(TypeProto { tensor_type: Some(TensorTypeProto { elem_type: FLOAT, shape }) }),
    }
}

impl GraphProto {
    fn constant(&mut self, name: String, dims: &[usize], values: &[f32]) {
        let dims = dims.iter().map(|dim| *dim as i64).collect();
        self.initializer.push(TensorProto {
            dims,
            data_type: FLOAT,
            name,
            raw_data: bytemuck::cast_slice(values).into(),
        });
    }

    fn apply(
        &mut self,
        operator: &str,
        input: Vec<String>,
        output: String,
        attribute: Option<AttributeProto>,
    ) {
        self.node.push(NodeProto { input, output, op_type: operator.into(), attribute });
    }
}

#[derive(Clone, PartialEq, Message)]
struct ModelProto {
    #[prost(int64, tag = "1")]
    ir_version: i64,
    #[prost(string, tag = "2")]
    producer_name: String,
    #[prost(message, tag = "7")]
    graph: Option<GraphProto>,
    #[prost(message, repeated, tag = "8")]
    opset_import: Vec<OperatorSetIdProto>,
}

#[derive(Clone, PartialEq, Message)]
struct OperatorSetIdProto {
    #[prost(int64, tag = "2")]
    version: i64,
}

#[derive(Clone, PartialEq, Message)]
struct GraphProto {
    #[prost(message, repeated, tag = "1")]
    node: Vec<NodeProto>,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(message, repeated, tag = "5")]
    initializer: Vec<TensorProto>,
    #[prost(message, repeated, tag = "11")]
    input: Vec<ValueInfoProto>,
    #[prost(message, repeated, tag = "12")]
    output: Vec<ValueInfoProto>,
}

#[derive(Clone, PartialEq, Message)]
struct NodeProto {
    #[prost(string, repeated, tag = "1")]
    input: Vec<String>,
    #[prost(string, tag = "2")]
    output: String,
    #[prost(string, tag = "4")]
    op_type: String,
    #[prost(message, tag = "5")]
    attribute: Option<AttributeProto>,
}

#[derive(Clone, PartialEq, Message)]
struct AttributeProto {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(int64, tag = "3")]
    i: i64,
    #[prost(int32, tag = "20")]
    kind: i32,
}

#[derive(Clone, PartialEq, Message)]
struct TensorProto {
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
struct ValueInfoProto {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, tag = "2")]
    kind: Option<TypeProto>,
}

#[derive(Clone, PartialEq, Message)]
struct TypeProto {
    #[prost(message, tag = "1")]
    tensor_type: Option<TensorTypeProto>,
}

#[derive(Clone, PartialEq, Message)]
struct TensorTypeProto {
    #[prost(int32, tag = "1")]
    elem_type: i32,
    #[prost(message, tag = "2")]
    shape: Option<TensorShapeProto>,
}

#[derive(Clone, PartialEq, Message)]
struct TensorShapeProto {
    #[prost(message, repeated, tag = "1")]
    dim: Vec<DimensionProto>,
}

#[derive(Clone, PartialEq, Message)]
struct DimensionProto {
    #[prost(int64, optional, tag = "1")]
    value: Option<i64>,
    #[prost(string, optional, tag = "2")]
    name: Option<String>,
}
