//! The checkpoints of a training directory, with the marks that an operator has put on them.
//!
//! A checkpoint never changes, so a mark is an empty file beside it: `pinned/NAME` or `accepted/NAME`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::disk::{remove, sync_directory};
use super::manifest::{FileChecksum, Manifest};
use super::names::{checkpoint_name, checkpoint_number, list_checkpoints};
use super::verdict::CheckpointInfo;
use crate::types::{IoContext, Result};

/// The subdirectory for the checkpoints that a rollback has set aside.
const SET_ASIDE: &str = "set-aside";

/// An operator's decision about one checkpoint.
#[derive(Clone, Copy)]
pub enum CheckpointMark {
    /// It is never pruned.
    Pinned,
    /// It is served whatever the gate said.
    Accepted,
}

impl CheckpointMark {
    fn path(self, directory: &Path, number: u64) -> PathBuf {
        let folder = match self {
            Self::Pinned => "pinned",
            Self::Accepted => "accepted",
        };
        directory.join(folder).join(checkpoint_name(number))
    }

    fn is_set(self, directory: &Path, number: u64) -> bool {
        self.path(directory, number).exists()
    }

    pub fn set(self, directory: &Path, number: u64) -> Result<()> {
        let path = self.path(directory, number);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::File::create(&path)?.sync_all())
            .at("write", &path)
    }

    pub fn clear(self, directory: &Path, number: u64) -> io::Result<()> {
        if self.is_set(directory, number) { fs::remove_file(self.path(directory, number)) } else { Ok(()) }
    }
}

/// One checkpoint of a training directory, as its manifest and its marks describe it.
#[derive(Clone, Debug, Default)]
pub struct CatalogEntry {
    pub number: u64,
    pub path: PathBuf,
    /// `None` if the manifest cannot be read.
    pub info: Option<CheckpointInfo>,
    /// The checksum of the manifest, which tells the checkpoint from another of the same name.
    pub(super) manifest: Option<FileChecksum>,
    pub pinned: bool,
    pub accepted: bool,
}

impl CatalogEntry {
    fn read(directory: &Path, (number, path): (u64, PathBuf)) -> Self {
        let (info, manifest) =
            Manifest::read(&path).ok().map(|(manifest, checksum)| (manifest.info, checksum)).unzip();
        Self {
            number,
            info,
            manifest,
            path,
            pinned: CheckpointMark::Pinned.is_set(directory, number),
            accepted: CheckpointMark::Accepted.is_set(directory, number),
        }
    }

    /// The entry of a checkpoint at any path, with the marks of the directory above it.
    pub fn at(path: &Path) -> Self {
        let number = checkpoint_number(path).unwrap_or(0);
        Self::read(path.parent().unwrap_or(path), (number, path.into()))
    }

    pub fn name(&self) -> String {
        checkpoint_name(self.number)
    }

    /// Whether the gate has found it unhealthy, and no one has accepted it.
    pub fn is_held_back(&self) -> bool {
        !self.accepted && self.info.as_ref().is_some_and(|info| !info.is_healthy())
    }

    /// Whether it is known to be healthy, or accepted.
    pub fn is_servable(&self) -> bool {
        self.info.is_some() && !self.is_held_back()
    }

    pub fn verdict(&self) -> &'static str {
        match &self.info {
            None => "unreadable",
            Some(info) if info.is_healthy() => "healthy",
            Some(_) if self.accepted => "accepted",
            Some(_) => "unhealthy",
        }
    }

    pub fn reasons(&self) -> Vec<&str> {
        self.info.as_ref().map(CheckpointInfo::reason_texts).unwrap_or_default()
    }
}

/// The checkpoints of a training directory, newest first. Each manifest is read only when its entry is taken.
pub fn catalog(directory: &Path) -> Result<impl Iterator<Item = CatalogEntry> + use<>> {
    let found = list_checkpoints(directory).at("read the checkpoints in", directory)?;
    let directory = directory.to_owned();
    Ok(found.into_iter().map(move |found| CatalogEntry::read(&directory, found)))
}

/// The checkpoints that rollbacks have set aside, newest first.
pub fn set_aside_catalog(directory: &Path) -> impl Iterator<Item = CatalogEntry> {
    let found = list_checkpoints(&directory.join(SET_ASIDE)).unwrap_or_default();
    found.into_iter().map(|found| CatalogEntry::read(directory, found))
}

/// Moves checkpoints of a training directory to its subdirectory for those that are set aside.
pub fn set_aside<'a>(directory: &Path, entries: impl IntoIterator<Item = &'a CatalogEntry>) -> Result<()> {
    let aside = directory.join(SET_ASIDE);
    let put_aside = |entry: &CatalogEntry| {
        // The name is taken only if two trainers have each written a checkpoint of this number.
        let place = aside.join(entry.name());
        fs::create_dir_all(&aside).and_then(|()| remove(&place)).and_then(|()| fs::rename(&entry.path, place))
    };
    entries
        .into_iter()
        .try_for_each(put_aside)
        .and_then(|()| sync_directory(directory))
        .at("move the checkpoints in", directory)
}
