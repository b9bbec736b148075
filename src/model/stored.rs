//! Stores and loads a model's towers and its progress.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::curve::LearningCurve;
use super::dispersion::Dispersion;
use super::embedding::StoredEmbeddings;
use super::factors::{FactorModel, FactorStart, id_factors};
use super::layout::ModelLayout;
use super::levels::Levels;
use super::tower::Tower;
use super::towers::{TowerParameters, TowerShape};
use crate::config::Settings;
use crate::features::{ColumnEncoder, FeatureEncoding, FeatureSettings, NumberScale};
use crate::join::DelayCoverage;
use crate::state::{StateStore, WriteBatch, keys, unreadable};
use crate::types::{ClickId, EventTime, Result, RngKey};

// Arrays of floats are stored as they lie in memory, and the format says that they are little-endian.
const _: () = assert!(cfg!(target_endian = "little"));

/// How far a model has been trained.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct ModelProgress {
    pub steps: u64,
    pub skipped_steps: u64,
    /// When the last row that was trained on fell due. Embeddings expire by this clock. A flush closes windows
    /// before they are due, and so takes it past the last event.
    pub clock: EventTime,
    /// The time of the newest event that had been read when the model was saved.
    pub newest_event: EventTime,
    pub curve: LearningCurve,
    /// How far the delays of conversions have been seen, if conversions may come late.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delays: Option<DelayCoverage>,
    /// What the published biases of the conversions' towers include for the level of the newest clicks.
    pub(super) level: f32,
    /// The scale of each number that has had values, if `model.fit_numbers` is on.
    pub number_scales: BTreeMap<String, NumberScale>,
    pub(super) factors: FactorStart,
    /// Only the model of a value has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) dispersion: Option<Dispersion>,
    /// Whether the output biases have had their first values.
    pub(super) biases_initialized: bool,
    /// The towers whose output biases a warm start has set, and which therefore keep them.
    pub(super) warm_towers: Vec<String>,
    /// The click ids whose propensity weights are kept.
    pub(super) weighted_clicks: Range<ClickId>,
}

impl ModelProgress {
    pub fn read(store: &Arc<dyn StateStore>) -> Result<Self> {
        Ok(store.json(keys::MODEL)?.unwrap_or_default())
    }

    /// The event time up to which the model has learned, if the events had times. It is never after the last event.
    pub fn trained_until(&self) -> Option<EventTime> {
        Some(self.clock.min(self.newest_event)).filter(|time| time.date().is_some())
    }

    /// Whether the model has been trained, or has taken over towers that were.
    pub fn has_learned(&self) -> bool {
        self.biases_initialized || !self.warm_towers.is_empty()
    }

    /// The encoder of this model's features.
    pub fn encoder(&self, settings: &Settings) -> ColumnEncoder {
        let encoding = |(name, feature): (&String, &FeatureSettings)| {
            let is_fitted = settings.model.fit_numbers && feature.kind.ops().is_numeric();
            let scale =
                if is_fitted { self.number_scales.get(name).copied() } else { Some(NumberScale::WIDE) };
            let attends = settings.features.keys().position(|other| Some(other) == feature.attend.as_ref());
            FeatureEncoding {
                kind: feature.kind,
                pooling: settings.model.pooling,
                scale,
                parts: feature.of.len(),
                attends,
            }
        };
        ColumnEncoder::new(settings.features.iter().map(encoding))
    }

    /// The stored embeddings of this model, without those that have expired by its clock.
    pub fn embeddings<'a>(&self, settings: &'a Settings, store: &'a dyn StateStore) -> StoredEmbeddings<'a> {
        StoredEmbeddings { settings, store, expiry_cutoff: settings.embedding.expiry_cutoff(self.clock) }
    }

    /// How many weights the embeddings have, given how many ids each feature has.
    pub fn embedding_parameters(settings: &Settings, ids_per_feature: &BTreeMap<String, u64>) -> u64 {
        let weights = settings
            .features
            .iter()
            .map(|(name, feature)| ids_per_feature.get(name).unwrap_or(&0) * settings.dim_of(feature) as u64);
        let factors = if settings.model.factors { id_factors::PARAMETERS as u64 } else { 0 };
        weights.sum::<u64>() * u64::from(ModelLayout::new(settings).tables)
            + factors * ids_per_feature.values().sum::<u64>()
    }

    /// How many weights the towers have.
    pub fn dense_parameters(settings: &Settings) -> usize {
        ModelLayout::new(settings).shapes.iter().map(TowerShape::size).sum()
    }
}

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
    writes.put_json(keys::MODEL, progress)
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

/// Fills `values` from a record, which must have as many.
pub fn read_floats(store: &dyn StateStore, key: &[u8], values: &mut [f32]) -> Result<()> {
    let bytes = store.get(key)?.filter(|bytes| bytes.len() == size_of_val(values));
    let bytes = bytes.ok_or_else(|| unreadable(key, "it does not fit the model's shape"))?;
    bytemuck::cast_slice_mut(values).copy_from_slice(&bytes);
    Ok(())
}
