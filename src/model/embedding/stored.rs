//! Reads the embeddings of a checkpoint in place, without loading them into tables.

use std::collections::BTreeMap;

use super::layout::{MissingIds, TableLayout};
use crate::state::{EmbeddingKey, EmbeddingValue, StateStore, WriteBatch, is_expired, keys, unreadable};
use crate::types::{EventTime, Result, Worker};

/// The embeddings in a state store that are admitted and have not expired.
pub struct StoredEmbeddings<'a> {
    pub layouts: Vec<TableLayout>,
    pub store: &'a dyn StateStore,
    /// The names of the features, in order.
    pub features: Vec<&'a str>,
    pub expiry_cutoff: EventTime,
}

/// One id's embedding, borrowed from its stored record.
pub struct StoredEmbedding<'a> {
    pub feature: &'a str,
    pub table: u8,
    /// The id, which is empty for the feature's shared row.
    pub id: &'a str,
    /// The weights, as little-endian `f32`s.
    weights: &'a [u8],
}

impl StoredEmbedding<'_> {
    pub fn weights(&self) -> impl Iterator<Item = f32> {
        self.weights.as_chunks().0.iter().copied().map(f32::from_le_bytes)
    }
}

impl StoredEmbeddings<'_> {
    pub fn visit(&self, mut each: impl FnMut(StoredEmbedding<'_>) -> Result<()>) -> Result<()> {
        visit_live(self.store, self.expiry_cutoff, |bytes, _, value| {
            self.read(bytes, value)?.map_or(Ok(()), &mut each).map(|()| true)
        })
    }

    pub fn find(&self, table: u8, feature: &str, id: &str) -> Result<Option<Vec<f32>>> {
        let key = EmbeddingKey { table, feature: feature.as_bytes(), id: id.as_bytes() }.bytes();
        let Some(value) = self.store.get(&key)? else { return Ok(None) };
        Ok(self.read(&key, &value)?.map(|row| row.weights().collect()))
    }

    /// How many ids of each feature have an embedding.
    pub fn count_ids(&self) -> Result<BTreeMap<String, u64>> {
        let mut ids_per_feature: BTreeMap<_, _> =
            self.features.iter().map(|name| ((*name).to_owned(), 0)).collect();
        self.visit(|row| {
            let counts = u64::from(row.table == 0 && !row.id.is_empty());
            if let Some(count) = ids_per_feature.get_mut(row.feature) {
                *count += counts;
            }
            Ok(())
        })?;
        Ok(ids_per_feature)
    }

    fn read<'a>(&self, key: &'a [u8], value: &'a [u8]) -> Result<Option<StoredEmbedding<'a>>> {
        let read = || {
            let EmbeddingKey { table, feature, id } = EmbeddingKey::read(key)?;
            let stored = EmbeddingValue::read(value)?;
            if stored.numbers.is_empty() || is_expired(id, stored.last_seen, self.expiry_cutoff) {
                return Some(None);
            }
            let feature = str::from_utf8(feature).ok()?;
            let id = str::from_utf8(id).ok()?;
            let layout = self.layouts.iter().find(|layout| layout.table == table)?;
            let weights =
                stored.numbers.get(..4 * layout.dims[self.features.binary_search(&feature).ok()?])?;
            Some(Some(StoredEmbedding { feature, table, id, weights }))
        };
        read().ok_or_else(|| unreadable(key, "it is no embedding of this model"))
    }

    /// Copies the records of one worker's shards, and the shared rows, as they are.
    pub fn reshard(&self, target: &dyn StateStore, worker: Worker) -> Result<()> {
        let mut writes = WriteBatch::default();
        for shard in worker.shards() {
            self.store.scan(&[keys::EMBEDDINGS, &[shard]].concat(), &mut |key, value| {
                writes.put(key, value);
                writes.write_if_large(target).map(|()| true)
            })?;
        }
        for (table, feature) in self
            .layouts
            .iter()
            .filter(|layout| layout.missing == MissingIds::SharedRow)
            .flat_map(|layout| self.features.iter().map(move |name| (layout.table, name)))
        {
            let key = EmbeddingKey { table, feature: feature.as_bytes(), id: b"" }.bytes();
            self.store.get(&key)?.inspect(|value| writes.put(&key, value));
        }
        target.write(&mut writes)
    }

    /// Visits the records that have not expired, those of ids that are not yet admitted too.
    pub fn visit_records(
        &self,
        mut each: impl FnMut(EmbeddingKey<'_>, EmbeddingValue<'_>) -> Result<()>,
    ) -> Result<()> {
        visit_live(self.store, self.expiry_cutoff, |_, key, value| {
            EmbeddingValue::read(value).map_or(Ok(()), |value| each(key, value)).map(|()| true)
        })
    }
}

/// Visits the stored rows that have not expired, each with its key as bytes and parsed.
pub(super) fn visit_live(
    store: &dyn StateStore,
    cutoff: EventTime,
    mut visit: impl FnMut(&[u8], EmbeddingKey<'_>, &[u8]) -> Result<bool>,
) -> Result<()> {
    store.scan(keys::EMBEDDINGS, &mut |bytes, value| match (
        EmbeddingKey::read(bytes),
        EmbeddingValue::read(value),
    ) {
        (Some(key), Some(stored)) if is_expired(key.id, stored.last_seen, cutoff) => Ok(true),
        (Some(key), Some(_)) => visit(bytes, key, value),
        _ => Err(unreadable(bytes, "it is not an embedding")),
    })
}
