//! A shelf for tests.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::{Changes, Shelf, Visit};
use crate::error::Result;

#[derive(Default)]
pub struct MemoryShelf(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

impl MemoryShelf {
    pub fn empty() -> Arc<Self> {
        Arc::default()
    }

    /// What a restart would find, had a checkpoint been taken now.
    pub fn snapshot(&self) -> Arc<Self> {
        let mut records = self.0.lock().unwrap().clone();
        records.retain(|key, _| !key.starts_with(super::keys::SCRATCH));
        Arc::new(Self(Mutex::new(records)))
    }

    pub fn count(&self, prefix: &[u8]) -> usize {
        self.0.lock().unwrap().keys().filter(|key| key.starts_with(prefix)).count()
    }
}

impl Shelf for MemoryShelf {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.lock().unwrap().get(key).cloned())
    }

    fn scan(&self, prefix: &[u8], visit: Visit<'_>) -> Result<()> {
        let records = self.0.lock().unwrap().clone();
        for (key, value) in records.iter().filter(|(key, _)| key.starts_with(prefix)) {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }

    fn write(&self, mut changes: Changes) -> Result<()> {
        let mut records = self.0.lock().unwrap();
        for (key, value) in changes.sorted() {
            match value {
                Some(value) => records.insert(key.to_vec(), value.to_vec()),
                None => records.remove(key),
            };
        }
        Ok(())
    }
}
