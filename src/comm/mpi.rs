//! The transport over MPI. If a worker dies, the launcher ends the others. If one falls silent, the heartbeat ends the job.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use mpi::collective::SystemOperation;
use mpi::datatype::{Partition, PartitionMut};
use mpi::environment::Universe;
use mpi::point_to_point::{Destination, MatchedReceiveVec, Source};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator as _, CommunicatorCollectives};
use mpi::{Count, Rank, Tag, Threading};

use super::{Channel, Communicator, Transport};
use crate::types::{Error, IoContext, Result, Span};

/// Workers that are in step reach a collective within this time of each other. One that has waited longer
/// sleeps between its polls.
const SPIN: Duration = Duration::from_micros(500);
const MAX_SLEEP: Duration = Duration::from_millis(2);

/// The tag of the heartbeat's messages. Those of a [`Channel`] have its number.
const HEARTBEAT: Tag = 100;
const HEARTBEAT_EVERY: Duration = Duration::from_secs(1);

/// What lasts until this worker leaves the job.
struct Membership {
    /// MPI's state. Dropping it waits for all other workers, which a worker that fails must not do.
    universe: ManuallyDrop<Universe>,
    heartbeat: JoinHandle<()>,
    /// Dropping this tells the heartbeat that this worker has finished.
    at_work: Sender<()>,
}

struct MpiTransport(Mutex<Option<Membership>>);

/// Joins the job. It is aborted once any worker has been silent for `timeout`.
pub fn connect(timeout: Span) -> Result<Communicator> {
    // The join, the step and the heartbeat call MPI at the same time.
    let (universe, _) = mpi::initialize_with_threading(Threading::Multiple)
        .filter(|(_, granted)| *granted == Threading::Multiple)
        .ok_or_else(|| Error::Workers("this MPI does not allow threads; use Open MPI 4 or newer".into()))?;
    let world = universe.world();
    let universe = ManuallyDrop::new(universe);
    let (at_work, finished) = crossbeam_channel::bounded(0);
    let heartbeat = std::thread::Builder::new().spawn(move || beat(&finished, timeout));
    let membership = Membership { universe, heartbeat: heartbeat.context("start the heartbeat")?, at_work };
    let transport = MpiTransport(Mutex::new(Some(membership)));
    Ok(Communicator::connected(world.rank() as usize, world.size() as usize, transport))
}

impl Transport for MpiTransport {
    fn all_to_all(&self, channel: Channel, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        check_length(outgoing.iter().map(Vec::len).max().unwrap_or(0))?;
        Ok(exchange(channel as Tag, &outgoing, |_, _| {}))
    }

    fn all_to_all_ranges(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()> {
        check_length(outgoing.len().max(incoming.len()))?;
        let layout = |ranges: &[Range<usize>]| -> (Vec<_>, Vec<_>) {
            ranges.iter().map(|range| (range.len() as Count, range.start as Count)).unzip()
        };
        let (sent, from) = layout(from);
        let (expected, to) = layout(to);
        SimpleCommunicator::world().all_to_all_varcount_into(
            &Partition::new(outgoing, sent, from),
            &mut PartitionMut::new(incoming, expected, to),
        );
        Ok(())
    }

    fn all_reduce_sum(&self, terms: &[f32], sums: &mut [f32]) {
        SimpleCommunicator::world().all_reduce_into(terms, sums, SystemOperation::sum());
    }

    fn finalize(&self, code: u8) {
        if code != 0 {
            SimpleCommunicator::world().abort(code.into());
        }
        let membership = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(Membership { universe, heartbeat, at_work }) = membership {
            drop(at_work);
            _ = heartbeat.join();
            drop(ManuallyDrop::into_inner(universe));
        }
    }
}

fn check_length(length: usize) -> Result<()> {
    let too_long =
        |_| Error::Workers("one exchange would be over MPI's limit of 2 GB; lower train.batch".into());
    Count::try_from(length).map(drop).map_err(too_long)
}

/// Greets every other worker once a second, until all have `finished`. TCP would take a quarter of an hour to give up on a
/// cut link. A worker that is only busy, or waits for Kafka, still answers.
fn beat(finished: &Receiver<()>, timeout: Span) {
    let world = SimpleCommunicator::world();
    let give_up = |silent: Rank, waited: Duration| {
        if waited > timeout.duration() {
            tracing::error!(
                "worker {}: worker {silent} has not answered for {timeout}; check its host and the network, and start the job \
                 again to resume from the last checkpoint",
                world.rank()
            );
            world.abort(1);
        }
    };
    loop {
        let has_finished = finished.recv_timeout(HEARTBEAT_EVERY) == Err(RecvTimeoutError::Disconnected);
        let greetings = vec![vec![u8::from(has_finished)]; world.size() as usize];
        let replies = exchange(HEARTBEAT, &greetings, give_up);
        if has_finished && !replies.contains(&vec![0]) {
            return;
        }
    }
}

/// Sends each other worker its message, and returns theirs. While it waits, it calls `waiting` with the worker and the time so
/// far. It polls and sleeps, because MPI's blocking calls keep a core busy.
fn exchange(tag: Tag, outgoing: &[Vec<u8>], waiting: impl Fn(Rank, Duration)) -> Vec<Vec<u8>> {
    let world = SimpleCommunicator::world();
    let started = Instant::now();
    let pause = |worker: Rank| {
        let waited = started.elapsed();
        waiting(worker, waited);
        if waited < SPIN { std::thread::yield_now() } else { std::thread::sleep((waited / 8).min(MAX_SLEEP)) }
    };
    let others = (1..world.size()).map(|distance| (world.rank() + distance) % world.size());
    let mut incoming = vec![Vec::new(); outgoing.len()];
    mpi::request::scope(|scope| {
        let send = |to: Rank| {
            (to, world.process_at_rank(to).immediate_send_with_tag(scope, &outgoing[to as usize][..], tag))
        };
        let sends: Vec<_> = others.clone().map(send).collect();
        for from in others.rev() {
            incoming[from as usize] = loop {
                match world.process_at_rank(from).immediate_matched_probe_with_tag(tag) {
                    Some(message) => break message.matched_receive_vec().0,
                    None => pause(from),
                }
            };
        }
        for (to, mut request) in sends {
            while let Err(unfinished) = request.test() {
                request = unfinished;
                pause(to);
            }
        }
    });
    incoming
}
