//! The names of checkpoints in a training directory.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::manifest;

const PREFIX: &str = "ckpt-";

pub fn checkpoint_name(sequence: u64) -> String {
    format!("{PREFIX}{sequence:010}")
}

/// The sequence number in a checkpoint's name.
pub fn checkpoint_number(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.strip_prefix(PREFIX)?.parse().ok()
}

/// The checkpoints in a training directory with their sequence numbers, newest first.
pub fn list_checkpoints(directory: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let numbered = |path: PathBuf| Some((checkpoint_number(&path)?, path));
    let paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    let mut checkpoints: Vec<_> = paths.into_iter().filter_map(numbered).collect();
    checkpoints.sort_unstable_by(|a, b| b.cmp(a));
    Ok(checkpoints)
}

/// Whether `path` is one checkpoint rather than a training directory.
pub fn is_checkpoint(path: &Path) -> bool {
    path.join(manifest::NAME).exists() || path.join("CURRENT").exists()
}
