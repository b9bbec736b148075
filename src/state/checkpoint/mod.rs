//! Atomic snapshots in RocksDB, and their reader. `docs/checkpoints.md` describes the layout.
//!
//! The trainer writes to a working database that no one else opens and a restart discards. A checkpoint is
//! an immutable set of hard links to its files, which counts from the moment that its directory is renamed
//! into place.

mod catalog;
mod directory;
mod disk;
mod fail_point;
mod location;
mod manifest;
mod merged;
mod names;
mod remote;
mod retention;
mod rewrite;
mod rollback;
mod scrubber;
mod snapshot;
mod verdict;
mod watcher;
mod writer;

pub use self::catalog::{CatalogEntry, CheckpointMark};
pub use self::directory::CheckpointDirectory;
#[cfg(test)]
pub use self::fail_point::CommitStep;
#[cfg(test)]
pub use self::fail_point::crash_at;
pub use self::location::CheckpointLocation;
pub use self::names::is_checkpoint;
pub use self::remote::Uploader;
pub use self::snapshot::Snapshot;
pub use self::verdict::{CheckpointInfo, GateReason};
pub use self::watcher::CheckpointWatcher;
pub use self::writer::CheckpointWriter;
