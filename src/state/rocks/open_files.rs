//! Bounds the table files that are open, and keeps a checkpoint readable after it has been pruned.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{self, Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::is_table;
use crate::state::temporary::TemporaryDirectory;

/// The most table files that one database keeps open, which is enough for about 100 GB.
const MAX_OPEN_TABLES: u64 = 2048;
/// A database may use the process's limit on open files over this. A server has two open during a swap.
const LIMIT_DIVISOR: u64 = 4;

/// Raises the soft limit on open files, which is often only 1,024, as far as a server can use it.
pub fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(LIMIT_DIVISOR * MAX_OPEN_TABLES);
    if current.is_some_and(|current| current < wanted) {
        _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}

/// How many table files one database may keep open.
pub fn open_file_budget() -> usize {
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / LIMIT_DIVISOR).min(MAX_OPEN_TABLES) as usize
}

/// The path through which a reader opens a checkpoint.
pub struct ReadOnlyView {
    pub path: PathBuf,
    /// For RocksDB, to which -1 means that every file is opened at once and stays open.
    pub max_open_files: i32,
    _links: Option<TemporaryDirectory>,
}

impl ReadOnlyView {
    /// Files that are open outlive their pruning. If the tables are too many for that, the reader gets hard links to
    /// them, where the temporary directory is on their disk.
    pub fn of(checkpoint: &Path, parts: usize) -> Self {
        let names: Vec<_> =
            fs::read_dir(checkpoint).into_iter().flatten().flatten().map(|entry| entry.file_name()).collect();
        let tables = names.iter().filter(|name| is_table(&name.to_string_lossy())).count();
        let budget = open_file_budget() / parts;
        let max_open_files = if tables <= budget { -1 } else { budget as i32 };
        let links = TemporaryDirectory::new().ok();
        let with_hard_links = |directory: &Path| {
            let link = |name| {
                let from = checkpoint.join(name);
                let to = directory.join(name);
                if from.is_dir() { Ok(()) } else { fs::hard_link(from, to) }
            };
            (tables > budget && names.iter().try_for_each(link).is_ok()).then(|| directory.to_owned())
        };
        // The crate creates any directory that it is given, which would bring back, empty, a checkpoint that was just
        // pruned. It cannot do that through a symbolic link.
        let with_symbolic_link = |directory: &Path| {
            let link = directory.join("checkpoint");
            path::absolute(checkpoint).and_then(|target| symlink(target, &link)).ok().map(|()| link)
        };
        let path = links
            .as_ref()
            .and_then(|links| with_hard_links(links.path()).or_else(|| with_symbolic_link(links.path())));
        Self { path: path.unwrap_or(checkpoint.into()), max_open_files, _links: links }
    }

    /// The view, if the database that has been opened through it may open more files.
    pub fn while_needed(self) -> Option<Self> {
        (self.max_open_files >= 0).then_some(self)
    }
}
