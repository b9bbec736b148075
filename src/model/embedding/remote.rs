//! Fetches embeddings from the workers that own them, as a parameter server would. Each distinct id of a
//! worker's rows is requested once, and its gradient goes back once.
//!
//! An owner looks up all the requests that it gets as if they were a batch of its own. The shared rows are on
//! every worker, and stay equal because their gradients are summed.

use super::layout::MissingIds;
use super::lookup::FeatureLookup;
use crate::comm::Communicator;
use crate::features::{BatchEmbeddings, ColumnBuilder, FeatureColumn, add_scaled};
use crate::types::{FieldReader, Result, owner, put_id, shard_of};

/// Both sides of one worker's exchange of embeddings: what it requests, and what it serves.
pub struct RemoteLookup {
    pub comm: Communicator,
    /// For each table and feature, the embeddings of this worker's rows, in order of their owners.
    pub batches: Vec<BatchEmbeddings>,
    /// For each feature, the ids that all workers have requested from this one, in order of rank.
    requested: Vec<ColumnBuilder>,
    /// For each feature, where each worker's ids end: in `batches`, and in `requested`.
    received_ends: Vec<Vec<usize>>,
    served_ends: Vec<Vec<usize>>,
}

/// The range that belongs to `worker`, given where each worker's range ends.
fn range_of(ends: &[usize], worker: usize) -> std::ops::Range<usize> {
    worker.checked_sub(1).map_or(0, |before| ends[before])..ends[worker]
}

impl RemoteLookup {
    pub fn new(comm: &Communicator, lookups: &[FeatureLookup], features: usize) -> Self {
        Self {
            comm: comm.clone(),
            batches: lookups.iter().map(|lookup| lookup.batch.clone()).collect(),
            requested: (0..features).map(|_| ColumnBuilder::default()).collect(),
            received_ends: vec![Vec::new(); features],
            served_ends: vec![Vec::new(); features],
        }
    }

    pub fn requested(&self, feature: usize) -> &FeatureColumn {
        &self.requested[feature].column
    }

    /// Tells the owners which ids these columns have, and how often.
    pub fn request_rows(&mut self, columns: &[FeatureColumn]) -> Result<()> {
        let mut requests = vec![Vec::new(); self.comm.size()];
        let size = self.comm.size();
        let mut by_owner = vec![Vec::new(); size];
        for (feature, column) in columns.iter().enumerate() {
            for (at, distinct) in column.distinct.iter().enumerate() {
                by_owner[owner(shard_of(distinct.hash), size)].push(at);
            }
            let mut slots = vec![0; column.distinct.len()];
            let mut next = 0;
            self.received_ends[feature].clear();
            for (request, ids) in requests.iter_mut().zip(&mut by_owner) {
                request.extend_from_slice(&(ids.len() as u32).to_le_bytes());
                for at in ids.drain(..) {
                    put_id(request, column.id(&column.distinct[at]));
                    request.extend_from_slice(&column.distinct[at].occurrences.to_le_bytes());
                    slots[at] = next;
                    next += 1;
                }
                self.received_ends[feature].push(next as usize);
            }
            for batch in self.batches.iter_mut().filter(|batch| batch.column == feature) {
                batch.slots.clone_from(&slots);
            }
        }
        let requests = self.comm.all_to_all(requests)?;
        let mut requests: Vec<_> = requests.iter().map(|request| FieldReader(request)).collect();
        for (requested, served_ends) in self.requested.iter_mut().zip(&mut self.served_ends) {
            requested.start(0);
            served_ends.clear();
            for request in &mut requests {
                let count = u32::from_le_bytes(request.take());
                for _ in 0..count {
                    let id = request.id();
                    requested.push_row(u32::from_le_bytes(request.take()), |row| row.add(id, 1.0));
                }
                served_ends.push(served_ends.last().unwrap_or(&0) + count as usize);
            }
        }
        Ok(())
    }

