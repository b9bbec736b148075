//! A training directory, as its trainer locks, cleans up and prunes it. Only the root worker changes it, and
//! the others must see the same one.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use super::catalog::{CatalogEntry, CheckpointMark, catalog, set_aside_catalog};
use super::disk::{remove, remove_what_can_be};
use super::location::CheckpointLocation;
use super::manifest::Manifest;
use super::names;
use super::retention::prunable;
use super::snapshot::Snapshot;
use crate::comm::Communicator;
use crate::config::CheckpointSettings;
use crate::types::{Error, IoContext, Result};

/// The subdirectory for everything that is not a whole checkpoint, so that a restart has one thing to remove.
pub(super) const WORK: &str = ".work";
/// What the name of a checkpoint starts with once a trainer has found it damaged.
pub(super) const DAMAGED: &str = "damaged-";
/// The file whose lock the trainer holds.
const LOCK: &str = ".lock";

/// A training directory whose lock this job holds.
pub struct CheckpointDirectory {
    pub(super) path: PathBuf,
    pub(super) comm: Communicator,
    _lock: Option<File>,
}

impl CheckpointDirectory {
    pub fn lock(path: &Path, comm: &Communicator) -> Result<Self> {
        Ok(Self {
            path: path.into(),
            comm: comm.clone(),
            _lock: comm.is_root().then(|| lock(path)).transpose()?,
        })
    }

    /// Opens the newest whole checkpoint, and changes nothing. The root verifies it for all workers.
    pub fn newest(&self) -> Result<Option<Snapshot>> {
        let verified =
            if self.comm.is_root() { CheckpointLocation::local(&self.path).newest()? } else { None };
        match self.broadcast_file_name(verified.as_ref().map(|snapshot| &*snapshot.path))? {
            Some(name) if verified.is_none() => {
                let path = self.require_visible(self.path.join(name))?;
                Snapshot::open_files(CatalogEntry::at(&path), &path, Manifest::read_all(&path)?).map(Some)
            }
            _ => Ok(verified),
        }
    }

    /// Removes what a killed run left, and sets aside the checkpoints after `base`, which are damaged. Returns the
    /// highest number that a checkpoint has had, and a directory for this run's work.
    pub(super) fn clean_up(&self, base: Option<&Snapshot>) -> Result<(u64, PathBuf)> {
        let work = self.path.join(WORK);
        let tidy = || {
            let checkpoints = names::list_checkpoints(&self.path)?;
            for (number, path) in
                checkpoints.iter().take_while(|(_, path)| base.is_some_and(|base| *path != base.path))
            {
                let aside = self.path.join(format!("{DAMAGED}{}", names::checkpoint_name(*number)));
                remove(&aside).and_then(|()| fs::rename(path, aside))?;
            }
            remove_what_can_be(&work);
            fs::create_dir_all(&work)?;
            // A worker of a killed job may outlive it for a moment, and must not write among this run's files.
            let run = tempfile::Builder::new().prefix("run-").tempdir_in(&work)?.keep();
            let numbers = checkpoints
                .iter()
                .map(|(number, _)| *number)
                .chain(set_aside_catalog(&self.path).map(|entry| entry.number));
            Ok((numbers.max().unwrap_or(0), run))
        };
        let tidied =
            self.comm.is_root().then(tidy).transpose().at("prepare the working database in", &work)?;
        let run = self.broadcast_file_name(tidied.as_ref().map(|(_, run)| &**run))?.unwrap_or_default();
        let sequence = self.comm.all_reduce(tidied.map_or(0, |(sequence, _)| sequence), u64::max)?;
        Ok((sequence, self.require_visible(work.join(run))?))
    }

    /// Removes the checkpoints that need not be kept, apart from the one that is `in_use`. Each is first moved into `bin`, so
    /// a reader never finds half of one. What stays in `bin`, because a reader has it open, goes at a later call.
    pub(super) fn prune(&self, settings: &CheckpointSettings, in_use: Option<u64>, bin: &Path) -> Result<()> {
        let entries: Vec<_> = catalog(&self.path)?.collect();
        let prune = |entry: &CatalogEntry| {
            fs::create_dir_all(bin)?;
            fs::rename(&entry.path, bin.join(entry.name()))?;
            CheckpointMark::Accepted.clear(&self.path, entry.number)
        };
        let outcomes: Vec<_> = prunable(&entries, settings)
            .into_iter()
            .filter(|entry| Some(entry.number) != in_use)
            .map(prune)
            .collect();
        remove_what_can_be(bin);
        outcomes.into_iter().collect::<std::io::Result<()>>().at("remove old checkpoints from", &self.path)
    }

    /// Tells all workers the file name in the root's `path`. Only the name is sent, because they may have the
    /// directory mounted elsewhere.
    fn broadcast_file_name(&self, path: Option<&Path>) -> Result<Option<String>> {
        let name = path.and_then(Path::file_name).map(|name| name.to_string_lossy().into_owned());
        self.comm.all_reduce(name, |first, _| first)
    }

    fn require_visible(&self, path: PathBuf) -> Result<PathBuf> {
        if path.exists() {
            return Ok(path);
        }
        let worker = self.comm.rank();
        let path = path.display();
        Err(Error::Workers(format!(
            "worker {worker} cannot see {path}; put the checkpoints on a disk that all workers share"
        )))
    }
}

fn lock(path: &Path) -> Result<File> {
    if names::is_checkpoint(path) {
        let path = path.display();
        return Err(Error::Settings(format!(
            "{path} is one checkpoint; give the directory above it, or use it with --warm-start"
        )));
    }
    fs::create_dir_all(path).at("create the checkpoint directory", path)?;
    // A directory that a newer release wrote must be left exactly as it is, without even a new lock file.
    if !path.join(LOCK).exists()
        && let Err(newer @ Error::NewerCheckpoint { .. }) = CheckpointLocation::local(path).newest()
    {
        return Err(newer);
    }
    let lock = File::options().create(true).append(true).open(path.join(LOCK)).at("write to", path)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(error).at("lock", path),
        Err(TryLockError::WouldBlock) => Err(Error::Storage(format!(
            "another trainer is using {}, and holds its lock; stop it, or choose another --checkpoint",
            path.display()
        ))),
    }
}
