//! The list of a checkpoint's files, with their sizes and checksums.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::disk::sync_directory;
use super::verdict::CheckpointInfo;
use crate::state::rocks::is_table;
use crate::types::{Error, IoContext, Result};

pub const NAME: &str = "postclick.json";
/// The version of the whole layout: directories, keys and values.
pub const FORMAT: u32 = 3;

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

impl FileChecksum {
    pub fn new(bytes: u64, xxh3: u64) -> Self {
        Self { bytes, xxh3: format!("{xxh3:016x}") }
    }

    pub fn of(contents: &[u8]) -> Self {
        Self::new(contents.len() as u64, xxh3_64(contents))
    }

    pub fn of_file(path: &Path) -> io::Result<Self> {
        let mut file = File::open(path)?;
        let mut hasher = Xxh3Default::new();
        let mut bytes = 0;
        let mut buffer = vec![0; 256 << 10];
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok(Self::new(bytes, hasher.digest())),
                read => {
                    hasher.update(&buffer[..read]);
                    bytes += read as u64;
                }
            }
        }
    }

    /// Whether [`content_name`](Self::content_name) could have given this name.
    pub fn is_content_name(name: &str) -> bool {
        name.split_once('-').is_some_and(|(hash, bytes)| {
            hash.len() == 16 && u64::from_str_radix(hash, 16).is_ok() && bytes.parse::<u64>().is_ok()
        })
    }

    /// A file name that stands for these contents.
    pub fn content_name(&self) -> String {
        format!("{}-{}", self.xxh3.replace(|letter: char| !letter.is_ascii_hexdigit(), ""), self.bytes)
    }
}

impl Manifest {
    /// Lists the files in `directory`. Tables that are `known` are not read again.
    pub fn list(directory: &Path, worker: usize, known: &BTreeMap<String, FileChecksum>) -> io::Result<Self> {
        let names =
            fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let describe = |name: String| {
            let known = known.get(&name).filter(|_| is_table(&name)).cloned();
            known.map_or_else(|| FileChecksum::of_file(&directory.join(&name)), Ok).map(|file| (name, file))
        };
        let files = names
            .collect::<io::Result<Vec<_>>>()?
            .into_par_iter()
            .map(describe)
            .collect::<io::Result<_>>()?;
        Ok(Self { format: FORMAT, worker, files, ..Self::default() })
    }

    /// Writes the manifest into `directory`, makes it durable, and returns its own checksum.
    pub fn write(&self, directory: &Path) -> io::Result<FileChecksum> {
        let mut file = File::create(directory.join(NAME))?;
        file.write_all(&serde_json::to_vec_pretty(self)?)?;
        file.sync_all().and_then(|()| sync_directory(directory))?;
        FileChecksum::of_file(&directory.join(NAME))
    }

    /// Reads the manifest of each part of a checkpoint.
    pub fn read_all(checkpoint: &Path) -> Result<Vec<Self>> {
        let mut parts = vec![Self::read(checkpoint)?.0];
        if parts[0].worker > 0 {
            let path = checkpoint.display();
            return Err(Error::Settings(format!(
                "{path} is one worker's part of a checkpoint; give the directory above it"
            )));
        }
        for (worker, expected) in (1..).zip(parts[0].others.clone()) {
            check(&part(checkpoint, worker), NAME, &expected)?;
            parts.push(Self::read(&part(checkpoint, worker))?.0);
        }
        Ok(parts)
    }

    /// Reads the manifest in `directory`, and also returns its checksum.
    pub fn read(directory: &Path) -> Result<(Self, FileChecksum)> {
        let text = present(fs::read(directory.join(NAME)), directory, NAME)?;
        Ok((Self::parse(&text, directory)?, FileChecksum::of(&text)))
    }

    /// Parses the manifest of the checkpoint at `directory`.
    pub fn parse(text: &[u8], directory: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct ManifestVersion {
            format: u32,
        }
        let unreadable = |_| damaged(directory, NAME, "is unreadable");
        let ManifestVersion { format } = serde_json::from_slice(text).map_err(unreadable)?;
        if format > FORMAT {
            let cause = format!("it has format {format}, and this release reads up to {FORMAT}");
            return Err(Error::NewerCheckpoint { path: directory.into(), cause });
        }
        let manifest: Self = serde_json::from_slice(text).map_err(unreadable)?;
        if !manifest.files.contains_key("CURRENT") || manifest.files.keys().any(|name| name.contains('/')) {
            return Err(damaged(directory, NAME, "does not list a database"));
        }
        Ok(manifest)
    }

    /// A hash that tells this part of a checkpoint from every other.
    pub fn digest(&self) -> u64 {
        xxh3_64(self.files.values().map(FileChecksum::content_name).collect::<String>().as_bytes())
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes).sum()
    }
}

pub fn damaged(directory: &Path, name: &str, cause: &str) -> Error {
    Error::Damaged(format!("the checkpoint {} is damaged: {name} {cause}", directory.display()))
}

fn present<T>(read: io::Result<T>, directory: &Path, name: &str) -> Result<T> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(damaged(directory, name, "is missing")),
        read => read.at("read", &directory.join(name)),
    }
}

fn check(directory: &Path, name: &str, expected: &FileChecksum) -> Result<()> {
    let found = present(FileChecksum::of_file(&directory.join(name)), directory, name)?;
    if found == *expected { Ok(()) } else { Err(damaged(directory, name, "does not match its checksum")) }
}

/// The files that a reader has verified, so that it need not read them again for the next checkpoint.
#[derive(Default)]
pub struct VerifiedFiles(HashMap<FileIdentity, FileChecksum>);

/// A file's device, inode, size and time of modification. A copy of the file differs in these, and so does a change to it.
type FileIdentity = (u64, u64, u64, i64, i64);

impl VerifiedFiles {
    /// Checks every file that the manifests of a checkpoint list, and remembers those files alone.
    pub fn verify(&mut self, checkpoint: &Path, manifests: &[Manifest]) -> Result<()> {
        let mut used = HashSet::new();
        for (worker, manifest) in manifests.iter().enumerate() {
            let directory = part(checkpoint, worker);
            for (name, expected) in &manifest.files {
                let file = present(directory.join(name).metadata(), &directory, name)?;
                let identity = (file.dev(), file.ino(), file.len(), file.mtime(), file.mtime_nsec());
                if self.0.get(&identity) != Some(expected) {
                    check(&directory, name, expected)?;
                    self.0.insert(identity, expected.clone());
                }
                used.insert(identity);
            }
        }
        self.0.retain(|identity, _| used.contains(identity));
        Ok(())
    }
}
