//! Atomic snapshots in RocksDB, and their reader. `docs/checkpoints.md` describes the layout.
//!
//! The trainer writes to a working database that no one else opens and a restart discards. A checkpoint is
//! an immutable set of hard links to its files, which counts from the moment that its directory is renamed
//! into place.

mod manifest;
mod rocks;
mod snapshot;
mod store;
mod watch;

pub use rocks::Rocks;
pub use snapshot::{Snapshot, is_checkpoint, list};
pub use store::{Directory, Store};
pub use watch::Watch;
