//! Stores and loads a model's towers.

use std::sync::Arc;

use super::factors::FactorModel;
use super::layout::ModelLayout;
use super::towers::{TowerParameters, TowerShape};
use crate::model::levels::Levels;
use crate::model::progress::{ModelProgress, read_floats};
use crate::model::tower::Tower;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Result, RngKey};

fn key(tower: Tower, array: &str) -> Vec<u8> {
    format!("{}{}/{array}", keys::TOWERS, tower.name()).into_bytes()
}

/// Adds a level to the published biases, so that whatever reads the towers needs to know nothing of levels.
pub fn publish_level(layout: &ModelLayout, towers: &mut [TowerParameters], level: f32) {
    for (tower, parameters) in layout.towers.iter().zip(towers) {
        if layout.design.is_levelled(*tower) {
            *parameters.published_bias() += level;
        }
    }
}

pub fn write(
    progress: &ModelProgress,
    layout: &ModelLayout,
    mut towers: Vec<TowerParameters>,
    levels: &Levels,
    factors: Option<&FactorModel>,
    writes: &mut WriteBatch,
) -> Result<()> {
    factors.inspect(|factors| factors.save(writes));
    levels.save(towers.iter_mut().map(|tower| *tower.published_bias()).collect(), writes);
    publish_level(layout, &mut towers, progress.level);
    for (tower, mut parameters) in layout.towers.iter().copied().zip(towers) {
        for (array, values) in parameters.named_mut() {
            writes.put(&key(tower, array), bytemuck::cast_slice(values));
        }
    }
    Ok(())
}

/// Reads the towers from the store, or initialises new ones if it holds no model.
pub fn read_or_init(store: &dyn StateStore, layout: &ModelLayout, seed: u64) -> Result<Vec<TowerParameters>> {
    read_arrays(store, layout, seed, |_| true)
}

/// Reads the towers as they are trained, which is without the level.
pub fn read_for_training(
    store: &Arc<dyn StateStore>,
    layout: &ModelLayout,
    seed: u64,
) -> Result<Vec<TowerParameters>> {
    let mut towers = read_or_init(&**store, layout, seed)?;
    for (tower, bias) in towers.iter_mut().zip(Levels::open(store)?.saved_biases()) {
        *tower.published_bias() = *bias;
    }
    Ok(towers)
}

/// Reads the published weights of the towers, as their live ones.
pub fn read_published(
    store: &dyn StateStore,
    layout: &ModelLayout,
    seed: u64,
) -> Result<Vec<TowerParameters>> {
    let towers = read_arrays(store, layout, seed, |array| array == "average")?;
    Ok(towers.into_iter().map(|tower| TowerParameters::new(tower.average)).collect())
}

fn read_arrays(
    store: &dyn StateStore,
    layout: &ModelLayout,
    seed: u64,
    wanted: fn(&str) -> bool,
) -> Result<Vec<TowerParameters>> {
    let stored = store.get(keys::MODEL)?.is_some();
    let read = |(tower, shape): (Tower, &TowerShape)| {
        if !stored {
            return Ok(TowerParameters::initial(shape, RngKey::seeded(seed).named(tower.name())));
        }
        let mut parameters = TowerParameters::new(vec![0.0; shape.size()]);
        for (array, values) in parameters.named_mut().into_iter().filter(|(array, _)| wanted(array)) {
            read_floats(store, &key(tower, array), values)?;
        }
        Ok(parameters)
    };
    layout.iter().map(read).collect()
}
