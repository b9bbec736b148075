//! The in-memory embeddings of one feature in one table.

use hashbrown::HashTable;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::chunked::ChunkedRows;
use super::layout::TableLayout;
use crate::features::same_id;
use crate::model::kernel::prefetch;
use crate::state::{EmbeddingKey, EmbeddingValue, StateStore, WriteBatch, is_expired, unreadable};
use crate::types::{EventTime, Result, RngKey, shard_of};

/// A table smaller than this is likely to be in the CPU's cache, so prefetching it would gain nothing.
const CACHED: usize = 64 << 10;

/// What is known of one id: how often and when it was seen, and where its embedding is.
#[derive(Clone, Default)]
pub struct IdEntry {
    pub id: SmallVec<[u8; 16]>,
    pub last_seen: EventTime,
    pub occurrences: u32,
    /// The number of the batch that last used the id.
    pub last_used: u32,
    /// The id's row of numbers, once it is admitted.
    pub row: Option<std::num::NonZeroU32>,
    pub shard: u8,
    dirty: bool,
}

/// A hash table from one feature's ids to their entries and embeddings.
pub struct FeatureTable {
    pub table: u8,
    pub feature: String,
    pub dim: usize,
    /// The floats in a row: the weights, and the optimiser's state.
    pub width: usize,
    rng: RngKey,
    /// The low half of each id's hash, with its entry's number. The ids themselves are compared too, so none
    /// collide.
    index: HashTable<(u32, u32)>,
    entries: ChunkedRows<IdEntry>,
    /// Row 0 is all zeros, and belongs to no id.
    pub numbers: ChunkedRows<f32>,
    /// The entries that have changed since they were last stored.
    pub dirty: Vec<u32>,
    long_id_bytes: usize,
    /// Whether the store may have ids that are not in memory.
    pub has_spilled: bool,
    /// Whether an id that the store lacks gets an entry without a row, so that the store is not asked for it again.
    pub remembers_absent: bool,
}

