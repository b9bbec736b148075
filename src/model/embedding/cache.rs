//! Keeps the embeddings within `embedding.memory`, by moving them between memory and the state store.

use std::collections::BTreeMap;

use super::EmbeddingTables;
use super::stored::visit_live;
use super::table::IdEntry;
use crate::state::{WriteBatch, is_expired, unreadable};
use crate::types::{Result, SHARDS, Span, shard};

impl EmbeddingTables {
    /// How many ids are in memory.
    pub fn resident(&self) -> usize {
        self.lookups.iter().map(|lookup| lookup.table.len()).sum()
    }

    pub fn bytes(&self) -> usize {
        self.lookups.iter().map(|lookup| lookup.table.bytes()).sum()
    }

    /// Writes the embeddings that have changed since the last save, and no others.
    pub fn save(&mut self) -> Result<()> {
        let changed = self.lookups.iter_mut().map(|lookup| std::mem::take(&mut lookup.table.dirty)).collect();
        self.write_slots(changed)
    }

    /// Loads stored embeddings in one scan, up to most of the budget, which is faster than one by one as they
    /// are needed. It must be called before any embedding is used.
    pub fn preload(&mut self) -> Result<()> {
        let (mut room, cutoff) = (self.settings.memory.0 / 4 * 3, self.expiry_cutoff());
        let mut lookups: BTreeMap<_, _> = self
            .lookups
            .iter_mut()
            .map(|lookup| {
                ((lookup.table.feature.clone().into_bytes(), lookup.table.table), &mut lookup.table)
            })
            .collect();
        let mut wanted = (Vec::new(), 0);
        visit_live(&*self.store, cutoff, |bytes, key, value| {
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
        self.lookups.iter_mut().for_each(|lookup| lookup.table.has_spilled = room == 0);
        Ok(())
    }

    /// Drops expired embeddings from time to time, and spills the least recently used ones when over budget.
    pub(super) fn evict_if_needed(&mut self) -> Result<()> {
        if self.settings.ttl.is_some_and(|ttl| self.clock > self.swept + Span(ttl.0 / 4)) {
            self.swept = self.clock;
            let cutoff = self.expiry_cutoff();
            self.evict(|entry| is_expired(&entry.id, entry.last_seen, cutoff))?;
        }
        // An eighth of the budget is kept free for the buffers that spilling needs.
        while self.bytes() > self.settings.memory.0 / 8 * 7 && self.resident() > 0 {
            let tick = self.tick;
            let age = move |entry: &IdEntry| tick.wrapping_sub(entry.last_used);
            let stride = self.resident() / 4096 + 1;
            let sample = self.lookups.iter().flat_map(|lookup| {
                (0..lookup.table.len() as u32).step_by(stride).map(|slot| age(lookup.table.entry(slot)))
            });
            let mut ages: Vec<u32> = sample.collect();
            let place = ages.len() * 3 / 4;
            let old = *ages.select_nth_unstable(place).1;
            self.evict(|entry| age(entry) >= old)?;
            self.lookups.iter_mut().for_each(|lookup| lookup.table.has_spilled = true);
        }
        Ok(())
    }

    fn evict(&mut self, should_evict: impl Fn(&IdEntry) -> bool + Copy) -> Result<()> {
        let unsaved = self
            .lookups
            .iter()
            .map(|lookup| lookup.table.unsaved(self.expiry_cutoff(), should_evict))
            .collect();
        self.write_slots(unsaved)?;
        self.lookups.iter_mut().for_each(|lookup| lookup.table.remove(should_evict));
        Ok(())
    }

    /// Writes these entries of each table. They go in nearly the order of their keys, so that the files of a
    /// large write do not overlap, and are cheap to sort.
    fn write_slots(&mut self, slots: Vec<Vec<u32>>) -> Result<()> {
        let mut shards = vec![Vec::new(); SHARDS];
        for ((at, lookup), slots) in (0u32..).zip(&self.lookups).zip(slots) {
            for slot in slots {
                shards[usize::from(shard(&lookup.table.entry(slot).id))].push((at, slot));
            }
        }
        let (mut writes, cutoff) = (WriteBatch::default(), self.expiry_cutoff());
        for mut shard in shards {
            shard.sort_by_cached_key(|(at, slot)| {
                let id = &self.lookups[*at as usize].table.entry(*slot).id;
                (*at, u128::from_be_bytes(std::array::from_fn(|byte| id.get(byte).copied().unwrap_or(0))))
            });
            for (at, slot) in shard {
                self.lookups[at as usize].table.write_entry(slot, cutoff, &mut writes);
            }
            writes.write_if_large(&*self.store)?;
        }
        self.store.write(&mut writes)
    }
}
