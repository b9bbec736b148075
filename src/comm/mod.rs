//! Communication between the workers that train one model, in the terms of MPI.
//!
//! A *collective* method is one that every worker must call at the same point, or they deadlock. All methods
//! here that exchange data are collective. So whatever decides the flow of control is gathered first, and
//! every worker then takes the same decision. The order of the collectives matters only within one [`Channel`].

mod launch;
#[cfg(feature = "mpi")]
mod mpi;
mod reduce_scatter;
mod sorted_merge;
#[cfg(test)]
pub mod threads;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::launch::launch;
pub use self::sorted_merge::SortedMerge;
use crate::types::{Error, Result, Worker};

/// The two sequences of collectives, which may run at the same time.
#[derive(Clone, Copy)]
enum Channel {
    /// That of the join, the batcher, the loop and the checkpoints.
    Feed,
    /// That of the model. Only this one may sum arrays.
    Steps,
}

/// The operations that a [`Communicator`] is built on. MPI provides them in production, and queues in tests.
trait Transport: Send + Sync {
    /// All-to-all: sends a message to each other worker, and returns one from each.
    fn all_to_all(&self, channel: Channel, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>>;
    /// All-to-all of array ranges whose lengths both sides know. `from` and `to` have one range for each
    /// worker.
    fn all_to_all_ranges(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()>;

    /// All-reduce: every worker ends with the same sums.
    fn all_reduce_sum(&self, terms: &[f32], sums: &mut [f32]);
    /// Leaves the job. With an exit code other than 0, that ends every worker.
    fn finalize(&self, code: u8);
}

/// What one worker has sent in this run.
#[derive(Clone, Copy, Default)]
pub struct SentTraffic {
    /// The bytes that all-to-alls have sent on each [`Channel`].
    pub for_join: u64,
    pub for_steps: u64,
    /// The bytes that were put into all-reduces.
    pub summed: u64,
    pub all_to_alls: u64,
}

/// A transport, with counts of what has been sent over it.
struct Connection {
    transport: Box<dyn Transport>,
    sent: Mutex<SentTraffic>,
    scratch: Mutex<Vec<f32>>,
}

impl Connection {
    fn sent(&self) -> MutexGuard<'_, SentTraffic> {
        self.sent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One worker's handle on the group of workers, like an MPI communicator. It is cheap to clone.
#[derive(Clone)]
pub struct Communicator {
    pub worker: Worker,
    channel: Channel,
    connection: Option<Arc<Connection>>,
}

/// A communicator answers all that its [`Worker`] does, such as `rank` and `is_root`.
impl std::ops::Deref for Communicator {
    type Target = Worker;

    fn deref(&self) -> &Worker {
        &self.worker
    }
}

impl Communicator {
    /// The communicator of a process that trains alone. Each of its collectives just returns what it is given.
    pub const SINGLE: Self = Self { worker: Worker::SINGLE, channel: Channel::Feed, connection: None };

    #[cfg(any(test, feature = "mpi"))]
    fn connected(rank: usize, size: usize, transport: impl Transport + 'static) -> Self {
        let connection =
            Connection { transport: Box::new(transport), sent: Mutex::default(), scratch: Mutex::default() };
        Self {
            worker: Worker::new(rank, size),
            channel: Channel::Feed,
            connection: Some(Arc::new(connection)),
        }
    }

    /// The communicator for a model, whose collectives may run while those of this one do.
    pub fn for_steps(&self) -> Self {
        Self { channel: Channel::Steps, ..self.clone() }
    }

    pub fn sent(&self) -> SentTraffic {
        self.connection.as_ref().map(|connection| *connection.sent()).unwrap_or_default()
    }

    /// Sends a message to each worker, and returns one from each.
    pub fn all_to_all(&self, mut outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let Some(connection) = self.connection_to_others() else { return Ok(outgoing) };
        let own = std::mem::take(&mut outgoing[self.rank()]);
        let mut sent = connection.sent();
        let bytes = outgoing.iter().map(Vec::len).sum::<usize>() as u64;
        sent.all_to_alls += 1;
        match self.channel {
            Channel::Feed => sent.for_join += bytes,
            Channel::Steps => sent.for_steps += bytes,
        }
        drop(sent);
        let mut incoming = connection.transport.all_to_all(self.channel, outgoing)?;
        incoming[self.rank()] = own;
        Ok(incoming)
    }

    /// Sends each item to the worker that owns its key. Returns the items that this worker owns, in order of
    /// their senders' ranks.
    pub fn shuffle<T: Serialize + DeserializeOwned>(
        &self,
        items: Vec<T>,
        key: impl Fn(&T) -> &[u8],
    ) -> Result<Vec<T>> {
        if self.is_single() {
            return Ok(items);
        }
        let mut messages: Vec<Vec<T>> = self.ranks().map(|_| Vec::new()).collect();
        items.into_iter().for_each(|item| messages[self.owner_of(key(&item))].push(item));
        let own = std::mem::take(&mut messages[self.rank()]);
        let messages = self.all_to_all_values(messages.iter().map(serialize).collect::<Result<_>>()?, own)?;
        Ok(messages.into_iter().flatten().collect())
    }

    /// Returns every worker's value, in order of rank.
    pub fn all_gather<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<Vec<T>> {
        if self.is_single() {
            return Ok(vec![value]);
        }
        self.all_to_all_values(vec![serialize(&value)?; self.size()], value)
    }

    /// Combines the values of all workers with `fold`, in order of rank. Every worker gets the same result.
    pub fn all_reduce<T: Serialize + DeserializeOwned>(
        &self,
        value: T,
        fold: impl FnMut(T, T) -> T,
    ) -> Result<T> {
        self.all_gather(value)?.into_iter().reduce(fold).ok_or_else(|| protocol_error("no worker answered"))
    }

    pub fn any(&self, truth: bool) -> Result<bool> {
        self.all_reduce(truth, |a, b| a || b)
    }

    /// Returns once every worker has got here.
    pub fn barrier(&self) -> Result<()> {
        self.any(true).map(drop)
    }

    /// Replaces each value by its sum over the workers. MPI busy-waits here, so call it right after another
    /// collective has brought the workers into step.
    pub fn all_reduce_sum(&self, values: &mut [f32]) {
        self.all_reduce_sums(&mut [values]);
    }

    /// Does what [`all_reduce_sum`](Self::all_reduce_sum) does, for several arrays in one exchange.
    pub fn all_reduce_sums(&self, arrays: &mut [&mut [f32]]) {
        let Some(connection) = self.connection_to_others() else { return };
        let terms = arrays.concat();
        let mut sums = vec![0.0; terms.len()];
        connection.sent().summed += size_of_val(&terms[..]) as u64;
        connection.transport.all_reduce_sum(&terms, &mut sums);
        let mut rest = &sums[..];
        for array in arrays {
            let (own, later) = rest.split_at(array.len());
            array.copy_from_slice(own);
            rest = later;
        }
    }

    /// Leaves the job. With an exit code other than 0, that ends every worker.
    pub fn finalize(&self, code: u8) {
        if let Some(connection) = &self.connection {
            connection.transport.finalize(code);
        }
    }

    fn connection_to_others(&self) -> Option<&Connection> {
        self.connection.as_deref().filter(|_| !self.is_single())
    }

    /// Exchanges serialised values. This worker's `own` value is passed through without being serialised.
    fn all_to_all_values<T: DeserializeOwned>(&self, outgoing: Vec<Vec<u8>>, own: T) -> Result<Vec<T>> {
        let mut incoming = self.all_to_all(outgoing)?;
        incoming.remove(self.rank());
        let unpack = |message: &Vec<u8>| postcard::from_bytes(message).map_err(protocol_error);
        let mut values = incoming.iter().map(unpack).collect::<Result<Vec<T>>>()?;
        values.insert(self.rank(), own);
        Ok(values)
    }
}

fn serialize(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(protocol_error)
}

pub fn protocol_error(cause: impl std::fmt::Display) -> Error {
    Error::Workers(format!(
        "the workers do not understand each other ({cause}); start the same command on all"
    ))
}
