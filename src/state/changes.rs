//! Which rows differ between two checkpoints, so that a server can keep its cache of all the others.
//!
//! Each checkpoint has a record with the keys that were written since its *parent*, the checkpoint before it, and keeps
//! the records of a few ancestors for servers that skip some.

use std::collections::VecDeque;

use super::companion::CompanionStore;
use super::keys;
use super::store::{StateStore, WriteBatch};
use crate::types::{FieldReader, Result, put_id};

/// With more bytes of keys than this, a server is quicker to read again the rows that it uses.
const MAX_KEY_BYTES: usize = 16 << 20;
/// The records of ancestors may take the size of the database over this.
const HISTORY_DIVISOR: u64 = 50;
const MAX_ANCESTORS: usize = 16;

/// Whether a key is that of a row which a server caches: an embedding, a row of a side table, or a counter.
pub fn is_row(key: &[u8]) -> bool {
    let own = CompanionStore::key_in_model(key);
    [keys::EMBEDDINGS, keys::TABLE_ROWS, keys::COUNTER_ROWS].iter().any(|prefix| own.starts_with(prefix))
}

/// The keys of the rows that a server caches, each after its length. It is `None` if they are not all known.
pub struct ChangedKeys(Option<Vec<u8>>);

impl Default for ChangedKeys {
    fn default() -> Self {
        Self(Some(Vec::new()))
    }
}

impl ChangedKeys {
    pub fn extend<'a>(&mut self, written: impl Iterator<Item = &'a [u8]>) {
        let Some(bytes) = &mut self.0 else { return };
        written.filter(|key| is_row(key)).for_each(|key| put_id(bytes, key));
        self.0.take_if(|bytes| bytes.len() > MAX_KEY_BYTES);
    }

    /// Records that any row may have changed.
    pub fn forget(&mut self) {
        self.0 = None;
    }
}

/// The records of changes that a working database has: the number and the size of each, oldest first.
#[derive(Default)]
pub struct ChangeHistory(VecDeque<(u64, u64)>);

impl ChangeHistory {
    /// Adds the record of checkpoint `number` to `writes`, and deletes those that are too old. `parent` is the digest of the
    /// checkpoint before it, and `stored` the size of the database.
    pub fn record(
        &mut self,
        number: u64,
        parent: Option<u64>,
        changed: ChangedKeys,
        stored: u64,
        writes: &mut WriteBatch,
    ) {
        let key = |number: u64| [keys::CHANGES, &number.to_be_bytes()].concat();
        let record = parent.zip(changed.0).map(|(parent, keys)| [&parent.to_be_bytes()[..], &keys].concat());
        // No record is of use without all those after it.
        let most = if record.is_some() { MAX_ANCESTORS } else { 0 };
        let room = (stored / HISTORY_DIVISOR).clamp(64 << 10, MAX_KEY_BYTES as u64);
        while self.0.len() > most || self.0.iter().map(|(_, bytes)| bytes).sum::<u64>() > room {
            self.0.pop_front().inspect(|(number, _)| writes.delete(&key(*number)));
        }
        if let Some(record) = record {
            writes.put(&key(number), &record);
            self.0.push_back((number, record.len() as u64));
        }
    }
}

/// The keys that were written to `part` since the checkpoint whose part has this digest, if it knows them.
pub fn keys_changed_since(part: &dyn StateStore, ancestor: u64) -> Result<Option<Vec<Vec<u8>>>> {
    let mut changed: Option<Vec<_>> = None;
    part.scan(keys::CHANGES, &mut |_, record| {
        let mut record = FieldReader(record);
        if u64::from_be_bytes(record.take()) == ancestor || changed.is_some() {
            let next = || (!record.0.is_empty()).then(|| record.id().to_vec());
            changed.get_or_insert_default().extend(std::iter::from_fn(next));
        }
        Ok(true)
    })?;
    Ok(changed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::MemoryStore;

    #[test]
    fn the_changes_since_an_ancestor_are_known_until_one_checkpoint_loses_track() {
        let store = MemoryStore::empty();
        let mut history = ChangeHistory::default();
        let mut commit = |number: u64, key: Option<&[u8]>| {
            let (mut changed, mut writes) = (ChangedKeys::default(), WriteBatch::default());
            match key {
                Some(key) => changed.extend([key, b"m/model"].into_iter()),
                None => changed.forget(),
            }
            history.record(number, Some(number - 1), changed, 0, &mut writes);
            store.write(&mut writes).unwrap();
        };
        let since = |ancestor| keys_changed_since(&*store, ancestor).unwrap().map(|keys| keys.concat());
        commit(1, Some(b"e/a"));
        commit(2, Some(b"g/value/c/b"));
        assert_eq!(
            [since(0), since(1), since(7)],
            [Some(b"e/ag/value/c/b".to_vec()), Some(b"g/value/c/b".to_vec()), None]
        );
        commit(3, None);
        commit(4, Some(b"r/d"));
        assert_eq!([since(1), since(2), since(3)], [None, None, Some(b"r/d".to_vec())]);
    }
}
