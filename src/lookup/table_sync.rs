//! Keeps the side tables of a training run up with their files and topics.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table_files;
use super::tables::SideTables;
use crate::config::Settings;
use crate::ingest::RejectionLog;
use crate::ingest::files::{ProgressCallback, expand};
use crate::ingest::kafka::{TableChange, TableOffsets, TableTopic};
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
                (None, Ok(paths)) => table_files::fingerprint(settings, name, paths),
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
                sync.sources.insert(name.clone(), TableSource { origin, offsets: TableOffsets::new() });
            }
            if let Some(topic) = &table.topic {
                sync.topics.push((at, TableTopic::connect(settings, name, topic)?));
                while !sync.read_topic(sync.topics.len() - 1, is_new, EventTime::MIN, rejections)? {
                    progress(0.0)?;
                }
                sync.topics.last().filter(|_| is_new).map_or(Ok(()), |(_, topic)| topic.require_seen())?;
            } else if is_new {
                let count = table_files::load(settings, name, &paths?, &**store, scratch, progress)?;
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
        let (mut sources, mut writes): (TableSources, _) =
            (source.json(keys::TABLES)?.unwrap_or_default(), WriteBatch::default());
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
        let offsets = &mut self.sources.entry(table.name.clone()).or_default().offsets;
        topic.catch_up(offsets, rejections, &mut |TableChange { key, time, produced, values }| {
            table.rows.update(key, |row| {
                let time = time.unwrap_or(if is_first && row.versions.is_empty() {
                    EventTime::MIN
                } else {
                    produced
                });
                row.add(TableVersionRecord { time: time.0, values: values.map(Vec::from) }, horizon);
            })
        })
    }
}
