//! The state store on RocksDB.

mod copy;
mod open_files;
mod reclaim;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rocksdb::checkpoint::Checkpoint;
use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, ErrorKind, IngestExternalFileOptions, LogLevel, Options,
    ReadOptions, SstFileWriter, WaitForCompactOptions,
};

pub use self::copy::copy_durably;
pub use self::open_files::raise_open_file_limit;
use self::open_files::{ReadOnlyView, open_file_budget};
pub use self::reclaim::SpaceReclaimer;
use super::changes::ChangedKeys;
use super::companion::CompanionStore;
use super::embedding_record::is_expired_record;
use super::keys;
use super::store::{ScanVisitor, StateStore, WriteBatch};
use crate::types::{Error, EventTime, Result};

/// Larger writes go in as sorted files, which is several times faster than through the memtable.
const LARGE_WRITE: usize = 1 << 20;

/// One RocksDB database: a worker's working one, or a part of a checkpoint.
pub struct RocksStore {
    db: DB,
    path: PathBuf,
    expiry: Arc<ExpiryCutoffs>,
    ingested_files: AtomicU64,
    /// Whether the disk allows hard links.
    has_links: bool,
    changed: Mutex<ChangedKeys>,
    /// It must outlive `db`, which may open its files at any time.
    _view: Option<ReadOnlyView>,
}

/// Compactions drop the embeddings last seen before these times: those of the main model, and those of its companions.
#[derive(Default)]
struct ExpiryCutoffs([AtomicI64; 2]);

impl ExpiryCutoffs {
    fn covers(&self, key: &[u8], value: &[u8]) -> bool {
        let own = CompanionStore::own_key(key);
        let cutoff = EventTime(self.0[usize::from(own.is_some())].load(Ordering::Relaxed));
        is_expired_record(own.unwrap_or(key), value, cutoff)
    }
}

/// Whether this is one of RocksDB's table files. Those never change, so checkpoints can share them.
pub fn is_table(name: &str) -> bool {
    name.ends_with(".sst")
}

fn options(max_open_files: i32) -> Options {
    let mut table = BlockBasedOptions::default();
    // This is the newest table format that old RocksDB clients can open.
    table.set_format_version(5);
    table.set_bloom_filter(10.0, false);
    table.set_block_cache(&Cache::new_lru_cache(16 << 20));
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(16 << 20);
    // Readers fetch whatever a compaction rewrites, so compactions are kept small.
    options.set_max_bytes_for_level_base(16 << 20);
    options.set_level_zero_file_num_compaction_trigger(8);
    options.set_target_file_size_base(16 << 20);
    options.set_target_file_size_multiplier(2);
    // Training never waits for a compaction to catch up.
    options.set_level_zero_slowdown_writes_trigger(1 << 10);
    options.set_level_zero_stop_writes_trigger(1 << 10);
    options.set_log_level(LogLevel::Warn);
    options.set_max_open_files(max_open_files);
    options.set_table_cache_num_shard_bits(2);
    options.set_max_file_opening_threads(1);
    options
}

impl RocksStore {
    fn of(db: DB, path: &Path) -> Self {
        Self {
            db,
            path: path.into(),
            expiry: Arc::default(),
            ingested_files: AtomicU64::new(0),
            has_links: false,
            changed: Mutex::default(),
            _view: None,
        }
    }

    /// Opens a working database, or creates it.
    pub fn writable(path: &Path) -> Result<Self> {
        let expiry = Arc::new(ExpiryCutoffs([i64::MIN; 2].map(AtomicI64::new)));
        let mut options = options(open_file_budget() as i32);
        let cutoffs = expiry.clone();
        options.create_if_missing(true);
        options.set_compaction_filter("postclick.expiry", move |_, key: &[u8], value: &[u8]| {
            if cutoffs.covers(key, value) { Decision::Remove } else { Decision::Keep }
        });
        let db = DB::open(&options, path).map_err(|error| failure(path, &error))?;
        let rocks = Self { expiry, has_links: copy::allows_links(path), ..Self::of(db, path) };
        let mut scratch = WriteBatch::default();
        rocks.scan(keys::SCRATCH, &mut |key, _| {
            scratch.delete(key);
            scratch.write_if_large(&rocks).map(|()| true)
        })?;
        rocks.write(&mut scratch).map(|()| rocks)
    }

