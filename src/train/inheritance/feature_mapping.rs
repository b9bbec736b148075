//! Rewrites an exposure's features for a model that has other ones. A feature that the old model lacked is missing.

use crate::config::{FeatureInput, Settings};
use crate::types::{EventTime, FieldReader, RowTail, put_id};

/// Where one input of the new model comes from.
struct InputOrigin {
    /// Its index among the old model's inputs, if it is one of those.
    old: Option<usize>,
    /// The bytes of a missing value.
    missing: Vec<u8>,
    is_from_table: bool,
}

/// From the features part of a body under the old settings to that under the new ones.
pub struct FeatureMapping {
    old_inputs: Vec<FeatureInput>,
    origins: Vec<InputOrigin>,
    /// Whether the old and the new settings have side tables.
    has_tables: [bool; 2],
    has_weight: bool,
    has_times: bool,
}

impl FeatureMapping {
    pub fn new(old: &Settings, new: &Settings) -> Self {
        let old_inputs = old.feature_inputs();
        let meaning = |input: &FeatureInput, settings: &Settings| {
            let table = input.table.clone().map(|name| (settings.tables[&name].key.clone(), name));
            let parsing =
                (input.parser.kind, input.parser.size, input.parser.expr.clone(), input.operands.clone());
            (input.feature.clone(), input.field.clone(), table, parsing)
        };
        let origin = |input: FeatureInput| {
            let old = old_inputs.iter().position(|other| meaning(other, old) == meaning(&input, new));
            InputOrigin { old, missing: input.missing_value(), is_from_table: input.needs_tables() }
        };
        Self {
            origins: new.feature_inputs().into_iter().map(origin).collect(),
            old_inputs,
            has_tables: [old, new].map(|settings| !settings.tables.is_empty()),
            has_weight: new.exposure.weight.is_some(),
            has_times: new.has_counters() || !new.tables.is_empty(),
        }
    }

    /// Rewrites features that have their side tables' values, as those in the join do.
    pub fn resolved(&self, features: &[u8], exposed: EventTime) -> Vec<u8> {
        self.rewrite(features, exposed, [false; 2])
    }

    /// Rewrites features as they are decoded. With side tables, each input then has its length, and may be a table's key.
    pub fn decoded(&self, features: &[u8], exposed: EventTime) -> Vec<u8> {
        self.rewrite(features, exposed, self.has_tables)
    }

    fn rewrite(&self, features: &[u8], exposed: EventTime, [had_lengths, has_lengths]: [bool; 2]) -> Vec<u8> {
        let mut reader = FieldReader(features);
        let mut inputs = Vec::new();
        for input in &self.old_inputs {
            inputs.push(if had_lengths { reader.id() } else { input.take(&mut reader) });
        }
        let mut out = Vec::with_capacity(features.len());
        for InputOrigin { old, missing, is_from_table } in &self.origins {
            let missing = if has_lengths && *is_from_table { &[][..] } else { missing };
            let bytes = old.map_or(missing, |at| inputs[at]);
            if has_lengths { put_id(&mut out, bytes) } else { out.extend_from_slice(bytes) }
        }
        let weight = RowTail::read(reader.0).weight;
        RowTail::write(
            self.has_weight.then_some(weight),
            self.has_times.then_some([exposed, EventTime::MIN]),
            &mut out,
        );
        out
    }
}
