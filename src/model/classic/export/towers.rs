//! The towers that predictions come from, laid out for other programs.

use crate::config::Settings;
use crate::model::classic::factors::{FACTOR_TABLE, FactorModel, PublishedFactors, id_factors};
use crate::model::classic::layout::ModelLayout;
use crate::model::classic::stored;
use crate::model::classic::towers::{LayerLayout, TowerParameters, TowerShape};
use crate::model::progress::ModelProgress;
use crate::model::tower::Tower;
use crate::state::StateStore;
use crate::types::Result;

/// The averaged weights of the towers whose outputs users get.
pub struct PublishedModel {
    /// Each feature's first column in an input, in order of their names.
    pub offsets: Vec<usize>,
    /// The length of one row of an input.
    pub width: usize,
    /// The `ctr` and `cvr` towers, if they are trained, and the `imputation` tower if `ctcvr` reads it.
    pub towers: Vec<PublishedTower>,
    pub factors: Option<PublishedFactors>,
}

/// One tower, as a list of layers.
pub struct PublishedTower {
    pub tower: Tower,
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
    pub fn read(settings: &Settings, store: &dyn StateStore, progress: &ModelProgress) -> Result<Self> {
        let layout = ModelLayout::published(settings, false).keeping(|tower| tower.is_trained(settings));
        let network =
            |((tower, shape), parameters): ((Tower, &TowerShape), TowerParameters)| PublishedTower {
                tower,
                table: shape.table as u8,
                layers: shape.layers().into_iter().map(|layer| linear(layer, &parameters.average)).collect(),
            };
        let parameters = stored::read_or_init(store, &layout, settings.train.seed)?;
        let towers = layout.iter().zip(parameters).map(network).collect();
        let factors = FactorModel::open(settings, store, progress.factors)?
            .map(|factors| factors.published(progress.steps));
        Ok(Self { width: layout.width, offsets: layout.offsets, towers, factors })
    }

    /// The length of one row of a table's input.
    pub fn width_of(&self, table: u8) -> usize {
        if table == FACTOR_TABLE { self.offsets.len() * id_factors::WIDTH } else { self.width }
    }

    /// The embedding tables that the model reads.
    pub fn tables(&self) -> Vec<u8> {
        let mut tables: Vec<_> = self.towers.iter().map(|tower| tower.table).collect();
        tables.dedup();
        tables.extend(self.factors.as_ref().map(|_| FACTOR_TABLE));
        tables
    }
}

fn linear(LayerLayout { inputs, outputs, matrix, biases }: LayerLayout, flat: &[f32]) -> LinearLayer {
    let column = |output| flat[matrix.clone()].iter().skip(output).step_by(outputs).copied();
    LinearLayer { inputs, weights: (0..outputs).flat_map(column).collect(), biases: flat[biases].to_vec() }
}
