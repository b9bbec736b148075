//! The list of a checkpoint's files, with their sizes and checksums.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::error::{Doing, Error, Result};

pub const NAME: &str = "postclick.json";
/// The version of the whole layout: directories, keys and values.
pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub bytes: u64,
    xxh3: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub files: BTreeMap<String, Fingerprint>,
}

/// Table files never change, so checkpoints can share them.
pub fn is_table(name: &str) -> bool {
    name.ends_with(".sst")
}

impl Manifest {
    /// Lists the files in `directory` and writes the list there. Tables that `earlier` lists are not read again.
    pub fn write(directory: &Path, earlier: &Self) -> io::Result<Self> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let known = earlier.files.get(&name).filter(|_| is_table(&name)).cloned();
            files.insert(name.clone(), known.map_or_else(|| fingerprint(&directory.join(name)), Ok)?);
        }
        let manifest = Self { format: FORMAT, files };
        let mut file = File::create(directory.join(NAME))?;
        file.write_all(&serde_json::to_vec_pretty(&manifest)?)?;
        file.sync_all().map(|()| manifest)
    }

    /// Reads the list in `directory`, and checks every file against it.
    pub fn verify(directory: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let damaged = |name: &str, cause: &str| {
            Error::Damaged(format!("the checkpoint {} is damaged: {name} {cause}", directory.display()))
        };
        let missing = |name: &str, error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => Err(damaged(name, "is missing")),
            _ => Err(error).at("read", &directory.join(name)),
        };
        let text =
            fs::read(directory.join(NAME)).or_else(|error| missing(NAME, error).map(|()| Vec::new()))?;
        let unreadable = |_| damaged(NAME, "is unreadable");
        let Version { format } = serde_json::from_slice(&text).map_err(unreadable)?;
        if format > FORMAT {
            let path = directory.display();
            return Err(Error::Storage(format!(
                "the checkpoint {path} has format {format}, and this postclick reads up to {FORMAT}; upgrade it"
            )));
        }
        let manifest: Self = serde_json::from_slice(&text).map_err(unreadable)?;
        if !manifest.files.contains_key("CURRENT") || manifest.files.keys().any(|name| name.contains('/')) {
            return Err(damaged(NAME, "does not list a database"));
        }
        for (name, expected) in &manifest.files {
            match fingerprint(&directory.join(name)) {
                Ok(found) if found == *expected => {}
                Ok(_) => return Err(damaged(name, "does not match its checksum")),
                Err(error) => missing(name, error)?,
            }
        }
        Ok(manifest)
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes).sum()
    }
}

fn fingerprint(path: &Path) -> io::Result<Fingerprint> {
    let (mut file, mut hasher, mut bytes, mut buffer) =
        (File::open(path)?, Xxh3Default::new(), 0, vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(Fingerprint { bytes, xxh3: format!("{:016x}", hasher.digest()) }),
            read => {
                hasher.update(&buffer[..read]);
                bytes += read as u64;
            }
        }
    }
}
