//! The named arrays of a network, as they lie in its one list of weights.

use std::ops::Range;

use crate::types::RngKey;

/// The arrays of a network's last layers have names that start with this.
pub const OUTPUT_PREFIX: &str = "output";

/// Those arrays start at this share of the usual size, so that a new network adds little noise to the logits.
const OUTPUT_SIZE: f32 = 0.1;

/// One array of weights, in row-major order.
#[derive(Clone, Debug, PartialEq)]
pub struct WeightArray {
    pub name: String,
    pub shape: Vec<usize>,
    pub place: Range<usize>,
    /// The value that all its weights start at, unless they start at random.
    pub constant: Option<f32>,
}

/// A network's arrays, in the order in which it asks for them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct WeightArrays(pub Vec<WeightArray>);

impl WeightArrays {
    /// How many weights there are.
    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |array| array.place.end)
    }

    /// Adds an array. One with a single dimension is a bias, and starts at zero unless it has another `constant`.
    pub fn push(&mut self, name: String, shape: &[usize], constant: Option<f32>) {
        let place = self.len()..self.len() + shape.iter().product::<usize>();
        let constant = constant.or((shape.len() == 1).then_some(0.0));
        self.0.push(WeightArray { name, shape: shape.into(), place, constant });
    }

    /// He's uniform initialisation.
    pub fn initial_weights(&self, rng: RngKey) -> Vec<f32> {
        let mut weights = Vec::with_capacity(self.len());
        for WeightArray { name, shape, place, constant } in &self.0 {
            let size = if name.starts_with(OUTPUT_PREFIX) { OUTPUT_SIZE } else { 1.0 };
            let bound = size * (6.0 / shape.last().copied().unwrap_or(1) as f32).sqrt();
            let rng = rng.named(name);
            weights.extend(
                (0..place.len() as u64)
                    .map(|at| constant.unwrap_or_else(|| rng.at(at).uniform_within(bound))),
            );
        }
        weights
    }
}
