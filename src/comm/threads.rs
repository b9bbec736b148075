//! A crew of threads, for tests.

use std::ops::Range;

use crossbeam_channel::{Receiver, Sender};

use super::{Collectives, Crew, garbled};
use crate::types::Result;

/// A channel to each worker, and one from each. A worker that ends closes its own.
struct Channels(Vec<Sender<Vec<u8>>>, Vec<Receiver<Vec<u8>>>);

impl Collectives for Channels {
    fn exchange(&self, outgoing: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        self.0.iter().zip(outgoing).try_for_each(|(to, message)| to.send(message).map_err(garbled))?;
        self.1.iter().map(|from| from.recv().map_err(garbled)).collect()
    }

    fn transfer(
        &self,
        outgoing: &[f32],
        from: &[Range<usize>],
        incoming: &mut [f32],
        to: &[Range<usize>],
    ) -> Result<()> {
        let messages =
            from.iter().map(|from| bytemuck::cast_slice(&outgoing[from.clone()]).to_vec()).collect();
        for (message, to) in self.exchange(messages)?.iter().zip(to) {
            bytemuck::cast_slice_mut(&mut incoming[to.clone()]).copy_from_slice(message);
        }
        Ok(())
    }

    fn sum(&self, values: &mut [f32]) {
        let all = self.exchange(vec![bytemuck::cast_slice(values).to_vec(); self.0.len()]).unwrap();
        for (at, value) in values.iter_mut().enumerate() {
            *value = all.iter().map(|terms| f32::from_ne_bytes(terms.as_chunks().0[at])).sum();
        }
    }

    fn leave(&self, _: u8) {}
}

/// Runs `work` on each of `size` workers, and returns their results.
pub fn run<T: Send>(size: usize, work: impl Fn(Crew) -> T + Sync) -> Vec<T> {
    let mut ends: Vec<_> = (0..size).map(|_| Channels(Vec::new(), Vec::new())).collect();
    for (from, to) in (0..size).flat_map(|from| (0..size).map(move |to| (from, to))) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        ends[from].0.push(sender);
        ends[to].1.push(receiver);
    }
    std::thread::scope(|scope| {
        let (work, crews) =
            (&work, ends.into_iter().enumerate().map(|(rank, ends)| Crew::linked(rank, size, ends)));
        let threads: Vec<_> = crews.map(|crew| scope.spawn(move || work(crew))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
