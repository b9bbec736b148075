//! Keeps the embeddings within `embedding.memory`, by moving them between memory and the state store.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::EmbeddingTables;
use super::stored::visit_live;
use super::table::IdEntry;
use crate::state::{WriteBatch, is_expired, unreadable};
use crate::types::{EventTime, Result, SHARDS, Span};

/// How many bytes of changed rows may wait for the next checkpoint. A lower limit would write the frequent ids more often.
const MAX_UNSAVED: usize = 128 << 20;
/// How many may wait when that checkpoint is near. This bounds the time for which it pauses training.
const MAX_UNSAVED_AT_CHECKPOINT: usize = 16 << 20;
/// Past either limit, the changed rows of this many shards are written at once. The shards take turns, so that the files of
/// one round do not overlap.
const SHARDS_PER_TURN: u8 = 32;
/// About how many bytes of rows one task writes, as one file.
const TASK_BYTES: usize = 16 << 20;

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

    /// Makes the tables remember which ids the store lacks. That is right only while nothing writes to the store.
    pub fn make_read_only(&mut self) {
        self.lookups.iter_mut().for_each(|lookup| lookup.table.remembers_absent = true);
    }

    /// Makes scoring read each id from the store, and keep none. That suits a store with a cache of its own.
    pub fn read_through(&mut self) {
        self.lookups.iter_mut().for_each(|lookup| lookup.reads_through = true);
    }

    /// Writes some of the changed rows, if they have become too many. They stay in memory.
    pub(super) fn write_behind(&mut self) -> Result<()> {
        while self.unsaved_bytes() > MAX_UNSAVED {
            self.write_next_shards()?;
        }
        Ok(())
    }

    /// Whether so few rows have changed that a checkpoint would hardly pause for them.
    pub fn is_ready_to_save(&self) -> bool {
        self.unsaved_bytes() <= MAX_UNSAVED_AT_CHECKPOINT
    }

    /// Whether a fetch at this `time` would write rows to the store, or renumber them.
    #[cfg(feature = "candle")]
    pub fn would_move_rows(&self, time: EventTime) -> bool {
        self.is_sweep_due(time) || self.is_over_budget() || self.unsaved_bytes() > MAX_UNSAVED
    }

    fn is_sweep_due(&self, time: EventTime) -> bool {
        self.settings.ttl.is_some_and(|ttl| time > self.swept + Span(ttl.0 / 4))
    }

    /// An eighth of the budget is kept free for the buffers that spilling needs.
    fn is_over_budget(&self) -> bool {
        self.bytes() > self.settings.memory.0 / 8 * 7 && self.resident() > 0
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.lookups.iter().map(|lookup| lookup.table.dirty.len() * lookup.table.record_bytes()).sum()
    }

    /// Writes a part of the changed rows. Called repeatedly before a checkpoint, it leaves that little to do.
    pub fn write_next_shards(&mut self) -> Result<()> {
        let turn = self.next_shard / SHARDS_PER_TURN;
        self.next_shard = self.next_shard.wrapping_add(SHARDS_PER_TURN);
        let is_due = |shard| shard / SHARDS_PER_TURN == turn;
        let due = self.lookups.iter_mut().map(|lookup| lookup.table.take_dirty(is_due)).collect();
        self.write_slots(due)
    }

    /// Loads stored embeddings in one scan, up to most of the budget, which is faster than one by one as they
    /// are needed. It must be called before any embedding is used.
    pub fn preload(&mut self) -> Result<()> {
        let mut room = self.settings.memory.0 / 4 * 3;
        let cutoff = self.expiry_cutoff();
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
        if self.is_sweep_due(self.clock) {
            self.swept = self.clock;
            let cutoff = self.expiry_cutoff();
            self.evict(|entry| is_expired(&entry.id, entry.last_seen, cutoff))?;
        }
        while self.is_over_budget() {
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

    /// Writes these entries of each table. Each task has a run of shards, so the files of a large write do not overlap.
    fn write_slots(&mut self, slots: Vec<Vec<u32>>) -> Result<()> {
        let mut shards = vec![Vec::new(); SHARDS];
        let mut bytes = [0; SHARDS];
        for ((at, lookup), slots) in (0u32..).zip(&mut self.lookups).zip(slots) {
            for slot in slots {
                let shard = usize::from(lookup.table.mark_saved(slot).shard);
                shards[shard].push((at, slot));
                bytes[shard] += lookup.table.record_bytes();
            }
        }
        let mut tasks = Vec::<Vec<_>>::new();
        let mut room = 0usize;
        for (shard, bytes) in shards.into_iter().zip(bytes).filter(|(_, bytes)| *bytes > 0) {
            match tasks.last_mut().filter(|_| room > 0) {
                Some(task) => task.push(shard),
                None => {
                    tasks.push(vec![shard]);
                    room = TASK_BYTES;
                }
            }
            room = room.saturating_sub(bytes);
        }
        let lookups = &self.lookups;
        let store = &*self.store;
        let cutoff = self.expiry_cutoff();
        tasks.into_par_iter().with_max_len(1).try_for_each(|shards| {
            let mut writes = WriteBatch::default();
            for mut shard in shards {
                // This is nearly the order of the keys, which makes the batch cheap to sort.
                shard.sort_by_cached_key(|(at, slot)| {
                    let id = &lookups[*at as usize].table.entry(*slot).id;
                    (*at, u128::from_be_bytes(std::array::from_fn(|byte| id.get(byte).copied().unwrap_or(0))))
                });
                for (at, slot) in shard {
                    lookups[at as usize].table.write_entry(slot, cutoff, &mut writes);
                }
            }
            store.write(&mut writes)
        })
    }
}
