//! Which worker owns which key. This is arithmetic only: sending data between workers is the job of `comm`.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

/// All keyed state is split into this many virtual shards, however many workers there are.
pub const SHARDS: usize = 256;

/// The virtual shard of a key.
pub fn shard(key: &[u8]) -> u8 {
    shard_of(xxh3_64(key))
}

/// The virtual shard of the key whose XXH3 is `hash`.
pub fn shard_of(hash: u64) -> u8 {
    (hash >> 56) as u8
}

/// The rank that owns a shard. Each of the `workers` owns a run of neighbouring shards.
pub fn owner(shard: u8, workers: usize) -> usize {
    usize::from(shard) * workers / SHARDS
}

/// One process's place among those that train a model: its MPI rank, and the size of the job.
#[derive(Clone, Copy, Debug)]
pub struct Worker {
    rank: usize,
    size: usize,
}

impl Worker {
    /// A process that trains alone, and so owns everything.
    pub const SINGLE: Self = Self::new(0, 1);

    pub const fn new(rank: usize, size: usize) -> Self {
        Self { rank, size }
    }

    pub fn rank(self) -> usize {
        self.rank
    }

    /// How many workers the job has.
    pub fn size(self) -> usize {
        self.size
    }

    pub fn ranks(self) -> Range<usize> {
        0..self.size
    }

    pub fn is_single(self) -> bool {
        self.size == 1
    }

    /// Whether this is rank 0, which prints, changes the checkpoint directory, and counts what all workers see.
    pub fn is_root(self) -> bool {
        self.rank == 0
    }

    /// The rank that owns a key.
    #[inline]
    pub fn owner_of(self, key: &[u8]) -> usize {
        if self.is_single() { 0 } else { owner(shard(key), self.size) }
    }

    pub fn owns(self, key: &[u8]) -> bool {
        self.owner_of(key) == self.rank
    }

    /// Whether this worker takes an item that has a number and no key. Such items are assigned round-robin.
    pub fn owns_index(self, index: u64) -> bool {
        index % self.size as u64 == self.rank as u64
    }

    /// The virtual shards that this worker owns.
    pub fn shards(self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |shard| owner(*shard, self.size) == self.rank)
    }
}
