//! Which rows are in memory, and their way to and from the shelf.

use std::collections::BTreeMap;

use super::Embeddings;
use super::stored::visit_live;
use super::table::Entry;
use crate::comm::{SHARDS, shard};
use crate::state::{Changes, is_expired, unreadable};
use crate::types::{Result, Span};

impl Embeddings {
    /// Ids in memory.
    pub fn resident(&self) -> usize {
        self.lookups.iter().map(|lookup| lookup.rows.len()).sum()
    }

    pub fn bytes(&self) -> usize {
        self.lookups.iter().map(|lookup| lookup.rows.bytes()).sum()
    }

    /// Writes the rows that changed since the last time, and no others.
    pub fn save(&mut self) -> Result<()> {
        let changed =
            self.lookups.iter_mut().map(|lookup| std::mem::take(&mut lookup.rows.changed)).collect();
        self.store(changed)
    }

    /// Brings in stored rows, up to most of the budget, which is faster than one by one as they are needed.
    /// It must come before any row is used.
    pub fn preload(&mut self) -> Result<()> {
        let (mut room, horizon) = (self.rules.memory.0 / 4 * 3, self.horizon());
        let mut lookups: BTreeMap<_, _> = self
            .lookups
            .iter_mut()
            .map(|lookup| ((lookup.rows.feature.clone().into_bytes(), lookup.rows.table), &mut lookup.rows))
            .collect();
        let mut wanted = (Vec::new(), 0);
        visit_live(&*self.shelf, horizon, |bytes, key, value| {
            wanted.0.clear();
            wanted.0.extend_from_slice(key.feature);
            wanted.1 = key.table;
            let rows =
                lookups.get_mut(&wanted).ok_or_else(|| unreadable(bytes, "the model has no such feature"))?;
            let before = rows.bytes();
            rows.load(bytes, key.id, value)?;
            room = room.saturating_sub(rows.bytes() - before);
            Ok(room > 0)
        })?;
        self.lookups.iter_mut().for_each(|lookup| lookup.rows.partial = room == 0);
        Ok(())
    }

    /// Clears out expired rows from time to time, and the least recently used ones when over budget.
    pub(super) fn make_room(&mut self) -> Result<()> {
        if self.rules.ttl.is_some_and(|ttl| self.clock > self.swept + Span(ttl.0 / 4)) {
            self.swept = self.clock;
            let horizon = self.horizon();
            self.remove(|entry| is_expired(&entry.id, entry.seen, horizon))?;
        }
        // The rest of the budget is for moving rows out.
        while self.bytes() > self.rules.memory.0 / 8 * 7 && self.resident() > 0 {
            let tick = self.tick;
            let age = move |entry: &Entry| tick.wrapping_sub(entry.used);
            let stride = self.resident() / 4096 + 1;
            let sample = self.lookups.iter().flat_map(|lookup| {
                (0..lookup.rows.len() as u32).step_by(stride).map(|slot| age(lookup.rows.entry(slot)))
            });
            let mut ages: Vec<u32> = sample.collect();
            let place = ages.len() * 3 / 4;
            let old = *ages.select_nth_unstable(place).1;
            self.remove(|entry| age(entry) >= old)?;
            self.lookups.iter_mut().for_each(|lookup| lookup.rows.partial = true);
        }
        Ok(())
    }

    fn remove(&mut self, leaves: impl Fn(&Entry) -> bool + Copy) -> Result<()> {
        let unsaved = self.lookups.iter().map(|lookup| lookup.rows.unsaved(self.horizon(), leaves)).collect();
        self.store(unsaved)?;
        self.lookups.iter_mut().for_each(|lookup| lookup.rows.remove(leaves));
        Ok(())
    }

    /// Writes these slots of each lookup. They go in nearly the order of their keys, so that the pieces of a
    /// large write do not overlap, and are cheap to sort.
    fn store(&mut self, slots: Vec<Vec<u32>>) -> Result<()> {
        let mut shards = vec![Vec::new(); SHARDS];
        for ((at, lookup), slots) in (0u32..).zip(&self.lookups).zip(slots) {
            for slot in slots {
                shards[usize::from(shard(&lookup.rows.entry(slot).id))].push((at, slot));
            }
        }
        let (mut changes, horizon) = (Changes::default(), self.horizon());
        for mut shard in shards {
            shard.sort_by_cached_key(|(at, slot)| {
                let id = &self.lookups[*at as usize].rows.entry(*slot).id;
                (*at, u128::from_be_bytes(std::array::from_fn(|byte| id.get(byte).copied().unwrap_or(0))))
            });
            for (at, slot) in shard {
                self.lookups[at as usize].rows.store(slot, horizon, &mut changes);
            }
            changes.drain_if_large(&*self.shelf)?;
        }
        self.shelf.write(&mut changes)
    }
}
