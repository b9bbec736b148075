//! Keeps the side tables of a training run up with their files and topics.

mod files;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Settings;
use crate::ingest::RejectionLog;
use crate::ingest::files::{ProgressCallback, expand};
use crate::ingest::kafka::{TableChange, TableOffsets, TableTopic};
use crate::lookup::{SideTable, SideTables};
use crate::state::schema::TableVersionRecord;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Error, EventTime, Result, Span};

/// The least and the most time between two readings of a topic.
const READ_EVERY: [Span; 2] = [Span(200_000), Span::seconds(5)];
/// A version that has ended is kept this long, for exposures that come late.
const KEPT: Span = Span::seconds(3600);

/// Where a table's stored rows came from.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct TableSource {
    /// The topic's name, or a digest of the files' names, sizes and times.
    origin: String,
    /// The next offset in each partition of the topic.
    offsets: TableOffsets,
    /// Whether tombstones may have been missed, so that the rows have yet to be compared with the topic's keys.
    missed_records: bool,
}

/// The source of each table, by its name.
pub type TableSources = BTreeMap<String, TableSource>;

/// The side tables of a run, with their sources.
pub struct TableSync {
    pub tables: SideTables,
    sources: TableSources,
    /// The sources as the last checkpoint has them.
    saved: TableSources,
    /// The consumer of each table that has a topic, by the table's index.
    topics: Vec<(usize, TableTopic)>,
    /// The wall clock when the topics were last read to their ends.
    read_at: EventTime,
}

impl TableSync {
    /// Loads the files that have changed since the checkpoint, and reads the topics to their ends.
    pub fn open(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        scratch: &Path,
        rejections: &mut RejectionLog,
        progress: ProgressCallback<'_>,
    ) -> Result<Option<Self>> {
        let Some(tables) = SideTables::open(settings, store) else { return Ok(None) };
        let sources: TableSources = store.json(keys::TABLES)?.unwrap_or_default();
        let mut sync =
            Self { tables, saved: sources.clone(), sources, topics: Vec::new(), read_at: EventTime::now() };
        for (at, (name, table)) in settings.tables.iter().enumerate() {
            let paths = expand(&table.path.iter().map(PathBuf::from).collect::<Vec<_>>());
            let origin = match (&table.topic, &paths) {
                (Some(topic), _) => Ok(topic.clone()),
                (None, Ok(paths)) => files::fingerprint(settings, name, paths),
                (None, Err(error)) => Err(Error::Input(error.to_string())),
            };
            let origin = match (origin, sync.sources.get(name)) {
                (Ok(origin), _) => origin,
                (Err(error), None) => return Err(Error::Input(format!("tables.{name}.path: {error}"))),
                (Err(error), Some(_)) => {
                    tracing::warn!("tables.{name}.path: {error}; going on with the rows in the checkpoint");
                    continue;
                }
            };
            let is_new = sync.sources.get(name).is_none_or(|source| source.origin != origin);
            if is_new {
                sync.tables.tables[at].rows.clear()?;
                sync.sources.insert(name.clone(), TableSource { origin, ..TableSource::default() });
            }
            if let Some(topic) = &table.topic {
                sync.topics.push((at, TableTopic::connect(settings, name, topic)?));
                while !sync.read_topic(sync.topics.len() - 1, is_new, EventTime::MIN, rejections)? {
                    progress(0.0)?;
                }
                sync.topics.last().filter(|_| is_new).map_or(Ok(()), |(_, topic)| topic.require_seen())?;
            } else if is_new {
                let count = files::load(settings, name, &paths?, &**store, scratch, progress)?;
                tracing::info!("the table {name} has {count} keys");
            }
        }
        Ok(Some(sync))
    }

    /// Reads the topics to their ends, unless that was done within half of `disorder`. The watermark is `disorder` behind
    /// the events, so the tables then have every version that the next exposures need. Returns false if a topic could not
    /// be read.
    pub fn refresh(
        &mut self,
        watermark: EventTime,
        disorder: Span,
        rejections: &mut RejectionLog,
    ) -> Result<bool> {
        let now = EventTime::now();
        if now < self.read_at + Span(disorder.0 / 2).clamp(READ_EVERY[0], READ_EVERY[1]) {
            return Ok(true);
        }
        for at in 0..self.topics.len() {
            if !self.read_topic(at, false, watermark.min(now) - KEPT, rejections)? {
                std::thread::sleep(READ_EVERY[0].duration());
                return Ok(false);
            }
        }
        self.read_at = now;
        Ok(true)
    }

