//! Keeps the counters of the ids, and gives each row those that stood when its exposure happened.
//!
//! An exposure and its click are known once its window has closed, and a later conversion when it is trained. A row reads only
//! what was known at its exposure's time, so neither its own labels nor anything later can be in its features.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::decayed::{DecayedCounts, known_from, reading};
use super::label_order::LabelOrder;
use crate::config::Settings;
use crate::features::counters::{CounterReading, NAMES, encode_reading};
use crate::features::{ColumnBuilder, FeatureColumn, FeatureKind, FeatureSettings};
use crate::state::schema::CounterRecord;
use crate::state::{PagedArray, RecordCache, StateStore, WriteBatch, keys};
use crate::types::{ClickId, EventTime, Result, RowTail, Span};

const DEFAULT_HALF_LIFE: Span = Span::seconds(7 * 86_400);
/// The counters may use `embedding.memory` over this, beside the embeddings.
const MEMORY_DIVISOR: usize = 4;

/// What one row of a batch means to the counters.
#[derive(Clone, Copy)]
pub enum CountedRow {
    /// An exposure, with its conversion if that can have been reported. With a `click_id`, the row may come again, and must then get the same readings.
    First { click: bool, conversion: Option<bool>, click_id: Option<ClickId> },
    /// A click that adds so many `conversions`. It `is_first_label` if its exposure came without one.
    Again { click_id: ClickId, conversions: i8, is_first_label: bool },
    /// A row that counts for nothing.
    Uncounted,
}

/// What a checkpoint holds of the counters, beside their records.
#[derive(Clone, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct CounterProgress {
    /// The click ids whose readings are kept.
    clicks: Range<ClickId>,
    /// When the newest exposure fell due. Rows are scored with the counts of this time.
    clock: EventTime,
    /// After a warm start and until its first row: the newest exposure that the inherited counts hold.
    inherited_until: Option<EventTime>,
    newest_exposure: EventTime,
}

/// The counters of one feature.
struct FeatureCounters {
    name: String,
    column: usize,
    half_life: Span,
    /// The empty key has the counts of all ids.
    records: RecordCache<CounterRecord>,
    /// It is dropped once it has been reported.
    order: Option<LabelOrder>,
}

impl FeatureCounters {
    fn read(&mut self, key: &[u8], time: EventTime) -> Result<CounterReading> {
        if key.is_empty() {
            return Ok([f32::NAN; NAMES.len()]);
        }
        let own = self.records.get(key)?.known_at(time, self.half_life);
        Ok(reading(own, self.records.get(b"")?.known_at(time, self.half_life)))
    }

    fn add(&mut self, key: &[u8], counts: DecayedCounts, known: EventTime, settled: EventTime) -> Result<()> {
        for key in [key, b""].into_iter().filter(|_| !key.is_empty()) {
            self.records.update(key, |record| record.add(counts, known, settled, self.half_life))?;
        }
        Ok(())
    }
}

/// The counters of a model.
pub struct Counters {
    features: Vec<FeatureCounters>,
    /// How long after an exposure its window closes.
    window: Span,
    progress: CounterProgress,
    /// The readings of each click id, for each feature in turn.
    readings: PagedArray<f32>,
}

/// Rows without a time are all at this one, where counts are known at once and do not decay.
const UNTIMED: EventTime = EventTime(0);

fn key_of(column: &FeatureColumn, row: usize) -> &[u8] {
    column.id(&column.distinct[column.row(row)[0].id as usize])
}

fn column_of(readings: &[CounterReading], counts: impl Fn(usize) -> bool) -> FeatureColumn {
    let mut builder = ColumnBuilder::default();
    builder.start(readings.len());
    for (row, reading) in readings.iter().enumerate() {
        builder.push_row(counts(row).into(), |ids| encode_reading(reading, ids));
    }
    builder.column
}

