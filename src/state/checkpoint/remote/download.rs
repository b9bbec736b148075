//! Fetches the files of a checkpoint that are not on the local disk yet.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{FILES, RemoteDirectory, in_parallel};
use crate::objects::ObjectReader;
use crate::state::checkpoint::catalog::CatalogEntry;
use crate::state::checkpoint::disk::{link_or_copy, remove};
use crate::state::checkpoint::manifest::{self, FileChecksum, Manifest, damaged};
use crate::state::temporary::TemporaryDirectory;
use crate::types::{IoContext, Result};

/// The verified files of the checkpoint that was fetched last, and of the one that has been tried since.
#[derive(Default)]
pub struct Downloads {
    root: Option<TemporaryDirectory>,
    /// The files of the checkpoint that was fetched last.
    in_use: BTreeSet<PathBuf>,
}

impl Downloads {
    pub(super) fn within(root: TemporaryDirectory) -> Self {
        Self { root: Some(root), ..Self::default() }
    }

    /// Returns a local directory with the checkpoint, which stays until the next call, and its manifests.
    pub fn fetch(
        &mut self,
        remote: &RemoteDirectory,
        entry: &CatalogEntry,
    ) -> Result<(PathBuf, Vec<Manifest>)> {
        let root = match &mut self.root {
            Some(root) => root,
            none => {
                none.insert(TemporaryDirectory::new().context("create a directory for downloads in TMPDIR")?)
            }
        };
        let cache = root.path().join(FILES);
        let checkpoint = root.path().join("checkpoint");
        fs::create_dir_all(&cache).at("create", &cache)?;
        let (manifests, texts): (Vec<_>, Vec<_>) = remote.manifests(entry)?.into_iter().unzip();
        let files = manifests.iter().flat_map(|manifest| &manifest.files);
        let needed: BTreeMap<_, _> = files.map(|file| (cache.join(file.1.content_name()), file)).collect();
        keep_only(&cache, |path| needed.contains_key(path) || self.in_use.contains(path))
            .at("write to", &cache)?;
        let missing: Vec<_> = needed.iter().filter(|(path, _)| !path.exists()).collect();
        in_parallel(&missing, |(path, (name, checksum))| match download(remote, checksum, path)? {
            Some(fault) => Err(damaged(&entry.path, name, fault)),
            None => Ok(()),
        })?;

        let assemble = || {
            remove(&checkpoint)?;
            for (worker, (manifest, text)) in manifests.iter().zip(&texts).enumerate() {
                let part = manifest::part(&checkpoint, worker);
                fs::create_dir(&part)?;
                manifest.files.iter().try_for_each(|(name, file)| {
                    link_or_copy(&cache.join(file.content_name()), &part.join(name))
                })?;
                fs::write(part.join(manifest::NAME), text)?;
            }
            keep_only(&cache, |path| needed.contains_key(path))
        };
        assemble().at("write to", root.path())?;
        self.in_use = needed.into_keys().collect();
        Ok((checkpoint, manifests))
    }
}

fn keep_only(directory: &Path, is_kept: impl Fn(&PathBuf) -> bool) -> std::io::Result<()> {
    fs::read_dir(directory)?
        .flatten()
        .map(|file| file.path())
        .filter(|path| !is_kept(path))
        .try_for_each(fs::remove_file)
}

/// Downloads a file to `path`, or says what is wrong with its object.
fn download(remote: &RemoteDirectory, expected: &FileChecksum, path: &Path) -> Result<Option<&'static str>> {
    let Some(object) = remote.bucket.find(&remote.url_of(expected))? else { return Ok(Some("is missing")) };
    if object.bytes != expected.bytes {
        return Ok(Some("has the wrong size"));
    }
    let partial = path.with_extension("partial");
    let mut file = File::create(&partial).at("write", &partial)?;
    let mut reader = ObjectReader::open(object, Duration::ZERO)?;
    let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
    while let Some(range) = reader.next_range()? {
        hasher.update(&range);
        file.write_all(&range).at("write", &partial)?;
    }
    if FileChecksum::new(expected.bytes, hasher.digest()) != *expected {
        return Ok(Some("does not match its checksum"));
    }
    fs::rename(partial, path).at("write", path).map(|()| None)
}
