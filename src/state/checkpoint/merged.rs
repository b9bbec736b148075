//! Shows the workers' parts of a checkpoint as one read-only store.

use std::sync::Arc;

use crate::state::companion::CompanionStore;
use crate::state::embedding_record::shard_of_record;
use crate::state::keys;
use crate::state::store::{ScanVisitor, StateStore, WriteBatch};
use crate::types::{Error, Result, owner};

/// The parts of a checkpoint, by rank. An embedding is read from the part of its shard's owner, and all else
/// from the root's. A companion's embeddings are sharded like those of the main model.
pub struct MergedStore(pub Vec<Arc<dyn StateStore>>);

impl MergedStore {
    fn part_of(&self, key: &[u8]) -> usize {
        shard_of_record(CompanionStore::key_in_model(key)).map_or(0, |shard| owner(shard, self.0.len()))
    }
}

impl StateStore for MergedStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0[self.part_of(key)].get(key)
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        if CompanionStore::key_in_model(prefix) != keys::EMBEDDINGS {
            return self.0[self.part_of(prefix)].scan(prefix, visit);
        }
        let mut more = true;
        for (worker, part) in self.0.iter().enumerate() {
            // Every part has a copy of the shared rows, so only the owner's copy is visited.
            part.scan(prefix, &mut |key, value| {
                more = more && (self.part_of(key) != worker || visit(key, value)?);
                Ok(more)
            })?;
        }
        Ok(())
    }

    /// Discards the writes. All that a reader would write is deletions of the expired rows that it evicts.
    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        writes.drain(|_, _| Ok::<_, Error>(()))
    }
}
