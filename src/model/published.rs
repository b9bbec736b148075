//! The towers that predictions come from, laid out for other programs.

use super::layout::ModelLayout;
use super::stored;
use super::tower::Tower;
use super::towers::{LayerLayout, TowerParameters, TowerShape};
use crate::config::Settings;
use crate::state::StateStore;
use crate::types::Result;

/// The averaged weights of the towers whose outputs users get.
pub struct PublishedModel {
    /// Each feature's first column in an input, in order of their names.
    pub offsets: Vec<usize>,
    /// The length of one row of an input.
    pub width: usize,
    /// The `ctr` tower, unless the model has seen no exposures, and the `cvr` tower.
    pub towers: Vec<PublishedTower>,
}

/// One tower, as a list of layers.
pub struct PublishedTower {
    pub name: &'static str,
    /// The embedding table that the tower reads.
    pub table: u8,
    /// The layers, with a ReLU between each two. The last gives a logit.
    pub layers: Vec<LinearLayer>,
}

/// The weights and biases of one fully connected layer.
pub struct LinearLayer {
    pub inputs: usize,
    /// A row of `inputs` weights for each output, as PyTorch has them.
    pub weights: Vec<f32>,
    pub biases: Vec<f32>,
}

impl PublishedModel {
    pub fn read(settings: &Settings, store: &dyn StateStore) -> Result<Self> {
        let is_trained = |tower| tower != Tower::Ctr || settings.has_exposures();
        let layout =
            ModelLayout::new(settings).keeping(|tower| tower.spec().is_published && is_trained(tower));
        let network =
            |((tower, shape), parameters): ((Tower, &TowerShape), TowerParameters)| PublishedTower {
                name: tower.name(),
                table: shape.table as u8,
                layers: shape.layers().into_iter().map(|layer| linear(layer, &parameters.average)).collect(),
            };
        let parameters = stored::read_or_init(store, &layout, settings.train.seed)?;
        let towers = layout.iter().zip(parameters).map(network).collect();
        Ok(Self { width: layout.width, offsets: layout.offsets, towers })
    }

    /// The embedding tables that the towers read.
    pub fn tables(&self) -> Vec<u8> {
        let mut tables: Vec<_> = self.towers.iter().map(|tower| tower.table).collect();
        tables.dedup();
        tables
    }
}

fn linear(LayerLayout { inputs, outputs, matrix, biases }: LayerLayout, flat: &[f32]) -> LinearLayer {
    let column = |output| flat[matrix.clone()].iter().skip(output).step_by(outputs).copied();
    LinearLayer { inputs, weights: (0..outputs).flat_map(column).collect(), biases: flat[biases].to_vec() }
}
