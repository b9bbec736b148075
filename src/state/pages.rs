//! An array that grows at the back, is trimmed at the front, and spills pages to the state store past a memory
//! budget.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use prost::Message;

use super::schema::WeightPageRecord;
use super::store::{StateStore, WriteBatch, unreadable};
use crate::types::Result;

/// How many slots a page has. A page is the unit that is stored, spilled and marked as changed.
pub const PAGE_SLOTS: u64 = 64;

/// A value whose memory can be counted against a budget.
pub trait HeapSize {
    /// The bytes that the value owns on the heap.
    fn heap_size(&self) -> usize;
}

impl HeapSize for String {
    fn heap_size(&self) -> usize {
        self.len()
    }
}

impl HeapSize for f32 {
    fn heap_size(&self) -> usize {
        0
    }
}

impl HeapSize for u64 {
    fn heap_size(&self) -> usize {
        0
    }
}

impl<T: HeapSize> HeapSize for Option<T> {
    fn heap_size(&self) -> usize {
        self.as_ref().map_or(0, T::heap_size)
    }
}

/// A value that a [`PagedArray`] can hold.
pub trait PageSlot: Default + HeapSize {
    /// The stored form of the [`PAGE_SLOTS`] slots of a page.
    fn encode_page(slots: &[Self]) -> Vec<u8>;

    /// Returns `None` if the bytes are not such a page.
    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>>;
}

/// The only numbers that checkpoints keep in pages are the samples' propensity weights.
impl PageSlot for f32 {
    fn encode_page(slots: &[Self]) -> Vec<u8> {
        WeightPageRecord { weights: slots.into() }.encode_to_vec()
    }

    fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        WeightPageRecord::decode(bytes).ok().map(|page| page.weights)
    }
}

/// A page that is in memory.
struct Page<T> {
    slots: Vec<T>,
    bytes: usize,
    last_used: u64,
    dirty: bool,
}

/// An array with `u64` indexes, of which only the recently used pages are in memory.
pub struct PagedArray<T> {
    store: Arc<dyn StateStore>,
    prefix: Vec<u8>,
    budget: usize,
    resident: HashMap<u64, Page<T>>,
    bytes: usize,
    tick: u64,
    /// The first page that has not been trimmed.
    first: u64,
    /// The pages that may be in the store. No other is looked up there.
    stored: Range<u64>,
}

impl<T: PageSlot> PagedArray<T> {
    /// Opens the array under `prefix`. `live` is the range of slots that was in use at the last
    /// [`save`](Self::save).
    pub fn open(store: Arc<dyn StateStore>, prefix: &[u8], budget: usize, live: Range<u64>) -> Self {
        let stored = live.start / PAGE_SLOTS..live.end.div_ceil(PAGE_SLOTS);
        Self {
            store,
            prefix: prefix.into(),
            budget,
            resident: HashMap::new(),
            bytes: 0,
            tick: 0,
            first: stored.start,
            stored,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&mut self, index: u64) -> Result<&T> {
        Ok(&self.page(index)?.slots[(index % PAGE_SLOTS) as usize])
    }

    pub fn get_mut(&mut self, index: u64) -> Result<&mut T> {
        let page = self.page(index)?;
        page.dirty = true;
        Ok(&mut page.slots[(index % PAGE_SLOTS) as usize])
    }

    pub fn set(&mut self, index: u64, value: T) -> Result<()> {
        let heap = value.heap_size();
        let page = self.page(index)?;
        page.slots[(index % PAGE_SLOTS) as usize] = value;
        page.dirty = true;
        page.bytes += heap;
        self.bytes += heap;
        Ok(())
    }

    /// Forgets the slots below `index`.
    pub fn trim(&mut self, index: u64) {
        while self.first < index / PAGE_SLOTS {
            self.bytes -= self.resident.remove(&self.first).map_or(0, |page| page.bytes);
            self.first += 1;
        }
    }

    /// Writes every changed page to the store.
    pub fn save(&mut self) -> Result<()> {
        self.write_dirty(u64::MAX)
    }

    fn key(prefix: &[u8], number: u64) -> Vec<u8> {
        [prefix, &number.to_be_bytes()].concat()
    }

    fn page(&mut self, index: u64) -> Result<&mut Page<T>> {
        if self.bytes > self.budget && self.resident.len() > 4 {
            self.evict()?;
        }
        let number = index / PAGE_SLOTS;
        let page = match self.resident.entry(number) {
            hashbrown::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            hashbrown::hash_map::Entry::Vacant(entry) => {
                let key = Self::key(&self.prefix, number);
                let stored = if self.stored.contains(&number) { self.store.get(&key)? } else { None };
                let slots = match stored {
                    None => (0..PAGE_SLOTS).map(|_| T::default()).collect(),
                    Some(bytes) => T::decode_page(&bytes)
                        .filter(|slots| slots.len() as u64 == PAGE_SLOTS)
                        .ok_or_else(|| unreadable(&key, "it is not a page of 64 slots"))?,
                };
                let bytes = size_of::<Page<T>>()
                    + slots.iter().map(|slot| size_of::<T>() + slot.heap_size()).sum::<usize>();
                self.bytes += bytes;
                entry.insert(Page { slots, bytes, last_used: 0, dirty: false })
            }
        };
        self.tick += 1;
        page.last_used = self.tick;
        Ok(page)
    }

    /// Spills the least recently used quarter of the pages.
    #[cold]
    fn evict(&mut self) -> Result<()> {
        let mut ticks: Vec<u64> = self.resident.values().map(|page| page.last_used).collect();
        let last = *ticks.select_nth_unstable(self.resident.len() / 4).1;
        self.write_dirty(last)?;
        self.bytes -= self
            .resident
            .extract_if(|_, page| page.last_used <= last)
            .map(|(_, page)| page.bytes)
            .sum::<usize>();
        Ok(())
    }

    /// Writes the changed pages that were last used at `tick` or before, and deletes the trimmed ones.
    fn write_dirty(&mut self, tick: u64) -> Result<()> {
        let mut writes = WriteBatch::default();
        for number in self.stored.start..self.first.min(self.stored.end) {
            writes.delete(&Self::key(&self.prefix, number));
        }
        self.stored = self.first..self.stored.end.max(self.first);
        let mut due: Vec<_> =
            self.resident.iter_mut().filter(|(_, page)| page.dirty && page.last_used <= tick).collect();
        due.sort_unstable_by_key(|(number, _)| **number);
        for (number, page) in due {
            writes.put(&Self::key(&self.prefix, *number), &T::encode_page(&page.slots));
            writes.write_if_large(&*self.store)?;
            page.dirty = false;
            self.stored.end = self.stored.end.max(number + 1);
        }
        self.store.write(&mut writes)
    }
}
