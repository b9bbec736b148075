//! Gives exposures the values that their rows in the side tables had.

use std::sync::Arc;

use serde_json::Value;

use crate::config::{FeatureInput, Settings, SourceField};
use crate::expression::ExpressionValue;
use crate::state::schema::{TableRowRecord, TableVersionRecord};
use crate::state::{RecordCache, StateStore, keys};
use crate::types::{
    BodyPart, EventBody, EventTime, FieldReader, Result, RowTail, TimeParser, describe_key, put_id,
};

/// A table is reported if it has more than this many lookups for each that finds a row.
const LOOKUPS_PER_FOUND: u64 = 10;

/// One table's rows, by the ids of their keys, each after its length.
pub struct SideTable {
    pub name: String,
    pub rows: RecordCache<TableRowRecord>,
    inputs: Vec<FeatureInput>,
    /// How many ids a key has.
    key_length: usize,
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
    /// The value with this index in the row that had a key at `time`. What follows the key stands in if there is no such row.
    fn value<'a>(&'a mut self, key_and_carried: &'a [u8], index: usize, time: EventTime) -> Result<&'a [u8]> {
        let mut carried = FieldReader(key_and_carried);
        let key = carried.ids(self.key_length);
        let found = self.rows.get(key)?.at(time);
        // An exposure without the key is a miss only for as long as no other has found a row.
        if index == 0 && (!key.is_empty() || self.found == 0) {
            self.looked_up += 1;
            self.found += u64::from(found.is_some());
            if found.is_none() {
                self.first_miss.get_or_insert_with(|| (key.into(), time));
            }
        }
        if found.is_none() && !carried.0.is_empty() {
            return Ok(carried.0);
        }
        let mut values = FieldReader(found.unwrap_or(&self.absent));
        values.ids(index);
        Ok(values.id())
    }

    /// The fields of a row that has these `values`.
    fn describe(&self, values: &[u8]) -> serde_json::Map<String, Value> {
        let mut values = FieldReader(values);
        let mut fields = serde_json::Map::new();
        for input in &self.inputs {
            let value = input.parser.kind.ops().describe(&mut FieldReader(values.id()));
            // A feature of its own reads a field more strictly than a cross or an expression does.
            let is_own = input.parser.of.is_empty() && input.parser.expr.is_none();
            if is_own || !fields.contains_key(&input.field) {
                fields.insert(input.field.clone(), value);
            }
        }
        fields
    }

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
    pub tables: Vec<SideTable>,
    /// Each input, with the place of each field that it comes from.
    inputs: Vec<(FeatureInput, Vec<Option<TablePlace>>)>,
    time_parser: TimeParser,
    /// Whether a value that could not be computed has been reported.
    has_warned: bool,
    features: Vec<u8>,
}

/// The index of a table, and that of a value among those of its rows.
type TablePlace = (usize, usize);

impl TableRowRecord {
    /// The values of the last version at or before `time`.
    fn at(&self, time: EventTime) -> Option<&[u8]> {
        self.versions[..self.versions.partition_point(|version| version.time <= time.0)]
            .last()?
            .values
            .as_deref()
    }

