//! A map whose values are read from the state store on first use, and are written back once they have changed. Past a memory
//! budget, the least recently used ones leave memory.

use std::hash::Hash;
use std::sync::Arc;

use hashbrown::hash_map::EntryRef;
use hashbrown::{Equivalent, HashMap};

use super::store::{StateStore, WriteBatch};
use crate::types::Result;

/// So many values stay in memory whatever the budget.
const MIN_RESIDENT: usize = 4;

/// A value that is in memory.
struct Resident<V> {
    value: V,
    bytes: usize,
    last_used: u64,
    dirty: bool,
}

/// The values under one prefix of a store. A value's key there is the prefix and then the bytes of `K`.
pub struct SpillingMap<K, V> {
    pub store: Arc<dyn StateStore>,
    pub prefix: Vec<u8>,
    encode: fn(&V) -> Vec<u8>,
    budget: usize,
    resident: HashMap<K, Resident<V>>,
    bytes: usize,
    tick: u64,
}

impl<K: AsRef<[u8]> + Clone + Hash + Eq, V> SpillingMap<K, V> {
    pub fn new(
        store: Arc<dyn StateStore>,
        prefix: Vec<u8>,
        budget: usize,
        encode: fn(&V) -> Vec<u8>,
    ) -> Self {
        Self { store, prefix, encode, budget, resident: HashMap::new(), bytes: 0, tick: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether it is time to [`spill`](Self::spill).
    #[inline]
    pub fn is_over_budget(&self) -> bool {
        self.bytes > self.budget && self.resident.len() > MIN_RESIDENT
    }

    /// The value of a key. If it is not in memory, `load` gets the store and the whole key, and returns the value with its size.
    #[inline]
    pub fn fetch<Q>(
        &mut self,
        key: &Q,
        load: impl FnOnce(&dyn StateStore, &[u8]) -> Result<(V, usize)>,
    ) -> Result<FetchedValue<'_, V>>
    where
        Q: AsRef<[u8]> + Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let resident = match self.resident.entry_ref(key) {
            EntryRef::Occupied(entry) => entry.into_mut(),
            EntryRef::Vacant(entry) => {
                let (value, bytes) = load(&*self.store, &[&self.prefix, key.as_ref()].concat())?;
                self.bytes += bytes;
                entry.insert(Resident { value, bytes, last_used: 0, dirty: false })
            }
        };
        self.tick += 1;
        resident.last_used = self.tick;
        Ok(FetchedValue { resident, total_bytes: &mut self.bytes })
    }

    /// Drops a value from memory without writing it.
    pub fn discard(&mut self, key: &K) {
        self.bytes -= self.resident.remove(key).map_or(0, |resident| resident.bytes);
    }

    pub fn discard_all(&mut self) {
        self.resident = HashMap::new();
        self.bytes = 0;
    }

    /// Writes every changed value to the store, and returns the greatest of their keys.
    pub fn save(&mut self) -> Result<Option<K>> {
        self.write_changed(u64::MAX)
    }

    /// Moves the least recently used quarter of the values to the store. Returns the greatest key that it has written.
    #[cold]
    pub fn spill(&mut self) -> Result<Option<K>> {
        let mut ticks: Vec<_> = self.resident.values().map(|resident| resident.last_used).collect();
        let last = *ticks.select_nth_unstable(self.resident.len() / 4).1;
        let greatest = self.write_changed(last)?;
        let spilled = self.resident.extract_if(|_, resident| resident.last_used <= last);
        self.bytes -= spilled.map(|(_, resident)| resident.bytes).sum::<usize>();
        Ok(greatest)
    }

    /// Writes the changed values that were last used at `tick` or before.
    fn write_changed(&mut self, tick: u64) -> Result<Option<K>> {
        let mut due: Vec<_> = self
            .resident
            .iter_mut()
            .filter(|(_, resident)| resident.dirty && resident.last_used <= tick)
            .collect();
        due.sort_unstable_by(|(a, _), (b, _)| a.as_ref().cmp(b.as_ref()));
        let greatest = due.last().map(|(key, _)| K::clone(key));
        let mut writes = WriteBatch::default();
        for (key, resident) in due {
            writes.put(&[&self.prefix, key.as_ref()].concat(), &(self.encode)(&resident.value));
            writes.write_if_large(&*self.store)?;
            resident.dirty = false;
        }
        self.store.write(&mut writes)?;
        Ok(greatest)
    }
}

/// A value of a [`SpillingMap`], to be read or changed.
pub struct FetchedValue<'a, V> {
    resident: &'a mut Resident<V>,
    total_bytes: &'a mut usize,
}

impl<'a, V> FetchedValue<'a, V> {
    pub fn into_ref(self) -> &'a V {
        &self.resident.value
    }

    /// For a change that leaves the value's size as it is.
    pub fn into_mut(self) -> &'a mut V {
        self.resident.dirty = true;
        &mut self.resident.value
    }

    /// Has `change` change the value. It also gets the value's size, and returns the new one.
    pub fn update(self, change: impl FnOnce(&mut V, usize) -> usize) {
        let bytes = change(&mut self.resident.value, self.resident.bytes);
        *self.total_bytes = *self.total_bytes + bytes - self.resident.bytes;
        self.resident.bytes = bytes;
        self.resident.dirty = true;
    }
}
