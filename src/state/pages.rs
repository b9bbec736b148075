//! An endless array that is filled at the back, trimmed at the front, and held to a memory budget.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::store::{Changes, Shelf, unreadable};
use crate::types::Result;

/// Slots per page: the unit that is stored, and marked as changed.
const PAGE: u64 = 64;

pub trait Weigh {
    /// Bytes held beyond the value's own size.
    fn heap(&self) -> usize;
}

impl Weigh for String {
    fn heap(&self) -> usize {
        self.len()
    }
}

impl Weigh for f32 {
    fn heap(&self) -> usize {
        0
    }
}

impl Weigh for u64 {
    fn heap(&self) -> usize {
        0
    }
}

impl<T: Weigh> Weigh for Option<T> {
    fn heap(&self) -> usize {
        self.as_ref().map_or(0, T::heap)
    }
}

struct Page<T> {
    slots: Vec<T>,
    bytes: usize,
    used: u64,
    changed: bool,
}

pub struct Pages<T> {
    shelf: Arc<dyn Shelf>,
    prefix: &'static [u8],
    budget: usize,
    resident: HashMap<u64, Page<T>>,
    bytes: usize,
    tick: u64,
    /// The first page that has not been trimmed.
    first: u64,
    /// Only these pages can be on the shelf.
    stored: Range<u64>,
}

impl<T: Default + Weigh + Serialize + DeserializeOwned> Pages<T> {
    /// `live` is the range of slots that the shelf held at the last [`save`](Self::save).
    pub fn open(shelf: Arc<dyn Shelf>, prefix: &'static [u8], budget: usize, live: Range<u64>) -> Self {
        let stored = live.start / PAGE..live.end.div_ceil(PAGE);
        Self {
            shelf,
            prefix,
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
        Ok(&self.page(index)?.slots[(index % PAGE) as usize])
    }

    pub fn get_mut(&mut self, index: u64) -> Result<&mut T> {
        let page = self.page(index)?;
        page.changed = true;
        Ok(&mut page.slots[(index % PAGE) as usize])
    }

    pub fn set(&mut self, index: u64, value: T) -> Result<()> {
        let heap = value.heap();
        let page = self.page(index)?;
        page.slots[(index % PAGE) as usize] = value;
        page.changed = true;
        page.bytes += heap;
        self.bytes += heap;
        Ok(())
    }

    /// Forgets the slots below `index`.
    pub fn trim(&mut self, index: u64) {
        while self.first < index / PAGE {
            self.bytes -= self.resident.remove(&self.first).map_or(0, |page| page.bytes);
            self.first += 1;
        }
    }

    /// Brings the shelf up to date.
    pub fn save(&mut self) -> Result<()> {
        self.store(u64::MAX)
    }

    fn key(prefix: &[u8], number: u64) -> Vec<u8> {
        [prefix, &number.to_be_bytes()].concat()
    }

    fn page(&mut self, index: u64) -> Result<&mut Page<T>> {
        if self.bytes > self.budget && self.resident.len() > 4 {
            self.evict()?;
        }
        let number = index / PAGE;
        let page = match self.resident.entry(number) {
            hashbrown::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            hashbrown::hash_map::Entry::Vacant(entry) => {
                let key = Self::key(self.prefix, number);
                let stored = if self.stored.contains(&number) { self.shelf.unpack(&key)? } else { None };
                let slots: Vec<T> = stored.unwrap_or_else(|| (0..PAGE).map(|_| T::default()).collect());
                if slots.len() as u64 != PAGE {
                    return Err(unreadable(&key, "it has the wrong number of slots"));
                }
                let bytes = size_of::<Page<T>>()
                    + slots.iter().map(|slot| size_of::<T>() + slot.heap()).sum::<usize>();
                self.bytes += bytes;
                entry.insert(Page { slots, bytes, used: 0, changed: false })
            }
        };
        self.tick += 1;
        page.used = self.tick;
        Ok(page)
    }

    /// Moves the quarter of the pages that was used longest ago to the shelf.
    #[cold]
    fn evict(&mut self) -> Result<()> {
        let mut ticks: Vec<u64> = self.resident.values().map(|page| page.used).collect();
        let last = *ticks.select_nth_unstable(self.resident.len() / 4).1;
        self.store(last)?;
        self.bytes -=
            self.resident.extract_if(|_, page| page.used <= last).map(|(_, page)| page.bytes).sum::<usize>();
        Ok(())
    }

    /// Writes the changed pages that were last used at `tick` or before, and deletes the trimmed ones.
    fn store(&mut self, tick: u64) -> Result<()> {
        let mut changes = Changes::default();
        for number in self.stored.start..self.first.min(self.stored.end) {
            changes.delete(&Self::key(self.prefix, number));
        }
        self.stored = self.first..self.stored.end.max(self.first);
        let mut due: Vec<_> =
            self.resident.iter_mut().filter(|(_, page)| page.changed && page.used <= tick).collect();
        due.sort_unstable_by_key(|(number, _)| **number);
        for (number, page) in due {
            changes.pack(&Self::key(self.prefix, *number), &page.slots)?;
            changes.drain_if_large(&*self.shelf)?;
            page.changed = false;
            self.stored.end = self.stored.end.max(number + 1);
        }
        self.shelf.write(&mut changes)
    }
}