    /// Adds a version, in place of any with the same time. Those that ended before `horizon` are dropped.
    pub fn add(&mut self, version: TableVersionRecord, horizon: EventTime) {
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
            let inputs = settings.inputs_from(name);
            let mut absent = Vec::new();
            for input in &inputs {
                put_id(&mut absent, &input.missing_value());
            }
            let rows =
                RecordCache::open(store.clone(), keys::rows_of(keys::TABLE_ROWS, name), table.memory.0);
            SideTable {
                name: name.clone(),
                rows,
                inputs,
                key_length: table.key.len(),
                absent,
                first_miss: None,
                looked_up: 0,
                found: 0,
                has_warned: false,
            }
        };
        let tables: Vec<_> = settings.tables.iter().map(table).collect();
        let with_places = |input: FeatureInput| {
            let place = |SourceField { table, field }: SourceField| {
                let table = tables.iter().position(|own| Some(&own.name) == table.as_ref())?;
                let holds_it = |own: &FeatureInput| match input.parser.expr {
                    Some(_) => own.parser.expr.is_some() && own.field == field,
                    None => *own == input,
                };
                Some((table, tables[table].inputs.iter().position(holds_it)?))
            };
            let places = input.sources().into_iter().map(place).collect();
            (input, places)
        };
        let inputs = settings.feature_inputs().into_iter().map(with_places).collect();
        let time_parser = settings.row_time_parser();
        (!tables.is_empty()).then_some(Self {
            tables,
            inputs,
            time_parser,
            has_warned: false,
            features: Vec::new(),
        })
    }

    /// The time at which a body's rows are looked up, and the tail of its features. A row without a time gets the newest versions.
    fn time_and_tail<'a>(&self, body: &'a EventBody) -> (EventTime, &'a [u8]) {
        let mut rest = FieldReader(body.part(BodyPart::Features));
        rest.ids(self.inputs.len());
        let time = RowTail::read(rest.0).times[0];
        (if time > EventTime::MIN { time } else { EventTime::MAX }, rest.0)
    }

    /// The body with the tables' values in place of their keys.
    pub fn resolve(&mut self, body: &EventBody) -> Result<EventBody> {
        let (time, tail) = self.time_and_tail(body);
        let mut written = FieldReader(body.part(BodyPart::Features));
        self.features.clear();
        for (input, places) in &self.inputs {
            let own = written.id();
            if !input.needs_tables() {
                self.features.extend_from_slice(own);
            } else if let (None, [Some((table, index))]) = (&input.parser.expr, &places[..]) {
                self.features.extend_from_slice(self.tables[*table].value(own, *index, time)?);
            } else {
                let mut own = FieldReader(own);
                let mut operands = Vec::new();
                for place in places {
                    let bytes = match *place {
                        Some((table, index)) => self.tables[table].value(own.id(), index, time)?,
                        None => own.id(),
                    };
                    let text = String::from_utf8_lossy(FieldReader(bytes).id()).into_owned();
                    operands.push(ExpressionValue::Text(text.into()));
                }
                let start = self.features.len();
                // The exposure has been counted as read, so it is too late to reject it.
                if let Err(cause) = input.compute(&operands, &self.time_parser, &mut self.features) {
                    self.features.truncate(start);
                    self.features.extend(input.missing_value());
                    if !std::mem::replace(&mut self.has_warned, true) {
                        tracing::warn!(
                            "features.{}.expr: {cause}; the feature is missing in such rows",
                            input.field
                        );
                    }
                }
            }
        }
        self.features.extend_from_slice(tail);
        Ok(body.with(&[(BodyPart::Features, &self.features)]))
    }

    /// The fields that the tables have for a body which has not been resolved, named like `items.brand`.
    pub fn fields_for(&mut self, body: &EventBody) -> Result<serde_json::Map<String, Value>> {
        let (time, _) = self.time_and_tail(body);
        let mut written = FieldReader(body.part(BodyPart::Features));
        let mut keys = vec![None; self.tables.len()];
        for (input, places) in &self.inputs {
            let mut own = FieldReader(written.id());
            for place in places {
                let key = if input.parser.expr.is_some() { own.id() } else { own.0 };
                if let Some((table, _)) = place {
                    keys[*table] = Some(key);
                }
            }
        }
        let mut fields = serde_json::Map::new();
        for (table, key) in self.tables.iter_mut().zip(keys) {
            let found = table.rows.get(key.unwrap_or_default())?.at(time).map(<[u8]>::to_vec);
            for (field, value) in table.describe(found.as_ref().unwrap_or(&table.absent)) {
                let is_missing = found.is_none() || value == "";
                fields
                    .insert(format!("{}.{field}", table.name), if is_missing { Value::Null } else { value });
            }
        }
        Ok(fields)
    }

    /// Calls `each` with the table, the ids of the key and the fields of the newest version of every row.
    pub fn visit(&self, mut each: impl FnMut(&str, Vec<&[u8]>, Value) -> Result<()>) -> Result<()> {
        for table in &self.tables {
            table.rows.visit(|key, row| {
                let Some(values) = row.at(EventTime::MAX) else { return Ok(()) };
                let mut key = FieldReader(key);
                let ids = std::iter::from_fn(|| (!key.0.is_empty()).then(|| key.id())).collect();
                each(&table.name, ids, table.describe(values).into())
            })?;
        }
        Ok(())
    }
}