    /// Opens one of the `parts` parts of a checkpoint, and writes nothing to it.
    pub fn read_only(path: &Path, parts: usize) -> Result<Self> {
        let view = ReadOnlyView::of(path, parts);
        let db = DB::open_for_read_only(&options(view.max_open_files), &view.path, false)
            .map_err(|error| failure(path, &error))?;
        Ok(Self { _view: view.while_needed(), ..Self::of(db, path) })
    }

    /// Lets compactions drop the embeddings last seen before these times: the main model's, and the companions'.
    pub fn expire_before(&self, cutoffs: [EventTime; 2]) {
        for (stored, cutoff) in self.expiry.0.iter().zip(cutoffs) {
            // A row that a compaction has dropped would count again in a reader's cache.
            if stored.swap(cutoff.0, Ordering::Relaxed) > cutoff.0 {
                self.changed().forget();
            }
        }
    }

    /// The keys that have been written since they were last taken.
    pub fn changed(&self) -> MutexGuard<'_, ChangedKeys> {
        self.changed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The name and the size of each table file.
    pub fn tables(&self) -> Result<Vec<(String, u64)>> {
        let files = self.checked(self.db.live_files())?.into_iter();
        Ok(files.map(|file| (file.name.trim_start_matches('/').into(), file.size as u64)).collect())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Waits until RocksDB has nothing left to compact.
    pub fn finish_compactions(&self) -> Result<()> {
        self.checked(
            self.db.flush().and_then(|()| self.db.wait_for_compact(&WaitForCompactOptions::default())),
        )
    }

    /// Makes `target` a database of all that has been written.
    pub fn snapshot(&self, target: &Path) -> Result<()> {
        self.checked(self.db.flush())?;
        if !self.has_links {
            return self.copy_to(target);
        }
        self.checked(Checkpoint::new(&self.db).and_then(|checkpoint| checkpoint.create_checkpoint(target)))
    }

    fn ingest(&self, writes: &mut WriteBatch) -> Result<(), rocksdb::Error> {
        let path =
            self.path.join(format!("incoming-{}", self.ingested_files.fetch_add(1, Ordering::Relaxed)));
        let options = options(-1);
        let mut file = SstFileWriter::create(&options);
        file.open(&path)?;
        writes.drain(|key, value| match value {
            Some(value) => file.put(key, value),
            None => file.delete(key),
        })?;
        file.finish()?;
        let mut moving = IngestExternalFileOptions::default();
        moving.set_move_files(self.has_links);
        let ingested = self.db.ingest_external_file_opts(&moving, vec![&path]);
        // A file that was copied is still there.
        _ = std::fs::remove_file(path);
        ingested
    }

    fn checked<T>(&self, result: Result<T, rocksdb::Error>) -> Result<T> {
        result.map_err(|error| failure(&self.path, &error))
    }
}

impl StateStore for RocksStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.checked(self.db.get(key))
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        let mut records = self.db.raw_iterator_opt(options);
        records.seek(prefix);
        while let Some((key, value)) = records.item()
            && visit(key, value)?
        {
            records.next();
        }
        self.checked(records.status())
    }

    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        self.changed().extend(writes.keys());
        if writes.size() >= LARGE_WRITE {
            return self.checked(self.ingest(writes));
        }
        let mut batch = rocksdb::WriteBatch::default();
        writes.drain(|key, value| {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
            Ok::<_, Error>(())
        })?;
        // A restart discards this database, so a write-ahead log would protect nothing.
        self.checked(self.db.write_without_wal(batch))
    }
}

fn failure(path: &Path, error: &rocksdb::Error) -> Error {
    let message = format!("RocksDB failed in {}: {error}", path.display());
    if error.kind() == ErrorKind::Corruption { Error::Damaged(message) } else { Error::Storage(message) }
}