    pub fn is_unsaved(&self) -> bool {
        self.sources != self.saved
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        self.saved = self.sources.clone();
        self.tables
            .tables
            .iter_mut()
            .try_for_each(|table| table.rows.save().and_then(|()| table.warn_if_unmatched()))?;
        writes.put_json(keys::TABLES, &self.sources)
    }

    /// Copies the tables that a model with `new` settings reads as the `old` one did, for a warm start.
    pub fn copy(
        old: &Settings,
        source: &Arc<dyn StateStore>,
        new: &Settings,
        target: &dyn StateStore,
    ) -> Result<()> {
        let mut sources: TableSources = source.json(keys::TABLES)?.unwrap_or_default();
        let mut writes = WriteBatch::default();
        let reading = |settings: &Settings, name: &str| {
            Some((settings.tables.get(name)?.key.clone(), settings.inputs_from(name)))
        };
        sources.retain(|name, _| reading(old, name) == reading(new, name));
        for name in sources.keys() {
            source.copy_to(&keys::rows_of(keys::TABLE_ROWS, name), target)?;
        }
        if !sources.is_empty() {
            writes.put_json(keys::TABLES, &sources)?;
        }
        target.write(&mut writes)
    }

    /// A row without a time of its own holds from its record's timestamp. In the first reading of a topic, a key's first
    /// row has always held, because compaction has removed whatever came before it.
    fn read_topic(
        &mut self,
        at: usize,
        is_first: bool,
        horizon: EventTime,
        rejections: &mut RejectionLog,
    ) -> Result<bool> {
        let (table, topic) = &mut self.topics[at];
        let table = &mut self.tables.tables[*table];
        let source = self.sources.entry(table.name.clone()).or_default();
        let mut add = |TableChange { key, time, produced, values }: TableChange<'_>| {
            table.rows.update(key, |row| {
                let time = time.unwrap_or(if is_first && row.versions.is_empty() {
                    EventTime::MIN
                } else {
                    produced
                });
                row.add(TableVersionRecord { time: time.0, values: values.map(Vec::from) }, horizon);
            })
        };
        let is_read = topic.catch_up(&mut source.offsets, Some(rejections), &mut add)?;
        // A first reading has no earlier rows that a missed tombstone could have deleted.
        source.missed_records |= topic.take_missed_records() && !is_first;
        if !is_read || (source.missed_records && !delete_vanished_rows(table, topic, horizon)?) {
            return Ok(false);
        }
        source.missed_records = false;
        Ok(true)
    }
}

/// Deletes the rows whose keys are no longer in the topic, because Kafka keeps a tombstone only for `delete.retention.ms`.
/// They end at the time of the topic's newest record. Returns false if the topic could not be read.
fn delete_vanished_rows(table: &mut SideTable, topic: &mut TableTopic, horizon: EventTime) -> Result<bool> {
    let (mut present, mut newest) = (HashSet::new(), EventTime::MIN);
    let mut note = |change: TableChange<'_>| {
        present.insert(xxh3_64(change.key));
        newest = newest.max(change.produced);
        Ok(())
    };
    let is_read = topic.catch_up(&mut TableOffsets::new(), None, &mut note)?;
    // A compacted topic always lacks some of its earlier records.
    topic.take_missed_records();
    if !is_read {
        return Ok(false);
    }
    let mut vanished = Vec::new();
    table.rows.save()?;
    table.rows.visit(|key, row| {
        let last =
            row.versions.last().filter(|last| last.values.is_some() && !present.contains(&xxh3_64(key)));
        vanished.extend(last.map(|last| (key.to_vec(), newest.0.max(last.time + 1))));
        Ok(())
    })?;
    for (key, time) in &vanished {
        table.rows.update(key, |row| row.add(TableVersionRecord { time: *time, values: None }, horizon))?;
    }
    if !vanished.is_empty() {
        tracing::warn!(
            "tables.{}: {} rows have left the topic since it was last read, and their tombstones are gone; deleting them",
            table.name,
            vanished.len()
        );
    }
    Ok(true)
}
