//! How far a model has been trained, and what follows from that and its settings.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::classic::FactorStart;
use super::curve::LearningCurve;
use super::dispersion::Dispersion;
use super::embedding::StoredEmbeddings;
use crate::config::Settings;
use crate::features::{ColumnEncoder, FeatureEncoding, FeatureSettings, NumberScale};
use crate::join::DelayCoverage;
use crate::state::{StateStore, keys, unreadable};
use crate::types::{ClickId, EventTime, Result};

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

    /// Counts a step that was skipped.
    pub(super) fn skip_step(&mut self, is_root: bool) {
        self.skipped_steps += 1;
        let skipped = self.skipped_steps;
        if skipped.is_power_of_two() && is_root {
            tracing::warn!(
                "a step was skipped, as its gradients were not finite ({skipped} so far); if this goes \
                 on, lower train.learning_rate"
            );
        }
    }

    /// Whether the model has been trained, or has taken over towers that were.
    pub fn has_learned(&self) -> bool {
        self.biases_initialized || !self.warm_towers.is_empty()
    }

    /// The encoder of this model's features.
    pub fn encoder(&self, settings: &Settings) -> ColumnEncoder {
        let is_classic = settings.edition.is_classic();
        let encoding = |(name, feature): (&String, &FeatureSettings)| {
            let is_fitted = is_classic && settings.model.fit_numbers && feature.kind.ops().is_numeric();
            let scale =
                if is_fitted { self.number_scales.get(name).copied() } else { Some(NumberScale::WIDE) };
            let attends = settings.features.keys().position(|other| Some(other) == feature.attend.as_ref());
            FeatureEncoding {
                kind: feature.kind,
                pooling: settings.model.pooling,
                scale,
                raw_numbers: if is_classic { 0 } else { feature.kind.ops().raw_numbers(feature) },
                parts: feature.of.len(),
                attends,
            }
        };
        ColumnEncoder::new(settings.features.iter().map(encoding))
    }

    /// The stored embeddings of this model, without those that have expired by its clock.
    pub fn embeddings<'a>(&self, settings: &'a Settings, store: &'a dyn StateStore) -> StoredEmbeddings<'a> {
        let layouts = super::family(settings).table_layouts(settings);
        let features = settings.features.keys().map(String::as_str).collect();
        StoredEmbeddings {
            layouts,
            store,
            features,
            expiry_cutoff: settings.embedding.expiry_cutoff(self.clock),
        }
    }

    /// How many weights the embeddings have, given how many ids each feature has.
    pub fn embedding_parameters(settings: &Settings, ids_per_feature: &BTreeMap<String, u64>) -> u64 {
        let of_feature = |(name, feature)| {
            let per_id = super::family(settings).parameters_per_id(settings, feature);
            ids_per_feature.get(name).unwrap_or(&0) * per_id as u64
        };
        settings.features.iter().map(of_feature).sum()
    }
}

/// Fills `values` from a record, which must have as many.
pub fn read_floats(store: &dyn StateStore, key: &[u8], values: &mut [f32]) -> Result<()> {
    let bytes = store.get(key)?.filter(|bytes| bytes.len() == size_of_val(values));
    let bytes = bytes.ok_or_else(|| unreadable(key, "it does not fit the model's shape"))?;
    bytemuck::cast_slice_mut(values).copy_from_slice(&bytes);
    Ok(())
}
