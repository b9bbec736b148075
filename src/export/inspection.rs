//! What a checkpoint holds.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::model::Progress;
use crate::state::{Snapshot, keys};
use crate::types::{Counts, Result};

pub struct Inspection {
    pub counts: Counts,
    pub progress: Progress,
    /// How many ids of each feature have an embedding.
    pub census: BTreeMap<String, u64>,
    /// All of it, as `inspect --json` prints it.
    pub json: Value,
}

impl Inspection {
    pub fn of(snapshot: &Snapshot) -> Result<Self> {
        let Snapshot { path, settings, shelf, .. } = snapshot;
        let (counts, progress) = (snapshot.counts()?, Progress::read(shelf)?);
        let census = progress.embeddings(settings, &**shelf).census()?;
        let mut json = counts.json(progress.steps, progress.skipped_steps);
        let details = [
            ("checkpoint", json!(path.to_string_lossy())),
            ("format", json!(snapshot.format())),
            ("parts", json!(snapshot.parts.len())),
            ("bytes", json!(snapshot.bytes())),
            ("trained_until", json!(progress.trained_until())),
            ("dense_parameters", json!(Progress::dense_parameters(settings))),
            ("embeddings", json!(census)),
            ("kafka_positions", shelf.json(keys::KAFKA)?.unwrap_or_default()),
            ("settings", json!(settings)),
        ];
        json.extend(details.map(|(key, value)| (key.to_owned(), value)));
        Ok(Self { counts, progress, census, json: json.into() })
    }
}
