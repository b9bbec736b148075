//! Replaces every checkpoint of a training directory with an edited copy of the same name.
//!
//! A copy is a new database, because RocksDB's files keep what has been deleted or overwritten. Each checkpoint is replaced
//! in one step, so a run that is killed leaves them all whole.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::catalog::CatalogEntry;
use super::directory::{CheckpointDirectory, DAMAGED, WORK};
use super::disk::{remove, sync_directory};
use super::location::{CheckpointLocation, Storage};
use super::manifest::{self, FORMAT, Manifest};
use super::remote::{RemoteCatalog, RemoteDirectory, RemoteLink, await_lease};
use super::snapshot::Snapshot;
use crate::comm::Communicator;
use crate::state::migrate::upgrade_copy;
use crate::state::rocks::RocksStore;
use crate::state::store::StateStore;
use crate::state::temporary::TemporaryDirectory;
use crate::types::{Error, IoContext, Result};

/// Is given a checkpoint and one of its parts, and writes the edited records of that to an empty store.
pub type PartEditor<'a> = &'a mut dyn FnMut(&Snapshot, &dyn StateStore, &dyn StateStore) -> Result<()>;

impl CheckpointLocation {
    /// Rewrites all checkpoints, those set aside too, and those of a directory's bucket. Returns their paths. It fails while a
    /// trainer is running.
    pub fn rewrite(&mut self, edit: PartEditor<'_>) -> Result<Vec<PathBuf>> {
        self.catalog().map(drop)?;
        if let Storage::Bucket { remote, .. } = &self.storage {
            let (remote, catalog) = (remote.clone(), await_lease(remote, None, &|| false)?);
            // Without a writer, the bucket leads: no trainer resumes from its own directory, which still has the old checkpoints.
            let catalog = remote.update(|now| now.hand_over(&catalog.writer, None))?;
            return self.rewrite_bucket(&remote, &catalog, &[], edit);
        }
        let _lock = CheckpointDirectory::lock(&self.path, &Communicator::SINGLE)?;
        let mut bucket = None;
        if let Some(link) = RemoteLink::read(&self.path) {
            let location = Self::of(Path::new(&link.url))?;
            if let Storage::Bucket { remote, .. } = &location.storage {
                bucket =
                    Some((remote.clone(), await_lease(remote, Some(&link.directory), &|| false)?, location));
            }
        }
        let (mut rewritten, mut damaged) = self.rewrite_disk(edit)?;
        if let Some((remote, catalog, mut location)) = bucket {
            let local: Vec<_> = rewritten.iter().map(|path| CatalogEntry::at(path)).collect();
            rewritten.extend(location.rewrite_bucket(&remote, &catalog, &local, edit)?);
        }
        let listed = fs::read_dir(&self.path).at("read", &self.path)?.flatten();
        damaged.extend(
            listed
                .filter(|entry| entry.file_name().to_string_lossy().starts_with(DAMAGED))
                .map(|entry| entry.path()),
        );
        match damaged.first() {
            Some(path) => Err(Error::Damaged(format!(
                "the whole checkpoints have been rewritten, but {} is damaged, and stays as it was; delete it, and run this again",
                path.display()
            ))),
            None => Ok(rewritten),
        }
    }

    /// Returns the checkpoints that it has rewritten, and those that are damaged.
    fn rewrite_disk(&mut self, edit: PartEditor<'_>) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
        let work = self.path.join(WORK);
        let mut rewritten = Vec::new();
        let mut damaged = Vec::new();
        // A killed run leaves its databases there.
        let clear = || remove(&work).at("remove", &work);
        for entry in self.catalog()?.chain(self.set_aside()?) {
            clear()?;
            let copy = match self.open(&entry) {
                Err(Error::Damaged(_)) => {
                    damaged.push(entry.path);
                    continue;
                }
                snapshot => write_copy(&snapshot?, &work, edit)?,
            };
            let exchange = || {
                renameat_with(CWD, &copy, CWD, &entry.path, RenameFlags::EXCHANGE)?;
                entry.path.parent().map_or(Ok(()), sync_directory)
            };
            exchange().at("exchange the new checkpoint for", &entry.path)?;
            tracing::info!("rewrote {}", entry.path.display());
            rewritten.push(entry.path);
        }
        clear().map(|()| (rewritten, damaged))
    }

    /// A checkpoint that is among the rewritten `local` ones is uploaded from there, so that a trainer finds both the same.
    fn rewrite_bucket(
        &mut self,
        remote: &RemoteDirectory,
        catalog: &RemoteCatalog,
        local: &[CatalogEntry],
        edit: PartEditor<'_>,
    ) -> Result<Vec<PathBuf>> {
        let written_at = |entry: &CatalogEntry| entry.info.as_ref().map(|info| info.written_at);
        let entries = [false, true].map(|set_aside| remote.entries(catalog, set_aside)).concat();
        for entry in &entries {
            let work = TemporaryDirectory::new().context("create a directory in TMPDIR")?;
            let copy = match local
                .iter()
                .find(|own| own.number == entry.number && written_at(own) == written_at(entry))
            {
                Some(own) => own.clone(),
                None => CatalogEntry::at(&write_copy(&self.open(entry)?, work.path(), edit)?),
            };
            remote.replace(entry.number, &copy, &catalog.writer)?;
            tracing::info!("rewrote {}", entry.path.display());
        }
        remote.delete_all_unused(&catalog.writer)?;
        Ok(entries.into_iter().map(|entry| entry.path).collect())
    }
}

/// Writes the edited copy of a checkpoint below `work`, and returns its path.
fn write_copy(snapshot: &Snapshot, work: &Path, edit: PartEditor<'_>) -> Result<PathBuf> {
    let copy = work.join("copy");
    let mut manifests = Vec::new();
    fs::create_dir_all(work).at("create", work)?;
    for (worker, part) in snapshot.parts.iter().enumerate() {
        let database = RocksStore::writable(&work.join(format!("edited-{worker}")))?;
        if snapshot.format() == 1 {
            let upgraded = RocksStore::writable(&work.join(format!("upgraded-{worker}")))?;
            part.copy_to(b"", &upgraded)?;
            upgrade_copy(1, &**part, &upgraded)?;
            edit(snapshot, &upgraded, &database)?;
        } else {
            edit(snapshot, &**part, &database)?;
        }
        let directory = manifest::part(&copy, worker);
        database.finish_compactions()?;
        database.snapshot(&directory)?;
        manifests.push(Manifest::list(&directory, worker, &BTreeMap::new()).at("read", &directory)?);
    }
    let format = if snapshot.format() == 1 { FORMAT } else { snapshot.format() };
    let mut root = manifests.remove(0);
    let mut others = Vec::new();
    for manifest in manifests {
        let directory = manifest::part(&copy, manifest.worker);
        others.push(Manifest { format, ..manifest }.write(&directory).at("write to", &directory)?);
    }
    root = Manifest { format, others, info: snapshot.info().clone(), ..root };
    root.write(&copy).at("write to", &copy).map(|_| copy)
}
