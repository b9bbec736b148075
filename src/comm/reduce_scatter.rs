//! Reduce-scatter and all-gather, the two halves of an all-reduce. Each worker owns one part of an array.

use std::ops::Range;
use std::sync::PoisonError;

use super::Communicator;
use crate::types::Result;

impl Communicator {
    /// Replaces this worker's part of the values by its sum over the workers, and returns the part's range.
    /// MPI keeps a core busy while it waits here, so call it right after another collective has brought the
    /// workers into step.
    pub fn reduce_scatter(&self, values: &mut [f32]) -> Result<Range<usize>> {
        let (own, theirs) = self.parts(values.len());
        let Some(connection) = self.connection_to_others() else { return Ok(own) };
        connection.sent().summed += size_of_val(values) as u64;
        let mut scratch = connection.scratch.lock().unwrap_or_else(PoisonError::into_inner);
        let terms = prefix_of(&mut scratch, (self.size() - 1) * own.len());
        let ranges = self.for_others(|worker| {
            let start = (worker - usize::from(worker > self.rank())) * own.len();
            start..start + own.len()
        });
        connection.transport.all_to_all_ranges(values, &theirs, terms, &ranges)?;
        for range in ranges {
            values[own.clone()].iter_mut().zip(&terms[range]).for_each(|(sum, term)| *sum += term);
        }
        Ok(own)
    }

    /// Fills the other workers' parts with the values that those workers have there. MPI busy-waits here too.
    pub fn all_gather_parts(&self, values: &mut [f32]) -> Result<()> {
        let Some(connection) = self.connection_to_others() else { return Ok(()) };
        let (own, theirs) = self.parts(values.len());
        let mut scratch = connection.scratch.lock().unwrap_or_else(PoisonError::into_inner);
        let copy = prefix_of(&mut scratch, own.len());
        copy.copy_from_slice(&values[own.clone()]);
        connection.transport.all_to_all_ranges(copy, &self.for_others(|_| 0..own.len()), values, &theirs)
    }

    /// Splits an array of this length evenly, and returns this worker's range and those of the others.
    fn parts(&self, length: usize) -> (Range<usize>, Vec<Range<usize>>) {
        let part = |worker: usize| length * worker / self.size()..length * (worker + 1) / self.size();
        (part(self.rank()), self.for_others(part))
    }

    /// A range for each worker. This worker's is empty, because nothing is sent to oneself.
    fn for_others(&self, range_of: impl Fn(usize) -> Range<usize>) -> Vec<Range<usize>> {
        self.ranks().map(|worker| if worker == self.rank() { 0..0 } else { range_of(worker) }).collect()
    }
}

fn prefix_of(scratch: &mut Vec<f32>, length: usize) -> &mut [f32] {
    scratch.resize(scratch.len().max(length), 0.0);
    &mut scratch[..length]
}

#[cfg(test)]
mod tests {

    use crate::comm::threads;

    #[test]
    fn the_two_halves_make_an_all_reduce_of_any_length() {
        for (workers, length) in [(1, 5), (2, 0), (3, 2), (3, 100), (4, 101)] {
            threads::run(workers, |comm| {
                let mut values: Vec<f32> = (0..length).map(|at| (at << comm.rank()) as f32).collect();
                comm.reduce_scatter(&mut values).unwrap();
                comm.all_gather_parts(&mut values).unwrap();
                assert!(values.into_iter().eq((0..length).map(|at| (at * ((1 << workers) - 1)) as f32)));
            });
        }
    }
}
