//! A worker's working database, and the commit that turns those of all workers into a checkpoint.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::catalog::catalog;
use super::directory::{CheckpointDirectory, remove};
use super::fail_point::{CommitStep, fail_point, has_crashed};
use super::manifest::{Manifest, is_table};
use super::snapshot::Snapshot;
use super::verdict::CheckpointInfo;
use super::{manifest, snapshot};
use crate::config::CheckpointSettings;
use crate::state::migrate::upgrade_copy;
use crate::state::rocks::RocksStore;
use crate::types::{EventTime, IoContext, Result};

/// A checkpoint up to this size gets copies instead of links, so that damage to it spares the older ones.
const SMALL: u64 = 16 << 20;

/// One worker's working database in a locked training directory.
///
/// The fields are dropped in order: the database closes, its files go, and then the lock is released.
pub struct CheckpointWriter {
    pub store: Arc<RocksStore>,
    work: WorkDirectory,
    directory: CheckpointDirectory,
    sequence: u64,
    /// The manifest of this worker's part of the last checkpoint.
    manifest: Manifest,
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
    ) -> Result<Self> {
        let ((sequence, run), rank) = (directory.clean_up(base)?, directory.comm.rank());
        let first_written_at =
            base.map(|base| base.info().first_written_at).filter(|time| *time > EventTime::MIN);
        let work = WorkDirectory(run.join(rank.to_string()));
        let (database, base) =
            (work.0.join("db"), base.filter(|base| base.parts.len() == directory.comm.size()));
        let manifest = base.map(|base| base.manifests[rank].clone()).unwrap_or_default();
        let prepare = || {
            fs::create_dir_all(&database)?;
            let Some(part) = base.map(|base| manifest::part(&base.path, rank)) else { return Ok(()) };
            manifest.files.keys().try_for_each(|name| {
                let (from, to) = (part.join(name), database.join(name));
                if is_table(name) && fs::hard_link(&from, &to).is_ok() {
                    Ok(())
                } else {
                    fs::copy(from, to).map(drop)
                }
            })
        };
        prepare().at("prepare the working database in", &work.0)?;
        let store = Arc::new(RocksStore::writable(&database)?);
        base.map_or(Ok(()), |base| upgrade_copy(base.format(), &*base.parts[rank], &*store))?;
        Ok(Self { store, work, directory, sequence, manifest, settings: settings.clone(), first_written_at })
    }

    /// Whether an operator has accepted a checkpoint since the last one that the gate found healthy.
    pub fn has_acceptance(&self) -> bool {
        let unhealthy = catalog(&self.directory.path)
            .into_iter()
            .flatten()
            .take_while(|entry| entry.info.as_ref().is_some_and(|info| !info.is_healthy()));
        unhealthy.into_iter().any(|entry| entry.accepted)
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
        let written_at = EventTime::now();
        let info = CheckpointInfo {
            written_at,
            first_written_at: *self.first_written_at.get_or_insert(written_at),
            ..info
        };
        let CheckpointDirectory { path: directory, comm, .. } = &self.directory;
        let staged_by = |worker: usize| self.work.0.with_file_name(worker.to_string()).join("staged");
        let (staged, path) =
            (staged_by(comm.rank()), directory.join(snapshot::checkpoint_name(self.sequence + 1)));
        fail_point(CommitStep::Written)?;
        self.store.snapshot(&staged)?;
        let stage = || {
            unshare_if_small(&staged)?;
            let manifest = Manifest::list(&staged, comm.rank(), &self.manifest)?;
            Ok(((!comm.is_root()).then(|| manifest.write(&staged)).transpose()?, manifest))
        };
        let (written, manifest) = stage().at("write the checkpoint", &path)?;
        let manifest =
            Manifest { others: comm.all_gather(written)?.into_iter().flatten().collect(), info, ..manifest };
        fail_point(CommitStep::Staged)?;
        if comm.is_root() {
            let publish = || {
                comm.ranks()
                    .skip(1)
                    .try_for_each(|worker| fs::rename(staged_by(worker), manifest::part(&staged, worker)))?;
                manifest.write(&staged).and_then(|_| fs::rename(&staged, &path))?;
                File::open(directory)?.sync_all()
            };
            publish().at("write the checkpoint", &path)?;
        }
        fail_point(CommitStep::Published)?;
        if comm.is_root() {
            self.directory.prune(&self.settings, &self.work.0.join("pruned"))?;
        }
        comm.barrier()?;
        (self.manifest, self.sequence) = (manifest, self.sequence + 1);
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
        _ = remove(&self.0).and_then(|()| self.0.ancestors().skip(1).take(2).try_for_each(fs::remove_dir));
    }
}

fn unshare_if_small(directory: &Path) -> io::Result<()> {
    let files = fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()?;
    if files.iter().map(|file| Ok(file.metadata()?.len())).sum::<io::Result<u64>>()? > SMALL {
        return Ok(());
    }
    let copy = directory.join("copy");
    files.iter().filter(|file| is_table(&file.file_name().to_string_lossy())).try_for_each(|file| {
        fs::copy(file.path(), &copy)?;
        File::open(&copy)?.sync_all()?;
        fs::rename(&copy, file.path())
    })
}
