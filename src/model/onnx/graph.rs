//! Builds an ONNX graph, one operator at a time.

use prost::Message;

use super::proto::{
    AttributeProto, DimensionProto, GraphProto, ModelProto, NodeProto, OperatorSetIdProto, TensorProto,
    TensorShapeProto, TensorTypeProto, TypeProto, ValueInfoProto,
};

/// The versions of ONNX 1.8, which any runtime in use reads.
const IR_VERSION: i64 = 7;
const OPSET: i64 = 13;

/// Values of ONNX's `TensorProto.DataType`.
const FLOAT: i32 = 1;
const INT64: i32 = 7;
/// A value of ONNX's `AttributeProto.AttributeType`.
const INT: i32 = 2;

/// Describes a tensor with any number of rows, each of which is one number or `width` of them.
pub fn value_info(name: String, width: Option<usize>) -> ValueInfoProto {
    let rows = DimensionProto { value: None, name: Some("rows".into()) };
    let columns = width.map(|width| DimensionProto { value: Some(width as i64), name: None });
    let shape = Some(TensorShapeProto { dim: [rows].into_iter().chain(columns).collect() });
    ValueInfoProto {
        name,
        kind: Some(TypeProto { tensor_type: Some(TensorTypeProto { elem_type: FLOAT, shape }) }),
    }
}

/// Each method that adds a value returns its name.
impl GraphProto {
    /// The bytes of an ONNX file with this graph.
    pub fn into_file(self) -> Vec<u8> {
        let opset_import = vec![OperatorSetIdProto { version: OPSET }];
        let graph = Some(Self { name: "postclick".into(), ..self });
        ModelProto { ir_version: IR_VERSION, producer_name: "postclick".into(), graph, opset_import }
            .encode_to_vec()
    }

    pub fn floats(&mut self, name: &str, shape: &[usize], values: &[f32]) -> String {
        self.constant(name, shape, FLOAT, bytemuck::cast_slice(values))
    }

    pub fn integers(&mut self, name: &str, shape: &[usize], values: &[i64]) -> String {
        self.constant(name, shape, INT64, bytemuck::cast_slice(values))
    }

    /// Applies an operator, with a whole-number `attribute` if it needs one.
    pub fn apply_as(
        &mut self,
        output: &str,
        operator: &str,
        inputs: &[&str],
        attribute: Option<(&str, i64)>,
    ) -> String {
        self.node.push(NodeProto {
            input: inputs.iter().map(|name| (*name).into()).collect(),
            output: output.into(),
            op_type: operator.into(),
            attribute: attribute.map(|(name, i)| AttributeProto { name: name.into(), i, kind: INT }),
        });
        output.into()
    }

    /// Applies an operator whose result needs no name of its own.
    pub fn apply(&mut self, operator: &str, inputs: &[&str]) -> String {
        self.apply_as(&format!("value_{}", self.node.len()), operator, inputs, None)
    }

    /// Does what [`apply`](Self::apply) does, for an operator with an attribute.
    pub fn apply_with(&mut self, operator: &str, inputs: &[&str], attribute: (&str, i64)) -> String {
        self.apply_as(&format!("value_{}", self.node.len()), operator, inputs, Some(attribute))
    }

    /// Adds an array that needs no name of its own.
    pub fn unnamed(&mut self, shape: &[usize], values: &[f32]) -> String {
        self.floats(&format!("array_{}", self.initializer.len()), shape, values)
    }

    pub fn concatenate(&mut self, inputs: &[String], axis: i64) -> String {
        self.apply_with("Concat", &inputs.iter().map(String::as_str).collect::<Vec<_>>(), ("axis", axis))
    }

    /// Picks these `places` along an axis of a value. They take the place of that axis, with their own `shape`.
    pub fn gather(
        &mut self,
        input: &str,
        axis: i64,
        shape: &[usize],
        places: impl IntoIterator<Item = usize>,
    ) -> String {
        let places: Vec<_> = places.into_iter().map(|place| place as i64).collect();
        let places = self.integers(&format!("array_{}", self.initializer.len()), shape, &places);
        self.apply_with("Gather", &[input, &places], ("axis", axis))
    }

    /// Gives a value another shape, in which one length may be −1 for all that is left.
    pub fn reshape(&mut self, input: &str, shape: &[i64]) -> String {
        let shape = self.integers(&format!("array_{}", self.initializer.len()), &[shape.len()], shape);
        self.apply("Reshape", &[input, &shape])
    }

    fn constant(&mut self, name: &str, shape: &[usize], data_type: i32, bytes: &[u8]) -> String {
        let dims = shape.iter().map(|dim| *dim as i64).collect();
        self.initializer.push(TensorProto { dims, data_type, name: name.into(), raw_data: bytes.into() });
        name.into()
    }
}
