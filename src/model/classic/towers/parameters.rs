//! A tower's numbers as flat arrays. This is how they are stored, and how they move between backends.

use std::ops::Range;

use crate::types::RngKey;

/// The dimensions of one tower.
#[derive(Clone, Debug)]
pub struct TowerShape {
    /// The embedding table that the tower reads. `stride` is the length of a row of that table's input.
    pub table: usize,
    pub stride: usize,
    /// The width of the tower's input, of each hidden layer, and of its output, which is 1.
    pub widths: Vec<usize>,
    pub l2: f32,
    /// The share of the gradient at the tower's input that is passed on.
    pub input_gradient: f32,
    /// Whether the last layer starts at zero, so that a new tower adds no noise to the factorisation machine.
    pub starts_at_zero: bool,
}

/// Where a layer is in the flat arrays: an `inputs` × `outputs` matrix by rows, and then the biases.
#[derive(Clone, Debug)]
pub struct LayerLayout {
    pub inputs: usize,
    pub outputs: usize,
    pub matrix: Range<usize>,
    pub biases: Range<usize>,
}

impl TowerShape {
    pub fn layers(&self) -> Vec<LayerLayout> {
        let mut end = 0;
        let layer = |pair: &[usize]| {
            let start = end;
            let middle = end + pair[0] * pair[1];
            end = middle + pair[1];
            LayerLayout { inputs: pair[0], outputs: pair[1], matrix: start..middle, biases: middle..end }
        };
        self.widths.windows(2).map(layer).collect()
    }

    pub fn size(&self) -> usize {
        self.widths.windows(2).map(|pair| (pair[0] + 1) * pair[1]).sum()
    }
}

/// A tower's weights and optimiser state, each as one flat array.
#[derive(Clone, Debug, PartialEq)]
pub struct TowerParameters {
    pub weights: Vec<f32>,
    /// A moving average of the weights. Predictions and exports use this.
    pub average: Vec<f32>,
    /// Adam's moments.
    pub mean: Vec<f32>,
    pub square: Vec<f32>,
}

impl TowerParameters {
    /// The bias of the last layer, in the published weights.
    pub fn published_bias(&mut self) -> &mut f32 {
        let last = self.average.len() - 1;
        &mut self.average[last]
    }

    /// Parameters with these weights, and an optimiser that has taken no step.
    pub fn new(weights: Vec<f32>) -> Self {
        Self {
            average: weights.clone(),
            mean: vec![0.0; weights.len()],
            square: vec![0.0; weights.len()],
            weights,
        }
    }

    /// He's uniform initialisation, with biases at zero.
    pub fn initial(shape: &TowerShape, rng: RngKey) -> Self {
        let mut weights = vec![0.0; shape.size()];
        let layers = shape.layers();
        for layer in &layers[..layers.len() - usize::from(shape.starts_at_zero && layers.len() > 1)] {
            let bound = (6.0 / layer.inputs as f32).sqrt();
            layer.matrix.clone().for_each(|at| weights[at] = rng.at(at as u64).uniform_within(bound));
        }
        Self::new(weights)
    }

    pub fn named_mut(&mut self) -> [(&'static str, &mut Vec<f32>); 4] {
        [
            ("weights", &mut self.weights),
            ("average", &mut self.average),
            ("mean", &mut self.mean),
            ("square", &mut self.square),
        ]
    }
}
