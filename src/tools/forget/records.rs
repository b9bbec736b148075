//! What becomes of each record of a checkpoint when some ids are forgotten.

use std::collections::BTreeMap;

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use prost::Message;
use serde_json::Value;

use super::ids::ForgottenIds;
use crate::config::{ConversionKind, FeatureInput};
use crate::features::FeatureKind;
use crate::ingest::{fingerprint, goal_of};
use crate::state::schema::{
    BodyRecord, EventRecord, FeaturePageRecord, JoinRecord, PartialBatchRecord, Persist, QueuePageRecord,
    ReorderBufferRecord, TableRowRecord,
};
use crate::state::{CompanionStore, EmbeddingKey, keys, unreadable};
use crate::types::{Event, EventBody, EventTime, FieldReader, Result, Stream, put_id};

/// Takes some ids out of the records of one checkpoint.
pub struct RecordEraser<'a> {
    ids: ForgottenIds<'a>,
    kinds: Vec<ConversionKind<'a>>,
    /// The values that a row of each side table holds.
    table_inputs: BTreeMap<&'a str, Vec<FeatureInput>>,
}

/// Changes a Protobuf record.
fn edited<T: Message + Default>(key: &[u8], value: &[u8], edit: impl FnOnce(&mut T)) -> Result<Vec<u8>> {
    let mut record = T::decode(value).map_err(|error| unreadable(key, error))?;
    edit(&mut record);
    Ok(record.encode_to_vec())
}

/// Splits what follows the `prefix` of a key into the name of a table or a feature, and the rest.
fn named<'k>(key: &'k [u8], prefix: &[u8]) -> Option<(&'k str, &'k [u8])> {
    let rest = key.strip_prefix(prefix)?;
    let end = memchr::memchr(0, rest)?;
    Some((str::from_utf8(&rest[..end]).ok()?, &rest[end + 1..]))
}

impl<'a> RecordEraser<'a> {
    pub fn new(ids: ForgottenIds<'a>) -> Self {
        let settings = ids.settings;
        let table_inputs = settings.tables.keys().map(|name| (name.as_str(), settings.inputs_from(name)));
        Self { kinds: settings.conversion_kinds(), table_inputs: table_inputs.collect(), ids }
    }

    /// Whether a record is wholly about one of the ids: its embedding, that of a cross, its counters, or its row of a table.
    pub fn is_about_id(&self, key: &[u8]) -> bool {
        let key = CompanionStore::key_in_model(key);
        let settings = self.ids.settings;
        if let Some(EmbeddingKey { feature, id, .. }) = EmbeddingKey::read(key) {
            let feature = String::from_utf8_lossy(feature);
            // The embeddings of counters are those of their knots.
            let is_counted =
                settings.features.get(&*feature).is_some_and(|own| own.kind == FeatureKind::Counters);
            return !is_counted && self.ids.is_in_id_of(&feature, id);
        }
        let table_row =
            named(key, keys::TABLE_ROWS).and_then(|(table, key)| Some((settings.tables.get(table)?, key)));
        table_row.is_some_and(|(table, key)| self.ids.is_in_key(&table.key, key))
            || named(key, keys::COUNTER_ROWS).is_some_and(|(feature, id)| self.ids.is_in_id_of(feature, id))
    }

