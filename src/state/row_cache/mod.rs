//! The rows that a server has read: one cache for all its threads, which outlasts its checkpoints.
//!
//! Each checkpoint that is served is a *generation*. A cached row never changes, and names the generations that have it. So a swap
//! adds the rows that have changed beside the old ones, and requests go on reading either meanwhile. A request only adds rows,
//! while there is room. Another thread makes that room.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::changes::is_row;
use super::store::{ScanVisitor, StateStore, ValueVisitor, WriteBatch};
use crate::types::Result;

/// Growing a table or evicting from it stops all readers, so the rows are spread over this many.
const TABLES: usize = 1024;
/// About what a row costs beyond its key and its value: its place in a table that is half empty, and the allocator's rounding.
const OVERHEAD: usize = 96;
/// If a checkpoint does not know what has changed, so many of the rows that were used last are read from it before it is served.
const MAX_REREAD: usize = 500_000;
const READS_PER_TURN: usize = 128;

/// A key with its value, or with the fact that the store lacks it.
struct CachedRow {
    hash: u64,
    /// The key, and then the value. No stored row is empty, so an empty value stands for none.
    bytes: Box<[u8]>,
    key_length: u32,
    generations: Range<u32>,
    /// The [`RowCache::clock`] when the row was last read.
    last_used: AtomicU32,
}

impl CachedRow {
    fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length as usize]
    }

    fn value(&self) -> &[u8] {
        &self.bytes[self.key_length as usize..]
    }

    fn size(&self) -> usize {
        OVERHEAD + self.bytes.len()
    }

    fn last_used(&self) -> u32 {
        self.last_used.load(Ordering::Relaxed)
    }

    fn is(&self, key: &[u8], generation: u32) -> bool {
        self.generations.contains(&generation) && self.key() == key
    }
}

/// All that the lock guards.
struct CachedRows {
    tables: Vec<HashTable<CachedRow>>,
    bytes: usize,
    budget: usize,
    /// The generation that is served, or is being readied.
    newest: u32,
}

/// The tables use the lowest and the highest bits of a hash.
fn table_of(hash: u64) -> usize {
    (hash >> 32) as usize % TABLES
}

impl CachedRows {
    fn find(&self, hash: u64, key: &[u8], generation: u32) -> Option<&CachedRow> {
        self.tables[table_of(hash)].find(hash, |row| row.hash == hash && row.is(key, generation))
    }

    /// Adds a row, if there is room and no other thread has.
    fn insert(&mut self, key: &[u8], value: &[u8], generation: u32, last_used: u32) {
        let hash = xxh3_64(key);
        if self.bytes >= self.budget || self.find(hash, key, generation).is_some() {
            return;
        }
        // A swap that has begun may already have passed this key.
        let end = if generation == self.newest { u32::MAX } else { generation + 1 };
        let row = CachedRow {
            hash,
            bytes: [key, value].concat().into(),
            key_length: key.len() as u32,
            generations: generation..end,
            last_used: last_used.into(),
        };
        self.bytes += row.size();
        self.tables[table_of(hash)].insert_unique(hash, row, |row| row.hash);
    }

    /// Keeps a key's row from the newest generation, and drops any that no generation in service has. Returns when the row was
    /// last used, if there is one.
    fn outdate(&mut self, key: &[u8]) -> Option<u32> {
        let hash = xxh3_64(key);
        let newest = self.newest;
        let table = &mut self.tables[table_of(hash)];
        while let Ok(old) = table.find_entry(hash, |row| row.generations.end < newest && row.key() == key) {
            self.bytes -= old.remove().0.size();
        }
        let row = table.find_mut(hash, |row| row.generations.start < newest && row.is(key, newest))?;
        row.generations.end = newest;
        Some(row.last_used())
    }

    fn evict(&mut self, table: usize, should_evict: impl Fn(&CachedRow) -> bool) {
        let evicted = self.tables[table].extract_if(|row| should_evict(row));
        self.bytes -= evicted.map(|row| row.size()).sum::<usize>();
    }
}

/// The embeddings, the rows of side tables and the counters that a server has read.
pub struct RowCache {
    rows: RwLock<CachedRows>,
    /// Counts the calls of [`upkeep`](Self::upkeep).
    clock: AtomicU32,
}

impl Default for RowCache {
    fn default() -> Self {
        let tables = std::iter::repeat_with(HashTable::new).take(TABLES).collect();
        Self { rows: RwLock::new(CachedRows { tables, bytes: 0, budget: 0, newest: 0 }), clock: 0.into() }
    }
}

