//! The summary of a checkpoint that `inspect` prints.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::model::{self, ModelProgress};
use crate::state::{CatalogEntry, CheckpointLocation, CompanionStore, Snapshot, keys};
use crate::types::{EventCounts, EventTime, Result};

/// A checkpoint's counts, training progress and size.
pub struct CheckpointSummary {
    pub counts: EventCounts,
    /// The name of each goal, and the counts of its join.
    pub goals: Vec<(String, EventCounts)>,
    pub progress: ModelProgress,
    /// How many ids of each feature have an embedding.
    pub ids_per_feature: BTreeMap<String, u64>,
    /// The whole summary, as `inspect --json` prints it.
    pub json: Value,
}

impl CheckpointSummary {
    pub fn of(snapshot: &Snapshot) -> Result<Self> {
        let Snapshot { path, settings, store, .. } = snapshot;
        let counts = snapshot.counts()?;
        let progress = ModelProgress::read(store)?;
        let ids_per_feature = progress.embeddings(settings, &**store).count_ids()?;
        let goals = settings.conversion_kinds().into_iter().skip(1).map(|goal| {
            let counts = CompanionStore::of(store, &goal.rate_output()).json(keys::COUNTS)?;
            Ok((goal.name().to_owned(), counts.unwrap_or_default()))
        });
        let goals = goals.collect::<Result<Vec<_>>>()?;
        let mut json = counts.json(&goals, progress.steps, progress.skipped_steps);
        let entry = &snapshot.entry;
        let is_gated = |other: &CatalogEntry| !other.is_held_back();
        let directory = path.parent().filter(|_| entry.is_held_back());
        let served = directory
            .and_then(|directory| CheckpointLocation::of(directory).ok()?.catalog().ok()?.find(is_gated));
        let details = [
            ("verdict", json!(entry.verdict())),
            ("reasons", json!(entry.reasons())),
            ("served_instead", json!(served.map(|served| served.name()))),
            ("checkpoint", json!(path.to_string_lossy())),
            ("format", json!(snapshot.format())),
            ("parts", json!(snapshot.parts.len())),
            ("bytes", json!(snapshot.bytes())),
            ("trained_until", json!(progress.trained_until().map(EventTime::millis))),
            ("delays", json!(progress.delays)),
            ("dense_parameters", json!(model::dense_parameters(settings)?)),
            ("embeddings", json!(ids_per_feature)),
            ("kafka_positions", store.json(keys::KAFKA)?.unwrap_or_default()),
            ("settings", json!(settings)),
        ];
        json.extend(details.map(|(key, value)| (key.to_owned(), value)));
        Ok(Self { counts, goals, progress, ids_per_feature, json: json.into() })
    }
}
