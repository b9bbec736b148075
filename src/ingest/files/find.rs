//! Expands the paths that users give into files, and reads the partition fields in their directories' names.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use percent_encoding::percent_decode_str;

use super::patterns::{WILDCARDS, is_hidden, is_marker};
use super::remote;
use crate::objects::ObjectUrl;
use crate::types::{Error, IoContext, Result};

/// How deep directories are followed. Without a limit, a link to a directory above would loop for ever.
const MAX_DEPTH: usize = 32;

/// Whether the path is a file or an object, and not a pipe.
pub fn can_reread(path: &Path) -> bool {
    path.is_file() || remote::object(path).is_some()
}

/// Text that changes whenever the file or the object does.
pub fn version_of(path: &Path) -> Result<String> {
    if let Some(object) = remote::object(path) {
        return Ok(format!("{} {:?}", object.bytes, object.etag));
    }
    let file = path.metadata().at("read", path)?;
    Ok(format!(
        "{} {:?}",
        file.len(),
        file.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok())
    ))
}

/// Fails if the path is not there to be read, and otherwise returns its size, where it has one.
pub fn check_readable(path: &Path) -> Result<u64> {
    if let Some(object) = remote::object(path) {
        return Ok(object.bytes);
    }
    if path == Path::new("-") { Ok(0) } else { Ok(path.metadata().at("read", path)?.len()) }
}

/// Replaces each directory, glob and URL by its files, in order of their names.
pub fn expand(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        let before = files.len();
        let url = ObjectUrl::parse(path)?;
        let local = url.as_ref().and_then(ObjectUrl::local_path);
        let path = local.as_ref().unwrap_or(path);
        match path.to_str().filter(|text| text.contains(WILDCARDS) && !path.exists()) {
            _ if let Some(url) = url.as_ref().filter(|_| local.is_none()) => {
                files.extend(remote::expand(url)?)
            }
            Some(pattern) => matches(pattern)?.iter().try_for_each(|path| walk(path, 0, &mut files))?,
            // A shell expands `dir/*` to marker files like `_SUCCESS` too, and those are not data.
            None if paths.len() > 1 && is_marker(path) => continue,
            None => walk(path, 0, &mut files)?,
        }
        if files.len() == before {
            let path = path.display();
            return Err(Error::Input(format!(
                "{path} has no files, apart from any whose names start with . or _"
            )));
        }
    }
    files.iter().try_for_each(|path| check_readable(path).map(drop))?;
    Ok(files)
}

fn matches(pattern: &str) -> Result<Vec<PathBuf>> {
    let wrong = |cause: &dyn std::fmt::Display| Error::Input(format!("cannot read {pattern}: {cause}"));
    let found = glob::glob(pattern).map_err(|error| wrong(&error))?;
    let mut found = found.collect::<Result<Vec<_>, _>>().map_err(|error| wrong(&error))?;
    // Hidden files are left out, unless the pattern names them literally.
    let named: Vec<_> = Path::new(pattern).iter().collect();
    found.retain(|path| path.iter().all(|part| named.contains(&part) || !is_hidden(Path::new(part))));
    // `**` matches a directory and also its contents. Only the directory is kept, so nothing is read twice.
    found.sort();
    found.dedup_by(|inner, outer| inner.starts_with(outer));
    Ok(found)
}

fn walk(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    if depth == MAX_DEPTH {
        return Err(Error::Input(format!(
            "{} is over {MAX_DEPTH} directories deep; is a link looping?",
            path.display()
        )));
    }
    if path.join("_delta_log").exists() {
        tracing::warn!(
            "{} is a Delta table, but its log is not read: rows that it deleted count too",
            path.display()
        );
    }
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.at("read", path)?;
    entries.sort();
    entries.iter().filter(|entry| !is_hidden(entry)).try_for_each(|entry| walk(entry, depth + 1, files))
}

/// The fields that Hive-style directories like `date=2025-01-31` give to the rows below them.
pub fn partitions(path: &Path) -> Vec<(String, String)> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let directories = path.parent().into_iter().flat_map(|parent| parent.iter().rev());
    directories
        .filter_map(|directory| directory.to_str()?.split_once('='))
        .filter(|(name, value)| !name.is_empty() && *value != "__HIVE_DEFAULT_PARTITION__")
        .map(|(name, value)| (decoded(name), decoded(value)))
        .collect()
}
