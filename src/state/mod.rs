//! The keyed state store, and the checkpoints that are made of it.
//!
//! Stages see only the [`StateStore`] trait, so they know nothing of RocksDB and can be tested against a map.

mod checkpoint;
mod embedding_record;
pub mod keys;
#[cfg(test)]
mod memory;
mod pages;
mod rocks;
mod store;

#[cfg(test)]
pub use self::checkpoint::Whole;
pub use self::checkpoint::{Directory, Snapshot, Store, Watch, is_checkpoint, list};
pub use self::embedding_record::{Key, Stored, is_expired};
#[cfg(test)]
pub use self::memory::MemoryShelf;
pub use self::pages::{Pages, Weigh};
pub use self::rocks::Rocks;
pub use self::store::{Changes, Shelf, unreadable};
