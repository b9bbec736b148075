//! A worker's working database, and the commit that turns those of all workers into a checkpoint.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::catalog::{CatalogEntry, catalog};
use super::directory::CheckpointDirectory;
use super::disk::{link_or_copy, remove_what_can_be, sync_directory};
use super::fail_point::{CommitStep, fail_point, has_crashed};
use super::location::CheckpointLocation;
use super::manifest::{FileChecksum, Manifest};
use super::remote::Uploader;
use super::scrubber::TableScrubber;
use super::snapshot::Snapshot;
use super::verdict::CheckpointInfo;
use super::{manifest, names};
use crate::config::CheckpointSettings;
use crate::state::changes::ChangeHistory;
use crate::state::migrate::upgrade_copy;
use crate::state::rocks::{RocksStore, SpaceReclaimer, copy_durably, is_table};
use crate::state::store::{StateStore, WriteBatch};
use crate::types::{EventTime, IoContext, Result};

/// How many bytes of new tables may wait for the next commit to take their checksums.
const UNHASHED: u64 = 96 << 20;
/// A checkpoint up to this size gets copies instead of links, so that damage to it spares the older ones.
const SMALL: u64 = 16 << 20;

/// One worker's working database in a locked training directory.
///
/// The fields are dropped in order: the database closes, its files go, and then the lock is released.
pub struct CheckpointWriter {
    pub reclaimer: SpaceReclaimer,
    pub store: Arc<RocksStore>,
    work: WorkDirectory,
    /// Only the root worker has one, and only with `checkpoint.remote`.
    pub uploader: Option<Uploader>,
    /// The bucket, once a checkpoint has been read from it, with the files that were fetched.
    bucket: Option<CheckpointLocation>,
    directory: CheckpointDirectory,
    sequence: u64,
    /// The checksums of the files of this worker's part of the last checkpoint, and of some newer tables.
    checksums: BTreeMap<String, FileChecksum>,
    scrubber: TableScrubber,
    /// The digest of that part, if the working database has grown from it.
    parent: Option<u64>,
    history: ChangeHistory,
    /// Whether the last pruning failed, which has then been reported.
    cannot_prune: bool,
    settings: CheckpointSettings,
    /// When the first checkpoint of the directory was written, if one has been.
    first_written_at: Option<EventTime>,
}

impl CheckpointWriter {
    /// Creates the working database. It starts as this worker's part of `base`, if the same number of workers
    /// wrote that, and is otherwise empty.
    pub fn start(
        directory: CheckpointDirectory,
        base: Option<&Snapshot>,
        settings: &CheckpointSettings,
        uploader: Option<Uploader>,
    ) -> Result<Self> {
        let (sequence, run) = directory.clean_up(base)?;
        let rank = directory.comm.rank();
        let sequence = directory
            .comm
            .all_reduce(uploader.as_ref().map_or(0, Uploader::highest_number).max(sequence), u64::max)?;
        let first_written_at =
            base.map(|base| base.info().first_written_at).filter(|time| *time > EventTime::MIN);
        let work = WorkDirectory(run.join(rank.to_string()));
        let database = work.0.join("db");
        let base = base.filter(|base| base.parts.len() == directory.comm.size());
        let manifest = base.map(|base| base.manifests[rank].clone()).unwrap_or_default();
        let prepare = || {
            fs::create_dir_all(&database)?;
            let Some(part) = base.map(|base| manifest::part(&base.path, rank)) else { return Ok(()) };
            manifest.files.keys().try_for_each(|name| {
                let from = part.join(name);
                let to = database.join(name);
                if is_table(name) { link_or_copy(&from, &to) } else { copy_durably(&from, &to) }
            })
        };
        prepare().at("prepare the working database in", &work.0)?;
        let scrubber = TableScrubber::start(&database);
        scrubber.watch(&manifest.files);
        let store = Arc::new(RocksStore::writable(&database)?);
        base.map_or(Ok(()), |base| upgrade_copy(base.format(), &*base.parts[rank], &*store))?;
        Ok(Self {
            reclaimer: SpaceReclaimer::new(store.clone()),
            store,
            work,
            uploader,
            bucket: None,
            directory,
            sequence,
            parent: base.map(|_| manifest.digest()),
            checksums: manifest.files,
            scrubber,
            history: ChangeHistory::default(),
            cannot_prune: false,
            settings: settings.clone(),
            first_written_at,
        })
    }

    /// Whether an operator has accepted a checkpoint, here or in the bucket, since the last one that the gate found healthy.
    pub fn has_acceptance(&self) -> bool {
        let mut accepted = self.uploader.as_ref().and_then(Uploader::newest_accepted);
        for entry in catalog(&self.directory.path).into_iter().flatten() {
            if entry.info.as_ref().is_none_or(CheckpointInfo::is_healthy) {
                return accepted > Some(entry.number);
            }
            accepted = accepted.max(entry.accepted.then_some(entry.number));
        }
        accepted.is_some()
    }

