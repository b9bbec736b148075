//! Finds and opens a whole checkpoint, without disturbing a trainer that is writing and pruning.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::catalog::{CatalogEntry, catalog};
use super::manifest;
use super::manifest::Manifest;
use super::merged::MergedStore;
use super::verdict::CheckpointInfo;
use crate::config::{Companion, Settings};
use crate::state::companion::CompanionStore;
use crate::state::keys;
use crate::state::migrate::current_view;
use crate::state::rocks::RocksStore;
use crate::state::store::{StateStore, unreadable};
use crate::types::{Error, EventCounts, IoContext, Result, quoted};

const PREFIX: &str = "ckpt-";

pub fn checkpoint_name(sequence: u64) -> String {
    format!("{PREFIX}{sequence:010}")
}

/// The sequence number in a checkpoint's name.
pub fn checkpoint_number(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.strip_prefix(PREFIX)?.parse().ok()
}

/// The checkpoints in a training directory with their sequence numbers, newest first.
pub fn list_checkpoints(directory: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let numbered = |path: PathBuf| Some((checkpoint_number(&path)?, path));
    let paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    let mut checkpoints: Vec<_> = paths.into_iter().filter_map(numbered).collect();
    checkpoints.sort_unstable_by(|a, b| b.cmp(a));
    Ok(checkpoints)
}

/// Whether `path` is one checkpoint rather than a training directory.
pub fn is_checkpoint(path: &Path) -> bool {
    path.join(manifest::NAME).exists() || path.join("CURRENT").exists()
}

/// One checkpoint, verified and open for reading. It stays readable if it is pruned.
pub struct Snapshot {
    pub path: PathBuf,
    pub settings: Settings,
    pub store: Arc<dyn StateStore>,
    /// The part that each worker wrote, by rank.
    pub parts: Vec<Arc<dyn StateStore>>,
    pub(super) manifests: Vec<Manifest>,
}

impl Snapshot {
    /// Opens one checkpoint, or the newest whole one of a training directory.
    pub fn open(path: &Path) -> Result<Self> {
        if is_checkpoint(path) {
            return Self::open_one(path).inspect(Self::warn_if_unhealthy);
        }
        let none = || {
            Error::Storage(format!(
                "{} holds no checkpoint; give the directory that training wrote to",
                path.display()
            ))
        };
        Self::newest(path)?.ok_or_else(none).inspect(Self::warn_if_unhealthy)
    }

    /// Only `serve` obeys the gate. Other readers use the checkpoint that they are given, and call this.
    pub fn warn_if_unhealthy(&self) {
        let entry = CatalogEntry::at(&self.path);
        if entry.is_held_back() {
            tracing::warn!("{} is unhealthy: {}", self.path.display(), entry.reasons().join("; "));
        }
    }

    pub fn info(&self) -> &CheckpointInfo {
        &self.manifests[0].info
    }

    /// Opens the newest whole checkpoint, or returns `None` if the directory has none. If it has only damaged
    /// ones, that is an error.
    pub fn newest(directory: &Path) -> Result<Option<Self>> {
        Self::newest_where(directory, |_| true)
    }

    /// Does what [`newest`](Self::newest) does, among the checkpoints that are `wanted`.
    pub fn newest_where(directory: &Path, wanted: impl Fn(&CatalogEntry) -> bool) -> Result<Option<Self>> {
        'listing: loop {
            let mut damage = Vec::new();
            for CatalogEntry { path, .. } in catalog(directory)?.filter(&wanted) {
                match Self::open_one(&path) {
                    Ok(snapshot) => {
                        damage.iter().for_each(|damage| {
                            tracing::warn!("{damage}; falling back to {}", path.display())
                        });
                        return Ok(Some(snapshot));
                    }
                    // The checkpoint was pruned meanwhile, so there is a newer one.
                    Err(_) if path.symlink_metadata().is_err() => continue 'listing,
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

    pub fn open_one(path: &Path) -> Result<Self> {
        Self::open_listed(path, Manifest::read_all(path, true)?)
    }

    /// Opens a checkpoint without reading its files, because another worker has just verified them.
    pub(super) fn open_verified(path: &Path) -> Result<Self> {
        Self::open_listed(path, Manifest::read_all(path, false)?)
    }

    fn open_listed(path: &Path, manifests: Vec<Manifest>) -> Result<Self> {
        let open = |worker| {
            let part = Arc::new(RocksStore::read_only(&manifest::part(path, worker))?);
            Ok(current_view(manifests[0].format, part))
        };
        let parts = (0..manifests.len()).map(open).collect::<Result<Vec<_>>>()?;
        let store: Arc<dyn StateStore> = Arc::new(MergedStore(parts.clone()));
        // Pruning begins with a rename. If that has not happened yet, RocksDB found every file.
        path.join(manifest::NAME).metadata().at("read", path)?;
        let stored =
            store.json(keys::SETTINGS)?.ok_or_else(|| unreadable(keys::SETTINGS, "it is missing"))?;
        // The files match their checksums, so these are the settings that the trainer wrote.
        let settings = Settings::from_stored(stored).map_err(|key| Error::NewerCheckpoint {
            path: path.into(),
            cause: format!(
                "this release does not know its setting {}, or the value that it has",
                quoted(&key)
            ),
        })?;
        Ok(Self { path: path.into(), settings, store, parts, manifests })
    }

    /// The checkpoint as it holds the model of a goal or of a value.
    pub fn companion(&self, companion: &Companion) -> Self {
        let parts: Vec<_> =
            self.parts.iter().map(|part| CompanionStore::of(part, &companion.output)).collect();
        Self {
            path: self.path.clone(),
            settings: companion.settings.clone(),
            store: Arc::new(MergedStore(parts.clone())),
            parts,
            manifests: self.manifests.clone(),
        }
    }

    pub fn counts(&self) -> Result<EventCounts> {
        Ok(self.store.json(keys::COUNTS)?.unwrap_or_default())
    }

    pub fn format(&self) -> u32 {
        self.manifests[0].format
    }

    /// The size of the checkpoint's files, some of which it may share with other checkpoints.
    pub fn bytes(&self) -> u64 {
        self.manifests.iter().map(Manifest::bytes).sum()
    }
}
