//! Atomic snapshots in RocksDB, and their reader. `docs/checkpoints.md` describes the layout.
//!
//! The trainer writes to a working database that no one else opens and a restart discards. A checkpoint is
//! an immutable set of hard links to its files, which counts from the moment that its directory is renamed
//! into place.

mod directory;
mod manifest;
mod rocks;
mod snapshot;
mod store;
mod watch;
mod whole;

pub use directory::Directory;
pub use rocks::Rocks;
pub use snapshot::{Snapshot, is_checkpoint, list};
pub use store::Store;
pub use watch::Watch;
#[cfg(test)]
pub use whole::Whole;
