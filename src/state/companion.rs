//! The part of a store that holds the model of a goal or of a value.

use std::sync::Arc;

use super::keys;
use super::store::{ScanVisitor, StateStore, ValueVisitor, WriteBatch};
use crate::types::{Error, Result};

/// Shows the keys of one companion without their prefix, so that its stages need not know that it is one.
pub struct CompanionStore {
    whole: Arc<dyn StateStore>,
    prefix: Vec<u8>,
}

impl CompanionStore {
    /// The store of the model with this `output`.
    pub fn of(whole: &Arc<dyn StateStore>, output: &str) -> Arc<dyn StateStore> {
        Arc::new(Self { whole: whole.clone(), prefix: keys::of_companion(output) })
    }

    /// A key of the whole store as its companion sees it, if it is a companion's.
    pub fn own_key(key: &[u8]) -> Option<&[u8]> {
        let named = key.strip_prefix(keys::COMPANIONS)?;
        Some(&named[memchr::memchr(b'/', named)? + 1..])
    }

    /// A key of the whole store as its own model sees it, whether that is a companion or the main one.
    pub fn key_in_model(key: &[u8]) -> &[u8] {
        Self::own_key(key).unwrap_or(key)
    }

    fn whole_key(&self, key: &[u8]) -> Vec<u8> {
        [&self.prefix, key].concat()
    }
}

impl StateStore for CompanionStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.whole.get(&self.whole_key(key))
    }

    fn get_rows(&self, keys: &[&[u8]], visit: ValueVisitor<'_>) -> Result<()> {
        let keys: Vec<_> = keys.iter().map(|key| self.whole_key(key)).collect();
        self.whole.get_rows(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), visit)
    }

    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()> {
        self.whole.scan(&self.whole_key(prefix), &mut |key, value| visit(&key[self.prefix.len()..], value))
    }

    fn write(&self, writes: &mut WriteBatch) -> Result<()> {
        let mut prefixed = WriteBatch::default();
        writes.drain(|key, value| {
            match value {
                Some(value) => prefixed.put(&self.whole_key(key), value),
                None => prefixed.delete(&self.whole_key(key)),
            }
            Ok::<_, Error>(())
        })?;
        self.whole.write(&mut prefixed)
    }
}
