//! Protobuf records by key, of which the recently used are in memory.

use std::sync::Arc;

use prost::Message;

use super::spilling::{FetchedValue, SpillingMap};
use super::store::{StateStore, WriteBatch, unreadable};
use crate::types::Result;

/// About what a record costs in memory beyond its key and twice its encoded length.
const OVERHEAD: usize = 200;

/// The records under one prefix of a store. A key that has none has the default one.
pub struct RecordCache<T>(SpillingMap<Vec<u8>, T>);

impl<T: Message + Default> RecordCache<T> {
    pub fn open(store: Arc<dyn StateStore>, prefix: Vec<u8>, budget: usize) -> Self {
        Self(SpillingMap::new(store, prefix, budget, T::encode_to_vec))
    }

    pub fn get(&mut self, key: &[u8]) -> Result<&T> {
        Ok(self.fetch(key)?.into_ref())
    }

    pub fn update(&mut self, key: &[u8], change: impl FnOnce(&mut T)) -> Result<()> {
        self.fetch(key)?.update(|record, _| {
            change(record);
            size(key, record)
        });
        Ok(())
    }

    /// Writes every changed record to the store.
    pub fn save(&mut self) -> Result<()> {
        self.0.save().map(drop)
    }

    /// Deletes every record.
    pub fn clear(&mut self) -> Result<()> {
        self.0.discard_all();
        let SpillingMap { store, prefix, .. } = &self.0;
        let mut writes = WriteBatch::default();
        store.scan(prefix, &mut |key, _| {
            writes.delete(key);
            writes.write_if_large(&**store).map(|()| true)
        })?;
        store.write(&mut writes)
    }

    /// Calls `each` with the key and the record of all that have been saved, in order of their keys.
    pub fn visit(&self, mut each: impl FnMut(&[u8], T) -> Result<()>) -> Result<()> {
        let SpillingMap { store, prefix, .. } = &self.0;
        store.scan(prefix, &mut |key, bytes| {
            let record = T::decode(bytes).map_err(|error| unreadable(key, error))?;
            each(&key[prefix.len()..], record).map(|()| true)
        })
    }

    /// The least key of those that have been saved.
    pub fn first_key(&self) -> Result<Option<Vec<u8>>> {
        let SpillingMap { store, prefix, .. } = &self.0;
        let mut first = None;
        store.scan(prefix, &mut |key, _| {
            first = Some(key[prefix.len()..].to_vec());
            Ok(false)
        })?;
        Ok(first)
    }

    fn fetch(&mut self, key: &[u8]) -> Result<FetchedValue<'_, T>> {
        if self.0.is_over_budget() {
            self.0.spill()?;
        }
        self.0.fetch(key, |store, whole_key| {
            let stored = store.get(whole_key)?.unwrap_or_default();
            let record = T::decode(&stored[..]).map_err(|error| unreadable(whole_key, error))?;
            let bytes = size(key, &record);
            Ok((record, bytes))
        })
    }
}

fn size(key: &[u8], record: &impl Message) -> usize {
    OVERHEAD + key.len() + 2 * record.encoded_len()
}
