//! Atomic snapshots in RocksDB, and their reader. `docs/checkpoints.md` describes the layout.
//!
//! The trainer writes to a working database that no one else opens and a restart discards. A checkpoint is
//! an immutable set of hard links to its files, which counts from the moment that its directory is renamed
//! into place.

mod directory;
mod fail_point;
mod manifest;
mod merged;
mod snapshot;
mod watcher;
mod writer;

pub use self::directory::CheckpointDirectory;
#[cfg(test)]
pub use self::fail_point::CommitStep;
#[cfg(test)]
pub use self::fail_point::crash_at;
pub use self::snapshot::{Snapshot, is_checkpoint, list_checkpoints};
pub use self::watcher::CheckpointWatcher;
pub use self::writer::CheckpointWriter;
