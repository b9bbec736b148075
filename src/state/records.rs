//! Protobuf records by key, of which the recently used are in memory.

use std::sync::Arc;

use hashbrown::HashMap;
use prost::Message;

use super::store::{StateStore, WriteBatch, unreadable};
use crate::types::Result;

/// About what a record costs in memory beyond its key and twice its encoded length.
const OVERHEAD: usize = 200;

struct CachedRecord<T> {
    record: T,
    bytes: usize,
    last_used: u64,
    dirty: bool,
}

/// The records under one prefix of a store. A key that has none has the default one.
pub struct RecordCache<T> {
    store: Arc<dyn StateStore>,
    prefix: Vec<u8>,
    budget: usize,
    resident: HashMap<Box<[u8]>, CachedRecord<T>>,
    bytes: usize,
    tick: u64,
}

impl<T: Message + Default> RecordCache<T> {
    pub fn open(store: Arc<dyn StateStore>, prefix: Vec<u8>, budget: usize) -> Self {
        Self { store, prefix, budget, resident: HashMap::new(), bytes: 0, tick: 0 }
    }

    pub fn get(&mut self, key: &[u8]) -> Result<&T> {
        Ok(&self.fetch(key)?.record)
    }

    pub fn update(&mut self, key: &[u8], change: impl FnOnce(&mut T)) -> Result<()> {
        let cached = self.fetch(key)?;
        change(&mut cached.record);
        let after = size(key, &cached.record);
        let before = std::mem::replace(&mut cached.bytes, after);
        cached.dirty = true;
        self.bytes = self.bytes + after - before;
        Ok(())
    }

    /// Writes every changed record to the store.
    pub fn save(&mut self) -> Result<()> {
        let mut writes = WriteBatch::default();
        for (key, cached) in self.resident.iter_mut().filter(|(_, cached)| cached.dirty) {
            writes.put(&[&self.prefix[..], key].concat(), &cached.record.encode_to_vec());
            writes.write_if_large(&*self.store)?;
            cached.dirty = false;
        }
        self.store.write(&mut writes)
    }

    /// Deletes every record.
    pub fn clear(&mut self) -> Result<()> {
        (self.resident, self.bytes) = (HashMap::new(), 0);
        let mut writes = WriteBatch::default();
        self.store.scan(&self.prefix, &mut |key, _| {
            writes.delete(key);
            writes.write_if_large(&*self.store).map(|()| true)
        })?;
        self.store.write(&mut writes)
    }

    /// Calls `each` with the key and the record of all that have been saved, in order of their keys.
    pub fn visit(&self, mut each: impl FnMut(&[u8], T) -> Result<()>) -> Result<()> {
        self.store.scan(&self.prefix, &mut |key, bytes| {
            each(&key[self.prefix.len()..], T::decode(bytes).map_err(|error| unreadable(key, error))?)
                .map(|()| true)
        })
    }

    /// The least key of those that have been saved.
    pub fn first_key(&self) -> Result<Option<Vec<u8>>> {
        let mut first = None;
        self.store.scan(&self.prefix, &mut |key, _| {
            first = Some(key[self.prefix.len()..].to_vec());
            Ok(false)
        })?;
        Ok(first)
    }

    fn fetch(&mut self, key: &[u8]) -> Result<&mut CachedRecord<T>> {
        if self.bytes > self.budget && self.resident.len() > 16 {
            self.evict()?;
        }
        self.tick += 1;
        let cached = match self.resident.entry_ref(key) {
            hashbrown::hash_map::EntryRef::Occupied(entry) => entry.into_mut(),
            hashbrown::hash_map::EntryRef::Vacant(entry) => {
                let whole_key = [&self.prefix, key].concat();
                let stored = self.store.get(&whole_key)?.unwrap_or_default();
                let record = T::decode(&stored[..]).map_err(|error| unreadable(&whole_key, error))?;
                let bytes = size(key, &record);
                self.bytes += bytes;
                entry.insert_with_key(key.into(), CachedRecord { record, bytes, last_used: 0, dirty: false })
            }
        };
        cached.last_used = self.tick;
        Ok(cached)
    }

    /// Forgets the less recently used half of the records.
    #[cold]
    fn evict(&mut self) -> Result<()> {
        self.save()?;
        let mut ticks: Vec<_> = self.resident.values().map(|cached| cached.last_used).collect();
        let last = *ticks.select_nth_unstable(self.resident.len() / 2).1;
        let evicted = self.resident.extract_if(|_, cached| cached.last_used <= last);
        self.bytes -= evicted.map(|(_, cached)| cached.bytes).sum::<usize>();
        Ok(())
    }
}

fn size(key: &[u8], record: &impl Message) -> usize {
    OVERHEAD + key.len() + 2 * record.encoded_len()
}
