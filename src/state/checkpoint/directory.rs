//! A training directory, as its trainer locks, cleans up and prunes it. Only the root worker changes it, and
//! the others must see the same one.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use super::catalog::{CatalogEntry, CheckpointMark, catalog, set_aside_catalog};
use super::retention::prunable;
use super::snapshot;
use super::snapshot::Snapshot;
use crate::comm::Communicator;
use crate::config::CheckpointSettings;
use crate::types::{Error, IoContext, Result};

/// The subdirectory for everything that is not a whole checkpoint, so that a restart has one thing to remove.
const WORK: &str = ".work";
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
        let verified = if self.comm.is_root() { Snapshot::newest(&self.path)? } else { None };
        match self.broadcast_file_name(verified.as_ref().map(|snapshot| &*snapshot.path))? {
            Some(name) if verified.is_none() => {
                Snapshot::open_verified(&self.require_visible(self.path.join(name))?).map(Some)
            }
            _ => Ok(verified),
        }
    }

    /// Removes what a killed run left, and sets aside the checkpoints after `base`, which are damaged. Returns the
    /// highest number that a checkpoint has had, and a directory for this run's work.
    pub(super) fn clean_up(&self, base: Option<&Snapshot>) -> Result<(u64, PathBuf)> {
        let work = self.path.join(WORK);
        let tidy = || {
            let checkpoints = snapshot::list_checkpoints(&self.path)?;
            for (number, path) in
                checkpoints.iter().take_while(|(_, path)| base.is_some_and(|base| *path != base.path))
            {
                let aside = self.path.join(format!("damaged-{}", snapshot::checkpoint_name(*number)));
                remove(&aside).and_then(|()| fs::rename(path, aside))?;
            }
            remove(&work).and_then(|()| fs::create_dir(&work))?;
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

    /// Removes the checkpoints that need not be kept. Each is first renamed to `bin`, so a reader never finds half of one.
    pub(super) fn prune(&self, settings: &CheckpointSettings, bin: &Path) -> Result<()> {
        let entries: Vec<_> = catalog(&self.path)?.collect();
        let prune = |entry: &CatalogEntry| {
            fs::rename(&entry.path, bin).and_then(|()| remove(bin))?;
            CheckpointMark::Accepted.clear(&self.path, entry.number)
        };
        prunable(&entries, settings)
            .into_iter()
            .try_for_each(prune)
            .at("remove old checkpoints from", &self.path)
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
        let (worker, path) = (self.comm.rank(), path.display());
        Err(Error::Workers(format!(
            "worker {worker} cannot see {path}; put the checkpoints on a disk that all workers share"
        )))
    }
}

fn lock(path: &Path) -> Result<File> {
    if snapshot::is_checkpoint(path) {
        let path = path.display();
        return Err(Error::Settings(format!(
            "{path} is one checkpoint; give the directory above it, or use it with --warm-start"
        )));
    }
    fs::create_dir_all(path).at("create the checkpoint directory", path)?;
    // A directory that a newer release wrote must be left exactly as it is, without even a new lock file.
    if !path.join(LOCK).exists()
        && let Err(newer @ Error::NewerCheckpoint { .. }) = Snapshot::newest(path)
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

pub(super) fn remove(directory: &Path) -> io::Result<()> {
    fs::remove_dir_all(directory)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
