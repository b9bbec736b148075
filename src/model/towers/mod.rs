//! The towers: ReLU networks with one logit. They see dense inputs and gradients, and no estimator.

mod candle;
mod fused;
mod parameters;
#[cfg(test)]
mod tests;

pub use parameters::{Layer, Parameters, Shape};

use crate::adam::Adam;
use crate::config::{Backend, Train};
use crate::error::Result;

/// The constants of one update.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub adam: Adam,
    /// Turns the gradient of a summed loss into that of a mean.
    pub scale: f32,
    /// How far the published weights move toward the live ones.
    pub averaging: f32,
}

impl Update {
    /// Steps count from 1.
    pub fn at(step: u64, train: &Train) -> Self {
        // At first the average looks back over about a quarter of the steps so far.
        let averaging = (3.0 / (3.0 + step as f32)).max(train.averaging);
        Self { adam: Adam::at(step, train.learning_rate), scale: 1.0 / train.batch as f32, averaging }
    }
}

/// All the towers of a model. Arguments and results have one entry per tower, or per table.
pub trait Towers: Send {
    /// The logits of each tower for its `rows` of its table's input.
    fn forward(&mut self, inputs: &[Vec<f32>], rows: &[Vec<u32>]) -> Result<Vec<Vec<f32>>>;

    /// From the gradients at the last logits, sets the gradients of the inputs, and keeps those of the
    /// weights. Returns whether these are safe to apply.
    fn backward(&mut self, gradients: &[Vec<f32>], input_gradients: &mut [Vec<f32>]) -> Result<bool>;

    fn update(&mut self, update: Update) -> Result<()>;

    fn parameters(&self) -> Result<Vec<Parameters>>;
}

pub fn build(train: &Train, shapes: &[Shape], parameters: Vec<Parameters>) -> Result<Box<dyn Towers>> {
    let device = candle::device(train.device)?;
    Ok(match train.backend {
        Backend::Fused => Box::new(fused::Fused::new(shapes, parameters)),
        Backend::Auto if device.is_cpu() => Box::new(fused::Fused::new(shapes, parameters)),
        Backend::Auto | Backend::Candle => Box::new(candle::Candle::new(device, shapes, &parameters)?),
    })
}

/// Fails if the device that the settings ask for is absent.
pub fn check_device(train: &Train) -> Result<()> {
    candle::device(train.device).map(drop)
}
