//! The list of a checkpoint's files, with their sizes and checksums.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::verdict::CheckpointInfo;
use crate::types::{Error, IoContext, Result};

pub const NAME: &str = "postclick.json";
/// The version of the whole layout: directories, keys and values.
pub const FORMAT: u32 = 2;

/// The size and hash of a file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileChecksum {
    pub bytes: u64,
    xxh3: String,
}

/// The contents of `postclick.json`, which lists the files of one worker's part of a checkpoint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    /// The rank of the worker that wrote this part.
    #[serde(default)]
    pub worker: usize,
    pub files: BTreeMap<String, FileChecksum>,
    /// In the root's manifest, the checksums of the other workers' manifests, which ties the parts together.
    #[serde(default)]
    pub others: Vec<FileChecksum>,
    /// It is filled in only in the root's manifest.
    #[serde(default)]
    pub info: CheckpointInfo,
}

/// The directory of a worker's part. The root's is the checkpoint's own directory, and the others are inside
/// it.
pub fn part(checkpoint: &Path, worker: usize) -> PathBuf {
    if worker == 0 { checkpoint.into() } else { checkpoint.join(format!("worker-{worker}")) }
}

/// Whether this is one of RocksDB's table files. Those never change, so checkpoints can share them.
pub fn is_table(name: &str) -> bool {
    name.ends_with(".sst")
}

impl Manifest {
    /// Lists the files in `directory`. Tables that `earlier` lists are not read again.
    pub fn list(directory: &Path, worker: usize, earlier: &Self) -> io::Result<Self> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let known = earlier.files.get(&name).filter(|_| is_table(&name)).cloned();
            files.insert(name.clone(), known.map_or_else(|| checksum(&directory.join(name)), Ok)?);
        }
        Ok(Self { format: FORMAT, worker, files, ..Self::default() })
    }

    /// Writes the manifest into `directory`, makes it durable, and returns its own checksum.
    pub fn write(&self, directory: &Path) -> io::Result<FileChecksum> {
        let mut file = File::create(directory.join(NAME))?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.sync_all().and_then(|()| File::open(directory)?.sync_all())?;
        checksum(&directory.join(NAME))
    }

    /// Reads the manifest of each part of a checkpoint. With `verify`, it also checks every file that they
    /// list.
    pub fn read_all(checkpoint: &Path, verify: bool) -> Result<Vec<Self>> {
        let mut parts = vec![Self::read(checkpoint)?];
        if parts[0].worker > 0 {
            let path = checkpoint.display();
            return Err(Error::Settings(format!(
                "{path} is one worker's part of a checkpoint; give the directory above it"
            )));
        }
        for (worker, expected) in (1..).zip(parts[0].others.clone()) {
            check(&part(checkpoint, worker), NAME, &expected)?;
            parts.push(Self::read(&part(checkpoint, worker))?);
        }
        for (worker, manifest) in parts.iter().enumerate().filter(|_| verify) {
            manifest
                .files
                .iter()
                .try_for_each(|(name, expected)| check(&part(checkpoint, worker), name, expected))?;
        }
        Ok(parts)
    }

    pub fn read(directory: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct ManifestVersion {
            format: u32,
        }
        let text = present(fs::read(directory.join(NAME)), directory, NAME)?;
        let unreadable = |_| damaged(directory, NAME, "is unreadable");
        let ManifestVersion { format } = serde_json::from_slice(&text).map_err(unreadable)?;
        if format > FORMAT {
            let cause = format!("it has format {format}, and this release reads up to {FORMAT}");
            return Err(Error::NewerCheckpoint { path: directory.into(), cause });
        }
        let manifest: Self = serde_json::from_slice(&text).map_err(unreadable)?;
        if !manifest.files.contains_key("CURRENT") || manifest.files.keys().any(|name| name.contains('/')) {
            return Err(damaged(directory, NAME, "does not list a database"));
        }
        Ok(manifest)
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes).sum()
    }
}

fn damaged(directory: &Path, name: &str, cause: &str) -> Error {
    Error::Damaged(format!("the checkpoint {} is damaged: {name} {cause}", directory.display()))
}

fn present<T>(read: io::Result<T>, directory: &Path, name: &str) -> Result<T> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(damaged(directory, name, "is missing")),
        read => read.at("read", &directory.join(name)),
    }
}

fn check(directory: &Path, name: &str, expected: &FileChecksum) -> Result<()> {
    let found = present(checksum(&directory.join(name)), directory, name)?;
    if found == *expected { Ok(()) } else { Err(damaged(directory, name, "does not match its checksum")) }
}

fn checksum(path: &Path) -> io::Result<FileChecksum> {
    let (mut file, mut hasher, mut bytes, mut buffer) =
        (File::open(path)?, Xxh3Default::new(), 0, vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(FileChecksum { bytes, xxh3: format!("{:016x}", hasher.digest()) }),
            read => {
                hasher.update(&buffer[..read]);
                bytes += read as u64;
            }
        }
    }
}
