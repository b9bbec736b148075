//! Runs several workers as threads of one process, for tests.

use std::ops::Range;

use crossbeam_channel::{Receiver, Sender};

use super::{Channel, Communicator, Transport, protocol_error};
use crate::types::Result;

/// A queue to each worker, and one from each. When a worker ends, its queues close, so the others fail
/// instead of hanging. A worker's collectives must not overlap, even on different [`Channel`]s.
struct QueueTransport(Vec<Sender<Vec<u8>>>, Vec<Receiver<Vec<u8>>>);

impl Transport for QueueTransport {
    fn all_to_all(&self, _: Channel, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        self.0.iter().zip(outgoing).try_for_each(|(to, message)| to.send(message).map_err(protocol_error))?;
        self.1.iter().map(|from| from.recv().map_err(protocol_error)).collect()
    }

    fn all_to_all_ranges(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()> {
        let messages =
            from.iter().map(|from| bytemuck::cast_slice(&outgoing[from.clone()]).to_vec()).collect();
        for (message, to) in self.all_to_all(Channel::Steps, messages)?.iter().zip(to) {
            bytemuck::cast_slice_mut(&mut incoming[to.clone()]).copy_from_slice(message);
        }
        Ok(())
    }

    fn all_reduce_sum(&self, terms: &[f32], sums: &mut [f32]) {
        let messages = vec![bytemuck::cast_slice(terms).to_vec(); self.0.len()];
        let all = self.all_to_all(Channel::Steps, messages).unwrap();
        for (at, sum) in sums.iter_mut().enumerate() {
            *sum = all.iter().map(|terms| f32::from_ne_bytes(terms.as_chunks().0[at])).sum();
        }
    }

    fn finalize(&self, _: u8) {}
}

/// Runs `work` on each of `size` workers, and returns their results.
pub fn run<T: Send>(size: usize, work: impl Fn(Communicator) -> T + Sync) -> Vec<T> {
    let mut ends: Vec<_> = (0..size).map(|_| QueueTransport(Vec::new(), Vec::new())).collect();
    for (from, to) in (0..size).flat_map(|from| (0..size).map(move |to| (from, to))) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        ends[from].0.push(sender);
        ends[to].1.push(receiver);
    }
    std::thread::scope(|scope| {
        let work = &work;
        let communicators =
            ends.into_iter().enumerate().map(|(rank, ends)| Communicator::connected(rank, size, ends));
        let threads: Vec<_> = communicators.map(|comm| scope.spawn(move || work(comm))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
