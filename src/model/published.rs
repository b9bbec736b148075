//! The towers that predictions come from, laid out for other programs.

use super::estimator::Tower;
use super::layout::Layout;
use super::stored;
use super::towers::{Layer, Parameters, Shape};
use crate::config::Settings;
use crate::state::Shelf;
use crate::types::Result;

pub struct Published {
    /// Each feature's first column in an input, in order of their names.
    pub offsets: Vec<usize>,
    /// The columns of an input.
    pub width: usize,
    /// `ctr`, unless the model has seen no exposures, and `cvr`.
    pub towers: Vec<Network>,
}

pub struct Network {
    pub name: &'static str,
    /// The embedding table whose input it reads.
    pub table: u8,
    /// There is a ReLU between them, and the last gives a logit.
    pub layers: Vec<Linear>,
}

pub struct Linear {
    pub inputs: usize,
    /// A row of `inputs` weights for each output, as PyTorch has them.
    pub weights: Vec<f32>,
    pub biases: Vec<f32>,
}

impl Published {
    pub fn read(settings: &Settings, shelf: &dyn Shelf) -> Result<Self> {
        let layout = Layout::new(settings);
        let network = |((tower, shape), parameters): ((Tower, &Shape), Parameters)| Network {
            name: tower.name(),
            table: shape.table as u8,
            layers: shape.layers().into_iter().map(|layer| linear(layer, &parameters.average)).collect(),
        };
        let parameters = stored::read_or_draw(shelf, &layout, settings.train.seed)?;
        let towers = [Tower::Ctr, Tower::Cvr].into_iter().zip(&layout.towers).zip(parameters);
        let towers = towers.skip((!settings.has_exposures()).into()).map(network).collect();
        Ok(Self { width: layout.towers[0].stride, offsets: layout.offsets, towers })
    }

    /// The embedding tables that the towers read.
    pub fn tables(&self) -> Vec<u8> {
        let mut tables: Vec<_> = self.towers.iter().map(|tower| tower.table).collect();
        tables.dedup();
        tables
    }
}

fn linear(Layer { inputs, outputs, matrix, biases }: Layer, flat: &[f32]) -> Linear {
    let column = |output| flat[matrix.clone()].iter().skip(output).step_by(outputs).copied();
    Linear { inputs, weights: (0..outputs).flat_map(column).collect(), biases: flat[biases].to_vec() }
}
