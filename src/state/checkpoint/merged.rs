//! The parts of a checkpoint as one shelf, for its readers.

use std::sync::Arc;

use crate::state::embedding_record::shard_of_record;
use crate::state::keys;
use crate::state::store::{ScanVisitor, StateStore, WriteBatch};
use crate::types::{Error, Result, owner};

/// An embedding is in the part of its shard's owner. All else that a reader needs is in the first part.
pub struct MergedStore(pub Vec<Arc<dyn StateStore>>);

impl MergedStore {
    fn part_of(&self, key: &[u8]) -> usize {
        shard_of_record(key).map_or(0, |shard| owner(shard, self.0.len()))
    }
}

impl StateStore for MergedStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0[self.part_of(key)].get(key)
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        if prefix != keys::EMBEDDINGS {
            return self.0[self.part_of(prefix)].scan(prefix, visit);
        }
        let mut more = true;
        for (worker, part) in self.0.iter().enumerate() {
            // Every part has a copy of the shared rows.
            part.scan(prefix, &mut |key, value| {
                more = more && (self.part_of(key) != worker || visit(key, value)?);
                Ok(more)
            })?;
        }
        Ok(())
    }

    /// A reader changes nothing. All that it would write is that rows have expired, as it forgets them.
    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        writes.drain(|_, _| Ok::<_, Error>(()))
    }
}
