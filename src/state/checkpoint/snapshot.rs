//! A checkpoint that is open for reading.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::catalog::CatalogEntry;
use super::manifest;
use super::manifest::Manifest;
use super::merged::MergedStore;
use super::verdict::CheckpointInfo;
use crate::config::{Companion, Settings};
use crate::state::changes::keys_changed_since;
use crate::state::companion::CompanionStore;
use crate::state::keys;
use crate::state::migrate::current_view;
use crate::state::rocks::RocksStore;
use crate::state::store::{StateStore, unreadable};
use crate::types::{Error, EventCounts, IoContext, Result, quoted};

/// One checkpoint, verified and open for reading. It stays readable if it is pruned.
#[derive(Clone)]
pub struct Snapshot {
    /// The checkpoint's directory, or its URL.
    pub path: PathBuf,
    pub entry: CatalogEntry,
    pub settings: Settings,
    pub store: Arc<dyn StateStore>,
    /// The part that each worker wrote, by rank.
    pub parts: Vec<Arc<dyn StateStore>>,
    pub(super) manifests: Vec<Manifest>,
}

impl Snapshot {
    /// Only `serve` obeys the gate. Other readers use the checkpoint that they are given, and call this.
    pub fn warn_if_unhealthy(&self) {
        if self.entry.is_held_back() {
            tracing::warn!("{} is unhealthy: {}", self.path.display(), self.entry.reasons().join("; "));
        }
    }

    pub fn info(&self) -> &CheckpointInfo {
        &self.manifests[0].info
    }

    /// Opens the checkpoint of `entry`, whose files are in `directory` and have been verified.
    pub(super) fn open_files(
        entry: CatalogEntry,
        directory: &Path,
        manifests: Vec<Manifest>,
    ) -> Result<Self> {
        let open = |worker| {
            let part = Arc::new(RocksStore::read_only(&manifest::part(directory, worker), manifests.len())?);
            Ok(current_view(manifests[0].format, part))
        };
        let parts = (0..manifests.len()).map(open).collect::<Result<Vec<_>>>()?;
        let store: Arc<dyn StateStore> = Arc::new(MergedStore(parts.clone()));
        let path = entry.path.clone();
        // Pruning begins with a rename. If that has not happened yet, RocksDB found every file.
        directory.join(manifest::NAME).metadata().at("read", directory)?;
        let stored =
            store.json(keys::SETTINGS)?.ok_or_else(|| unreadable(keys::SETTINGS, "it is missing"))?;
        // The files match their checksums, so these are the settings that the trainer wrote.
        let settings = Settings::from_stored(stored).map_err(|key| Error::NewerCheckpoint {
            path: path.clone(),
            cause: format!(
                "this release does not know its setting {}, or the value that it has",
                quoted(&key)
            ),
        })?;
        Ok(Self { path, entry, settings, store, parts, manifests })
    }

    /// The checkpoint as it is read through another view of its store.
    pub fn through(&self, store: Arc<dyn StateStore>) -> Self {
        Self { store, ..self.clone() }
    }

    /// The checkpoint as it holds the model of a goal or of a value.
    pub fn companion(&self, companion: &Companion) -> Self {
        let own = |store| CompanionStore::of(store, &companion.output);
        let store = own(&self.store);
        let parts = self.parts.iter().map(own).collect();
        Self { settings: companion.settings.clone(), store, parts, ..self.clone() }
    }

    /// What [`changes_since`](Self::changes_since) knows this checkpoint by: a digest of each part.
    pub fn digests(&self) -> Vec<u64> {
        self.manifests.iter().map(Manifest::digest).collect()
    }

    /// The keys of the rows that differ from those of an earlier checkpoint of the same run, if this one knows them.
    pub fn changes_since(&self, earlier: &[u64]) -> Result<Option<Vec<Vec<u8>>>> {
        let parts = self.parts.iter().zip(earlier).map(|(part, digest)| keys_changed_since(&**part, *digest));
        let keys = parts.collect::<Result<Option<Vec<_>>>>()?.filter(|_| earlier.len() == self.parts.len());
        Ok(keys.map(|keys| keys.into_iter().flatten().collect()))
    }

    pub fn counts(&self) -> Result<EventCounts> {
        Ok(self.store.json(keys::COUNTS)?.unwrap_or_default())
    }

    pub fn has_current_format(&self) -> bool {
        self.format() == manifest::FORMAT
    }

    pub fn format(&self) -> u32 {
        self.manifests[0].format
    }

    /// The size of the checkpoint's files, some of which it may share with other checkpoints.
    pub fn bytes(&self) -> u64 {
        self.manifests.iter().map(Manifest::bytes).sum()
    }
}
