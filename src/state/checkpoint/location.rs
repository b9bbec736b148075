//! Lists, opens and marks the checkpoints that `--checkpoint` names, on a disk or in a bucket, without disturbing a
//! trainer that is writing and pruning them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::catalog::{CatalogEntry, CheckpointMark, catalog, set_aside_catalog};
use super::manifest::{Manifest, VerifiedFiles};
use super::names::{checkpoint_number, is_checkpoint};
use super::remote::{Downloads, RemoteDirectory};
use super::snapshot::Snapshot;
use crate::objects::ObjectUrl;
use crate::types::{Error, IoContext, Result, quoted};

/// A training directory, or one checkpoint of one.
pub struct CheckpointLocation {
    /// The path or the URL, as it was given.
    pub path: PathBuf,
    pub(super) storage: Storage,
}

/// Where the checkpoints are, with what opening one has saved for the next.
pub(super) enum Storage {
    Disk(VerifiedFiles),
    /// `only` is the number of the checkpoint, if the URL names one.
    Bucket {
        remote: RemoteDirectory,
        only: Option<u64>,
        downloads: Downloads,
    },
}

impl CheckpointLocation {
    pub fn of(path: &Path) -> Result<Self> {
        let Some(url) = ObjectUrl::parse(path)? else { return Ok(Self::local(path)) };
        // A `file://` URL may also name a trainer's own directory.
        let is_plain = |path: &PathBuf| {
            is_checkpoint(path) || catalog(path).is_ok_and(|mut found| found.next().is_some())
        };
        if let Some(path) = url.local_path().filter(is_plain) {
            return Ok(Self::local(&path));
        }
        let only = checkpoint_number(Path::new(&url.key));
        let remote = RemoteDirectory::open(if only.is_some() { url.parent() } else { url.clone() })?;
        Ok(Self {
            path: url.to_path(),
            storage: Storage::Bucket { remote, only, downloads: Downloads::default() },
        })
    }

    pub(super) fn local(path: &Path) -> Self {
        Self { path: path.into(), storage: Storage::Disk(VerifiedFiles::default()) }
    }

    /// Whether this is one checkpoint rather than a training directory.
    pub fn is_one_checkpoint(&self) -> bool {
        match &self.storage {
            Storage::Disk(_) => is_checkpoint(&self.path),
            Storage::Bucket { only, .. } => only.is_some(),
        }
    }

    /// Fails unless this is a training directory.
    pub fn require_directory(self) -> Result<Self> {
        let refusal = format!("{} is one checkpoint; give the directory above it", self.path.display());
        if self.is_one_checkpoint() { Err(Error::Settings(refusal)) } else { Ok(self) }
    }

    /// How long a reader that follows the checkpoints waits between two listings. A bucket charges for each.
    pub fn poll_interval(&self) -> Duration {
        Duration::from_millis(if matches!(self.storage, Storage::Disk(_)) { 50 } else { 250 })
    }

    /// The checkpoints that are in use, newest first.
    pub fn catalog(&self) -> Result<Box<dyn Iterator<Item = CatalogEntry>>> {
        Ok(match &self.storage {
            Storage::Disk(_) if self.is_one_checkpoint() => {
                Box::new(std::iter::once(CatalogEntry::at(&self.path)))
            }
            Storage::Disk(_) => Box::new(catalog(&self.path)?),
            Storage::Bucket { remote, only: None, .. } => {
                Box::new(remote.entries(&remote.catalog()?, false).into_iter())
            }
            &Storage::Bucket { ref remote, only: Some(number), .. } => {
                let catalog = remote.catalog()?;
                let all = [false, true].map(|set_aside| remote.entries(&catalog, set_aside));
                Box::new(all.into_iter().flatten().filter(move |entry| entry.number == number))
            }
        })
    }

    /// The checkpoints that rollbacks have set aside, newest first.
    pub fn set_aside(&self) -> Result<Vec<CatalogEntry>> {
        Ok(match &self.storage {
            Storage::Disk(_) => set_aside_catalog(&self.path).collect(),
            Storage::Bucket { remote, .. } => remote.entries(&remote.catalog()?, true),
        })
    }