    /// Answers the requests with the embeddings that `lookups` have fetched, and fills `batches` with the
    /// other workers' answers.
    pub fn send_rows(&mut self, lookups: &[FeatureLookup]) -> Result<()> {
        let answer = |worker| {
            let mut answer = Vec::with_capacity(
                lookups
                    .iter()
                    .map(|FeatureLookup { batch, .. }| {
                        4 * batch.dim * range_of(&self.served_ends[batch.column], worker).len()
                    })
                    .sum(),
            );
            for FeatureLookup { batch, .. } in lookups {
                for offset in self.served_offsets(batch, worker) {
                    answer.extend_from_slice(bytemuck::cast_slice(&batch.weights[offset..][..batch.dim]));
                }
            }
            answer
        };
        let answers = self.comm.all_to_all(self.comm.ranks().map(answer).collect())?;
        let mut answers: Vec<_> = answers.iter().map(Vec::as_slice).collect();
        for batch in &mut self.batches {
            batch.weights.resize(batch.slots.len() * batch.dim, 0.0);
            for (worker, answer) in answers.iter_mut().enumerate() {
                let ids = range_of(&self.received_ends[batch.column], worker);
                read_floats(answer, &mut batch.weights[ids.start * batch.dim..ids.end * batch.dim]);
            }
        }
        Ok(())
    }

    /// Sends the gradients in `batches` to the ids' owners, and sums those that arrive into `lookups`.
    pub fn push_gradients(&self, lookups: &mut [FeatureLookup]) -> Result<()> {
        let gradients_for = |worker| {
            let of_batch = |batch: &BatchEmbeddings| {
                let ids = range_of(&self.received_ends[batch.column], worker);
                ids.start * batch.dim..ids.end * batch.dim
            };
            self.batches
                .iter()
                .map(|batch| bytemuck::cast_slice(&batch.gradients[of_batch(batch)]))
                .collect::<Vec<&[u8]>>()
                .concat()
        };
        let messages = self.comm.all_to_all(self.comm.ranks().map(gradients_for).collect())?;
        let mut messages = messages.iter().map(Vec::as_slice).collect::<Vec<_>>();
        let mut gradients = Vec::new();
        for FeatureLookup { batch, .. } in lookups.iter_mut() {
            let mut sums = std::mem::take(&mut batch.gradients);
            sums.clear();
            sums.resize(batch.weights.len(), 0.0);
            for (worker, message) in messages.iter_mut().enumerate() {
                gradients.resize(range_of(&self.served_ends[batch.column], worker).len() * batch.dim, 0.0);
                read_floats(message, &mut gradients);
                for (offset, gradient) in
                    self.served_offsets(batch, worker).zip(gradients.chunks_exact(batch.dim))
                {
                    add_scaled(&mut sums[offset..][..batch.dim], gradient, 1.0);
                }
            }
            batch.gradients = sums;
        }
        let with_shared_rows =
            lookups.iter_mut().filter(|lookup| lookup.layout.missing == MissingIds::SharedRow);
        let mut shared: Vec<_> =
            with_shared_rows.map(|FeatureLookup { batch, .. }| &mut batch.gradients[..batch.dim]).collect();
        if !shared.is_empty() {
            self.comm.all_reduce_sums(&mut shared);
        }
        Ok(())
    }

    /// For each id that `worker` requested, where its numbers start in the owner's `batch`.
    fn served_offsets<'a>(
        &'a self,
        batch: &'a BatchEmbeddings,
        worker: usize,
    ) -> impl Iterator<Item = usize> + 'a {
        let requested = self.requested(batch.column);
        range_of(&self.served_ends[batch.column], worker)
            .map(|row| batch.slots[requested.row(row)[0].id as usize] as usize * batch.dim)
    }
}

/// Fills `floats` from the front of a message. Both sides compute the same lengths, so the message is long
/// enough.
fn read_floats(message: &mut &[u8], floats: &mut [f32]) {
    let (first, rest) = message.split_at(size_of_val(floats));
    bytemuck::cast_slice_mut(floats).copy_from_slice(first);
    *message = rest;
}
