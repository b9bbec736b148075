//! Finds and reads logs in a bucket. Such a log's path is its URL.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use glob::{MatchOptions, Pattern};

use super::patterns::{WILDCARDS, is_hidden};
use crate::objects::{Bucket, ObjectInfo, ObjectReader, ObjectUrl};
use crate::types::{Error, Result};

/// For how long a log is asked for again while its bucket is unreachable.
const PATIENCE: Duration = Duration::from_secs(300);

/// The objects that [`expand`] has found, by their paths. Each is read as it was then, or not at all.
fn found() -> MutexGuard<'static, HashMap<PathBuf, ObjectInfo>> {
    static FOUND: LazyLock<Mutex<HashMap<PathBuf, ObjectInfo>>> = LazyLock::new(Mutex::default);
    FOUND.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The object that a path from [`expand`] stands for.
pub fn object(path: &Path) -> Option<ObjectInfo> {
    found().get(path).cloned()
}

pub fn open(object: ObjectInfo) -> Result<ObjectReader> {
    ObjectReader::open(object, PATIENCE)
}

/// The paths of the objects that a URL names, in order: one object, all below a prefix, or all that a glob matches.
pub fn expand(url: &ObjectUrl) -> Result<Vec<PathBuf>> {
    let bucket = Bucket::of(url)?;
    let fixed: Vec<_> = url.key.split('/').take_while(|part| !part.contains(WILDCARDS)).collect();
    let prefix = url.with_key(&fixed.join("/"));
    let exact = if url.key.is_empty() { None } else { bucket.find(url)? };
    let objects = match exact {
        Some(object) => vec![object],
        None => {
            let pattern = Pattern::new(&url.key)
                .map_err(|error| Error::Input(format!("cannot read {url}: {error}")))?;
            let mut objects = bucket.list(&prefix)?;
            // Consoles make a folder as an empty object of its name.
            let folders: Vec<_> = objects.iter().map(|object| object.url.parent().key).collect();
            objects.retain(|object| {
                let is_folder =
                    object.bytes == 0 && (object.url == prefix || folders.contains(&object.url.key));
                !is_folder && is_selected(&object.url.key, &pattern)
            });
            objects
        }
    };
    let mut paths: Vec<_> = objects.iter().map(|object| object.url.to_path()).collect();
    found().extend(paths.iter().cloned().zip(objects));
    paths.sort();
    Ok(paths)
}

/// Whether the pattern matches the key or a folder above it. Hidden names are left out, unless the pattern has them literally.
fn is_selected(key: &str, pattern: &Pattern) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let is_shown =
        |part: &str| !is_hidden(Path::new(part)) || pattern.as_str().split('/').any(|named| named == part);
    key.split('/').all(is_shown)
        && Path::new(key).ancestors().any(|path| pattern.matches_path_with(path, options))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_or_a_glob_selects_what_it_would_on_a_disk() {
        let keys = ["a/d=1/x.csv", "a/d=1/_SUCCESS", "a/d=2/y.json", "a/.tmp/z.csv", "ab/w.csv"];
        let selected = |pattern| keys.map(|key| u8::from(is_selected(key, &Pattern::new(pattern).unwrap())));
        assert_eq!(selected("a"), [1, 0, 1, 0, 0]);
        assert_eq!(selected(""), [1, 0, 1, 0, 1]);
        assert_eq!(selected("a/*/*.csv"), [1, 0, 0, 0, 0]);
        assert_eq!(selected("a/d=[2-9]"), [0, 0, 1, 0, 0]);
        assert_eq!(selected("a/.tmp"), [0, 0, 0, 1, 0]);
    }
}
