//! Finds damage to the tables that a trainer's checkpoints share, before it builds further checkpoints on them.
//!
//! A table that has been written to is read again at once. A disk's own faults leave no such trace, so a thread also keeps
//! reading all tables, slowly.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::{Duration, SystemTime};

use super::manifest::FileChecksum;
use crate::state::rocks::is_table;
use crate::types::{Error, Result};

/// The thread reads this many bytes a second, on average, and rests at least this long after each table.
const BYTES_PER_SECOND: f64 = 8e6;
const LEAST_REST: Duration = Duration::from_secs(1);

/// Watches the tables of one working database. Its thread ends once it is dropped.
pub struct TableScrubber(Arc<WatchedTables>);

struct WatchedTables {
    database: PathBuf,
    /// Each table's checksum, and its time of modification when it was last known to be whole.
    known: Mutex<BTreeMap<String, (FileChecksum, Option<SystemTime>)>>,
    damaged: OnceLock<String>,
}

impl TableScrubber {
    pub fn start(database: &Path) -> Self {
        let tables = Arc::new(WatchedTables {
            database: database.into(),
            known: Mutex::default(),
            damaged: OnceLock::new(),
        });
        let watched = Arc::downgrade(&tables);
        std::thread::spawn(move || keep_reading(&watched));
        Self(tables)
    }

    /// Watches the tables among these files from now on, and no others.
    pub fn watch(&self, files: &BTreeMap<String, FileChecksum>) {
        let mut known = self.0.known();
        known.retain(|name, _| files.contains_key(name));
        for (name, checksum) in files.iter().filter(|(name, _)| is_table(name)) {
            known.entry(name.clone()).or_insert_with(|| (checksum.clone(), self.0.modified(name)));
        }
    }

    /// Fails if a table is damaged.
    pub fn check(&self) -> Result<()> {
        for (name, (checksum, modified)) in self.0.known().iter_mut() {
            let now = self.0.modified(name);
            if std::mem::replace(modified, now) != now {
                self.0.verify(name, checksum);
            }
        }
        let Some(name) = self.0.damaged.get() else { return Ok(()) };
        Err(Error::Damaged(format!(
            "the table {name} no longer matches its checksum, so every checkpoint that links to it is damaged; check the disk, \
             and start again, which resumes from the newest whole checkpoint in the directory or in checkpoint.remote"
        )))
    }
}

impl WatchedTables {
    fn known(&self) -> MutexGuard<'_, BTreeMap<String, (FileChecksum, Option<SystemTime>)>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn modified(&self, name: &str) -> Option<SystemTime> {
        self.database.join(name).metadata().and_then(|file| file.modified()).ok()
    }

    fn verify(&self, name: &str, expected: &FileChecksum) {
        let is_whole = match FileChecksum::of_file(&self.database.join(name)) {
            Ok(found) => found == *expected,
            // A compaction may have removed the table, and a lack of descriptors or memory says nothing of it.
            Err(error) => error.raw_os_error() != Some(rustix::io::Errno::IO.raw_os_error()),
        };
        if !is_whole {
            _ = self.damaged.set(name.into());
        }
    }

    /// Verifies the table that comes after the `last` one, or else the first. Returns how many bytes that took.
    fn verify_next(&self, last: &mut String) -> u64 {
        let known = self.known();
        let next = known.iter().find(|(name, _)| **name > *last).or(known.first_key_value());
        let Some((name, checksum)) = next.map(|(name, (checksum, _))| (name.clone(), checksum.clone()))
        else {
            return 0;
        };
        drop(known);
        self.verify(&name, &checksum);
        *last = name;
        checksum.bytes
    }
}

fn keep_reading(tables: &Weak<WatchedTables>) {
    let mut last = String::new();
    while let Some(bytes) = tables.upgrade().map(|tables| tables.verify_next(&mut last)) {
        std::thread::sleep(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND).max(LEAST_REST));
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use super::*;

    #[test]
    fn a_change_is_found_at_once_and_one_without_a_trace_by_reading_on() {
        for leaves_trace in [true, false] {
            let directory = tempfile::tempdir().unwrap();
            let names = ["1.sst", "2.sst", "3.sst"];
            let path = |name| directory.path().join(name);
            let write = |name, contents, seconds| {
                fs::write(path(name), contents).unwrap();
                File::open(path(name))
                    .unwrap()
                    .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
                    .unwrap();
            };
            names.into_iter().for_each(|name| write(name, "whole", 1));
            let tables = WatchedTables {
                database: directory.path().into(),
                known: Mutex::default(),
                damaged: OnceLock::new(),
            };
            let scrubber = TableScrubber(tables.into());
            let mut last = String::new();
            scrubber.watch(&names.map(|name| (name.to_owned(), FileChecksum::of(b"whole"))).into());
            let mut read_all = || names.map(|_| scrubber.0.verify_next(&mut last));

            fs::remove_file(path("1.sst")).unwrap();
            write("2.sst", "whole", 2);
            read_all();
            assert!(scrubber.check().is_ok());
            write("3.sst", "whale", if leaves_trace { 2 } else { 1 });
            assert_eq!(scrubber.check().is_err(), leaves_trace);
            read_all();
            assert!(scrubber.check().unwrap_err().to_string().contains("3.sst"));
        }
    }
}
