//! Temporary directories that do not outlive a process that is killed by long.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Once;

const PREFIX: &str = "postclick-reader-";
/// The file whose lock the directory's process holds.
const LOCK: &str = ".lock";

/// A directory that is removed when it is dropped, or else by the next process that makes one.
pub struct TemporaryDirectory {
    _lock: File,
    directory: tempfile::TempDir,
}

impl TemporaryDirectory {
    /// Makes one in the system's temporary directory, which `TMPDIR` names.
    pub fn new() -> io::Result<Self> {
        static SWEEP: Once = Once::new();
        SWEEP.call_once(remove_abandoned);
        Self::below(&std::env::temp_dir())
    }

    pub fn below(parent: &Path) -> io::Result<Self> {
        let directory = tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent)?;
        // The file gets its name only once it is locked, so that no other process takes it for abandoned.
        let unnamed = directory.path().join(".unlocked");
        let lock = File::create(&unnamed)?;
        if lock.try_lock().is_ok() {
            fs::rename(unnamed, directory.path().join(LOCK))?;
        }
        Ok(Self { _lock: lock, directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}

fn remove_abandoned() {
    let entries = fs::read_dir(std::env::temp_dir()).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
        if File::options().write(true).open(entry.path().join(LOCK)).is_ok_and(|lock| lock.try_lock().is_ok())
        {
            _ = fs::remove_dir_all(entry.path());
        }
    }
}
