//! A queue of exposures that can be searched by key and time.

use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::key_index::KeyIndex;
use super::queue_entry::{ChainLink, EntryState, QueueEntry};
use crate::state::{PagedArray, StateStore};
use crate::types::{BodyPart, Error, EventBody, EventTime, Result, Span};

/// The most entries that one search walks back through. An event in order finds its partner in one step, but a
/// late one must pass the newer entries of its key, and without a bound a hot key would cost quadratic time.
const MAX_CHAIN_STEPS: usize = 4096;

/// A first-in, first-out queue that spills to the state store. Entries are numbered as they are pushed.
pub struct IndexedQueue<T> {
    entries: PagedArray<Option<QueueEntry<T>>>,
    live: Range<u64>,
    /// The time of the first entry, or [`EventTime::MAX`] if there is none.
    first_time: EventTime,
    /// At most two, because an entry has two links.
    indexes: Vec<(BodyPart, KeyIndex)>,
}

impl<T: EntryState> IndexedQueue<T> {
    /// Opens the queue under `prefix`, with an index on each of `parts`. `live` is what [`live`](Self::live) returned
    /// at the last save.
    pub fn open(
        store: &Arc<dyn StateStore>,
        prefix: &'static [u8],
        parts: &[BodyPart],
        budget: usize,
        live: Range<u64>,
    ) -> Result<Self> {
        let index = |part: &BodyPart| (*part, KeyIndex::new(store.clone(), *part as u8, budget / 8));
        let mut queue = Self {
            entries: PagedArray::open(store.clone(), prefix, budget / 4 * 3, live.clone()),
            live: live.clone(),
            first_time: EventTime::MAX,
            indexes: parts.iter().map(index).collect(),
        };
        for number in live.clone().filter(|_| !parts.is_empty()) {
            let entry = present(queue.entries.get(number)?.as_ref())?;
            for (part, index) in &mut queue.indexes {
                if let Some(hash) = hash(entry.body.part(*part)) {
                    index.insert(hash, &(live.start..number))?;
                }
            }
        }
        queue.refresh_first_time()?;
        Ok(queue)
    }

    /// Opens a stored queue to be read once, from its front. Pages leave memory as they are read, so it needs no budget.
    pub fn unindexed(store: &Arc<dyn StateStore>, prefix: &'static [u8], live: Range<u64>) -> Result<Self> {
        Self::open(store, prefix, &[], usize::MAX, live)
    }

    pub fn live(&self) -> Range<u64> {
        self.live.clone()
    }

    pub fn first_time(&self) -> EventTime {
        self.first_time
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes() + self.indexes.iter().map(|(_, index)| index.bytes()).sum::<usize>()
    }

    pub fn get(&mut self, number: u64) -> Result<&QueueEntry<T>> {
        present(self.entries.get(number)?.as_ref())
    }

    pub fn get_mut(&mut self, number: u64) -> Result<&mut QueueEntry<T>> {
        present(self.entries.get_mut(number)?.as_mut())
    }

    pub fn push(&mut self, time: EventTime, body: EventBody, state: T) -> Result<u64> {
        let number = self.live.end;
        let mut links = [None; 2];
        for (at, (part, index)) in self.indexes.iter_mut().enumerate() {
            let Some(hash) = hash(body.part(*part)) else { continue };
            if let Some(previous) =
                index.insert(hash, &self.live)?.filter(|previous| self.live.contains(previous))
            {
                let entry = present(self.entries.get(previous)?.as_ref())?;
                let newest = entry.links[at].map_or(entry.time, |link| link.newest.max(entry.time));
                links[at] = Some(ChainLink { number: previous, newest });
            }
        }
        self.entries.set(number, Some(QueueEntry { time, body, state, links }))?;
        if self.live.is_empty() {
            self.first_time = time;
        }
        self.live.end += 1;
        Ok(number)
    }

    /// Removes the first entry, which must exist.
    pub fn pop(&mut self) -> Result<QueueEntry<T>> {
        let number = self.live.start;
        let entry = present(self.entries.get_mut(number)?.take())?;
        for (part, index) in self.indexes.iter_mut().filter(|(_, index)| index.is_spilled()) {
            index.remove(hash(entry.body.part(*part)), number)?;
        }
        self.live.start += 1;
        self.entries.trim(self.live.start);
        self.refresh_first_time()?;
        Ok(entry)
    }

    /// The latest entry of `key` that is at most `older` before `time`, or failing that the earliest one
    /// that is at most `newer` after it.
    pub fn find(
        &mut self,
        part: BodyPart,
        key: &[u8],
        time: EventTime,
        older: Span,
        newer: Span,
    ) -> Result<Option<u64>> {
        self.find_where(part, key, time, [older, newer], |_| true)
    }

    /// Does what [`find`](Self::find) does, among the entries whose state is `wanted`.
    pub fn find_where(
        &mut self,
        part: BodyPart,
        key: &[u8],
        time: EventTime,
        [older, newer]: [Span; 2],
        wanted: impl Fn(&T) -> bool,
    ) -> Result<Option<u64>> {
        let (Some(at), Some(hash)) =
            (self.indexes.iter().position(|(indexed, _)| *indexed == part), hash(key))
        else {
            return Ok(None);
        };
        let mut next = self.indexes[at].1.get(hash)?;
        let (mut before, mut after) = (None, None);
        // An entry must be in this range to beat the ones found so far.
        let mut from = time - older;
        let mut to = time + newer;
        for _ in 0..MAX_CHAIN_STEPS {
            let Some(number) = next.filter(|number| self.live.contains(number)) else { break };
            let entry = self.get(number)?;
            if (from..=to).contains(&entry.time) && entry.body.part(part) == key && wanted(&entry.state) {
                if entry.time <= time {
                    before = Some(number);
                    from = entry.time + Span(1);
                } else {
                    after = Some(number);
                    to = entry.time;
                }
            }
            next = entry.links[at].filter(|link| link.newest >= from).map(|link| link.number);
        }
        Ok(before.or(after))
    }

    pub fn save(&mut self) -> Result<()> {
        self.entries.save()
    }

    fn refresh_first_time(&mut self) -> Result<()> {
        self.first_time = if self.live.is_empty() { EventTime::MAX } else { self.get(self.live.start)?.time };
        Ok(())
    }
}

/// An empty key matches nothing.
fn hash(key: &[u8]) -> Option<u64> {
    (!key.is_empty()).then(|| xxh3_64(key))
}

fn present<R>(entry: Option<R>) -> Result<R> {
    entry.ok_or_else(|| Error::Damaged("a stored exposure of the join is missing".into()))
}
