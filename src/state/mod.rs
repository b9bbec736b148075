//! The keyed state store, and the checkpoints that are made of it.
//!
//! Stages see only the [`StateStore`] trait, so they know nothing of RocksDB and can be tested against a map.

mod changes;
mod checkpoint;
mod companion;
mod embedding_record;
pub mod keys;
#[cfg(test)]
mod memory;
mod migrate;
mod pages;
mod records;
mod rocks;
mod row_cache;
pub mod schema;
mod spilling;
mod store;
mod temporary;

#[cfg(test)]
pub use self::checkpoint::CommitStep;
#[cfg(test)]
pub use self::checkpoint::crash_at;
pub use self::checkpoint::{
    CatalogEntry, CheckpointDirectory, CheckpointInfo, CheckpointLocation, CheckpointMark, CheckpointWatcher,
    CheckpointWriter, GateReason, Snapshot, Uploader, is_checkpoint,
};
pub use self::companion::CompanionStore;
pub use self::embedding_record::{EmbeddingKey, EmbeddingValue, is_expired};
#[cfg(test)]
pub use self::memory::MemoryStore;
pub use self::pages::{HeapSize, PAGE_SLOTS, PageSlot, PagedArray};
pub use self::records::RecordCache;
pub use self::rocks::{RocksStore, raise_open_file_limit};
pub use self::row_cache::RowCache;
pub use self::store::{StateStore, WriteBatch, unreadable};