fn spread(tag: u32) -> u64 {
    u64::from(tag).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl FeatureTable {
    pub fn new(table: u8, feature: &str, dim: usize, copies: usize, seed: u64) -> Self {
        let width = dim * copies;
        let rng = RngKey::seeded(seed).named("embedding").at(table.into()).named(feature);
        let mut numbers = ChunkedRows::new(width);
        numbers.push();
        Self {
            table,
            feature: feature.to_owned(),
            dim,
            width,
            rng,
            index: HashTable::new(),
            entries: ChunkedRows::new(1),
            numbers,
            dirty: Vec::new(),
            long_id_bytes: 0,
            has_spilled: true,
            remembers_absent: false,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The memory in use. The index is counted at its lowest load factor, so that it can grow without passing
    /// the budget.
    pub fn bytes(&self) -> usize {
        self.entries.bytes() + self.numbers.bytes() + self.long_id_bytes + self.len() * 24
    }

    #[inline]
    pub fn entry(&self, slot: u32) -> &IdEntry {
        &self.entries.get(slot)[0]
    }

    #[inline]
    pub fn entry_mut(&mut self, slot: u32) -> &mut IdEntry {
        &mut self.entries.get_mut(slot)[0]
    }

    #[inline]
    pub fn mark_dirty(&mut self, slot: u32) -> &mut IdEntry {
        let entry = &mut self.entries.get_mut(slot)[0];
        if !std::mem::replace(&mut entry.dirty, true) {
            self.dirty.push(slot);
        }
        entry
    }

    pub fn mark_saved(&mut self, slot: u32) -> &IdEntry {
        let entry = self.entry_mut(slot);
        entry.dirty = false;
        entry
    }

    /// Takes out of [`dirty`](Self::dirty) the entries of the shards that are `wanted`.
    pub fn take_dirty(&mut self, wanted: impl Fn(u8) -> bool) -> Vec<u32> {
        self.dirty.extract_if(.., |slot| wanted(self.entries.get(*slot)[0].shard)).collect()
    }

    /// About the size of one stored row, with its key.
    pub fn record_bytes(&self) -> usize {
        4 * self.width + 32
    }

    /// Touches the entries and rows that these hashes probably have, to bring them into the CPU's cache. No
    /// load here depends on another, so the cache misses overlap, which they would not in
    /// [`find`](Self::find).
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>, slots: &mut Vec<u32>) {
        if self.bytes() < CACHED {
            return;
        }
        slots.clear();
        slots.extend(
            hashes
                .filter_map(|hash| self.index.find(spread(hash as u32), |(tag, _)| *tag == hash as u32))
                .map(|(_, slot)| *slot),
        );
        for slot in slots.iter_mut() {
            let entry = self.entry(*slot);
            *slot = if entry.id.is_empty() { 0 } else { entry.row.map_or(0, u32::from) };
        }
        slots.iter().for_each(|row| prefetch(self.numbers.get(*row)));
    }

    /// The number of the id's entry. It is loaded from the store if it was spilled.
    #[inline(always)]
    pub fn find(&mut self, id: &[u8], hash: u64, store: &dyn StateStore) -> Result<Option<u32>> {
        match self.resident(id, hash) {
            None if self.has_spilled => self.load_spilled(id, hash, store),
            found => Ok(found),
        }
    }

    #[inline(always)]
    fn resident(&self, id: &[u8], hash: u64) -> Option<u32> {
        let is_same = |(tag, slot): &(u32, u32)| *tag == hash as u32 && same_id(&self.entry(*slot).id, id);
        self.index.find(spread(hash as u32), is_same).map(|(_, slot)| *slot)
    }

    fn load_spilled(&mut self, id: &[u8], hash: u64, store: &dyn StateStore) -> Result<Option<u32>> {
        let key = self.key(id).bytes();
        match store.get(&key)? {
            Some(value) => self.load(&key, id, &value).map(Some),
            None => Ok(self.remembers_absent.then(|| self.insert(id, hash))),
        }
    }

    /// Adds an entry for an id that has not been seen and has no row.
    pub fn insert(&mut self, id: &[u8], hash: u64) -> u32 {
        let slot = self.entries.push();
        *self.entry_mut(slot) = IdEntry { id: id.into(), shard: shard_of(hash), ..IdEntry::default() };
        self.add_to_index(slot, hash);
        slot
    }

    /// Gives an entry a row of its own, with random weights. The shared row, of the empty id, starts at zero.
    pub fn admit(&mut self, slot: u32, layout: &TableLayout) {
        let row = self.add_row(slot);
        let id = &self.entries.get(slot)[0].id;
        if !id.is_empty() {
            let rng = self.rng.named(id);
            let numbers = &mut self.numbers.get_mut(row)[..self.dim];
            for columns in &layout.random_columns {
                for at in columns.start..columns.end.min(numbers.len()) {
                    numbers[at] = rng.at(at as u64).uniform_within(layout.initial_bound);
                }
            }
        }
    }

    /// Adds the entry and the row of a stored record.
    pub fn load(&mut self, key: &[u8], id: &[u8], value: &[u8]) -> Result<u32> {
        let stored = self.parse(key, value)?;
        let slot = self.insert(id, xxh3_64(id));
        let entry = self.entry_mut(slot);
        entry.last_seen = stored.last_seen;
        entry.occurrences = stored.occurrences;
        if !stored.numbers.is_empty() {
            let row = self.add_row(slot);
            bytemuck::cast_slice_mut(self.numbers.get_mut(row)).copy_from_slice(stored.numbers);
        }
        Ok(slot)
    }

    /// Reads the value of a stored record, which must fit this table.
    pub fn parse<'a>(&self, key: &[u8], value: &'a [u8]) -> Result<EmbeddingValue<'a>> {
        let fits = |stored: &EmbeddingValue<'_>| [0, 4 * self.width].contains(&stored.numbers.len());
        EmbeddingValue::read(value).filter(fits).ok_or_else(|| unreadable(key, "it has the wrong length"))
    }

    /// Adds an entry to `writes`: as a record, or as a deletion if it expired before `cutoff`.
    pub fn write_entry(&self, slot: u32, cutoff: EventTime, writes: &mut WriteBatch) {
        let IdEntry { id, last_seen, occurrences, row, .. } = self.entry(slot);
        if is_expired(id, *last_seen, cutoff) {
            return writes.delete(&self.key(id).bytes());
        }
        let numbers = bytemuck::cast_slice(row.map_or(&[][..], |row| self.numbers.get(row.get())));
        writes.put_with(
            |out| self.key(id).write(out),
            |out| EmbeddingValue { last_seen: *last_seen, occurrences: *occurrences, numbers }.write(out),
        );
    }

    /// The entries that must be written before they are evicted, because they have changed or expired.
    pub fn unsaved(&self, cutoff: EventTime, should_evict: impl Fn(&IdEntry) -> bool) -> Vec<u32> {
        let unsaved = |entry: &IdEntry| {
            should_evict(entry) && (entry.dirty || is_expired(&entry.id, entry.last_seen, cutoff))
        };
        (0..self.len() as u32).filter(|slot| unsaved(self.entry(*slot))).collect()
    }

    /// Drops the entries that `should_evict` picks, and frees their memory. The other entries and rows are
    /// renumbered.
    pub fn remove(&mut self, should_evict: impl Fn(&IdEntry) -> bool) {
        let stays: Vec<bool> = (0..self.len() as u32).map(|slot| !should_evict(self.entry(slot))).collect();
        let slots = self.entries.retain(&stays);
        let mut rows_in_use = vec![false; self.numbers.len()];
        rows_in_use[0] = true;
        for row in (0..self.len() as u32).filter_map(|slot| self.entry(slot).row) {
            rows_in_use[row.get() as usize] = true;
        }
        let rows = self.numbers.retain(&rows_in_use);
        self.index.retain(|(_, slot)| {
            let old = std::mem::replace(slot, slots[*slot as usize]);
            stays[old as usize]
        });
        self.index.shrink_to(2 * self.index.len(), |(tag, _)| spread(*tag));
        self.dirty.clear();
        self.long_id_bytes = 0;
        for slot in 0..self.len() as u32 {
            let entry = &mut self.entries.get_mut(slot)[0];
            entry.row = entry.row.and_then(|row| rows[row.get() as usize].try_into().ok());
            self.dirty.extend(entry.dirty.then_some(slot));
            self.long_id_bytes += if entry.id.spilled() { entry.id.len() } else { 0 };
        }
    }

    pub fn key<'a>(&'a self, id: &'a [u8]) -> EmbeddingKey<'a> {
        EmbeddingKey { table: self.table, feature: self.feature.as_bytes(), id }
    }

    fn add_to_index(&mut self, slot: u32, hash: u64) {
        let id = &self.entries.get(slot)[0].id;
        self.long_id_bytes += if id.spilled() { id.len() } else { 0 };
        self.index.insert_unique(spread(hash as u32), (hash as u32, slot), |(tag, _)| spread(*tag));
    }

    fn add_row(&mut self, slot: u32) -> u32 {
        let row = self.numbers.push();
        self.entry_mut(slot).row = row.try_into().ok();
        row
    }
}
