//! The towers: ReLU networks with one logit. They see dense inputs and gradients, and no estimator.

#[cfg(feature = "candle")]
mod autograd;
mod fused;
mod parameters;
#[cfg(test)]
mod tests;

use self::fused::FusedBackend;
pub use self::parameters::{LayerLayout, TowerParameters, TowerShape};
use crate::comm::Communicator;
use crate::config::TrainSettings;
use crate::model::adam::{Adam, averaging_rate};
use crate::model::device::Hardware;
use crate::types::Result;

/// The constants of one update.
#[derive(Clone, Copy, Debug)]
pub struct TowerUpdate {
    pub adam: Adam,
    /// Turns the gradient of a summed loss into that of a mean.
    pub scale: f32,
    /// How far the published weights move toward the live ones.
    pub averaging: f32,
    /// A bit for each tower, by its index, that is left as it is, with its optimiser and its published weights.
    pub frozen: u32,
}

impl TowerUpdate {
    /// The constants of this step. Steps count from 1.
    pub fn at(step: u64, train: &TrainSettings) -> Self {
        Self {
            adam: Adam::at(step, train.learning_rate),
            scale: 1.0 / train.batch as f32,
            averaging: averaging_rate(step, train.averaging),
            frozen: 0,
        }
    }

    /// Those of `towers` that this update changes.
    pub fn trained<T>(self, towers: &mut [T]) -> impl Iterator<Item = &mut T> {
        towers
            .iter_mut()
            .enumerate()
            .filter(move |(at, _)| self.frozen >> at & 1 == 0)
            .map(|(_, tower)| tower)
    }
}

/// What a forward pass is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// A backward pass will follow.
    Training,
    Scoring,
}

/// All the towers of a model. Arguments and results have one entry per tower, or per table.
pub trait TowerBackend: Send {
    /// Computes the logits of each tower for its `rows` of its table's input. The rows are in ascending order.
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>], pass: Pass) -> Result<Vec<Vec<f32>>>;

    /// Backpropagates the gradients at the last logits: sets those of the inputs, and keeps those of the
    /// weights. Returns whether they are safe to apply.
    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool>;

    /// Applies the sum of all workers' gradients. Every worker must call this at the same point.
    fn update(&mut self, update: TowerUpdate, comm: &Communicator) -> Result<()>;

    /// Returns the weights and the optimiser's state. Every worker must call this at the same point, because
    /// each may have kept only its part of that state.
    fn parameters(&mut self, comm: &Communicator) -> Result<Vec<TowerParameters>>;
}

pub fn build(
    hardware: &Hardware,
    shapes: &[TowerShape],
    parameters: Vec<TowerParameters>,
) -> Result<Box<dyn TowerBackend>> {
    Ok(match hardware {
        Hardware::Fused(kernel) => Box::new(FusedBackend::new(*kernel, shapes, parameters)),
        #[cfg(feature = "candle")]
        Hardware::Candle(device) => Box::new(autograd::AutogradBackend::new(device, shapes, &parameters)?),
    })
}
