//! Gathers the gate's evidence from the running pipeline at each checkpoint.

use super::Gate;
use super::comparison::ModelComparison;
use crate::config::Settings;
use crate::model::{Model, Predictor, RecentFeatures};
use crate::state::{GateReason, StateStore, WriteBatch, keys};
use crate::train::batcher::Batcher;
use crate::train::recent_rows::RecentRows;
use crate::types::{EventBody, EventCounts, EventTime, Result};

/// The gate, with what it needs to measure each checkpoint. Only the root worker's verdict counts.
pub struct CheckpointEvaluator {
    gate: Gate,
    features: RecentFeatures,
    /// The last rows whose clicks could be trusted. Thus a bot does not become the traffic that models are judged on.
    rows: RecentRows,
    /// The counts at the last checkpoint.
    counts: EventCounts,
    /// The features that had changed at the last checkpoint, which the log has named.
    pub changed_inputs: Vec<GateReason>,
}

impl CheckpointEvaluator {
    pub fn open(store: &(dyn StateStore + 'static), counts: EventCounts) -> Result<Self> {
        Ok(Self {
            gate: store.json(keys::GATE)?.unwrap_or_default(),
            features: store.json(keys::FEATURES)?.unwrap_or_default(),
            rows: RecentRows::default(),
            counts,
            changed_inputs: Vec::new(),
        })
    }

    pub fn save(&self, writes: &mut WriteBatch) -> Result<()> {
        writes.put_json(keys::FEATURES, &self.features)?;
        writes.put_json(keys::GATE, &self.gate)
    }

    /// Takes the present as normal, because an operator has accepted it.
    pub fn accept(&mut self) {
        self.gate = Gate::default();
    }

    /// Returns the reasons why the model, as it is now, is not to replace the `served` one. If that one cannot be opened, or
    /// this run has no rows yet, the last verdict stands. Every worker must call this at the same point.
    pub fn evaluate(
        &mut self,
        settings: &Settings,
        (model, batcher): (&mut Model, &mut Batcher),
        served: impl FnOnce() -> Result<Option<Predictor>>,
        counts: EventCounts,
        now: EventTime,
    ) -> Result<Vec<GateReason>> {
        let tally = model.take_tally()?;
        let before = std::mem::replace(&mut self.counts, counts);
        self.features.add(settings.features.keys().zip(&tally.features));
        if !settings.gate.enabled {
            self.accept();
            return Ok(Vec::new());
        }
        let faults = self.gate.observe(settings, [&before, &counts], &tally, now);
        for change in &faults.inputs {
            if batcher.is_root() && self.changed_inputs.iter().all(|known| known.signal != change.signal) {
                tracing::warn!(target: "checkpoint", "{}; if that is not intended, mend the source", change.text);
            }
        }
        self.changed_inputs.clone_from(&faults.inputs);

        self.rows.append(std::mem::take(&mut batcher.recent), faults.doubted_until);
        let rows = self.rows.as_slice();
        let features: Vec<_> = rows.iter().map(|row| &row.features[..]).collect();
        let new = model.predict_published(batcher.columns(&features)?, rows.len())?;
        let bodies: Vec<_> = features.iter().map(|row| EventBody::of_features(row)).collect();
        match served()
            .and_then(|served| served.map(|mut served| served.predict_sharing(&bodies, &[])).transpose())
        {
            Ok(None) => self.gate.reasons.clear(),
            Ok(Some(_)) if rows.is_empty() => {}
            Ok(Some(served)) => {
                self.gate.judge(settings, &faults, &ModelComparison::of(rows, &new, &served.by_output()));
            }
            Err(error) => tracing::warn!(
                "the gate cannot score with the served checkpoint, so its last verdict stands: {error}"
            ),
        }

        let untrained =
            GateReason { signal: "untrained".into(), text: "the model has taken no step yet".into() };
        Ok(if model.progress().has_learned() { self.gate.reasons.clone() } else { vec![untrained] })
    }
}
