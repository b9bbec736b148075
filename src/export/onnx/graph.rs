//! Builds an ONNX graph, one operator at a time.

use super::proto::{
    AttributeProto, DimensionProto, GraphProto, NodeProto, TensorProto, TensorShapeProto, TensorTypeProto,
    TypeProto, ValueInfoProto,
};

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

    fn constant(&mut self, name: &str, shape: &[usize], data_type: i32, bytes: &[u8]) -> String {
        let dims = shape.iter().map(|dim| *dim as i64).collect();
        self.initializer.push(TensorProto { dims, data_type, name: name.into(), raw_data: bytes.into() });
        name.into()
    }
}
