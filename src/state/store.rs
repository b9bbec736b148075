//! The key-value interface through which state is saved, or spilled when it does not fit in memory.

use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::schema::Persist;
use crate::types::{Error, Result};

/// Called with a key and its value. Returns whether to go on.
pub type ScanVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// Called with the index of a key, and its value.
pub type ValueVisitor<'a> = &'a mut dyn FnMut(usize, &[u8]) -> Result<()>;

/// An ordered key-value store, like a Flink state backend.
pub trait StateStore: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Visits those of several embeddings that have a record, in any order.
    fn get_rows(&self, keys: &[&[u8]], visit: ValueVisitor<'_>) -> Result<()> {
        keys.iter()
            .enumerate()
            .try_for_each(|(at, key)| self.get(key)?.map_or(Ok(()), |value| visit(at, &value)))
    }

    /// Visits the records whose keys start with `prefix`, in key order.
    fn scan(&self, prefix: &[u8], visit: ScanVisitor<'_>) -> Result<()>;

    /// Applies the writes, and leaves the batch empty, to be filled again.
    fn write(&self, writes: &mut WriteBatch) -> Result<()>;
}

impl dyn StateStore {
    /// Reads a record that [`WriteBatch::put_record`] wrote.
    pub fn record<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get(key)?.map(|bytes| T::decode(&bytes[..]).map_err(|error| unreadable(key, error))).transpose()
    }

    /// Reads a record that [`WriteBatch::put_state`] wrote.
    pub fn state<T: Persist>(&self, key: &[u8]) -> Result<Option<T>> {
        let convert = |record| {
            T::from_record(record).ok_or_else(|| unreadable(key, "one of its fields is out of range"))
        };
        self.record(key)?.map(convert).transpose()
    }

    /// Copies the records whose keys start with `prefix` to another store.
    pub fn copy_to(&self, prefix: &[u8], target: &dyn StateStore) -> Result<()> {
        let mut writes = WriteBatch::default();
        self.scan(prefix, &mut |key, value| {
            writes.put(key, value);
            writes.write_if_large(target).map(|()| true)
        })?;
        target.write(&mut writes)
    }

    /// Reads a record that [`WriteBatch::put_json`] wrote.
    pub fn json<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let record = self.get(key)?;
        record.map(|bytes| serde_json::from_slice(&bytes).map_err(|error| unreadable(key, error))).transpose()
    }
}

pub fn unreadable(key: &[u8], cause: impl std::fmt::Display) -> Error {
    Error::Damaged(format!("the stored record `{}` is unreadable: {cause}", key.escape_ascii()))
}

/// Puts and deletes that are applied together. Of two writes to a key, the later one counts.
#[derive(Default)]
pub struct WriteBatch {
    bytes: Vec<u8>,
    entries: Vec<BatchEntry>,
}

/// Where one write's key and value start in [`WriteBatch::bytes`].
struct BatchEntry {
    key: usize,
    value: usize,
    /// Where the value ends, or `None` to delete the key.
    end: Option<usize>,
}

impl WriteBatch {
    /// Adds a record whose key and value are written in place.
    pub fn put_with(&mut self, key: impl FnOnce(&mut Vec<u8>), value: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        key(&mut self.bytes);
        let middle = self.bytes.len();
        value(&mut self.bytes);
        self.entries.push(BatchEntry { key: start, value: middle, end: Some(self.bytes.len()) });
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.put_with(|out| out.extend_from_slice(key), |out| out.extend_from_slice(value));
    }

    pub fn delete(&mut self, key: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.entries.push(BatchEntry { key: start, value: self.bytes.len(), end: None });
    }

    pub fn put_record(&mut self, key: &[u8], record: &impl Message) {
        self.put(key, &record.encode_to_vec());
    }

    /// Adds a stage's state as a Protobuf record.
    pub fn put_state(&mut self, key: &[u8], state: &impl Persist) {
        self.put_record(key, &state.to_record());
    }

    pub fn put_json(&mut self, key: &[u8], value: &impl Serialize) -> Result<()> {
        serde_json::to_vec(value).map(|bytes| self.put(key, &bytes)).map_err(|error| unwritable(key, error))
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.iter().map(|entry| &self.bytes[entry.key..entry.value])
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<BatchEntry>()
    }

    /// Applies the batch if it has grown large, so that saving a big table takes little memory.
    pub fn write_if_large(&mut self, store: &dyn StateStore) -> Result<()> {
        if self.size() > 28 << 20 { store.write(self) } else { Ok(()) }
    }

    /// Empties the batch, and calls `apply` with the last write to each key, in key order. A value of `None`
    /// is a deletion.
    pub fn drain<E>(
        &mut self,
        mut apply: impl FnMut(&[u8], Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        let key = |change: &BatchEntry| &self.bytes[change.key..change.value];
        self.entries.sort_by(|a, b| key(a).cmp(key(b)));
        for change in self.entries.chunk_by(|a, b| key(a) == key(b)).filter_map(<[_]>::last) {
            apply(key(change), change.end.map(|end| &self.bytes[change.value..end]))?;
        }
        self.bytes.clear();
        self.entries.clear();
        Ok(())
    }
}

fn unwritable(key: &[u8], cause: impl std::fmt::Display) -> Error {
    Error::Storage(format!("cannot encode the record `{}`: {cause}", key.escape_ascii()))
}
