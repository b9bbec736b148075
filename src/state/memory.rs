//! A state store in memory, for tests.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::store::{ScanVisitor, StateStore, WriteBatch};
use crate::types::Result;

/// A state store in a map, which counts its reads and writes.
#[derive(Default)]
pub struct MemoryStore {
    records: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    reads: AtomicUsize,
    writes: AtomicUsize,
}

impl MemoryStore {
    pub fn empty() -> Arc<Self> {
        Arc::default()
    }

    /// What a restart would find, had a checkpoint been taken now.
    pub fn snapshot(&self) -> Arc<Self> {
        let mut records = self.records.lock().unwrap().clone();
        records.retain(|key, _| !key.starts_with(super::keys::SCRATCH));
        Arc::new(Self { records: Mutex::new(records), ..Self::default() })
    }

    pub fn reads(&self) -> usize {
        self.reads.load(Ordering::Relaxed)
    }

    /// How many records were put or deleted since the last call.
    pub fn take_writes(&self) -> usize {
        self.writes.swap(0, Ordering::Relaxed)
    }

    pub fn count(&self, prefix: &[u8]) -> usize {
        self.records.lock().unwrap().keys().filter(|key| key.starts_with(prefix)).count()
    }
}

impl StateStore for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Ok(self.records.lock().unwrap().get(key).cloned())
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        let records = self.records.lock().unwrap().clone();
        for (key, value) in records.iter().filter(|(key, _)| key.starts_with(prefix)) {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }

    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        let mut records = self.records.lock().unwrap();
        writes.drain(|key, value| {
            self.writes.fetch_add(1, Ordering::Relaxed);
            match value {
                Some(value) => records.insert(key.to_vec(), value.to_vec()),
                None => records.remove(key),
            };
            Ok(())
        })
    }
}