    /// Opens the checkpoint that `serve` follows, if there is one. It comes from the bucket if this disk lacks it, as after a
    /// move to another machine. Local files are not verified again: the scrubber watches those that the trainer shares.
    pub fn open_served(&mut self) -> Result<Option<Snapshot>> {
        if let Some(entry) = catalog(&self.directory.path)?.find(CatalogEntry::is_servable) {
            let path = entry.path.clone();
            let manifests = Manifest::read_all(&entry.path)?;
            return Snapshot::open_files(entry, &path, manifests).map(Some);
        }
        let Some(url) = self.settings.remote_url()?.filter(|_| self.parent.is_some()) else {
            return Ok(None);
        };
        let bucket = match &mut self.bucket {
            Some(bucket) => bucket,
            none => none.insert(CheckpointLocation::of(&url.to_path())?),
        };
        bucket.newest_where(CatalogEntry::is_servable)
    }

    /// Takes the checksums of the older of the new tables, so that the next commit has few left to read. It fails if a table
    /// has been damaged since its checksum was taken.
    pub fn checksum_ahead(&mut self) -> Result<()> {
        self.scrubber.check()?;
        let mut tables = self.store.tables()?;
        tables.retain(|(name, _)| !self.checksums.contains_key(name));
        tables.sort();
        let mut unhashed: u64 = tables.iter().map(|(_, bytes)| bytes).sum();
        for (name, bytes) in tables {
            // A table that cannot be read has just been compacted away.
            if unhashed > UNHASHED
                && let Ok(checksum) = FileChecksum::of_file(&self.store.path().join(&name))
            {
                self.checksums.insert(name, checksum);
            }
            unhashed -= bytes;
        }
        self.scrubber.watch(&self.checksums);
        Ok(())
    }

    /// Adds to the working database the record of which rows have changed since the last checkpoint.
    fn record_changes(&mut self) -> Result<()> {
        let changed = std::mem::take(&mut *self.store.changed());
        let mut writes = WriteBatch::default();
        let stored = self.store.tables()?.iter().map(|(_, bytes)| bytes).sum();
        self.history.record(self.sequence + 1, self.parent, changed, stored, &mut writes);
        self.store.write(&mut writes)
    }

    /// A directory for temporary files, on the same disk as the checkpoints.
    pub fn scratch(&self) -> &Path {
        &self.work.0
    }

    /// Makes a checkpoint of all working databases, prunes old ones, and returns its path.
    ///
    /// This is a two-phase commit: each worker stages its part, and only when all have does the root rename
    /// them into place.
    pub fn commit(&mut self, info: CheckpointInfo) -> Result<PathBuf> {
        self.record_changes()?;
        let written_at = EventTime::now();
        let info = CheckpointInfo {
            written_at,
            first_written_at: *self.first_written_at.get_or_insert(written_at),
            ..info
        };
        let CheckpointDirectory { path: directory, comm, .. } = &self.directory;
        let staged_by = |worker: usize| self.work.0.with_file_name(worker.to_string()).join("staged");
        let staged = staged_by(comm.rank());
        let path = directory.join(names::checkpoint_name(self.sequence + 1));
        fail_point(CommitStep::Written)?;
        self.store.snapshot(&staged)?;
        let stage = || {
            unshare_if_small(&staged)?;
            let manifest = Manifest::list(&staged, comm.rank(), &self.checksums)?;
            Ok(((!comm.is_root()).then(|| manifest.write(&staged)).transpose()?, manifest))
        };
        let (written, manifest) = stage().at("write the checkpoint", &path)?;
        self.scrubber.check()?;
        let manifest =
            Manifest { others: comm.all_gather(written)?.into_iter().flatten().collect(), info, ..manifest };
        fail_point(CommitStep::Staged)?;
        if comm.is_root() {
            let publish = || {
                comm.ranks()
                    .skip(1)
                    .try_for_each(|worker| fs::rename(staged_by(worker), manifest::part(&staged, worker)))?;
                manifest.write(&staged).and_then(|_| fs::rename(&staged, &path))?;
                sync_directory(directory)
            };
            publish().at("write the checkpoint", &path)?;
        }
        fail_point(CommitStep::Published)?;
        if let Some(uploader) = &self.uploader {
            uploader.announce();
        }
        if comm.is_root() {
            let uploading = self.uploader.as_ref().and_then(Uploader::uploading);
            let pruned = self.directory.prune(&self.settings, uploading, &self.work.0.join("pruned"));
            if let (false, Err(error)) = (std::mem::replace(&mut self.cannot_prune, pruned.is_err()), pruned)
            {
                tracing::warn!("{error}; training goes on, and tries again after each checkpoint");
            }
        }
        comm.barrier()?;
        self.parent = Some(manifest.digest());
        self.sequence += 1;
        self.checksums = manifest.files;
        self.scrubber.watch(&self.checksums);
        Ok(path)
    }
}

/// A worker's directory of temporary files, which is removed when the run ends.
struct WorkDirectory(PathBuf);

impl Drop for WorkDirectory {
    /// The last worker to end also removes the run's directory. What cannot be removed now goes at the next
    /// start.
    fn drop(&mut self) {
        if has_crashed() {
            return;
        }
        remove_what_can_be(&self.0);
        _ = self.0.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
    }
}

fn unshare_if_small(directory: &Path) -> io::Result<()> {
    let files = fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()?;
    if files.iter().map(|file| Ok(file.metadata()?.len())).sum::<io::Result<u64>>()? > SMALL {
        return Ok(());
    }
    let copy = directory.join("copy");
    files.iter().filter(|file| is_table(&file.file_name().to_string_lossy())).try_for_each(|file| {
        copy_durably(&file.path(), &copy)?;
        fs::rename(&copy, file.path())
    })
}
