//! The collectives on MPI. A worker that dies is the launcher's business: it ends the others.

use std::mem::ManuallyDrop;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use mpi::collective::SystemOperation;
use mpi::datatype::{Partition, PartitionMut};
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives};
use mpi::{Count, Threading};

use super::{Collectives, Crew};
use crate::error::{Error, Result};

/// Workers that keep step meet within this time. Past it, one that waits sleeps between its looks.
const SPIN: Duration = Duration::from_micros(500);
const LONGEST_NAP: Duration = Duration::from_millis(2);
/// Sums are made so many numbers at a time, which stay in the cache between MPI's copies of them.
const PIECE: usize = 32 << 10;

struct Mpi {
    /// Dropping it waits for all the others, which a worker that fails must not do.
    universe: Mutex<Option<ManuallyDrop<Universe>>>,
    terms: Mutex<Vec<f32>>,
}

pub fn connect() -> Result<Crew> {
    // Calls come from the main thread and from one of the pool, but never at once.
    let (universe, _) = mpi::initialize_with_threading(Threading::Serialized)
        .filter(|(_, granted)| *granted >= Threading::Serialized)
        .ok_or_else(|| Error::Workers("this MPI does not allow threads; use Open MPI 4 or newer".into()))?;
    let world = universe.world();
    let mpi = Mpi { universe: Mutex::new(Some(ManuallyDrop::new(universe))), terms: Mutex::default() };
    Ok(Crew::linked(world.rank() as usize, world.size() as usize, mpi))
}

impl Collectives for Mpi {
    fn exchange(&self, mut outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let lengths: Vec<u64> = outgoing.iter().map(|message| message.len() as u64).collect();
        let announced = announce(&lengths);
        let ((sent, from), (expected, to)) = (layout(&lengths)?, layout(&announced)?);
        // Neither buffer may be empty: the address of an empty vector is 1, which is Open MPI's MPI_IN_PLACE.
        outgoing.push(vec![0]);
        let (outgoing, mut incoming) =
            (outgoing.concat(), vec![0u8; announced.iter().sum::<u64>() as usize + 1]);
        SimpleCommunicator::world().all_to_all_varcount_into(
            &Partition::new(&outgoing[..], sent, from),
            &mut PartitionMut::new(&mut incoming[..], &expected[..], &to[..]),
        );
        let message =
            |(start, length): (&Count, &Count)| incoming[*start as usize..][..*length as usize].to_vec();
        Ok(to.iter().zip(&expected).map(message).collect())
    }

    fn sum(&self, values: &mut [f32]) {
        let mut terms = self.terms.lock().unwrap_or_else(PoisonError::into_inner);
        for sums in values.chunks_mut(PIECE) {
            sums.clone_into(&mut terms);
            SimpleCommunicator::world().all_reduce_into(&terms[..], sums, SystemOperation::sum());
        }
    }

    fn leave(&self, code: u8) {
        if code != 0 {
            SimpleCommunicator::world().abort(code.into());
        }
        let universe = self.universe.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(universe.map(ManuallyDrop::into_inner));
    }
}

/// Tells each worker how much it will get. All waiting is done here, because MPI's own waits spin.
fn announce(lengths: &[u64]) -> Vec<u64> {
    let (mut announced, started) = (vec![0; lengths.len()], Instant::now());
    mpi::request::scope(|scope| {
        let mut request =
            SimpleCommunicator::world().immediate_all_to_all_into(scope, lengths, &mut announced[..]);
        while let Err(unfinished) = request.test() {
            request = unfinished;
            match started.elapsed() {
                waited if waited < SPIN => std::thread::yield_now(),
                waited => std::thread::sleep((waited / 8).min(LONGEST_NAP)),
            }
        }
    });
    announced
}

/// The lengths of messages that lie side by side, and where each starts.
fn layout(lengths: &[u64]) -> Result<(Vec<Count>, Vec<Count>)> {
    if Count::try_from(lengths.iter().sum::<u64>()).is_err() {
        return Err(Error::Workers(
            "one exchange would be over MPI's limit of 2 GB; lower train.batch".into(),
        ));
    }
    let lengths: Vec<Count> = lengths.iter().map(|length| *length as Count).collect();
    let starts = lengths.iter().scan(0, |end, length| Some(std::mem::replace(end, *end + length))).collect();
    Ok((lengths, starts))
}
