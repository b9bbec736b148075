//! Where each feature lies in the towers' input, and the shape of each tower.

use super::towers::TowerShape;
use crate::config::Settings;
use crate::model::estimator::{EstimatorDesign, design};
use crate::model::tower::Tower;

/// The dimensions of a model, which follow from its settings alone.
pub struct ModelLayout {
    /// Each feature's first column, in order of the features' names. Confounders come last, so a tower that does not
    /// see them reads a prefix of the input.
    pub offsets: Vec<usize>,
    /// The length of one row of the input.
    pub width: usize,
    /// How many embedding tables there are.
    pub tables: u8,
    pub design: EstimatorDesign,
    /// The estimator's towers, and the shape of each.
    pub towers: Vec<Tower>,
    pub shapes: Vec<TowerShape>,
}

impl ModelLayout {
    pub fn new(settings: &Settings) -> Self {
        let mut offsets = vec![0; settings.features.len()];
        let mut width = 0;
        let mut append = |confounders: bool| {
            for (offset, feature) in offsets.iter_mut().zip(settings.features.values()) {
                if feature.confounder == confounders {
                    *offset = width;
                    width += settings.dim_of(feature);
                }
            }
            width
        };
        let without_confounders = append(false);
        let width = append(true);
        let design = design(settings);
        let shape = |&(tower, table): &(Tower, u8)| {
            let inputs = if tower.spec().sees_confounders { width } else { without_confounders };
            let hidden =
                if design.logistic_ctr && tower == Tower::Ctr { &[] } else { &settings.model.hidden[..] };
            let shares_with_ctr = tower != Tower::Ctr && design.towers.contains(&(Tower::Ctr, table));
            let shape = TowerShape {
                table: usize::from(table),
                stride: width,
                widths: [&[inputs], hidden, &[1]].concat(),
                l2: if tower.spec().has_weight_decay { settings.model.imputation_l2 } else { 0.0 },
                input_gradient: if shares_with_ctr { settings.model.cvr_gradient } else { 1.0 },
                starts_at_zero: settings.model.factors,
            };
            (tower, shape)
        };
        let (towers, shapes) = design.towers.iter().map(shape).unzip();
        Self { offsets, width, tables: design.tables(), design, towers, shapes }
    }

    /// The same layout with only the towers that are `wanted`.
    pub fn keeping(self, wanted: impl Fn(Tower) -> bool) -> Self {
        let (towers, shapes) =
            self.towers.into_iter().zip(self.shapes).filter(|(tower, _)| wanted(*tower)).unzip();
        Self { towers, shapes, ..self }
    }

    /// The layout of the towers that predictions come from. The imputation tower is one of them if `ctcvr` reads it, or
    /// if it is `also_imputed`.
    pub fn published(settings: &Settings, also_imputed: bool) -> Self {
        let imputes = (also_imputed || settings.model.imputed_ctcvr) && design(settings).imputes_label();
        Self::new(settings).keeping(|tower| tower.spec().is_published || imputes)
    }

    /// Each tower with its shape.
    pub fn iter(&self) -> impl Iterator<Item = (Tower, &TowerShape)> {
        self.towers.iter().copied().zip(&self.shapes)
    }

    /// The index of a tower in `towers` and `shapes`, if the model has it.
    pub fn index_of(&self, tower: Tower) -> Option<usize> {
        self.towers.iter().position(|other| *other == tower)
    }
}
