//! Maps the hash of a key to the newest queue entry that has it, and spills to the state store past its budget.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::state::{StateStore, WriteBatch, keys, unreadable};
use crate::types::Result;

/// The bytes per key in a hash table that is between half and seven eighths full.
const ENTRY_BYTES: usize = 34;

/// A hash index over the entries of one queue.
pub struct KeyIndex {
    store: Arc<dyn StateStore>,
    tag: u8,
    capacity: usize,
    recent: HashMap<u64, u64>,
    /// Entries numbered below this may be indexed in the store.
    spilled_below: u64,
    /// Whether any such entry is still in the queue.
    spilled: bool,
    obsolete: WriteBatch,
}

impl KeyIndex {
    pub fn new(store: Arc<dyn StateStore>, tag: u8, budget: usize) -> Self {
        let capacity = (budget / ENTRY_BYTES).max(16);
        Self {
            store,
            tag,
            capacity,
            recent: HashMap::new(),
            spilled_below: 0,
            spilled: false,
            obsolete: WriteBatch::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.recent.allocation_size()
    }

    /// The newest entry with this hash. It may be one that has since been removed.
    pub fn get(&self, hash: u64) -> Result<Option<u64>> {
        self.recent.get(&hash).map_or_else(|| self.get_spilled(hash), |number| Ok(Some(*number)))
    }

    /// Indexes the entry that comes after the `live` ones, and returns what `get` would have.
    pub fn insert(&mut self, hash: u64, live: &Range<u64>) -> Result<Option<u64>> {
        let previous =
            self.recent.insert(hash, live.end).map_or_else(|| self.get_spilled(hash), |old| Ok(Some(old)))?;
        // Clearing out in bulk is much cheaper than a lookup for each entry that leaves.
        if self.recent.len() > self.capacity.min(2 * live.clone().count() + 1024) {
            self.recent.retain(|_, number| *number >= live.start);
            if self.recent.len() > self.capacity / 4 * 3 {
                for (hash, number) in self.recent.drain() {
                    self.obsolete.put(&key(self.tag, hash), &number.to_le_bytes());
                }
                self.store.write(&mut std::mem::take(&mut self.obsolete))?;
                self.spilled = true;
                self.spilled_below = live.end + 1;
            }
        }
        Ok(previous)
    }

    /// Whether the queue's first entry needs [`remove`](Self::remove) when it leaves.
    pub fn is_spilled(&self) -> bool {
        self.spilled
    }

    /// Takes a spilled entry out of the index. Entries must be removed in order. An entry with no key has no hash.
    pub fn remove(&mut self, hash: Option<u64>, number: u64) -> Result<()> {
        if let Some(hash) = hash
            && self.get_spilled(hash)? == Some(number)
        {
            self.obsolete.delete(&key(self.tag, hash));
        }
        self.spilled = number + 1 < self.spilled_below;
        if !self.spilled || self.obsolete.size() > 1 << 20 {
            self.store.write(&mut self.obsolete)?;
        }
        Ok(())
    }

    fn get_spilled(&self, hash: u64) -> Result<Option<u64>> {
        if !self.spilled {
            return Ok(None);
        }
        let key = key(self.tag, hash);
        let number =
            |bytes: Vec<u8>| bytes.try_into().map_err(|_| unreadable(&key, "it is not 8 bytes long"));
        self.store.get(&key)?.map(|bytes| number(bytes).map(u64::from_le_bytes)).transpose()
    }
}

fn key(tag: u8, hash: u64) -> Vec<u8> {
    [keys::SCRATCH, &[tag], &hash.to_be_bytes()].concat()
}
