//! One feature's embeddings during one batch: they are fetched, and then updated.

use xxhash_rust::xxh3::xxh3_64;

use super::layout::{MissingIds, TableLayout};
use super::table::FeatureTable;
use crate::features::{BatchEmbeddings, FeatureColumn, is_own_id};
use crate::model::kernel::prefetch;
use crate::model::tally::FeatureTally;
use crate::state::{StateStore, is_expired};
use crate::types::{EventTime, Result};

/// An update starts to load the row that it will come to after so many.
const ROWS_AHEAD: usize = 6;

/// What a lookup needs to know of the batch that it is for.
#[derive(Clone, Copy)]
pub struct LookupContext {
    /// Ids last seen before this have expired.
    pub expiry_cutoff: EventTime,
    pub tick: u32,
    /// Set only in training.
    pub learning: Option<Learning>,
}

/// How a training batch changes what is known of its ids.
#[derive(Clone, Copy)]
pub struct Learning {
    pub time: EventTime,
    /// How many occurrences admit an id.
    pub admit: u32,
    /// The towers neither see nor train an id with fewer occurrences. They would learn its labels by heart.
    pub visible_from: u32,
}

/// A row of the table that a batch has fetched.
#[derive(Clone, Copy, Default)]
pub struct FetchedRow {
    pub row: u32,
    /// How often training has seen the id, not counting later epochs.
    pub occurrences: u32,
}

/// A feature's table, with the embeddings that the current batch has fetched from it.
pub struct FeatureLookup {
    pub table: FeatureTable,
    pub layout: TableLayout,
    /// The fetched embeddings. Slot 0 is for the ids that have none of their own.
    pub batch: BatchEmbeddings,
    /// The table's row for each slot of `batch`. Row 0 is all zeros, and is never updated.
    pub fetched: Vec<FetchedRow>,
    /// The ids that have been looked up since this was last taken. Only scoring that reads through counts its rows here too.
    pub tally: FeatureTally,
    /// Whether the feature is a history, whose ids have their embeddings in its candidate's table.
    pub is_shared: bool,
    /// Whether scoring reads the store, and leaves the table empty.
    pub reads_through: bool,
}

impl FeatureLookup {
    pub fn new(table: FeatureTable, layout: TableLayout, batch: BatchEmbeddings) -> Self {
        Self {
            table,
            layout,
            batch,
            fetched: Vec::new(),
            tally: FeatureTally::default(),
            is_shared: false,
            reads_through: false,
        }
    }

    pub fn fetch(
        &mut self,
        column: &FeatureColumn,
        context: LookupContext,
        store: &dyn StateStore,
    ) -> Result<()> {
        if self.reads_through {
            self.read(column, context.expiry_cutoff, store)?;
            self.count_read(column);
            return Ok(());
        }
        self.table.prefetch(column.distinct.iter().map(|distinct| distinct.hash), &mut self.batch.slots);
        self.batch.slots.clear();
        self.fetched.clear();
        self.fetched.push(FetchedRow::default());
        for distinct in &column.distinct {
            let id = column.id(distinct);
            let row = if self.may_have_row(id) {
                self.row_of(id, distinct.hash, distinct.occurrences, context, store)?
            } else {
                None
            };
            self.batch.slots.push(row.map_or(0, |_| self.fetched.len() as u32));
            self.fetched.extend(row);
        }
        if self.has_shared_row() {
            self.fetched[0] = self.row_of(b"", xxh3_64(b""), u32::MAX, context, store)?.unwrap_or_default();
        }
        self.batch.weights.clear();
        for FetchedRow { row, .. } in &self.fetched {
            self.batch.weights.extend_from_slice(&self.table.numbers.get(*row)[..self.table.dim]);
        }
        Ok(())
    }

    #[inline(always)]
    fn may_have_row(&self, id: &[u8]) -> bool {
        (!id.is_empty() || self.layout.missing == MissingIds::OwnRow) && (!self.is_shared || is_own_id(id))
    }

    fn has_shared_row(&self) -> bool {
        self.batch.kind.ops().has_shared_row() && self.layout.missing == MissingIds::SharedRow
    }

