//! From the hash of a key to the newest record that has it.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::error::Result;
use crate::shelf::{Changes, Shelf, keys, unreadable};

/// An entry's share of a hash table that is between half and seven eighths full.
const ENTRY_BYTES: usize = 34;

pub struct Index {
    shelf: Arc<dyn Shelf>,
    tag: u8,
    capacity: usize,
    recent: HashMap<u64, u64>,
    /// Records numbered below this may be indexed on the shelf.
    spilled_below: u64,
    /// Whether any such record is still held.
    spilled: bool,
    obsolete: Changes,
}

impl Index {
    pub fn new(shelf: Arc<dyn Shelf>, tag: u8, budget: usize) -> Self {
        let capacity = (budget / ENTRY_BYTES).max(16);
        Self {
            shelf,
            tag,
            capacity,
            recent: HashMap::new(),
            spilled_below: 0,
            spilled: false,
            obsolete: Changes::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.recent.allocation_size()
    }

    /// May name a record that has since been removed.
    pub fn get(&self, hash: u64) -> Result<Option<u64>> {
        self.recent.get(&hash).map_or_else(|| self.shelved(hash), |number| Ok(Some(*number)))
    }

    /// Returns what `get` would have. Records must be inserted in order.
    pub fn insert(&mut self, hash: u64, number: u64) -> Result<Option<u64>> {
        let previous =
            self.recent.insert(hash, number).map_or_else(|| self.shelved(hash), |old| Ok(Some(old)))?;
        if self.recent.len() > self.capacity {
            let mut changes = std::mem::take(&mut self.obsolete);
            for (hash, number) in self.recent.drain() {
                changes.put(&key(self.tag, hash), &number.to_le_bytes());
            }
            self.shelf.write(&mut changes)?;
            (self.spilled, self.spilled_below) = (true, number + 1);
        }
        Ok(previous)
    }

    /// Records must be removed in order.
    pub fn remove(&mut self, hash: u64, number: u64) -> Result<()> {
        if number >= self.spilled_below {
            if let hashbrown::hash_map::Entry::Occupied(entry) = self.recent.entry(hash)
                && *entry.get() == number
            {
                entry.remove();
            }
            return Ok(());
        }
        if self.shelved(hash)? == Some(number) {
            self.obsolete.delete(&key(self.tag, hash));
        }
        self.spilled = number + 1 < self.spilled_below;
        if !self.spilled || self.obsolete.size() > 1 << 20 {
            self.shelf.write(&mut self.obsolete)?;
        }
        Ok(())
    }

    fn shelved(&self, hash: u64) -> Result<Option<u64>> {
        if !self.spilled {
            return Ok(None);
        }
        let key = key(self.tag, hash);
        let number =
            |bytes: Vec<u8>| bytes.try_into().map_err(|_| unreadable(&key, "it is not 8 bytes long"));
        self.shelf.get(&key)?.map(|bytes| number(bytes).map(u64::from_le_bytes)).transpose()
    }
}

fn key(tag: u8, hash: u64) -> Vec<u8> {
    [keys::SCRATCH, &[tag], &hash.to_be_bytes()].concat()
}
