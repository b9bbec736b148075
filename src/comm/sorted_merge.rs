//! Merges a sequence from each worker into one, which every worker sees whole.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Communicator;
use crate::types::Result;

/// The most items of one worker that are buffered at a time.
const MAX_BUFFERED: usize = 4096;

/// A k-way merge of one sorted sequence from each worker.
pub struct SortedMerge<T> {
    comm: Communicator,
    /// For each worker: its next items, and whether they are its last.
    queues: Vec<(VecDeque<T>, bool)>,
    heads: BinaryHeap<Reverse<(T, usize)>>,
    /// The workers that have no item among the heads, and may have more.
    missing: Vec<usize>,
}

impl<T: Ord + Serialize + DeserializeOwned> SortedMerge<T> {
    pub fn new(comm: &Communicator) -> Self {
        let queues = comm.ranks().map(|_| (VecDeque::new(), false)).collect();
        Self { comm: comm.clone(), queues, heads: BinaryHeap::new(), missing: comm.ranks().collect() }
    }

    /// Returns the least of the workers' next items, and whether it is this worker's. `own` yields this
    /// worker's items, and may be called ahead of need. Every worker must call this at the same point.
    #[inline]
    pub fn next(&mut self, mut own: impl FnMut() -> Result<Option<T>>) -> Result<Option<(T, bool)>> {
        if self.comm.is_single() {
            return Ok(own()?.map(|item| (item, true)));
        }
        while let Some(&worker) = self.missing.last() {
            let (queue, ended) = &mut self.queues[worker];
            if queue.is_empty() && !*ended {
                self.refill(&mut own)?;
                continue;
            }
            self.heads.extend(queue.pop_front().map(|item| Reverse((item, worker))));
            self.missing.pop();
        }
        let Some(Reverse((item, worker))) = self.heads.pop() else { return Ok(None) };
        self.missing.push(worker);
        Ok(Some((item, worker == self.comm.rank())))
    }

    fn refill(&mut self, own: &mut impl FnMut() -> Result<Option<T>>) -> Result<()> {
        let (queue, ended) = &self.queues[self.comm.rank()];
        let room = if *ended { 0 } else { MAX_BUFFERED - queue.len() };
        let items = std::iter::from_fn(|| own().transpose()).take(room).collect::<Result<Vec<T>>>()?;
        let ended = *ended || items.len() < room;
        for (queue, (items, ended)) in self.queues.iter_mut().zip(self.comm.all_gather((items, ended))?) {
            queue.0.extend(items);
            queue.1 = ended;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::comm::threads;

    #[test]
    fn every_worker_sees_all_items_in_order_however_unevenly_they_are_spread() {
        // The third worker owns no items, and the second owns long runs of them.
        let owner = |item: u32| usize::from(item / 10_000 % 2 == 1 || item.is_multiple_of(7));
        threads::run(3, |comm| {
            let mut own = (0..40_000).filter(|item| owner(*item) == comm.rank());
            let mut all = SortedMerge::new(&comm);
            let merged = std::iter::from_fn(|| all.next(|| Ok(own.next())).unwrap());
            assert!(merged.eq((0..40_000).map(|item| (item, owner(item) == comm.rank()))));
        });
    }
}
