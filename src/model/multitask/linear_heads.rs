//! The heads as one linear layer, which is how scoring and the export compute them.

use super::heads::HeadInputs;
use super::pairs;
use super::pass::logits_width;
use super::shape::{CLICK, ModelShape};
use super::weights::DenseWeights;

/// A large input keeps the rounding of the bias out of a coefficient.
const LARGE: f32 = 1024.0;

/// A layer from a row's weights and novelties, its pairs and its network outputs to its [logits](super::heads::Heads::logits).
/// Those of the fitted heads lack the selection effect, and that is given for a surprise of 1.
pub struct LinearHeads {
    /// A row of coefficients for each input.
    pub weights: Vec<f32>,
    /// They include the levels.
    pub biases: Vec<f32>,
}

impl LinearHeads {
    pub fn new(shape: &ModelShape, dense: &DenseWeights) -> Self {
        let terms = pairs::terms(shape);
        let width = logits_width(shape);
        let logits = |inputs: &[f32]| {
            let (pooled, rest) = inputs.split_at(shape.row_width());
            let row = HeadInputs { pooled, pairs: &rest[..terms], network: &rest[terms..] };
            let mut totals = vec![0.0; shape.fitted_heads()];
            let mut logits = vec![0.0; width];
            dense.heads.logits(shape, row, |_| 1.0, &mut totals, &mut logits);
            for output in 0..shape.outputs.len() {
                logits[shape.fitted_head(output)] -= logits[shape.heads() + output];
            }
            logits
        };
        let mut inputs = vec![0.0; shape.row_width() + terms + shape.fitted_heads()];
        let mut biases = logits(&inputs);
        let mut weights = Vec::new();
        for at in shape.weights(CLICK).start..inputs.len() {
            inputs[at] = LARGE;
            weights
                .extend(logits(&inputs).into_iter().zip(&biases).map(|(logit, bias)| (logit - bias) / LARGE));
            inputs[at] = 0.0;
        }
        for output in 0..shape.outputs.len() {
            let level = dense.labels[shape.fitted_head(output)].level;
            biases[shape.fitted_head(output)] += level;
            biases[shape.published_head(output)] += level;
        }
        Self { weights, biases }
    }
}
