//! Gathers the gate's evidence from the running pipeline at each checkpoint.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::signals::measure_signals;
use super::{Gate, GateEvidence};
use crate::config::Settings;
use crate::model::{Model, RecentFeatures};
use crate::state::{GateReason, StateStore, WriteBatch, keys};
use crate::train::batcher::Batcher;
use crate::train::status::TrainStatus;
use crate::types::{EventCounts, EventTime, Result, Stream};

/// The gate, with what it needs to measure each checkpoint. Only the root worker's verdict counts.
pub struct CheckpointEvaluator {
    gate: Gate,
    features: RecentFeatures,
    /// The counts at the last checkpoint.
    counts: EventCounts,
}

impl CheckpointEvaluator {
    pub fn open(store: &(dyn StateStore + 'static), counts: EventCounts) -> Result<Self> {
        let features = store.json(keys::FEATURES)?.unwrap_or_default();
        Ok(Self { gate: store.json(keys::GATE)?.unwrap_or_default(), features, counts })
    }

    pub fn save(&self, writes: &mut WriteBatch) -> Result<()> {
        writes.put_json(keys::FEATURES, &self.features)?;
        writes.put_json(keys::GATE, &self.gate)
    }

    /// Takes the present as normal, because an operator has accepted it.
    pub fn accept(&mut self) {
        self.gate.accept();
    }

    /// Judges the model as it is now. `batcher` has some rows that this worker trained on lately. Every
    /// worker must call this at the same point.
    pub fn evaluate(
        &mut self,
        model: &mut Model,
        batcher: &mut Batcher,
        status: &TrainStatus,
        now: EventTime,
        settings: &Settings,
    ) -> Result<Vec<GateReason>> {
        let counts = status.counts;
        let (tally, before) = (model.take_tally()?, std::mem::replace(&mut self.counts, counts));
        self.features.add(settings.features.keys().zip(&tally.features));
        if !settings.gate.enabled {
            self.gate.accept();
            return Ok(Vec::new());
        }
        let old: Vec<_> =
            self.gate.sample.iter().filter_map(|row| BASE64_STANDARD.decode(row).ok()).collect();
        let recent = batcher.recent_rows();
        let rows: Vec<_> = old.iter().chain(&recent).map(Vec::as_slice).collect();
        let rates = model.predict_published(batcher.columns(&rows)?, rows.len())?;
        let mean = |rows: std::ops::Range<usize>| -> Vec<f64> {
            let of_output = |rates: &Vec<f64>| rates[rows.clone()].iter().sum::<f64>() / rows.len() as f64;
            rates.iter().filter(|_| !rows.is_empty()).map(of_output).collect()
        };
        let clicks = if settings.has_exposures() { counts[Stream::Click].used } else { 0 };
        let conversions = |kind: usize| {
            kind.checked_sub(1).map_or(counts, |goal| status.goals[goal].1)[Stream::Conversion].used
        };
        let further = settings.further_outputs().into_iter().map(|output| conversions(output.kind));
        let positives: Vec<_> =
            [clicks, conversions(0)].into_iter().chain(further).map(|count| count as f64).collect();
        let evidence = GateEvidence {
            signals: measure_signals(settings, &before, &counts, &tally),
            predictions: mean(0..old.len()),
            now,
        };
        let mut reasons = self.gate.judge(&evidence, settings);
        if !model.progress().has_learned() {
            reasons.push(GateReason {
                signal: "untrained".into(),
                text: "the model has taken no step yet".into(),
            });
        }
        if reasons.is_empty() && !recent.is_empty() {
            self.gate.remember(
                recent.iter().map(|row| BASE64_STANDARD.encode(row)).collect(),
                &mean(old.len()..rows.len()),
                &positives,
            );
        }
        Ok(reasons)
    }
}
