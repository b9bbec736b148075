//! The transport over MPI. If a worker dies, the launcher ends the others, so nothing here handles that.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use mpi::collective::SystemOperation;
use mpi::datatype::{Partition, PartitionMut};
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator as _, CommunicatorCollectives, Equivalence};
use mpi::{Count, Threading};

use super::{Communicator, Transport};
use crate::types::{Error, Result};

/// Workers that are in step reach a collective within this time of each other. One that has waited longer
/// sleeps between its polls.
const SPIN: Duration = Duration::from_micros(500);
const MAX_SLEEP: Duration = Duration::from_millis(2);

struct MpiTransport {
    /// MPI's state. Dropping it waits for all other workers, which a worker that fails must not do.
    universe: Mutex<Option<ManuallyDrop<Universe>>>,
}

pub fn connect() -> Result<Communicator> {
    // MPI is called from the main thread and from one thread of the pool, but never from both at once.
    let (universe, _) = mpi::initialize_with_threading(Threading::Serialized)
        .filter(|(_, granted)| *granted >= Threading::Serialized)
        .ok_or_else(|| Error::Workers("this MPI does not allow threads; use Open MPI 4 or newer".into()))?;
    let world = universe.world();
    let mpi = MpiTransport { universe: Mutex::new(Some(ManuallyDrop::new(universe))) };
    Ok(Communicator::connected(world.rank() as usize, world.size() as usize, mpi))
}

impl Transport for MpiTransport {
    fn all_to_all(&self, mut outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let lengths: Vec<u64> = outgoing.iter().map(|message| message.len() as u64).collect();
        let announced = exchange_lengths(&lengths);
        let (from, to) = (consecutive_ranges(&lengths), consecutive_ranges(&announced));
        // Neither buffer may be empty: the address of an empty vector is 1, which is Open MPI's MPI_IN_PLACE.
        outgoing.push(vec![0]);
        let mut incoming = vec![0u8; announced.iter().sum::<u64>() as usize + 1];
        all_to_all(&outgoing.concat(), &from, &mut incoming, &to)?;
        Ok(to.into_iter().map(|message| incoming[message].to_vec()).collect())
    }

    fn all_to_all_ranges(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()> {
        all_to_all(outgoing, from, incoming, to)
    }

    fn all_reduce_sum(&self, values: &mut [f32]) {
        let terms = values.to_vec();
        SimpleCommunicator::world().all_reduce_into(&terms[..], values, SystemOperation::sum());
    }

    fn finalize(&self, code: u8) {
        if code != 0 {
            SimpleCommunicator::world().abort(code.into());
        }
        let universe = self.universe.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(universe.map(ManuallyDrop::into_inner));
    }
}

/// Tells each worker how many bytes it will get. This is where workers wait for each other, by polling and
/// sleeping, because MPI's blocking calls keep a core busy.
fn exchange_lengths(lengths: &[u64]) -> Vec<u64> {
    let (mut announced, started) = (vec![0; lengths.len()], Instant::now());
    mpi::request::scope(|scope| {
        let mut request =
            SimpleCommunicator::world().immediate_all_to_all_into(scope, lengths, &mut announced[..]);
        while let Err(unfinished) = request.test() {
            request = unfinished;
            match started.elapsed() {
                waited if waited < SPIN => std::thread::yield_now(),
                waited => std::thread::sleep((waited / 8).min(MAX_SLEEP)),
            }
        }
    });
    announced
}

fn consecutive_ranges(lengths: &[u64]) -> Vec<Range<usize>> {
    let next = |end: &mut usize, length: &u64| Some(std::mem::replace(end, *end + *length as usize)..*end);
    lengths.iter().scan(0, next).collect()
}

fn all_to_all<T: Equivalence>(
    outgoing: &[T],
    from: &[Range<usize>],
    incoming: &mut [T],
    to: &[Range<usize>],
) -> Result<()> {
    if Count::try_from(outgoing.len().max(incoming.len())).is_err() {
        return Err(Error::Workers(
            "one exchange would be over MPI's limit of 2 GB; lower train.batch".into(),
        ));
    }
    let layout = |ranges: &[Range<usize>]| -> (Vec<_>, Vec<_>) {
        ranges.iter().map(|range| (range.len() as Count, range.start as Count)).unzip()
    };
    let ((sent, from), (expected, to)) = (layout(from), layout(to));
    SimpleCommunicator::world().all_to_all_varcount_into(
        &Partition::new(outgoing, sent, from),
        &mut PartitionMut::new(incoming, expected, to),
    );
    Ok(())
}
