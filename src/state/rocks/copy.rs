//! Snapshots a database on a disk without hard links. RocksDB falls back to copying only for some of the errors that such
//! disks give.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::{RocksStore, is_table};
use crate::types::{Error, IoContext, Result};

/// How often the copy is brought up to date, while compactions keep replacing its tables.
const ATTEMPTS: usize = 20;

/// Whether a file of the database in `directory` can be given a second name.
pub fn allows_links(directory: &Path) -> bool {
    let probe = directory.join("link-probe");
    fs::hard_link(directory.join("CURRENT"), &probe).and_then(|()| fs::remove_file(&probe)).is_ok()
}

pub fn copy_durably(from: &Path, to: &Path) -> io::Result<()> {
    // `fs::copy` also sets permissions, which some mounts refuse.
    let mut copy = File::create(to)?;
    io::copy(&mut File::open(from)?, &mut copy).and_then(|_| copy.sync_all())
}

impl RocksStore {
    pub(super) fn copy_to(&self, target: &Path) -> Result<()> {
        fs::create_dir(target).at("create", target)?;
        self.checked(self.db.disable_file_deletions())?;
        let copied = self.copy_until_whole(target);
        self.checked(self.db.enable_file_deletions()).and(copied)
    }

    /// A compaction may end between the copies of the tables and of RocksDB's manifest, so the copy is opened to prove it.
    fn copy_until_whole(&self, target: &Path) -> Result<()> {
        let copy = |name: &str| {
            copy_durably(&self.path.join(name), &target.join(name)).at("write", &target.join(name))
        };
        let copy_new_tables = || {
            self.tables()?
                .iter()
                .filter(|(name, _)| !target.join(name).exists())
                .try_for_each(|(name, _)| copy(name))
        };
        let attempt = || {
            copy_new_tables()?;
            copy("CURRENT")?;
            copy(fs::read_to_string(target.join("CURRENT")).at("read", target)?.trim())?;
            copy_new_tables()?;
            Ok::<_, Error>(Self::read_only(target, 1).and_then(|copy| copy.tables()))
        };
        let mut used = attempt()?;
        for _ in 1..ATTEMPTS {
            used = if used.is_ok() { break } else { attempt()? };
        }
        let used = used?;
        for entry in fs::read_dir(target).at("read", target)? {
            let name = entry.at("read", target)?.file_name().to_string_lossy().into_owned();
            if is_table(&name) && used.iter().all(|(table, _)| *table != name) {
                fs::remove_file(target.join(name)).at("write to", target)?;
            }
        }
        Ok(())
    }
}
