//! Turns numbers and vectors into weighted ids, on scales that follow the data.

mod knots;
mod vector;

use rayon::prelude::*;
use serde_json::{Value, json};

pub use self::knots::INPUTS_PER_NUMBER;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::features::{FeatureColumn, FeatureSettings};
use crate::model::batch::{Batch, BatchRow};
use crate::state::schema::feature_scale_record::Scale;
use crate::state::schema::{FeatureScaleRecord, KnotsRecord, VectorCentreRecord};
use crate::types::Result;

/// The scale of each feature that has one. Every worker keeps an identical copy.
#[derive(Clone)]
pub struct FeatureScales(pub Vec<FeatureScaleRecord>);

impl FeatureScales {
    /// Scales that have seen no value.
    pub fn new(settings: &Settings) -> Self {
        let scale = |feature: &FeatureSettings| match feature.kind.ops().raw_numbers(feature) {
            0 => None,
            _ if feature.kind.ops().is_numeric() => Some(Scale::Knots(KnotsRecord::default())),
            size => Some(Scale::Vector(VectorCentreRecord { mean: vec![0.0; size], count: 0.0 })),
        };
        Self(settings.features.values().map(|feature| FeatureScaleRecord { scale: scale(feature) }).collect())
    }

    /// Adds to each feature of an export's manifest what another program needs to encode it.
    pub fn describe(&self, features: &mut Value) {
        for (at, record) in self.0.iter().enumerate() {
            match &record.scale {
                Some(Scale::Knots(KnotsRecord { knots, unit, centre, spread, .. })) => {
                    let knots = knots
                        .iter()
                        .map(|knot| json!({ "id": knot.id, "value": knot.value, "rank": knot.rank }));
                    features[at]["scale"] = json!({ "knots": Value::from_iter(knots), "unit": unit, "centre": centre, "spread": spread });
                }
                Some(Scale::Vector(centre)) => {
                    features[at]["scale"] = json!({ "mean": centre.mean, "spread": centre.spread() })
                }
                None => {}
            }
        }
    }

    /// Fits the scales to the new samples of all workers, and encodes the batch's columns.
    pub fn learn_and_encode(&mut self, batch: &mut Batch, comm: &Communicator) -> Result<()> {
        let is_new: Vec<_> = batch.local_rows.iter().map(|at| batch.rows[*at as usize].is_new()).collect();
        if self.0.iter().any(|record| record.scale.is_some()) && batch.rows.iter().any(BatchRow::is_new) {
            let new_values = |column: &FeatureColumn| -> Vec<f64> {
                let rows = column.unscaled.chunks((column.unscaled.len() / is_new.len().max(1)).max(1));
                rows.zip(&is_new).filter(|(_, is_new)| **is_new).flat_map(|(row, _)| row).copied().collect()
            };
            let workers = comm.all_gather(batch.columns.iter().map(new_values).collect::<Vec<_>>())?;
            self.0.par_iter_mut().enumerate().for_each(|(feature, record)| {
                let values = || workers.iter().flat_map(|own| &own[feature]).copied().collect::<Vec<_>>();
                match &mut record.scale {
                    Some(Scale::Knots(knots)) => knots.observe(&values()),
                    Some(Scale::Vector(centre)) => centre.observe(&values()),
                    None => {}
                }
            });
        }
        self.encode(&mut batch.columns, |row| is_new[row].into());
        Ok(())
    }

    /// Replaces the raw numbers of the columns with ids, which count as each row's `occurrences`. Every column gets the empty id.
    pub fn encode(&self, columns: &mut [FeatureColumn], occurrences: impl Fn(usize) -> u32 + Sync) {
        columns.par_iter_mut().zip(&self.0).for_each(|(column, record)| {
            match &record.scale {
                Some(Scale::Knots(knots)) => *column = knots.encode(&column.unscaled, &occurrences),
                Some(Scale::Vector(centre)) => *column = centre.encode(&column.unscaled, &occurrences),
                None => {}
            }
            column.add_empty_id();
        });
    }
}
