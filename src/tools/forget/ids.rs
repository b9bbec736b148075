//! Finds some ids of one field in the keys and the features of a model's events.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};

use serde_json::Value;

use crate::config::{FeatureInput, Settings};
use crate::features::FeatureKind;
use crate::features::cross::split_parts;
use crate::types::{Error, FieldReader, FieldValue, Result, Stream, put_id, quoted};

/// The values that are to be forgotten.
pub struct ForgottenValues {
    ids: HashSet<Vec<u8>>,
    /// It gives the ids that stand for these in keys, and is lost when the process ends.
    pseudonyms: RandomState,
}

impl ForgottenValues {
    pub fn new(values: &[String]) -> Result<Self> {
        let id = |value: &String| match FieldValue::Text(value).id() {
            Ok(id) if !id.is_empty() => Ok(id.as_bytes().to_vec()),
            _ => Err(Error::Settings(format!(
                "{} is not an id; give the value as the logs have it",
                quoted(value)
            ))),
        };
        Ok(Self { ids: values.iter().map(id).collect::<Result<_>>()?, pseudonyms: RandomState::new() })
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }
}

/// Those values, as ids of one field of a model.
pub struct ForgottenIds<'a> {
    pub settings: &'a Settings,
    values: &'a ForgottenValues,
    /// The names under which the settings read the field.
    names: BTreeSet<String>,
    inputs: Vec<FeatureInput>,
}

impl<'a> ForgottenIds<'a> {
    /// Fails if no feature and no key has ids of this `field`.
    pub fn new(settings: &'a Settings, field: &str, values: &'a ForgottenValues) -> Result<Self> {
        let inputs = settings.feature_inputs();
        let with_ids = inputs
            .iter()
            .filter(|input| !matches!(input.parser.kind, FeatureKind::Number | FeatureKind::Vector));
        let mut fields: BTreeSet<String> = with_ids.map(path_of).collect();
        fields.extend(settings.exposure.id.iter().chain(&*settings.click.key).cloned());
        fields.extend(settings.conversion_kinds().iter().flat_map(|kind| [kind.key, kind.id].concat()));
        fields.extend(settings.tables.values().flat_map(|table| table.key.to_vec()));

        let options = [Stream::Exposure.read_options(settings), settings.joined.read_options()];
        let is_meant =
            |name: &&String| *name == field || options.iter().any(|options| options.source_of(name) == field);
        let mut names: BTreeSet<_> = fields.iter().filter(is_meant).cloned().collect();
        if names.is_empty() {
            let fields = Vec::from_iter(fields).join(", ");
            return Err(Error::Settings(format!(
                "--field: the model keeps no ids of {}; use one of {fields}",
                quoted(field)
            )));
        }
        // A history holds the ids of the feature that it attends to.
        let attends = |feature: &String| {
            settings.features[feature].attend.as_ref().is_some_and(|candidate| names.contains(candidate))
        };
        let histories: Vec<_> =
            settings.features.keys().filter(|feature| attends(feature)).cloned().collect();
        names.extend(histories);
        Ok(Self { settings, values, names, inputs })
    }

    fn is_forgotten(&self, field: &str, id: &[u8]) -> bool {
        self.names.contains(field) && self.values.ids.contains(id)
    }

    /// Whether an id of a feature's embeddings or counters is one of these ids, or a combination with one.
    pub fn is_in_id_of(&self, feature: &str, id: &[u8]) -> bool {
        match self.settings.features.get(feature).map_or(&[][..], |feature| &feature.of) {
            [] => self.is_forgotten(feature, id),
            fields if fields.iter().any(|field| self.names.contains(field)) => {
                fields.iter().zip(split_parts(id)).any(|(field, part)| self.is_forgotten(field, &part))
            }
            _ => false,
        }
    }

    pub fn is_in_key(&self, fields: &[String], key: &[u8]) -> bool {
        let mut key = FieldReader(key);
        fields.iter().any(|field| self.is_forgotten(field, key.id()))
    }

    /// Replaces these ids in a key of those `fields`. Equal keys stay equal, so the events that wait still find each other.
    pub fn replace_in_key(&self, fields: &[String], key: &mut Vec<u8>) {
        if self.is_in_key(fields, key) {
            let mut old = FieldReader(key);
            let mut new = Vec::new();
            for field in fields {
                match old.id() {
                    id if self.is_forgotten(field, id) => {
                        put_id(&mut new, &self.values.pseudonyms.hash_one(id).to_be_bytes())
                    }
                    id => put_id(&mut new, id),
                }
            }
            *key = new;
        }
    }

    /// Reads the value of an input, and says whether it has one of these ids.
    pub fn is_in_value(&self, input: &FeatureInput, bytes: &mut FieldReader<'_>) -> bool {
        let path = path_of(input);
        if !self.names.contains(&path) {
            input.parser.kind.ops().measure(bytes);
            return false;
        }
        let is_forgotten = |id: &str| self.is_forgotten(&path, id.as_bytes());
        match input.parser.kind.ops().describe(bytes) {
            Value::String(id) => is_forgotten(&id),
            Value::Array(ids) => ids.iter().filter_map(Value::as_str).any(is_forgotten),
            Value::Object(weights) => weights.keys().any(|id| is_forgotten(id)),
            _ => false,
        }
    }

    /// Whether one of these ids is among the operands of an input that is yet to be computed.
    fn is_in_operands(&self, input: &FeatureInput, operands: &[u8]) -> bool {
        let mut operands = FieldReader(operands);
        input.operands.iter().any(|operand| match &operand.table {
            Some(table) => self.is_in_key(&self.settings.tables[table].key, operands.id()),
            None => self.is_forgotten(&operand.field, FieldReader(operands.id()).id()),
        })
    }

    /// Makes every feature of an exposure missing, if one has one of these ids. Before the exposure is `resolved`, it has the keys
    /// of the side tables in place of their values. Says whether the features have changed.
    pub fn clear_features(&self, features: &mut Vec<u8>, resolved: bool) -> bool {
        let has_lengths = !resolved && !self.settings.tables.is_empty();
        let mut old = FieldReader(features);
        let mut has_id = false;
        for input in &self.inputs {
            has_id |= match &input.table {
                Some(table) if has_lengths => self.is_in_key(&self.settings.tables[table].key, old.id()),
                None if has_lengths && input.needs_tables() => self.is_in_operands(input, old.id()),
                _ if has_lengths => self.is_in_value(input, &mut FieldReader(old.id())),
                _ => self.is_in_value(input, &mut old),
            };
        }
        if !has_id {
            return false;
        }
        let mut cleared = Vec::new();
        for input in &self.inputs {
            let value = if has_lengths && input.needs_tables() { Vec::new() } else { input.missing_value() };
            if has_lengths { put_id(&mut cleared, &value) } else { cleared.extend(value) }
        }
        cleared.extend_from_slice(old.0);
        *features = cleared;
        true
    }
}

/// An input's field as the settings name it.
fn path_of(input: &FeatureInput) -> String {
    input.table.as_ref().map_or(input.field.clone(), |table| format!("{table}.{}", input.field))
}
