//! What globs and directories mean, on a disk and in a bucket alike.

use std::path::Path;

/// The characters that make a path a glob.
pub const WILDCARDS: [char; 3] = ['*', '?', '['];

pub fn is_hidden(path: &Path) -> bool {
    let name = name(path);
    name.starts_with('.') || (name.starts_with('_') && !name.contains('=')) || is_marker(path)
}

/// Whether this is one of the files that Spark, Hadoop and file browsers leave beside the data.
pub fn is_marker(path: &Path) -> bool {
    const STARTS: [&str; 7] =
        ["_SUCCESS", "_committed_", "_started_", "_temporary", "_metadata", "_common_metadata", "Thumbs.db"];
    let name = name(path);
    STARTS.iter().any(|start| name.starts_with(start))
        || name.ends_with(".crc")
        || name.ends_with("_$folder$")
}

fn name(path: &Path) -> std::borrow::Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}
