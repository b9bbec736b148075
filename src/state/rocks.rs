//! The state store on RocksDB.

use std::os::unix::fs::symlink;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use rocksdb::checkpoint::Checkpoint;
use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, ErrorKind, IngestExternalFileOptions, LogLevel, Options,
    ReadOptions, SstFileWriter,
};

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
    /// Compactions drop the embeddings last seen before this: those of the main model, and those of its companions.
    expiry_cutoff: Arc<[AtomicI64; 2]>,
    ingested_files: AtomicU64,
}

fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    // This is the newest table format that old RocksDB clients can open.
    table.set_format_version(5);
    table.set_bloom_filter(10.0, false);
    table.set_block_cache(&Cache::new_lru_cache(16 << 20));
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(16 << 20);
    options.set_log_level(LogLevel::Warn);
    // Every file is opened at once and stays open, so a reader outlives the pruning of its checkpoint.
    options.set_max_open_files(-1);
    options.set_max_file_opening_threads(2);
    options
}

impl RocksStore {
    /// Opens a working database, or creates it.
    pub fn writable(path: &Path) -> Result<Self> {
        let cutoff = Arc::new([i64::MIN; 2].map(AtomicI64::new));
        let mut options = options();
        options.create_if_missing(true);

        let expiry = cutoff.clone();
        options.set_compaction_filter("postclick.expiry", move |_, key: &[u8], value: &[u8]| {
            let own = CompanionStore::own_key(key);
            let cutoff = EventTime(expiry[usize::from(own.is_some())].load(Ordering::Relaxed));
            let expired = is_expired_record(own.unwrap_or(key), value, cutoff);
            if expired { Decision::Remove } else { Decision::Keep }
        });
        let db = DB::open(&options, path).map_err(|error| failure(path, &error))?;
        let rocks = Self { db, path: path.into(), expiry_cutoff: cutoff, ingested_files: AtomicU64::new(0) };
        let mut scratch = WriteBatch::default();
        rocks.scan(keys::SCRATCH, &mut |key, _| {
            scratch.delete(key);
            scratch.write_if_large(&rocks).map(|()| true)
        })?;
        rocks.write(&mut scratch).map(|()| rocks)
    }

    /// Opens a checkpoint, and writes nothing to it.
    pub fn read_only(path: &Path) -> Result<Self> {
        // The database is opened through a symbolic link. The crate creates any directory that it is given,
        // which would bring back, empty, a checkpoint that was just pruned.
        let links = tempfile::tempdir().ok();
        let link = links.as_ref().map(|links| links.path().join("checkpoint"));
        let link = link.filter(|link| path::absolute(path).and_then(|path| symlink(path, link)).is_ok());
        let db = DB::open_for_read_only(&options(), link.as_deref().unwrap_or(path), false)
            .map_err(|error| failure(path, &error))?;
        Ok(Self { db, path: path.into(), expiry_cutoff: Arc::default(), ingested_files: AtomicU64::new(0) })
    }

    pub fn expire_before(&self, cutoff: EventTime) {
        self.expiry_cutoff[0].store(cutoff.0, Ordering::Relaxed);
    }

    pub fn expire_companions_before(&self, cutoff: EventTime) {
        self.expiry_cutoff[1].store(cutoff.0, Ordering::Relaxed);
    }

    /// Makes `target` a database of all that has been written.
    pub fn snapshot(&self, target: &Path) -> Result<()> {
        self.checked(self.db.flush().and_then(|()| Checkpoint::new(&self.db)?.create_checkpoint(target)))
    }

    fn ingest(&self, writes: &mut WriteBatch) -> Result<(), rocksdb::Error> {
        let path =
            self.path.join(format!("incoming-{}", self.ingested_files.fetch_add(1, Ordering::Relaxed)));
        let options = options();
        let mut file = SstFileWriter::create(&options);
        file.open(&path)?;
        writes.drain(|key, value| match value {
            Some(value) => file.put(key, value),
            None => file.delete(key),
        })?;
        file.finish()?;
        let mut moving = IngestExternalFileOptions::default();
        moving.set_move_files(true);
        self.db.ingest_external_file_opts(&moving, vec![path])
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
