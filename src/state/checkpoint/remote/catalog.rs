//! The catalog of a training directory in a bucket, and the changes that are made to it. Nothing here does I/O.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::config::CheckpointSettings;
use crate::state::checkpoint::catalog::{CatalogEntry, CheckpointMark};
use crate::state::checkpoint::manifest::FileChecksum;
use crate::state::checkpoint::names::checkpoint_name;
use crate::state::checkpoint::retention::prunable;
use crate::state::checkpoint::verdict::CheckpointInfo;
use crate::types::{Error, Result};

/// The version of the bucket's layout. A checkpoint has a format of its own.
const LAYOUT: u32 = 1;

/// The contents of `catalog.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoteCatalog {
    layout: u32,
    /// The trainer that wrote last. A rollback clears it.
    pub writer: Option<Writer>,
    /// Newest first.
    pub checkpoints: Vec<RemoteEntry>,
}

/// A trainer, by two random ids.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Writer {
    /// The id of its local directory.
    pub directory: String,
    /// The id of its run, which holds the lease. It is `None` once that run has ended.
    pub run: Option<String>,
}

/// One checkpoint of the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoteEntry {
    pub number: u64,
    pub manifest: FileChecksum,
    pub info: CheckpointInfo,
    pub pinned: bool,
    pub accepted: bool,
    pub set_aside: bool,
}

impl RemoteEntry {
    pub fn at(&self, path: PathBuf) -> CatalogEntry {
        let Self { number, manifest, info, pinned, accepted, .. } = self.clone();
        CatalogEntry { number, path, info: Some(info), manifest: Some(manifest), pinned, accepted }
    }

    pub fn is(&self, local: &CatalogEntry) -> bool {
        local.manifest.as_ref() == Some(&self.manifest)
    }
}

impl Default for RemoteCatalog {
    fn default() -> Self {
        Self { layout: LAYOUT, writer: None, checkpoints: Vec::new() }
    }
}

impl RemoteCatalog {
    pub fn parse(json: &[u8], path: &Path) -> Result<Self> {
        let unreadable = |error| Error::Damaged(format!("{} is damaged: {error}", path.display()));
        let json: serde_json::Value = serde_json::from_slice(json).map_err(unreadable)?;
        if let Some(layout) = json["layout"].as_u64().filter(|layout| *layout > LAYOUT.into()) {
            let cause = format!("it has layout {layout}, and this release reads up to {LAYOUT}");
            return Err(Error::NewerCheckpoint { path: path.into(), cause });
        }
        serde_json::from_value(json).map_err(unreadable)
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).unwrap_or_default()
    }

    pub fn in_use(&self) -> impl Iterator<Item = &RemoteEntry> + Clone {
        self.checkpoints.iter().filter(|entry| !entry.set_aside)
    }

    pub fn highest_number(&self) -> u64 {
        self.checkpoints.first().map_or(0, |entry| entry.number)
    }

    /// Fails unless `writer` holds the lease.
    pub fn require_writer(&self, writer: &Writer) -> Result<()> {
        match &self.writer {
            Some(holder) if holder == writer => Ok(()),
            // A mount that has gone away looks like this. A rollback leaves checkpoints.
            None if self.checkpoints.is_empty() => {
                Err(Error::Unreachable("the bucket's catalog has vanished".into()))
            }
            _ => Err(Error::Superseded),
        }
    }

    /// Replaces the writer, provided that it is still `from`.
    pub fn hand_over(&mut self, from: &Option<Writer>, to: Option<&Writer>) -> Result<()> {
        if self.writer != *from && self.writer.as_ref() != to {
            return Err(Error::Superseded);
        }
        self.writer = to.cloned();
        Ok(())
    }

    pub fn mark(&mut self, number: u64, mark: CheckpointMark, is_set: bool) -> Result<()> {
        let pruned = || Error::Settings(format!("{} has just been pruned", checkpoint_name(number)));
        let entry = self.checkpoints.iter_mut().find(|entry| entry.number == number).ok_or_else(pruned)?;
        *match mark {
            CheckpointMark::Pinned => &mut entry.pinned,
            CheckpointMark::Accepted => &mut entry.accepted,
        } = is_set;
        Ok(())
    }

    pub fn roll_back(&mut self, number: u64) {
        for entry in self.checkpoints.iter_mut().filter(|entry| entry.number >= number) {
            entry.set_aside = entry.number > number;
        }
    }

    /// Adds a checkpoint whose files have been uploaded, and drops those that need not be kept.
    pub fn add(&mut self, local: &CatalogEntry, settings: &CheckpointSettings) -> Result<()> {
        let Some((manifest, info)) = local.manifest.clone().zip(local.info.clone()) else { return Ok(()) };
        match self.checkpoints.iter_mut().find(|entry| entry.number == local.number) {
            Some(known) if known.is(local) => known.accepted |= local.accepted,
            Some(_) => return Err(Error::Superseded),
            None => {
                let (number, pinned, accepted) = (local.number, local.pinned, local.accepted);
                self.checkpoints.push(RemoteEntry {
                    number,
                    manifest,
                    info,
                    pinned,
                    accepted,
                    set_aside: false,
                });
                self.checkpoints.sort_by_key(|entry| std::cmp::Reverse(entry.number));
            }
        }
        let entries: Vec<_> = self.in_use().map(|entry| entry.at(PathBuf::new())).collect();
        let pruned = prunable(&entries, settings);
        self.checkpoints.retain(|entry| pruned.iter().all(|old| old.number != entry.number));
        Ok(())
    }
}
