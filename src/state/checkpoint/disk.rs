//! File operations that not every disk has in full.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use crate::state::rocks::copy_durably;

/// Removes a directory, if it is there.
pub fn remove(directory: &Path) -> io::Result<()> {
    fs::remove_dir_all(directory)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Removes as much of a directory as the disk lets go. NFS keeps a file that is open, and with it its directory.
pub fn remove_what_can_be(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_what_can_be(&entry.path());
        } else {
            _ = fs::remove_file(entry.path());
        }
    }
    _ = fs::remove_dir(directory);
}

pub fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::hard_link(from, to).or_else(|_| copy_durably(from, to))
}

/// Makes the names in a directory durable, on a disk that can be asked to.
pub fn sync_directory(directory: &Path) -> io::Result<()> {
    match File::open(directory)?.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}