impl Counters {
    /// Opens the counters in `store`, if the settings have any.
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Option<Self>> {
        let counted: Vec<_> = settings
            .features
            .iter()
            .enumerate()
            .filter(|(_, (_, feature))| feature.kind == FeatureKind::Counters)
            .collect();
        if counted.is_empty() {
            return Ok(None);
        }
        let budget = settings.embedding.memory.0 / MEMORY_DIVISOR / (counted.len() + 1);
        let feature = |&(column, (name, feature)): &(usize, (&String, &FeatureSettings))| FeatureCounters {
            name: name.clone(),
            column,
            half_life: feature.half_life.unwrap_or(DEFAULT_HALF_LIFE),
            records: RecordCache::open(store.clone(), keys::rows_of(keys::COUNTER_ROWS, name), budget),
            order: Some(LabelOrder::default()),
        };
        let progress: CounterProgress = store.json(keys::COUNTERS)?.unwrap_or_default();
        let width = (counted.len() * NAMES.len()) as u64;
        let live = progress.clicks.start * width..progress.clicks.end * width;
        Ok(Some(Self {
            features: counted.iter().map(feature).collect(),
            window: settings.join.window + settings.join.skew,
            readings: PagedArray::open(store.clone(), keys::READING_PAGES, budget, live),
            progress,
        }))
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        self.features.iter_mut().try_for_each(|feature| feature.records.save())?;
        self.readings.save()?;
        writes.put_json(keys::COUNTERS, &self.progress)
    }

    /// Copies the counters that a model with `new` settings keeps as the `old` one did, for a warm start.
    pub fn copy(
        old: &Settings,
        source: &Arc<dyn StateStore>,
        new: &Settings,
        target: &dyn StateStore,
    ) -> Result<()> {
        let Some(progress) = source.json::<CounterProgress>(keys::COUNTERS)? else { return Ok(()) };
        let counting = |feature: &FeatureSettings| (feature.kind, feature.of.clone(), feature.half_life);
        for (name, feature) in &new.features {
            if old.features.get(name).map(counting) == Some(counting(feature)) {
                source.copy_to(&keys::rows_of(keys::COUNTER_ROWS, name), target)?;
            }
        }
        let mut writes = WriteBatch::default();
        writes.put_json(
            keys::COUNTERS,
            &CounterProgress { clicks: 0..0, inherited_until: Some(progress.newest_exposure), ..progress },
        )?;
        target.write(&mut writes)
    }

    /// Replaces the keys in the counters' columns with their readings of now. It changes no counter.
    pub fn fill(&mut self, columns: &mut [FeatureColumn], rows: usize) -> Result<()> {
        let now = self.progress.clock.max(UNTIMED);
        for feature in &mut self.features {
            let column = &mut columns[feature.column];
            let readings =
                (0..rows).map(|row| feature.read(key_of(column, row), now)).collect::<Result<Vec<_>>>()?;
            *column = column_of(&readings, |_| false);
        }
        Ok(())
    }

