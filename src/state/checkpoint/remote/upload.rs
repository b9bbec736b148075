//! Uploads one checkpoint, and deletes the files that no checkpoint needs any more.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::catalog::{RemoteCatalog, Writer};
use super::{FILES, RemoteDirectory, in_parallel};
use crate::config::CheckpointSettings;
use crate::objects::ObjectUrl;
use crate::state::checkpoint::catalog::CatalogEntry;
use crate::state::checkpoint::manifest::{self, FileChecksum, Manifest};
use crate::types::{Error, Result};

/// What one trainer needs to add checkpoints to a bucket.
pub struct Publisher {
    pub remote: RemoteDirectory,
    pub writer: Writer,
    pub settings: CheckpointSettings,
    /// The objects of each checkpoint in the catalog, by the name of its manifest.
    pub objects: HashMap<String, Vec<ObjectUrl>>,
}

impl Publisher {
    /// Uploads the files that the bucket lacks, then the manifests, and only then adds the checkpoint to the catalog.
    pub fn publish(&mut self, entry: &CatalogEntry) -> Result<RemoteCatalog> {
        let RemoteDirectory { url, bucket } = &self.remote;
        // Only objects from this listing are deleted, and only after the lease has been confirmed. So nothing that a later
        // trainer uploads is.
        let stored: HashMap<_, _> =
            bucket.list(&url.join(FILES))?.into_iter().map(|object| (object.url, object.bytes)).collect();
        let manifests = Manifest::read_all(&entry.path)?;
        let part = |worker| manifest::part(&entry.path, worker);
        let files = manifests.iter().enumerate().flat_map(|(worker, manifest)| {
            manifest.files.iter().map(move |(name, file)| (file, part(worker).join(name)))
        });
        let listings = entry.manifest.iter().chain(&manifests[0].others).enumerate();
        let listings = listings.map(|(worker, file)| (file, part(worker).join(manifest::NAME)));
        for group in [files.collect::<Vec<_>>(), listings.collect()] {
            // An object of the wrong size was cut off, and is uploaded again.
            let lacks =
                |(file, _): &(&FileChecksum, _)| stored.get(&self.remote.url_of(file)) != Some(&file.bytes);
            let missing: BTreeMap<_, _> =
                group.into_iter().filter(lacks).map(|file| (file.0.content_name(), file)).collect();
            in_parallel(&Vec::from_iter(missing.values()), |(file, path)| {
                bucket.upload(path, &self.remote.url_of(file))
            })?;
        }
        let catalog = self.remote.update(|catalog| {
            catalog.require_writer(&self.writer).and_then(|()| catalog.add(entry, &self.settings))
        })?;
        if let Err(error) = self.delete_unused(&catalog, stored.into_keys()) {
            tracing::warn!("{error}; old files stay in the bucket until the next upload");
        }
        Ok(catalog)
    }

    fn delete_unused(
        &mut self,
        catalog: &RemoteCatalog,
        stored: impl Iterator<Item = ObjectUrl>,
    ) -> Result<()> {
        let mut known = std::mem::take(&mut self.objects);
        for entry in &catalog.checkpoints {
            let name = entry.manifest.content_name();
            let objects = known
                .remove(&name)
                .map_or_else(|| self.objects_of(&entry.at(self.remote.url.to_path())), Ok)?;
            self.objects.insert(name, objects);
        }
        let used: HashSet<_> = self.objects.values().flatten().collect();
        let is_unused = |url: &ObjectUrl| {
            !used.contains(url) && url.key.rsplit('/').next().is_some_and(FileChecksum::is_content_name)
        };
        in_parallel(&stored.filter(is_unused).collect::<Vec<_>>(), |url| self.remote.bucket.delete(url))
    }

    fn objects_of(&self, entry: &CatalogEntry) -> Result<Vec<ObjectUrl>> {
        let manifests = match self.remote.manifests(entry) {
            // Without its manifest, a checkpoint has no use for its files.
            Err(Error::Damaged(_)) => Vec::new(),
            manifests => manifests?,
        };
        let files =
            manifests.iter().flat_map(|(manifest, _)| manifest.files.values().chain(&manifest.others));
        Ok(files.chain(&entry.manifest).map(|file| self.remote.url_of(file)).collect())
    }
}
