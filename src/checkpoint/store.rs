//! The trainer's side of a training directory: its lock, its working database, and new checkpoints.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{Manifest, is_table};
use super::rocks::Rocks;
use super::snapshot::{self, Snapshot};
use crate::error::{Doing, Error, Result};

/// Holds all that is not a whole checkpoint, so that a restart has one thing to remove.
const WORK: &str = ".work";

/// A checkpoint up to this size gets copies instead of links, so that damage to it spares the older ones.
const SMALL: u64 = 16 << 20;

/// A training directory that this process has to itself.
pub struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self> {
        if snapshot::is_checkpoint(path) {
            let path = path.display();
            return Err(Error::Settings(format!(
                "{path} is one checkpoint; give the directory above it, or use it with --warm-start"
            )));
        }
        fs::create_dir_all(path).at("create the checkpoint directory", path)?;
        let lock = File::options().create(true).append(true).open(path.join(".lock")).at("write to", path)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::Error(error)) => Err(error).at("lock", path),
            Err(TryLockError::WouldBlock) => Err(Error::Storage(format!(
                "another trainer is using {}, and holds its lock; stop it, or choose another --checkpoint",
                path.display()
            ))),
        }
    }

    /// The newest whole checkpoint. Nothing is changed.
    pub fn newest(&self) -> Result<Option<Snapshot>> {
        Snapshot::newest(&self.path)
    }

    /// Removes what a killed run left, sets damaged checkpoints aside, and starts a working database from `base`.
    pub fn start(self, base: Option<Snapshot>, keep: usize) -> Result<Store> {
        let work = self.path.join(WORK);
        let database = work.join("db");
        let mut sequence = 0;
        let mut prepare = || {
            remove(&work)?;
            fs::create_dir_all(&database)?;
            let Some(base) = &base else { return Ok(()) };
            let checkpoints = snapshot::list(&self.path)?;
            sequence = checkpoints.first().map_or(0, |(newest, _)| *newest);
            for (number, path) in checkpoints.iter().take_while(|(_, path)| *path != base.path) {
                let aside = self.path.join(format!("damaged-{}", snapshot::name(*number)));
                remove(&aside).and_then(|()| fs::rename(path, aside))?;
            }
            base.manifest.files.keys().try_for_each(|name| {
                let (from, to) = (base.path.join(name), database.join(name));
                if is_table(name) && fs::hard_link(&from, &to).is_ok() {
                    Ok(())
                } else {
                    fs::copy(from, to).map(drop)
                }
            })
        };
        prepare().at("prepare the working database in", &work)?;
        let rocks = Arc::new(Rocks::writable(&database)?);
        let manifest = base.map(|base| base.manifest).unwrap_or_default();
        Ok(Store { rocks, work: Work(work), directory: self, sequence, manifest, keep })
    }
}

/// Fields are dropped in this order: the database closes, its files go, and then the lock is released.
pub struct Store {
    pub rocks: Arc<Rocks>,
    work: Work,
    directory: Directory,
    sequence: u64,
    /// Of the last checkpoint.
    manifest: Manifest,
    keep: usize,
}

impl Store {
    /// A place for temporary files, on the same disk.
    pub fn scratch(&self) -> &Path {
        &self.work.0
    }

    /// Makes a checkpoint of the working database, prunes old ones, and returns its path.
    pub fn commit(&mut self) -> Result<PathBuf> {
        let (staged, directory) = (self.work.0.join("staged"), &self.directory.path);
        let path = directory.join(snapshot::name(self.sequence + 1));
        self.rocks.snapshot(&staged)?;
        let publish = || {
            unshare_if_small(&staged)?;
            let manifest = Manifest::write(&staged, &self.manifest)?;
            File::open(&staged)?.sync_all()?;
            fs::rename(&staged, &path)?;
            File::open(directory)?.sync_all().map(|()| manifest)
        };
        self.manifest = publish().at("write the checkpoint", &path)?;
        self.sequence += 1;
        self.prune().at("remove old checkpoints from", directory).map(|()| path)
    }

    /// A checkpoint is renamed before it is removed, so a reader never finds half of one.
    fn prune(&self) -> io::Result<()> {
        let pruned = self.work.0.join("pruned");
        let old = snapshot::list(&self.directory.path)?.into_iter().skip(self.keep);
        old.into_iter().try_for_each(|(_, path)| fs::rename(path, &pruned).and_then(|()| remove(&pruned)))
    }
}

struct Work(PathBuf);

impl Drop for Work {
    fn drop(&mut self) {
        // What cannot be removed now is removed at the next start.
        _ = remove(&self.0);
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

fn remove(directory: &Path) -> io::Result<()> {
    fs::remove_dir_all(directory)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
