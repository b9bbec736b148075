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
pub use self::checkpoint::MergedStore;
pub use self::checkpoint::{
    CheckpointDirectory, CheckpointWatcher, CheckpointWriter, Snapshot, is_checkpoint, list_checkpoints,
};
pub use self::embedding_record::{EmbeddingKey, EmbeddingValue, is_expired};
#[cfg(test)]
pub use self::memory::MemoryStore;
pub use self::pages::{HeapSize, PagedArray};
pub use self::rocks::RocksStore;
pub use self::store::{StateStore, WriteBatch, unreadable};
