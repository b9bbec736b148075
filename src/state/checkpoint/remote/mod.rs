//! A training directory in a bucket. `docs/storage.md` describes the layout.
//!
//! Files are stored once, under their checksums. One small object, the catalog, says which checkpoints there are, and
//! which trainer may add to them. Every change is a conditional write of the catalog, so a checkpoint appears whole or
//! not at all, and a trainer that has been replaced can change nothing.

mod catalog;
mod download;
mod lease;
mod start;
mod upload;
mod uploader;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

pub use self::catalog::RemoteCatalog;
use self::catalog::RemoteEntry;
pub use self::download::Downloads;
pub use self::lease::await_lease;
pub use self::start::RemoteLink;
pub use self::uploader::Uploader;
use super::catalog::CatalogEntry;
use super::manifest::{self, FileChecksum, Manifest, damaged};
use super::names::checkpoint_name;
use crate::objects::{Bucket, ObjectUrl, ObjectVersion};
use crate::types::{Error, Result};

const CATALOG: &str = "catalog.json";
/// A second copy of the catalog, which is read only if the first is damaged or missing.
const CATALOG_COPY: &str = "catalog-copy.json";
const FILES: &str = "files";
/// How often a change of the catalog is tried while others keep changing it first.
const ATTEMPTS: usize = 20;

/// The prefix of a bucket that holds checkpoints.
#[derive(Clone)]
pub struct RemoteDirectory {
    url: ObjectUrl,
    bucket: Bucket,
    /// The catalog as it was read last.
    known: Arc<Mutex<Option<ObjectVersion>>>,
}

impl RemoteDirectory {
    pub fn open(url: ObjectUrl) -> Result<Self> {
        Ok(Self { bucket: Bucket::of(&url)?, url, known: Arc::default() })
    }

    pub fn catalog(&self) -> Result<RemoteCatalog> {
        self.read_catalog().map(|(catalog, _)| catalog)
    }

    /// Applies `change` to the current catalog, atomically, and returns the result. `change` may be called again, even
    /// on a catalog that already has the change.
    pub fn update(&self, change: impl Fn(&mut RemoteCatalog) -> Result<()>) -> Result<RemoteCatalog> {
        for _ in 0..ATTEMPTS {
            let (mut catalog, version) = self.read_catalog()?;
            change(&mut catalog)?;
            let json = catalog.to_json();
            if version.as_ref().is_some_and(|version| version.contents == json) {
                return Ok(catalog);
            }
            if self.bucket.replace(&self.url.join(CATALOG), version.as_ref(), json.clone())? {
                _ = self.bucket.write(&self.url.join(CATALOG_COPY), json);
                return Ok(catalog);
            }
        }
        Err(Error::Storage(format!(
            "{} refused {ATTEMPTS} conditional writes in a row; does the service support them?",
            self.url
        )))
    }

    /// The checkpoints that are in use, or else those that are `set_aside`, newest first.
    pub fn entries(&self, catalog: &RemoteCatalog, set_aside: bool) -> Vec<CatalogEntry> {
        let describe =
            |entry: &RemoteEntry| entry.at(self.url.join(&checkpoint_name(entry.number)).to_path());
        catalog.checkpoints.iter().filter(|entry| entry.set_aside == set_aside).map(describe).collect()
    }

    fn read_catalog(&self) -> Result<(RemoteCatalog, Option<ObjectVersion>)> {
        let url = self.url.join(CATALOG);
        let parse = |stored: Option<&ObjectVersion>| {
            stored.map(|stored| RemoteCatalog::parse(&stored.contents, &url.to_path()))
        };
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let last = known().clone();
        let stored = self.bucket.read_again(&url, last)?;
        known().clone_from(&stored);
        let catalog = match parse(stored.as_ref()) {
            lost @ (None | Some(Err(Error::Damaged(_)))) => {
                parse(self.bucket.read(&self.url.join(CATALOG_COPY))?.as_ref()).or(lost)
            }
            catalog => catalog,
        };
        Ok((catalog.transpose()?.unwrap_or_default(), stored))
    }

    fn url_of(&self, file: &FileChecksum) -> ObjectUrl {
        self.url.join(FILES).join(&file.content_name())
    }

    /// Reads the manifest of each part of a checkpoint, with its text.
    fn manifests(&self, entry: &CatalogEntry) -> Result<Vec<(Manifest, Vec<u8>)>> {
        let read = |checksum: Option<&FileChecksum>, part: &Path| {
            let stored =
                checksum.map(|checksum| self.bucket.read(&self.url_of(checksum))).transpose()?.flatten();
            let text = stored.ok_or_else(|| damaged(part, manifest::NAME, "is missing"))?.contents.to_vec();
            if Some(&FileChecksum::of(&text)) != checksum {
                return Err(damaged(part, manifest::NAME, "does not match its checksum"));
            }
            Ok((Manifest::parse(&text, part)?, text))
        };
        let mut parts = vec![read(entry.manifest.as_ref(), &entry.path)?];
        for (worker, checksum) in (1..).zip(parts[0].0.others.clone()) {
            parts.push(read(Some(&checksum), &manifest::part(&entry.path, worker))?);
        }
        Ok(parts)
    }
}

/// Calls `transfer` for every item, a few at a time, and stops at the first failure.
fn in_parallel<T: Sync>(items: &[T], transfer: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    const TRANSFERS: usize = 4;
    let queue = std::sync::Mutex::new(items.iter());
    let failure = std::sync::OnceLock::new();
    let next = || queue.lock().ok()?.next().filter(|_| failure.get().is_none());
    std::thread::scope(|scope| {
        for _ in 0..TRANSFERS.min(items.len()) {
            scope.spawn(|| {
                std::iter::from_fn(&next).try_for_each(&transfer).map_err(|error| _ = failure.set(error))
            });
        }
    });
    failure.into_inner().map_or(Ok(()), Err)
}
