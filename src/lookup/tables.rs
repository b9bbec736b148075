//! Gives exposures the values that their rows in the side tables had.

use std::sync::Arc;

use serde_json::Value;

use crate::config::{FeatureInput, Settings};
use crate::state::schema::{TableRowRecord, TableVersionRecord};
use crate::state::{RecordCache, StateStore, keys};
use crate::types::{BodyPart, EventBody, EventTime, FieldReader, Result, RowTail, describe_key, put_id};

/// A table is reported if it has more than this many lookups for each that finds a row.
const LOOKUPS_PER_FOUND: u64 = 10;

/// One table's rows, by the ids of their keys, each after its length.
pub(super) struct SideTable {
    pub name: String,
    pub rows: RecordCache<TableRowRecord>,
    inputs: Vec<FeatureInput>,
    /// The values of a row that is not in the table.
    absent: Vec<u8>,
    /// The first key that found no row, with its time.
    first_miss: Option<(Vec<u8>, EventTime)>,
    /// How many keys have been looked up, and how many of those found a row.
    looked_up: u64,
    found: u64,
    has_warned: bool,
}

impl SideTable {
    /// Warns, once, if next to none of the lookups have found a row.
    pub fn warn_if_unmatched(&mut self) -> Result<()> {
        let is_unmatched = !self.has_warned && self.found * LOOKUPS_PER_FOUND < self.looked_up;
        let Some((key, time)) = self.first_miss.take().filter(|_| is_unmatched) else { return Ok(()) };
        let has = match (
            self.rows.get(&key)?.versions.first().map(|version| EventTime(version.time)),
            self.rows.first_key()?,
        ) {
            (Some(from), _) => format!("it has that key only from {from} on, and the exposure is at {time}"),
            (None, Some(other)) => format!("its own keys are like {}", describe_key(&other)),
            (None, None) => "it is empty".into(),
        };
        self.has_warned = true;
        let who = match self.found {
            0 => "no exposure has".into(),
            found => format!("only {found} of {} exposures have", self.looked_up),
        };
        tracing::warn!(
            "{who} found a row in tables.{}: one has the key {}, but {has}",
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
                put_id(&mut absent, &input.missing_value());
            }
            let rows =
                RecordCache::open(store.clone(), keys::rows_of(keys::TABLE_ROWS, name), table.memory.0);
            SideTable {
                name: name.clone(),
                rows,
                inputs,
                absent,
                first_miss: None,
                looked_up: 0,
                found: 0,
                has_warned: false,
            }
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
            let SideTable { rows, absent, first_miss, looked_up, found: hits, .. } = &mut self.tables[table];
            let found = rows.get(own)?.at(time);
            // An exposure without the key is a miss only for as long as no other has found a row.
            if at == 0 && (!own.is_empty() || *hits == 0) {
                *looked_up += 1;
                *hits += u64::from(found.is_some());
                if found.is_none() {
                    first_miss.get_or_insert_with(|| (own.into(), time));
                }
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
