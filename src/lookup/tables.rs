//! Gives exposures the values that their rows in the side tables had.

use std::sync::Arc;

use serde_json::Value;

use crate::config::{FeatureInput, Settings};
use crate::state::schema::{TableRowRecord, TableVersionRecord};
use crate::state::{RecordCache, StateStore, keys};
use crate::types::{
    BodyPart, DecimalConvention, EventBody, EventTime, FieldReader, FieldValue, Result, RowTail,
    ValueDialect, describe_key, put_id,
};

/// One table's rows, by the ids of their keys, each after its length.
pub(super) struct SideTable {
    pub name: String,
    pub rows: RecordCache<TableRowRecord>,
    inputs: Vec<FeatureInput>,
    /// The values of a row that is not in the table.
    absent: Vec<u8>,
    /// The first key that was looked up, with its time, for as long as none has been found.
    first_miss: Option<(Vec<u8>, EventTime)>,
    /// Whether a row has been found, or the lack of one reported.
    is_settled: bool,
}

impl SideTable {
    /// Warns, once, if rows have been looked up and none was found.
    pub fn warn_if_unmatched(&mut self) -> Result<()> {
        let Some((key, time)) = self.first_miss.take().filter(|_| !self.is_settled) else { return Ok(()) };
        let has = match (
            self.rows.get(&key)?.versions.first().map(|version| EventTime(version.time)),
            self.rows.first_key()?,
        ) {
            (Some(from), _) => format!("it has that key only from {from} on, and the exposure is at {time}"),
            (None, Some(other)) => format!("its own keys are like {}", describe_key(&other)),
            (None, None) => "it is empty".into(),
        };
        self.is_settled = true;
        tracing::warn!(
            "no exposure has found a row in tables.{}: one has the key {}, but {has}",
            self.name,
            describe_key(&key)
        );
        Ok(())
    }
}

/// The side tables of a model.
pub struct SideTables {
    pub(super) tables: Vec<SideTable>,
    /// For each input that comes from a table: the table's index, and the input's among that table's.
    places: Vec<Option<(usize, usize)>>,
    features: Vec<u8>,
}

impl TableRowRecord {
    /// The values of the last version at or before `time`.
    fn at(&self, time: EventTime) -> Option<&[u8]> {
        self.versions[..self.versions.partition_point(|version| version.time <= time.0)]
            .last()?
            .values
            .as_deref()
    }

    /// Adds a version, in place of any with the same time. Those that ended before `horizon` are dropped.
    pub(super) fn add(&mut self, version: TableVersionRecord, horizon: EventTime) {
        self.versions.retain(|other| other.time != version.time);
        self.versions.insert(self.versions.partition_point(|other| other.time < version.time), version);
        self.versions
            .drain(..self.versions.partition_point(|other| other.time <= horizon.0).saturating_sub(1));
    }
}

impl SideTables {
    /// Opens the tables in `store`, if the settings have any.
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>) -> Option<Self> {
        let table = |(name, table): (&String, &crate::config::TableSettings)| {
            let (inputs, mut absent) = (settings.inputs_from(name), Vec::new());
            for input in &inputs {
                let (dialect, mut bytes) =
                    (ValueDialect { null: &[], decimals: DecimalConvention::Plain }, Vec::new());
                // Every kind takes a missing value.
                _ = input.parser.parse(FieldValue::Missing, dialect, &mut bytes);
                put_id(&mut absent, &bytes);
            }
            let rows =
                RecordCache::open(store.clone(), keys::rows_of(keys::TABLE_ROWS, name), table.memory.0);
            SideTable { name: name.clone(), rows, inputs, absent, first_miss: None, is_settled: false }
        };
        let (tables, inputs): (Vec<_>, _) =
            (settings.tables.iter().map(table).collect(), settings.feature_inputs());
        let place = |(at, input): (usize, &FeatureInput)| {
            let table = tables.iter().position(|table| Some(&table.name) == input.table.as_ref())?;
            Some((table, inputs[..at].iter().filter(|earlier| earlier.table == input.table).count()))
        };
        let places = inputs.iter().enumerate().map(place).collect();
        (!tables.is_empty()).then_some(Self { tables, places, features: Vec::new() })
    }

    /// The body with the tables' values in place of their keys. A row without a time gets the newest versions.
    pub fn resolve(&mut self, body: &EventBody) -> Result<EventBody> {
        let mut rest = FieldReader(body.part(BodyPart::Features));
        self.places.iter().for_each(|_| _ = rest.id());
        let time = Some(RowTail::read(rest.0).times[0])
            .filter(|time| *time > EventTime::MIN)
            .unwrap_or(EventTime::MAX);
        let mut inputs = FieldReader(body.part(BodyPart::Features));
        self.features.clear();
        for place in &self.places {
            let own = inputs.id();
            let Some((table, at)) = *place else {
                self.features.extend_from_slice(own);
                continue;
            };
            let SideTable { rows, absent, first_miss, is_settled, .. } = &mut self.tables[table];
            let found = rows.get(own)?.at(time);
            *is_settled |= found.is_some();
            if !*is_settled {
                first_miss.get_or_insert_with(|| (own.into(), time));
            }
            let mut values = FieldReader(found.unwrap_or(absent));
            (0..at).for_each(|_| _ = values.id());
            self.features.extend_from_slice(values.id());
        }
        self.features.extend_from_slice(rest.0);
        Ok(body.with(&[(BodyPart::Features, &self.features)]))
    }

    /// Calls `each` with the table, the ids of the key and the fields of the newest version of every row.
    pub fn visit(&self, mut each: impl FnMut(&str, Vec<&[u8]>, Value) -> Result<()>) -> Result<()> {
        for SideTable { name, rows, inputs, .. } in &self.tables {
            rows.visit(|key, row| {
                let Some(mut values) = row.at(EventTime::MAX).map(FieldReader) else { return Ok(()) };
                let mut fields = serde_json::Map::new();
                for input in inputs {
                    let value = input.parser.kind.ops().describe(&mut FieldReader(values.id()));
                    // A feature of its own reads a field more strictly than a cross does.
                    if input.parser.of.is_empty() || !fields.contains_key(&input.field) {
                        fields.insert(input.field.clone(), value);
                    }
                }
                let mut key = FieldReader(key);
                each(
                    name,
                    std::iter::from_fn(|| (!key.0.is_empty()).then(|| key.id())).collect(),
                    fields.into(),
                )
            })?;
        }
        Ok(())
    }
}
