//! Splits a score among the features, by Shapley values.
//!
//! A row is built up feature by feature from one that has none, in the order of the features' names and then in reverse. A
//! feature's part is the mean of the two changes that it makes. That is its exact Shapley value if features act alone or in pairs.

use std::sync::Arc;
use std::time::Instant;

use super::explanation::{ExplainedNames, Explanation};
use super::prediction::NamedOutputs;
use super::row_inputs::RowInputs;
use super::scorer::Scorer;
use crate::config::Settings;
use crate::types::{EventBody, Result};

/// Partial rows are scored once there are so many, or they have so many bytes.
const ROWS_AT_ONCE: usize = 2048;
const BYTES_AT_ONCE: usize = 8 << 20;

/// Explains the scores of one model.
pub struct Explainer {
    names: Arc<ExplainedNames>,
    inputs: RowInputs,
    /// For each input, the index of its feature.
    features: Vec<usize>,
}

impl Explainer {
    pub fn new(settings: &Settings) -> Self {
        let features: Vec<_> = settings.features.keys().cloned().collect();
        let further = settings.further_outputs();
        let with_kind = |name: String| {
            let is_value = further.iter().any(|output| output.name == name && output.is_value);
            (name, is_value)
        };
        let inputs = RowInputs::new(settings);
        let of_inputs = inputs
            .inputs
            .iter()
            .map(|input| features.partition_point(|name| *name < input.feature))
            .collect();
        let outputs = NamedOutputs::names(settings).into_iter().map(with_kind).collect();
        Self { names: Arc::new(ExplainedNames { outputs, features }), inputs, features: of_inputs }
    }

    /// How many partial rows are scored for each row.
    pub fn cost(&self) -> usize {
        2 * self.names.features.len()
    }

    /// Explains rows that take the `shared` features from the first. It returns `None` once the `deadline` has passed.
    pub fn explain(
        &self,
        scorer: &mut Scorer,
        rows: &[EventBody],
        shared: &[usize],
        deadline: Option<Instant>,
    ) -> Result<Option<Vec<Explanation>>> {
        let rows = scorer.resolve(rows)?;
        let features = self.names.features.len();
        let Some(first) = rows.first().map(|row| self.inputs.split(row)) else { return Ok(Some(Vec::new())) };
        let (mut partial_rows, mut bytes, mut logits) = (Vec::new(), 0, Vec::new());
        for (at, row) in rows.iter().enumerate() {
            let own = self.inputs.split(row);
            // The first steps add the features in order. The later ones take them away in the same order.
            for step in 0..self.cost() {
                let partial = self.inputs.build(|input| {
                    let feature = self.features[input];
                    let value = if shared.contains(&feature) { first[input] } else { own[input] };
                    (feature < step && step <= feature + features).then_some(value)
                });
                bytes += partial.bytes().len();
                partial_rows.push(partial);
                let is_last = at + 1 == rows.len() && step + 1 == self.cost();
                if is_last || partial_rows.len() == ROWS_AT_ONCE || bytes > BYTES_AT_ONCE {
                    if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                        return Ok(None);
                    }
                    self.add_logits(scorer, &std::mem::take(&mut partial_rows), &mut logits)?;
                    bytes = 0;
                }
            }
        }
        Ok(Some(
            logits
                .chunks(self.cost() * self.names.outputs.len())
                .map(|logits| self.explanation(logits))
                .collect(),
        ))
    }

    fn add_logits(&self, scorer: &mut Scorer, rows: &[EventBody], logits: &mut Vec<f32>) -> Result<()> {
        let scores = scorer.score_resolved_rows(rows)?;
        for row in 0..rows.len() {
            for (score, (_, is_value)) in scores.outputs(row).zip(&self.names.outputs) {
                let score = f64::from(
                    score.clamp(f32::MIN_POSITIVE, if *is_value { f32::MAX } else { 1.0_f32.next_down() }),
                );
                logits.push(if *is_value { score.ln() } else { (score / (1.0 - score)).ln() } as f32);
            }
        }
        Ok(())
    }

    /// `logits` are those of each output at each step.
    fn explanation(&self, logits: &[f32]) -> Explanation {
        let outputs = self.names.outputs.len();
        let features = self.names.features.len();
        let mut terms = Vec::new();
        for output in 0..outputs {
            let at = |step: usize| logits[step % self.cost() * outputs + output];
            terms.push(at(0));
            for feature in 0..features {
                let added = at(feature + 1) - at(feature);
                let removed = at(features + feature) - at(features + feature + 1);
                terms.push((added + removed) / 2.0);
            }
        }
        Explanation { names: self.names.clone(), terms }
    }
}