impl RowCache {
    fn read(&self) -> RwLockReadGuard<'_, CachedRows> {
        self.rows.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, CachedRows> {
        self.rows.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Shows the `store` of the next generation through the cache. Call [`advance`](Self::advance) before any row is read.
    pub fn next_view(self: &Arc<Self>, store: Arc<dyn StateStore>) -> Arc<dyn StateStore> {
        Arc::new(CachedStore { cache: self.clone(), store, generation: self.read().newest + 1 })
    }

    /// Readies the next generation, which has this `store` and may fill a `budget` of bytes. `changed` has all keys whose rows
    /// may differ from the last one's, if those are known. After an error the cache is empty.
    pub fn advance(
        &self,
        store: &dyn StateStore,
        budget: usize,
        changed: Option<Vec<Vec<u8>>>,
    ) -> Result<()> {
        let mut rows = self.write();
        rows.newest += 1;
        rows.budget = budget;
        let newest = rows.newest;
        drop(rows);
        let mut changed = changed.unwrap_or_else(|| self.keep_recent());
        changed.sort_unstable();
        let reread = changed.chunks(READS_PER_TURN).try_for_each(|keys| {
            let mut rows = self.write();
            let outdated: Vec<_> = keys.iter().filter_map(|key| Some((key, rows.outdate(key)?))).collect();
            drop(rows);
            let values = outdated.iter().map(|(key, _)| store.get(key)).collect::<Result<Vec<_>>>()?;
            self.make_room();
            let mut rows = self.write();
            for ((key, last_used), value) in outdated.into_iter().zip(values) {
                rows.insert(key, &value.unwrap_or_default(), newest, last_used);
            }
            drop(rows);
            // A request that wants this core would otherwise wait out a whole time slice, which is several milliseconds.
            std::thread::yield_now();
            Ok(())
        });
        reread.inspect_err(|_| (0..TABLES).for_each(|table| self.write().evict(table, |_| true)))
    }

    /// Keeps all but the rows that were used last from the newest generation, and returns the keys of those.
    fn keep_recent(&self) -> Vec<Vec<u8>> {
        let mut keys = Vec::new();
        for table in 0..TABLES {
            let mut guard = self.write();
            let CachedRows { tables, newest, .. } = &mut *guard;
            let mut rows: Vec<_> =
                tables[table].iter_mut().filter(|row| row.generations.contains(newest)).collect();
            rows.sort_unstable_by_key(|row| row.last_used());
            let older = rows.len().saturating_sub(MAX_REREAD / TABLES);
            rows.drain(..older).for_each(|row| row.generations.end = *newest);
            keys.extend(rows.iter().map(|row| row.key().to_vec()));
        }
        keys
    }

    /// Lets time pass, and makes room for new rows. Call it several times a second.
    pub fn upkeep(&self) {
        self.clock.fetch_add(1, Ordering::Relaxed);
        self.make_room();
    }

    /// If the cache is nearly full, drops the rows of no generation in service, and the quarter that was used longest ago.
    fn make_room(&self) {
        let rows = self.read();
        let is_full = rows.bytes > rows.budget / 8 * 7;
        let newest = rows.newest;
        drop(rows);
        if !is_full {
            return;
        }
        for table in 0..TABLES {
            // The hash orders the rows that were used at the same time.
            let order = |row: &CachedRow| (row.last_used(), row.hash);
            let mut all: Vec<_> = self.read().tables[table].iter().map(order).collect();
            if !all.is_empty() {
                let quarter = all.len() / 4;
                let oldest = *all.select_nth_unstable(quarter).1;
                self.write().evict(table, |row| row.generations.end < newest || order(row) <= oldest);
            }
        }
    }
}

/// The store of one generation, which reads its rows through the cache.
struct CachedStore {
    cache: Arc<RowCache>,
    store: Arc<dyn StateStore>,
    generation: u32,
}

impl StateStore for CachedStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if !is_row(key) {
            return self.store.get(key);
        }
        let mut found = None;
        self.get_rows(&[key], &mut |_, value| {
            found = Some(value.to_vec());
            Ok(())
        })?;
        Ok(found)
    }

    fn get_rows(&self, keys: &[&[u8]], visit: ValueVisitor<'_>) -> Result<()> {
        let hashes: Vec<_> = keys.iter().map(|key| xxh3_64(key)).collect();
        let mut missed = Vec::new();
        let rows = self.cache.read();
        let now = self.cache.clock.load(Ordering::Relaxed);
        // No load in this pass depends on that of another key, so the CPU's cache misses overlap.
        let likely = hashes
            .iter()
            .filter_map(|hash| rows.tables[table_of(*hash)].find(*hash, |row| row.hash == *hash));
        std::hint::black_box(
            likely.flat_map(|row| row.bytes.iter().step_by(64)).fold(0, |bits, byte| bits ^ byte),
        );
        for (at, (key, hash)) in keys.iter().zip(hashes).enumerate() {
            let Some(row) = rows.find(hash, key, self.generation) else {
                missed.push(at);
                continue;
            };
            // A row that is only read stays in the caches of all cores.
            if row.last_used() != now {
                row.last_used.store(now, Ordering::Relaxed);
            }
            if !row.value().is_empty() {
                visit(at, row.value())?;
            }
        }
        drop(rows);
        if missed.is_empty() {
            return Ok(());
        }

        let values = missed.iter().map(|at| self.store.get(keys[*at])).collect::<Result<Vec<_>>>()?;
        let mut rows = self.cache.write();
        for (at, value) in missed.iter().zip(&values) {
            rows.insert(keys[*at], value.as_deref().unwrap_or_default(), self.generation, now);
        }
        drop(rows);
        missed
            .into_iter()
            .zip(values)
            .try_for_each(|(at, value)| value.map_or(Ok(()), |value| visit(at, &value)))
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        self.store.scan(prefix, visit)
    }

    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        self.store.write(writes)
    }
}

#[cfg(test)]
mod tests;
