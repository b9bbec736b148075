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

/// The size of each file in the bucket.
type StoredFiles = HashMap<ObjectUrl, u64>;

impl Publisher {
    /// Uploads a checkpoint, and only then adds it to the catalog.
    pub fn publish(&mut self, entry: &CatalogEntry) -> Result<RemoteCatalog> {
        // Only objects from this listing are deleted, and only after the lease has been confirmed. So nothing that a later
        // trainer uploads is.
        let stored = self.remote.stored_files()?;
        self.remote.upload(entry, &stored)?;
        let catalog = self.remote.update(|catalog| {
            catalog.require_writer(&self.writer).and_then(|()| catalog.add(entry, &self.settings))
        })?;
        if let Err(error) = self.remote.delete_unused(&catalog, stored, &mut self.objects) {
            tracing::warn!("{error}; old files stay in the bucket until the next upload");
        }
        Ok(catalog)
    }
}

impl RemoteDirectory {
    /// Puts a local checkpoint in the place of the one with this `number`, provided that the `writer` has not changed.
    pub fn replace(&self, number: u64, local: &CatalogEntry, writer: &Option<Writer>) -> Result<()> {
        self.upload(local, &self.stored_files()?)?;
        let replace = |catalog: &mut RemoteCatalog| {
            catalog.hand_over(writer, writer.as_ref())?;
            let entry = catalog.checkpoints.iter_mut().find(|entry| entry.number == number);
            if let (Some(entry), Some(manifest)) = (entry, &local.manifest) {
                entry.manifest = manifest.clone();
            }
            Ok(())
        };
        self.update(replace).map(drop)
    }

    /// Deletes every file that no checkpoint has, provided that the `writer` has not changed.
    pub fn delete_all_unused(&self, writer: &Option<Writer>) -> Result<()> {
        let stored = self.stored_files()?;
        let catalog = self.update(|catalog| catalog.hand_over(writer, writer.as_ref()))?;
        self.delete_unused(&catalog, stored, &mut HashMap::new())
    }

    fn stored_files(&self) -> Result<StoredFiles> {
        Ok(self
            .bucket
            .list(&self.url.join(FILES))?
            .into_iter()
            .map(|object| (object.url, object.bytes))
            .collect())
    }

    /// Uploads the files of a checkpoint that are not `stored`, and then its manifests.
    fn upload(&self, entry: &CatalogEntry, stored: &StoredFiles) -> Result<()> {
        let manifests = Manifest::read_all(&entry.path)?;
        let part = |worker| manifest::part(&entry.path, worker);
        let files = manifests.iter().enumerate().flat_map(|(worker, manifest)| {
            manifest.files.iter().map(move |(name, file)| (file, part(worker).join(name)))
        });
        let listings = entry.manifest.iter().chain(&manifests[0].others).enumerate();
        let listings = listings.map(|(worker, file)| (file, part(worker).join(manifest::NAME)));
        for group in [files.collect::<Vec<_>>(), listings.collect()] {
            // An object of the wrong size was cut off, and is uploaded again.
            let lacks = |(file, _): &(&FileChecksum, _)| stored.get(&self.url_of(file)) != Some(&file.bytes);
            let missing: BTreeMap<_, _> =
                group.into_iter().filter(lacks).map(|file| (file.0.content_name(), file)).collect();
            in_parallel(&Vec::from_iter(missing.values()), |(file, path)| {
                self.bucket.upload(path, &self.url_of(file))
            })?;
        }
        Ok(())
    }

    /// `objects` has those of some checkpoints, by the name of the manifest, and then has those of the catalog's.
    fn delete_unused(
        &self,
        catalog: &RemoteCatalog,
        stored: StoredFiles,
        objects: &mut HashMap<String, Vec<ObjectUrl>>,
    ) -> Result<()> {
        let mut known = std::mem::take(objects);
        for entry in &catalog.checkpoints {
            let name = entry.manifest.content_name();
            let own =
                known.remove(&name).map_or_else(|| self.objects_of(&entry.at(self.url.to_path())), Ok)?;
            objects.insert(name, own);
        }
        let used: HashSet<_> = objects.values().flatten().collect();
        let is_unused = |url: &ObjectUrl| {
            !used.contains(url) && url.key.rsplit('/').next().is_some_and(FileChecksum::is_content_name)
        };
        in_parallel(&stored.into_keys().filter(is_unused).collect::<Vec<_>>(), |url| self.bucket.delete(url))
    }

    fn objects_of(&self, entry: &CatalogEntry) -> Result<Vec<ObjectUrl>> {
        let manifests = match self.manifests(entry) {
            // Without its manifest, a checkpoint has no use for its files.
            Err(Error::Damaged(_)) => Vec::new(),
            manifests => manifests?,
        };
        let files =
            manifests.iter().flat_map(|(manifest, _)| manifest.files.values().chain(&manifest.others));
        Ok(files.chain(&entry.manifest).map(|file| self.url_of(file)).collect())
    }
}