    /// Replaces the keys in this worker's columns with the readings at each row's time, and counts the rows of all workers.
    /// `own` has the indexes of this worker's rows, and `due` is when the last row fell due. `gather` turns the keys of `own` into
    /// those of all rows. Every worker must call this at the same point.
    pub fn fill_and_count(
        &mut self,
        rows: &[(CountedRow, RowTail)],
        own: &[u32],
        columns: &mut [FeatureColumn],
        due: EventTime,
        gather: impl Fn(Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>>,
    ) -> Result<()> {
        self.advance(rows, due)?;
        for at in 0..self.features.len() {
            let column = &mut columns[self.features[at].column];
            let keys = gather((0..own.len()).map(|row| key_of(column, row).to_vec()).collect())?;
            let all = rows
                .iter()
                .zip(&keys)
                .map(|(row, key)| self.count(at, *row, key, due))
                .collect::<Result<Vec<_>>>()?;
            let readings: Vec<_> = own.iter().map(|row| all[*row as usize]).collect();
            *column =
                column_of(&readings, |row| matches!(rows[own[row] as usize].0, CountedRow::First { .. }));
        }
        Ok(())
    }

    /// Warns, once for each feature, if the order of rows without times lets its counters give the labels away.
    pub fn warn_if_sorted(&mut self) {
        for FeatureCounters { name, order, .. } in &mut self.features {
            if order.take_if(|order| order.is_sorted()).is_some() {
                tracing::warn!(
                    "the rows of each id of features.{name} are sorted by their labels, so its counters give the labels away; \
                     train a new model with train.shuffle = true, or set joined.time"
                );
            }
        }
    }

    /// Forgets the readings of the click ids below this.
    pub fn expire_before(&mut self, click_id: ClickId) {
        self.progress.clicks = click_id..self.progress.clicks.end.max(click_id);
        self.readings.trim(self.first_reading(click_id, 0));
    }

    /// Calls `each` with the feature, the key and the present reading of every id.
    pub fn visit(&mut self, mut each: impl FnMut(&str, &[u8], Value) -> Result<()>) -> Result<()> {
        let now = self.progress.clock.max(UNTIMED);
        for FeatureCounters { name, half_life, records, .. } in &mut self.features {
            let all = records.get(b"")?.known_at(now, *half_life);
            records.visit(|key, record| {
                let fields = NAMES.into_iter().zip(reading(record.known_at(now, *half_life), all));
                if key.is_empty() { Ok(()) } else { each(name, key, fields.collect()) }
            })?;
        }
        Ok(())
    }

    /// Moves the clock. Inherited counts are dropped if training goes back over the rows that they came from.
    fn advance(&mut self, rows: &[(CountedRow, RowTail)], due: EventTime) -> Result<()> {
        let new = || rows.iter().filter(|(row, _)| matches!(row, CountedRow::First { .. }));
        let exposed = || new().map(|(_, tail)| tail.times[0]);
        if new().next().is_none() {
            return Ok(());
        }
        if self.progress.inherited_until.take().is_some_and(|until| exposed().any(|time| time <= until)) {
            tracing::info!(
                "the rows have no time, or one no later than the warm start's counters, so those start afresh"
            );
            self.features.iter_mut().try_for_each(|feature| feature.records.clear())?;
            self.progress.newest_exposure = EventTime::MIN;
        }
        self.progress.newest_exposure = exposed().fold(self.progress.newest_exposure, EventTime::max);
        // After the last exposure, the counts would decay to what no row of training had.
        self.progress.clock = due.min(self.progress.newest_exposure + self.window);
        Ok(())
    }

    fn first_reading(&self, click_id: ClickId, feature: usize) -> u64 {
        (click_id * self.features.len() as u64 + feature as u64) * NAMES.len() as u64
    }

    /// Returns a row's reading of one feature, and then adds the row to the counts.
    fn count(
        &mut self,
        feature: usize,
        (row, tail): (CountedRow, RowTail),
        key: &[u8],
        due: EventTime,
    ) -> Result<CounterReading> {
        let [exposed, converted] = tail.times;
        let weight = f64::from(tail.weight);
        let now = exposed.max(UNTIMED);
        let window = self.window;
        let known = |not_before: EventTime| {
            if exposed == EventTime::MIN {
                UNTIMED
            } else {
                known_from(exposed, not_before.max(exposed + window) - exposed)
            }
        };
        let mut reading = [0.0; NAMES.len()];
        match row {
            CountedRow::First { click, conversion, click_id } => {
                reading = self.features[feature].read(key, now)?;
                if let Some(order) =
                    self.features[feature].order.as_mut().filter(|_| exposed == EventTime::MIN)
                {
                    order.add(&reading, click, conversion);
                }
                self.features[feature].add(
                    key,
                    [
                        weight,
                        weight * f64::from(click),
                        0.0,
                        weight * f64::from(click && conversion.is_none()),
                    ],
                    known(exposed),
                    now,
                )?;
                if let Some(click_id) = click_id {
                    (self.first_reading(click_id, feature)..)
                        .zip(reading)
                        .try_for_each(|(at, number)| self.readings.set(at, number))?;
                    self.progress.clicks.end = self.progress.clicks.end.max(click_id + 1);
                }
                if conversion == Some(true) {
                    self.features[feature].add(key, [0.0, 0.0, weight, 0.0], known(converted), now)?;
                }
            }
            CountedRow::Again { click_id, conversions, is_first_label } => {
                for (at, number) in (self.first_reading(click_id, feature)..).zip(&mut reading) {
                    *number = *self.readings.get(at)?;
                }
                // A click that a warm start took over has no readings, and no rate is zero.
                if reading == [0.0; NAMES.len()] {
                    reading = [f32::NAN; NAMES.len()];
                }
                if conversions != 0 || is_first_label {
                    let counts =
                        [0.0, 0.0, weight * f64::from(conversions), -weight * f64::from(is_first_label)];
                    self.features[feature].add(key, counts, known_from(due - window, window), now)?;
                }
            }
            CountedRow::Uncounted => reading = self.features[feature].read(key, now)?,
        }
        Ok(reading)
    }
}
