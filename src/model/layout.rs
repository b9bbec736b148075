//! Where each feature lies in the towers' input, and the shape of each tower.

use super::estimator;
use super::estimator::{EstimatorDesign, Tower};
use super::towers::TowerShape;
use crate::config::Settings;

pub struct ModelLayout {
    /// Each feature's first column, in order of names. Confounders come last, so the CVR tower's input is
    /// a prefix of the others'.
    pub offsets: Vec<usize>,

    pub tables: u8,
    /// In the order of [`Tower::ALL`].
    pub towers: Vec<TowerShape>,
}

pub fn design(settings: &Settings) -> EstimatorDesign {
    estimator::named(settings.model.estimator).design()
}

impl ModelLayout {
    pub fn new(settings: &Settings) -> Self {
        let mut offsets = vec![0; settings.features.len()];
        let mut ends = [0; 2];
        for confounders in [false, true] {
            let mut width = ends[0];
            for (offset, feature) in offsets.iter_mut().zip(settings.features.values()) {
                if feature.confounder == confounders {
                    *offset = width;
                    width += settings.dim_of(feature);
                }
            }
            ends[usize::from(confounders)] = width;
        }
        let [visible, width] = ends;
        let EstimatorDesign { tables, logistic_ctr, .. } = design(settings);
        let hidden =
            |tower| if logistic_ctr && tower == Tower::Ctr { &[] } else { &settings.model.hidden[..] };
        let shape = |(tower, table): (Tower, &u8)| TowerShape {
            table: usize::from(*table),
            stride: width,
            widths: [&[if tower == Tower::Cvr { visible } else { width }], hidden(tower), &[1]].concat(),
            l2: if tower == Tower::Imputation { settings.model.imputation_l2 } else { 0.0 },
        };
        let towers = Tower::ALL.into_iter().zip(tables).map(shape).collect();
        Self { offsets, tables: tables.iter().max().map_or(0, |last| last + 1), towers }
    }
}
