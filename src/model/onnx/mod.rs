//! Writes ONNX graphs, so that a network can describe its own export.

mod graph;
mod proto;

pub use self::graph::value_info;
pub use self::proto::GraphProto;

/// An array of an export, in row-major order.
#[derive(Clone)]
pub struct NamedArray {
    pub name: String,
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}
