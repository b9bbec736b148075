//! The dense part of a model on the shelf.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::curve::Curve;
use super::embedding::Shelved;
use super::estimator::Tower;
use super::layout::Layout;
use super::towers::{Parameters, Shape};
use crate::config::Settings;
use crate::join::Hold;
use crate::state::{Changes, Shelf, keys, unreadable};
use crate::types::{Draw, EventTime, Result};

// Arrays of numbers are stored as they lie in memory.
const _: () = assert!(cfg!(target_endian = "little"));

/// How far a model has been trained.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub steps: u64,
    pub skipped_steps: u64,
    /// The newest event time that was trained on.
    pub clock: EventTime,
    pub curve: Curve,
    /// Whether the output biases have had their first values.
    pub(super) primed: bool,
    /// The holds whose weights are kept.
    pub(super) holds: Range<Hold>,
}

impl Progress {
    pub fn read(shelf: &Arc<dyn Shelf>) -> Result<Self> {
        Ok(shelf.json(keys::MODEL)?.unwrap_or_default())
    }

    /// The clock in epoch milliseconds, if the events had times.
    pub fn trained_until(&self) -> Option<i64> {
        self.clock.date().map(|_| self.clock.millis())
    }

    /// The embeddings of the model that has got this far.
    pub fn embeddings<'a>(&self, settings: &'a Settings, shelf: &'a dyn Shelf) -> Shelved<'a> {
        Shelved { settings, shelf, horizon: settings.embedding.horizon(self.clock) }
    }

    /// How many weights the embeddings have, given how many ids each feature has.
    pub fn embedding_parameters(settings: &Settings, census: &BTreeMap<String, u64>) -> u64 {
        let weights = settings
            .features
            .iter()
            .map(|(name, feature)| census.get(name).unwrap_or(&0) * settings.dim_of(feature) as u64);
        weights.sum::<u64>() * u64::from(Layout::new(settings).tables)
    }

    /// How many weights the towers have.
    pub fn dense_parameters(settings: &Settings) -> usize {
        Layout::new(settings).towers.iter().map(Shape::size).sum()
    }
}

fn key(tower: Tower, array: &str) -> Vec<u8> {
    format!("{}{}/{array}", keys::TOWERS, tower.name()).into_bytes()
}

pub fn write(progress: &Progress, towers: Vec<Parameters>, changes: &mut Changes) -> Result<()> {
    for (tower, mut parameters) in Tower::ALL.into_iter().zip(towers) {
        for (array, values) in parameters.named_mut() {
            changes.put(&key(tower, array), bytemuck::cast_slice(values));
        }
    }
    changes.json(keys::MODEL, progress)
}

/// The towers on the shelf, or new ones if it holds no model.
pub fn read_or_draw(shelf: &dyn Shelf, layout: &Layout, seed: u64) -> Result<Vec<Parameters>> {
    let stored = shelf.get(keys::MODEL)?.is_some();
    let read = |(tower, shape): (Tower, &Shape)| {
        let mut parameters = Parameters::initial(shape, Draw::seeded(seed).named(tower.name()));
        for (array, values) in parameters.named_mut().into_iter().filter(|_| stored) {
            let key = key(tower, array);
            let bytes = shelf.get(&key)?.filter(|bytes| bytes.len() == 4 * values.len());
            bytemuck::cast_slice_mut(values).copy_from_slice(
                &bytes.ok_or_else(|| unreadable(&key, "it does not fit the model's shape"))?,
            );
        }
        Ok(parameters)
    };
    Tower::ALL.into_iter().zip(&layout.towers).map(read).collect()
}
