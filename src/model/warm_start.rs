//! Starts a model from another's published weights, though their features or estimators differ.

use std::sync::Arc;

use super::layout::{ModelLayout, design};
use super::stored;
use super::stored::ModelProgress;
use super::tower::Tower;
use super::towers::{TowerParameters, TowerShape};
use crate::config::Settings;
use crate::state::{StateStore, WriteBatch};
use crate::types::{Error, Result, Worker};

/// Writes a model for the `new` settings to the empty store `target`. A feature that is added starts with no
/// influence, so the predictions are at first the old model's.
pub fn warm_start(
    old: &Settings,
    source: &Arc<dyn StateStore>,
    new: &Settings,
    target: &dyn StateStore,
    worker: Worker,
) -> Result<()> {
    check(old, new)?;
    let (old_layout, new_layout) = (ModelLayout::new(old), ModelLayout::new(new));
    let old_towers = stored::read_or_init(&**source, &old_layout, old.train.seed)?;
    let old_progress = ModelProgress::read(source)?;
    // An imputation tower that the old model lacks, or has of the other kind, starts as a copy of its CVR tower.
    let same_imputation = design(old).imputes_error == design(new).imputes_error;
    let origin = |tower: Tower| {
        let same = old_layout.index_of(tower).filter(|_| tower != Tower::Imputation || same_imputation);
        same.or(old_layout.index_of(Tower::Cvr)).unwrap_or(0)
    };

    if design(old).logistic_ctr != design(new).logistic_ctr && !new.model.hidden.is_empty() {
        return Err(Error::Settings(format!(
            "--warm-start: the CTR towers of {} and {} differ in shape",
            old.model.estimator, new.model.estimator
        )));
    }
    let tower = |(tower, shape): (Tower, &TowerShape)| {
        let (old_shape, old_weights) =
            (&old_layout.shapes[origin(tower)], &old_towers[origin(tower)].average);
        let outputs = shape.widths[1];
        let mut weights = vec![0.0; shape.widths[0] * outputs];
        for ((name, feature), to) in new.features.iter().zip(&new_layout.offsets) {
            let from = old.features.keys().position(|old| old == name).map(|at| old_layout.offsets[at]);
            if let Some(from) = from.filter(|from| *from < old_shape.widths[0] && *to < shape.widths[0]) {
                let length = new.dim_of(feature) * outputs;
                weights[to * outputs..][..length].copy_from_slice(&old_weights[from * outputs..][..length]);
            }
        }
        weights.extend_from_slice(&old_weights[old_shape.widths[0] * outputs..]);
        TowerParameters::new(weights)
    };
    let towers = new_layout.iter().map(tower).collect();
    let mut writes = WriteBatch::default();
    stored::write(
        &ModelProgress { biases_initialized: old_progress.biases_initialized, ..ModelProgress::default() },
        &new_layout,
        towers,
        &mut writes,
    )?;
    target.write(&mut writes)?;

    // Each new table starts from the old table of the first tower that reads it.
    let first_reader = |table: u8| new_layout.iter().find(|(_, shape)| shape.table == usize::from(table));
    let tables: Vec<u8> = (0..new_layout.tables)
        .filter_map(first_reader)
        .map(|(tower, _)| old_layout.shapes[origin(tower)].table as u8)
        .collect();
    if old_layout.tables > new_layout.tables {
        tracing::warn!(
            "{} has more embedding tables than the new model, so some towers must learn again",
            old.model.estimator
        );
    }
    old_progress.embeddings(old, &**source).copy_for_warm_start(new, target, &tables, worker)
}

fn check(old: &Settings, new: &Settings) -> Result<()> {
    let refuse = |key: &str, was: String| {
        Err(Error::Settings(format!("--warm-start: {key} must be as it was: {was}")))
    };
    if old.model.hidden != new.model.hidden {
        return refuse("model.hidden", format!("{:?}", old.model.hidden));
    }
    let shared =
        || new.features.iter().filter_map(|(name, feature)| Some((name, old.features.get(name)?, feature)));
    match shared().find(|(_, was, is)| was.kind != is.kind || old.dim_of(was) != new.dim_of(is)) {
        Some((name, was, _)) => refuse(
            &format!("features.{name}"),
            format!("{:?} with dim {}", was.kind, old.dim_of(was)).to_lowercase(),
        ),
        None if shared().next().is_none() => {
            Err(Error::Settings("--warm-start: the two models have no feature in common".into()))
        }
        None => Ok(()),
    }
}