    /// Finds a checkpoint by its name or number, among those in use and those set aside.
    pub fn find(&self, name: &str) -> Result<CatalogEntry> {
        let number = checkpoint_number(Path::new(name)).or(name.parse().ok());
        self.catalog()?.chain(self.set_aside()?).find(|entry| Some(entry.number) == number).ok_or_else(|| {
            let path = self.path.display();
            let name = quoted(name);
            Error::Settings(format!("{path} has no checkpoint {name}; `postclick checkpoints` lists them"))
        })
    }

    /// Puts a mark on a checkpoint, or takes it off.
    pub fn mark(&self, number: u64, mark: CheckpointMark, is_set: bool) -> Result<()> {
        match &self.storage {
            Storage::Disk(_) if is_set => mark.set(&self.path, number),
            Storage::Disk(_) => mark.clear(&self.path, number).at("write to", &self.path),
            Storage::Bucket { remote, .. } => {
                remote.update(|catalog| catalog.mark(number, mark, is_set)).map(drop)
            }
        }
    }

    /// Verifies and opens a checkpoint. The files that it shares with the one opened last are not read or fetched again.
    pub fn open(&mut self, entry: &CatalogEntry) -> Result<Snapshot> {
        match &mut self.storage {
            Storage::Disk(verified) => {
                let manifests = Manifest::read_all(&entry.path)?;
                verified.verify(&entry.path, &manifests)?;
                Snapshot::open_files(entry.clone(), &entry.path, manifests)
            }
            Storage::Bucket { remote, downloads, .. } => {
                let (directory, manifests) = downloads.fetch(remote, entry)?;
                Snapshot::open_files(entry.clone(), &directory, manifests)
            }
        }
    }

    /// Whether a checkpoint has been pruned or set aside since it was listed.
    pub fn has_lost(&self, entry: &CatalogEntry) -> bool {
        match self.storage {
            Storage::Disk(_) => entry.path.symlink_metadata().is_err(),
            Storage::Bucket { .. } => {
                self.catalog().is_ok_and(|mut all| all.all(|other| other.number != entry.number))
            }
        }
    }

    /// Opens the newest whole checkpoint, or returns `None` if there is none. If there are only damaged ones, that is an error.
    pub fn newest(&mut self) -> Result<Option<Snapshot>> {
        self.newest_where(|_| true)
    }

    /// Does what [`newest`](Self::newest) does, among the checkpoints that are `wanted`.
    pub fn newest_where(&mut self, wanted: impl Fn(&CatalogEntry) -> bool) -> Result<Option<Snapshot>> {
        if self.is_one_checkpoint() {
            return self.catalog()?.next().map(|entry| self.open(&entry)).transpose();
        }
        'listing: loop {
            let mut damage = Vec::new();
            for entry in self.catalog()?.filter(&wanted) {
                match self.open(&entry) {
                    Ok(snapshot) => {
                        for damage in damage.iter() {
                            tracing::warn!("{damage}; falling back to {}", entry.path.display());
                        }
                        return Ok(Some(snapshot));
                    }
                    // The checkpoint was pruned meanwhile, so there is a newer one.
                    Err(_) if self.has_lost(&entry) => continue 'listing,
                    Err(Error::Damaged(cause)) => damage.push(cause),
                    Err(error) => return Err(error),
                }
            }
            let advice = "and there is no whole one to fall back to; \
                restore one from a backup, or train into a new directory";
            return damage
                .first()
                .map_or(Ok(None), |cause| Err(Error::Damaged(format!("{cause}, {advice}"))));
        }
    }
}

impl Snapshot {
    /// Opens one checkpoint, or the newest whole one of a training directory. `path` may be a URL.
    pub fn open(path: &Path) -> Result<Self> {
        let none = || {
            Error::Storage(format!(
                "{} holds no checkpoint; give the directory that training wrote to",
                path.display()
            ))
        };
        CheckpointLocation::of(path)?.newest()?.ok_or_else(none).inspect(Self::warn_if_unhealthy)
    }
}
