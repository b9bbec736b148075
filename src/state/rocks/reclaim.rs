//! Gives back the space of expired rows. RocksDB drops a row only when a compaction meets it, and never compacts a
//! file that no write overlaps.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use rocksdb::{BottommostLevelCompaction, CompactOptions, ReadOptions};

use super::RocksStore;
use crate::state::companion::CompanionStore;
use crate::state::embedding_record::shard_of_record;
use crate::types::Result;

/// The whole database is compacted once its files are this many times its live records, and `SLACK` bytes more.
const MAX_OVERHEAD: f64 = 1.5;
const SLACK: u64 = 256 << 10;
/// About what a table file spends on a record beside its key and its value.
const RECORD_OVERHEAD: usize = 8;
/// About how many bytes of embeddings are read to estimate how many are live.
const SAMPLE: u64 = 16 << 20;
/// After each check, this many times its duration passes before the next.
const REST: u32 = 20;

/// Checks a working database for dead records in the background, and compacts it if they are many.
pub struct SpaceReclaimer {
    store: Arc<RocksStore>,
    /// The check that is running, or the last one. It returns when the next may start.
    check: Option<JoinHandle<Instant>>,
    next: Instant,
}

impl SpaceReclaimer {
    pub fn new(store: Arc<RocksStore>) -> Self {
        Self { store, check: None, next: Instant::now() }
    }

    /// Starts a check, unless one is running or has just run.
    pub fn start(&mut self) {
        if let Some(ended) = self.check.take_if(|check| check.is_finished()) {
            self.next = ended.join().unwrap_or(self.next);
        }
        if self.check.is_none() && Instant::now() >= self.next {
            let store = self.store.clone();
            let started = Instant::now();
            self.check = Some(std::thread::spawn(move || {
                // A failure of the disk shows in the next write, with its cause.
                _ = store.reclaim();
                Instant::now() + REST * started.elapsed()
            }));
        }
    }

    /// Checks now, and waits for the compaction.
    pub fn finish(&mut self) -> Result<()> {
        _ = self.check.take().map(JoinHandle::join);
        self.store.finish_compactions().and_then(|()| self.store.reclaim())
    }
}

impl Drop for SpaceReclaimer {
    fn drop(&mut self) {
        if let Some(check) = self.check.take() {
            self.store.db.cancel_all_background_work(false);
            _ = check.join();
        }
    }
}

impl RocksStore {
    fn reclaim(&self) -> Result<()> {
        let stored: u64 = self.tables()?.iter().map(|(_, bytes)| bytes).sum();
        let stride = (stored / SAMPLE).next_power_of_two().min(128) as u8;
        if stored > SLACK + (MAX_OVERHEAD * self.live_bytes(stride)? as f64) as u64 {
            let mut options = CompactOptions::default();
            options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
            self.db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
        }
        Ok(())
    }

    /// Estimates the size of the live records. Of the embeddings, it reads only one shard in `stride`.
    fn live_bytes(&self, stride: u8) -> Result<u64> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut records = self.db.raw_iterator_opt(options);
        let mut live = 0;
        records.seek_to_first();
        while let Some((key, value)) = records.item() {
            let own = CompanionStore::own_key(key).unwrap_or(key);
            let shard = shard_of_record(own);
            // The last shard of each run is the one that is read, so a seek never passes the embeddings' end.
            if let Some(shard) = shard.filter(|shard| shard % stride != stride - 1) {
                let next = [&key[..key.len() - own.len() + 2], &[shard | (stride - 1)]].concat();
                records.seek(next);
                continue;
            }
            if !self.expiry.covers(key, value) {
                live +=
                    (key.len() + value.len() + RECORD_OVERHEAD) as u64 * shard.map_or(1, |_| stride.into());
            }
            records.next();
        }
        self.checked(records.status()).map(|()| live)
    }
}