    /// Does what [`fetch`](Self::fetch) does for scoring, straight from the store.
    fn read(&mut self, column: &FeatureColumn, cutoff: EventTime, store: &dyn StateStore) -> Result<()> {
        // Each id comes with its index among the distinct ones, which the shared row lacks.
        let ids = column.distinct.iter().enumerate().map(|(at, distinct)| (Some(at), column.id(distinct)));
        let mut ids: Vec<_> = ids.filter(|(_, id)| self.may_have_row(id)).collect();
        ids.extend(self.has_shared_row().then_some((None, &b""[..])));
        let mut bytes = Vec::with_capacity(32 * ids.len());
        let mut bounds = vec![0];
        for (_, id) in &ids {
            self.table.key(id).write(&mut bytes);
            bounds.push(bytes.len());
        }
        let keys: Vec<_> = bounds.windows(2).map(|key| &bytes[key[0]..key[1]]).collect();

        let table = &self.table;
        let BatchEmbeddings { slots, weights, dim, .. } = &mut self.batch;
        *slots = vec![0; column.distinct.len()];
        weights.clear();
        weights.resize((1 + column.distinct.len()) * *dim, 0.0);
        store.get_rows(&keys, &mut |at, value| {
            let (distinct, id) = ids[at];
            let stored = table.parse(keys[at], value)?;
            if stored.numbers.is_empty() || is_expired(id, stored.last_seen, cutoff) {
                return Ok(());
            }
            let slot = distinct.map_or(0, |distinct| 1 + distinct);
            if let Some(distinct) = distinct {
                slots[distinct] = slot as u32;
            }
            let row = &mut weights[slot * *dim..][..*dim];
            bytemuck::cast_slice_mut(row).copy_from_slice(&stored.numbers[..4 * *dim]);
            Ok(())
        })
    }

    fn count_read(&mut self, column: &FeatureColumn) {
        self.tally.rows += column.rows() as u64;
        self.tally.missing += column.missing_rows();
        for item in (0..column.rows()).filter(|row| !column.is_missing(*row)).flat_map(|row| column.row(row))
        {
            let is_unknown = self.batch.slots[item.id as usize] == 0
                && self.may_have_row(column.id(&column.distinct[item.id as usize]));
            self.tally.ids += 1;
            self.tally.unseen += u64::from(is_unknown);
        }
    }

    /// The id's row in the table, if it has one. A hidden id has row 0. In training, this also counts the id and admits it.
    #[inline(always)]
    fn row_of(
        &mut self,
        id: &[u8],
        hash: u64,
        occurrences: u32,
        context: LookupContext,
        store: &dyn StateStore,
    ) -> Result<Option<FetchedRow>> {
        let found = self.table.find(id, hash, store)?;
        let Some(Learning { time, admit, visible_from }) = context.learning else {
            let Some(entry) = found.map(|slot| self.table.entry_mut(slot)) else { return Ok(None) };
            entry.last_used = context.tick;
            return Ok(entry
                .row
                .filter(|_| !is_expired(id, entry.last_seen, context.expiry_cutoff))
                .map(|row| FetchedRow { row: row.get(), occurrences: entry.occurrences }));
        };
        if !id.is_empty() {
            self.tally.ids += u64::from(occurrences);
            self.tally.unseen += if found.is_none() { u64::from(occurrences) } else { 0 };
        }
        let slot = found.unwrap_or_else(|| self.table.insert(id, hash));
        let entry = self.table.mark_dirty(slot);
        if is_expired(id, entry.last_seen, context.expiry_cutoff) {
            entry.occurrences = 0;
            entry.row = None;
        }
        let last_seen = entry.last_seen;
        entry.last_seen = time;
        entry.last_used = context.tick;
        entry.occurrences = entry.occurrences.saturating_add(occurrences);
        if entry.row.is_none() && entry.occurrences >= admit {
            self.table.admit(slot, &self.layout);
        }
        let entry = self.table.entry(slot);
        let Some(row) = entry.row.map(u32::from) else { return Ok(None) };
        let occurrences = entry.occurrences;
        if self.layout.missing == MissingIds::SharedRow && occurrences < visible_from {
            return Ok(Some(FetchedRow::default()));
        }
        if last_seen > EventTime::MIN {
            self.layout.fade(self.table.numbers.get_mut(row), time - last_seen);
        }
        Ok(Some(FetchedRow { row, occurrences }))
    }

    /// Calls `apply` with each fetched row, its gradients in `batch`, and how often its id has been seen.
    #[inline(always)]
    pub fn update(&mut self, mut apply: impl FnMut(&mut [f32], &[f32], u32)) {
        let gradients = self.batch.gradients.chunks_exact(self.table.dim);
        for (at, (fetched, gradient)) in self.fetched.iter().zip(gradients).enumerate() {
            if let Some(later) = self.fetched.get(at + ROWS_AHEAD) {
                prefetch(self.table.numbers.get(later.row));
            }
            if fetched.row != 0 {
                apply(self.table.numbers.get_mut(fetched.row), gradient, fetched.occurrences);
            }
        }
    }
}
