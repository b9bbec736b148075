//! The workers that train one model, and what they tell each other. One process is a crew of one.
//!
//! Every method that takes or returns something of the others is *collective*: all workers must call it, in the
//! same order. So whatever decides the flow of control is gathered first, and decided by all alike.

mod launch;
#[cfg(feature = "mpi")]
mod mpi;
mod reduce_scatter;
mod sorted_merge;
#[cfg(test)]
pub mod threads;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

pub use self::launch::launch;
pub use self::sorted_merge::Interleaving;
use crate::types::{Error, Result};

/// All keyed state is split into so many virtual shards, however many workers there are.
pub const SHARDS: usize = 256;

pub fn shard(key: &[u8]) -> u8 {
    shard_of(xxh3_64(key))
}

/// From the key's XXH3.
pub fn shard_of(hash: u64) -> u8 {
    (hash >> 56) as u8
}

/// Each of `workers` owns a run of neighbouring shards.
pub fn owner(shard: u8, workers: usize) -> usize {
    usize::from(shard) * workers / SHARDS
}

/// What an engine has to provide.
trait Collectives: Send + Sync {
    /// All-to-all: sends a message to each worker, and returns one from each.
    fn exchange(&self, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>>;
    /// All-to-all of stretches whose lengths both sides know. There is one `from` and one `to` for each worker.
    fn transfer(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()>;

    /// All-reduce: every worker ends with the same sums.
    fn sum(&self, values: &mut [f32]);
    /// Leaves the job. With an exit code other than 0, that ends every worker.
    fn leave(&self, code: u8);
}

struct Link {
    collectives: Box<dyn Collectives>,
    exchanged: AtomicU64,
    summed: AtomicU64,
    scratch: Mutex<Vec<f32>>,
}

/// One worker's view of its crew. The default is a worker alone, for which every collective is a plain move.
#[derive(Clone, Default)]
pub struct Crew {
    rank: usize,
    others: usize,
    link: Option<Arc<Link>>,
}

impl Crew {
    #[cfg(any(test, feature = "mpi"))]
    fn linked(rank: usize, size: usize, collectives: impl Collectives + 'static) -> Self {
        let link = Link {
            collectives: Box::new(collectives),
            exchanged: 0.into(),
            summed: 0.into(),
            scratch: Mutex::default(),
        };
        Self { rank, others: size - 1, link: Some(Arc::new(link)) }
    }

    pub fn rank(&self) -> usize {
        self.rank
    }

    pub fn size(&self) -> usize {
        self.others + 1
    }

    pub fn is_alone(&self) -> bool {
        self.others == 0
    }

    /// The first worker speaks for all, and keeps what is counted only once.
    pub fn is_first(&self) -> bool {
        self.rank == 0
    }

    #[inline]
    pub fn owner_of(&self, key: &[u8]) -> usize {
        if self.is_alone() { 0 } else { owner(shard(key), self.size()) }
    }

    pub fn owns(&self, key: &[u8]) -> bool {
        self.owner_of(key) == self.rank
    }

    pub fn shards(&self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(|shard| owner(*shard, self.size()) == self.rank)
    }

    /// For things that have a number and no key, and go round.
    pub fn has_turn(&self, number: u64) -> bool {
        number % self.size() as u64 == self.rank as u64
    }

    pub fn ranks(&self) -> Range<usize> {
        0..self.size()
    }

    /// The bytes that this worker has sent to others by all-to-all, and has put into all-reduces.
    pub fn traffic(&self) -> [u64; 2] {
        let load =
            |link: &Arc<Link>| [&link.exchanged, &link.summed].map(|bytes| bytes.load(Ordering::Relaxed));
        self.link.as_ref().map_or([0; 2], load)
    }

    /// Sends a message to each worker, and returns one from each.
    pub fn exchange(&self, mut outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let Some(link) = self.busy_link() else { return Ok(outgoing) };
        let own = std::mem::take(&mut outgoing[self.rank]);
        link.exchanged
            .fetch_add(outgoing.iter().map(|message| message.len() as u64).sum(), Ordering::Relaxed);
        let mut incoming = link.collectives.exchange(outgoing)?;
        incoming[self.rank] = own;
        Ok(incoming)
    }

    /// Sends each item to the owner of its key. Those that arrive are in order of their senders.
    pub fn deal<T: Serialize + DeserializeOwned>(
        &self,
        items: Vec<T>,
        key: impl Fn(&T) -> &[u8],
    ) -> Result<Vec<T>> {
        if self.is_alone() {
            return Ok(items);
        }
        let mut hands: Vec<Vec<T>> = self.ranks().map(|_| Vec::new()).collect();
        items.into_iter().for_each(|item| hands[self.owner_of(key(&item))].push(item));
        let own = std::mem::take(&mut hands[self.rank]);
        let hands = self.trade(hands.iter().map(pack).collect::<Result<_>>()?, own)?;
        Ok(hands.into_iter().flatten().collect())
    }

    /// Every worker's value, in order of rank.
    pub fn gather<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<Vec<T>> {
        if self.is_alone() {
            return Ok(vec![value]);
        }
        self.trade(vec![pack(&value)?; self.size()], value)
    }

    /// Folds every worker's value into the first's.
    pub fn combine<T: Serialize + DeserializeOwned>(
        &self,
        value: T,
        fold: impl FnMut(T, T) -> T,
    ) -> Result<T> {
        self.gather(value)?.into_iter().reduce(fold).ok_or_else(|| garbled("no worker answered"))
    }

    pub fn any(&self, truth: bool) -> Result<bool> {
        self.combine(truth, |a, b| a || b)
    }

    /// Returns once every worker has got here.
    pub fn meet(&self) -> Result<()> {
        self.any(true).map(drop)
    }

    /// Replaces each value by its sum over the workers. It spins while it waits, so they should just have met.
    pub fn sum(&self, values: &mut [f32]) {
        if let Some(link) = self.busy_link() {
            link.summed.fetch_add(size_of_val(values) as u64, Ordering::Relaxed);
            link.collectives.sum(values);
        }
    }

    /// Leaves the job. With an exit code other than 0, that ends every worker.
    pub fn leave(&self, code: u8) {
        self.link.iter().for_each(|link| link.collectives.leave(code));
    }

    fn busy_link(&self) -> Option<&Link> {
        self.link.as_deref().filter(|_| !self.is_alone())
    }

    /// Exchanges packed values. This worker's own takes no detour.
    fn trade<T: DeserializeOwned>(&self, outgoing: Vec<Vec<u8>>, own: T) -> Result<Vec<T>> {
        let mut incoming = self.exchange(outgoing)?;
        incoming.remove(self.rank);
        let unpack = |message: &Vec<u8>| postcard::from_bytes(message).map_err(garbled);
        let mut values = incoming.iter().map(unpack).collect::<Result<Vec<T>>>()?;
        values.insert(self.rank, own);
        Ok(values)
    }
}

fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(garbled)
}

pub fn garbled(cause: impl std::fmt::Display) -> Error {
    Error::Workers(format!(
        "the workers do not understand each other ({cause}); start the same command on all"
    ))
}