    /// The value of any other record, without the ids.
    pub fn cleaned<'v>(&self, whole_key: &[u8], value: &'v [u8]) -> Result<Cow<'v, [u8]>> {
        let key = CompanionStore::key_in_model(whole_key);
        let is_own =
            |kind: &&ConversionKind<'_>| whole_key.starts_with(&keys::of_companion(&kind.rate_output()));
        let kind = || self.kinds[1..].iter().find(is_own).unwrap_or(&self.kinds[0]);
        let cleaned = match key {
            keys::GATE => self.clean_gate(value)?,
            keys::REORDER => edited(key, value, |buffer| self.clean_buffer(buffer))?,
            keys::JOIN => edited(key, value, |join| self.clean_join(join, kind()))?,
            keys::BATCH => edited(key, value, |batch: &mut PartialBatchRecord| {
                for body in batch.rows.iter_mut().filter_map(|row| row.body.as_mut()) {
                    // A step reads nothing but the features.
                    *body =
                        BodyRecord { features: std::mem::take(&mut body.features), ..BodyRecord::default() };
                    self.ids.clear_features(&mut body.features, true);
                }
            })?,
            _ if key.starts_with(keys::OPEN_PAGES) || key.starts_with(keys::CLICKED_PAGES) => {
                edited(key, value, |page| self.clean_queue(page, kind()))?
            }
            _ if key.starts_with(keys::CLICK_FEATURE_PAGES) => {
                edited(key, value, |page: &mut FeaturePageRecord| {
                    for features in &mut page.features {
                        self.ids.clear_features(features, true);
                    }
                })?
            }
            _ if let Some((table, _)) = named(key, keys::TABLE_ROWS) => {
                edited(key, value, |row| self.clean_row(row, table))?
            }
            _ => return Ok(value.into()),
        };
        Ok(cleaned.into())
    }

    /// In a checkpoint of format 2, the gate's record has the features of some rows.
    fn clean_gate(&self, value: &[u8]) -> Result<Vec<u8>> {
        let mut gate: Value = serde_json::from_slice(value).map_err(|error| unreadable(keys::GATE, error))?;
        let has_id = |row: &Value| {
            let mut features = BASE64_STANDARD.decode(row.as_str().unwrap_or_default()).unwrap_or_default();
            self.ids.clear_features(&mut features, true)
        };
        if let Some(sample) = gate.get_mut("sample").and_then(Value::as_array_mut) {
            sample.retain(|row| !has_id(row));
        }
        Ok(gate.to_string().into())
    }

    /// A later run knows the buffer's events by their bodies. So those that change are noted as taken, or it would read them again.
    fn clean_buffer(&self, buffer: &mut ReorderBufferRecord) {
        let taken = &mut buffer.released.get_or_insert_default().streams;
        for record in &mut buffer.events {
            let before = record.clone();
            self.clean_event(record);
            if before != *record
                && let (Some(event), Some(taken)) =
                    (Event::from_record(before), taken.get_mut(record.stream as usize))
            {
                taken.times.push(event.time.0);
                taken.fingerprints.push(fingerprint(&event));
            }
        }
    }

    fn clean_event(&self, event: &mut EventRecord) {
        let (Some(body), settings) = (&mut event.body, self.ids.settings) else { return };
        match Stream::ALL.get(event.stream as usize) {
            Some(Stream::Exposure) => self.clean_exposure(body, &self.kinds[0], false),
            Some(Stream::Click) => self.ids.replace_in_key(&settings.click.key, &mut body.click_key),
            _ => {
                let tagged = EventBody::of([&[], &[], &[], &[], &body.extra]);
                let goal = goal_of(&Event { time: EventTime::MIN, stream: Stream::Conversion, body: tagged });
                let kind = self.kinds.get(goal.unwrap_or(0)).unwrap_or(&self.kinds[0]);
                self.ids.replace_in_key(kind.key, &mut body.conversion_key);
                self.ids.replace_in_key(kind.id, &mut body.id);
            }
        }
    }

    fn clean_exposure(&self, body: &mut BodyRecord, kind: &ConversionKind<'_>, resolved: bool) {
        let settings = self.ids.settings;
        // Without exposures, the clicks are read as such.
        let id = if settings.has_exposures() { &settings.exposure.id } else { &settings.click.key };
        self.ids.replace_in_key(id, &mut body.id);
        self.ids.replace_in_key(&settings.click.key, &mut body.click_key);
        self.ids.replace_in_key(kind.key, &mut body.conversion_key);
        self.ids.clear_features(&mut body.features, resolved);
        // The join of a goal has taken the keys of the goals off.
        if !body.extra.is_empty() {
            let mut of_goals = FieldReader(&body.extra);
            let mut extra = Vec::new();
            for goal in &self.kinds[1..] {
                let mut key = of_goals.id().to_vec();
                self.ids.replace_in_key(goal.key, &mut key);
                put_id(&mut extra, &key);
            }
            body.extra = extra;
        }
    }

    fn clean_join(&self, join: &mut JoinRecord, kind: &ConversionKind<'_>) {
        for click in &mut join.waiting_clicks {
            self.ids.replace_in_key(&self.ids.settings.click.key, &mut click.key);
        }
        for conversion in join.waiting_conversions.iter_mut().chain(&mut join.unmatched_conversions) {
            self.ids.replace_in_key(kind.key, &mut conversion.key);
            self.ids.replace_in_key(kind.id, &mut conversion.order_id);
        }
    }

    fn clean_queue(&self, page: &mut QueuePageRecord, kind: &ConversionKind<'_>) {
        for entry in &mut page.entries {
            if let Some(body) = &mut entry.body {
                self.clean_exposure(body, kind, true);
            }
            for order in entry.attribution.iter_mut().flat_map(|attribution| &mut attribution.orders) {
                self.ids.replace_in_key(kind.id, &mut order.id);
            }
        }
    }

    /// Makes the values of a table's row missing where they have one of the ids.
    fn clean_row(&self, row: &mut TableRowRecord, table: &str) {
        for values in row.versions.iter_mut().filter_map(|version| version.values.as_mut()) {
            let mut old = FieldReader(values);
            let mut new = Vec::new();
            for input in self.table_inputs.get(table).into_iter().flatten() {
                match old.id() {
                    value if self.ids.is_in_value(input, &mut FieldReader(value)) => {
                        put_id(&mut new, &input.missing_value())
                    }
                    value => put_id(&mut new, value),
                }
            }
            *values = new;
        }
    }
}
