//! An array that grows at the back, is trimmed at the front, and spills pages to the state store past a memory
//! budget.

use std::ops::Range;
use std::sync::Arc;

use prost::Message;

use super::schema::WeightPageRecord;
use super::spilling::{FetchedValue, SpillingMap};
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

/// About what a page costs in memory beyond its slots.
const PAGE_OVERHEAD: usize = 48;

/// An array with `u64` indexes, of which only the recently used pages are in memory.
pub struct PagedArray<T> {
    /// The pages by their numbers, in big-endian.
    pages: SpillingMap<[u8; 8], Vec<T>>,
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
        let pages = SpillingMap::new(store, prefix.into(), budget, |slots: &Vec<T>| T::encode_page(slots));
        Self { pages, first: stored.start, stored }
    }

    pub fn bytes(&self) -> usize {
        self.pages.bytes()
    }

    pub fn get(&mut self, index: u64) -> Result<&T> {
        Ok(&self.page(index)?.into_ref()[(index % PAGE_SLOTS) as usize])
    }

    pub fn get_mut(&mut self, index: u64) -> Result<&mut T> {
        Ok(&mut self.page(index)?.into_mut()[(index % PAGE_SLOTS) as usize])
    }

    pub fn set(&mut self, index: u64, value: T) -> Result<()> {
        let heap = value.heap_size();
        self.page(index)?.update(|slots, bytes| {
            slots[(index % PAGE_SLOTS) as usize] = value;
            bytes + heap
        });
        Ok(())
    }

    /// Forgets the slots below `index`.
    pub fn trim(&mut self, index: u64) {
        while self.first < index / PAGE_SLOTS {
            self.pages.discard(&self.first.to_be_bytes());
            self.first += 1;
        }
    }

    /// Writes every changed page to the store.
    pub fn save(&mut self) -> Result<()> {
        self.delete_trimmed()?;
        let greatest = self.pages.save()?;
        self.note_written(greatest);
        Ok(())
    }

    fn page(&mut self, index: u64) -> Result<FetchedValue<'_, Vec<T>>> {
        if self.pages.is_over_budget() {
            self.delete_trimmed()?;
            let greatest = self.pages.spill()?;
            self.note_written(greatest);
        }
        let number = index / PAGE_SLOTS;
        self.pages.fetch(&number.to_be_bytes(), |store, key| {
            let stored = if self.stored.contains(&number) { store.get(key)? } else { None };
            let slots = match stored {
                None => (0..PAGE_SLOTS).map(|_| T::default()).collect(),
                Some(bytes) => T::decode_page(&bytes)
                    .filter(|slots| slots.len() as u64 == PAGE_SLOTS)
                    .ok_or_else(|| unreadable(key, "it is not a page of 64 slots"))?,
            };
            let bytes: usize = slots.iter().map(|slot| size_of::<T>() + slot.heap_size()).sum();
            Ok((slots, PAGE_OVERHEAD + bytes))
        })
    }

    fn note_written(&mut self, greatest: Option<[u8; 8]>) {
        if let Some(number) = greatest.map(u64::from_be_bytes) {
            self.stored.end = self.stored.end.max(number + 1);
        }
    }

    #[cold]
    fn delete_trimmed(&mut self) -> Result<()> {
        let mut writes = WriteBatch::default();
        for number in self.stored.start..self.first.min(self.stored.end) {
            writes.delete(&[&self.pages.prefix[..], &number.to_be_bytes()].concat());
        }
        self.stored = self.first..self.stored.end.max(self.first);
        self.pages.store.write(&mut writes)
    }
}
