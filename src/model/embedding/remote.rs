//! Embeddings that other workers own. Each distinct id of a worker's rows is asked for once, and its gradient
//! goes back once.
//!
//! An owner looks up all that it is asked for as if that were a batch of its own. The shared rows are on every
//! worker, and are kept alike by summing their gradients.

use super::lookup::Lookup;
use crate::comm::{Crew, owner, shard_of};
use crate::features::{Column, IdColumn, Pool, add_scaled};
use crate::types::{Features, Result, put_id};

pub struct Remote {
    crew: Crew,
    /// For each lookup, the rows as this worker's part of the batch needs them, in order of their owners.
    pub pools: Vec<Pool>,
    /// For each feature, what all have asked this worker for, in order of who asked.
    asked: Vec<IdColumn>,
    /// For each feature, where each worker's ids end: in this worker's pools, and among those that it was asked for.
    borrowed: Vec<Vec<usize>>,
    lent: Vec<Vec<usize>>,
}

/// The stretch of `worker`, given where each one's ends.
fn stretch(ends: &[usize], worker: usize) -> std::ops::Range<usize> {
    worker.checked_sub(1).map_or(0, |before| ends[before])..ends[worker]
}

impl Remote {
    pub fn new(crew: &Crew, lookups: &[Lookup], features: usize) -> Self {
        Self {
            crew: crew.clone(),
            pools: lookups.iter().map(|lookup| lookup.pool.clone()).collect(),
            asked: (0..features).map(|_| IdColumn::default()).collect(),
            borrowed: vec![Vec::new(); features],
            lent: vec![Vec::new(); features],
        }
    }

    pub fn asked(&self, feature: usize) -> &Column {
        &self.asked[feature].column
    }

    /// Tells the owners which ids these columns have, and how often.
    pub fn ask(&mut self, columns: &[Column]) -> Result<()> {
        let (mut requests, size) = (vec![Vec::new(); self.crew.size()], self.crew.size());
        let mut by_owner = vec![Vec::new(); size];
        for (feature, column) in columns.iter().enumerate() {
            for (at, distinct) in column.distinct.iter().enumerate() {
                by_owner[owner(shard_of(distinct.hash), size)].push(at);
            }
            let (mut places, mut next) = (vec![0; column.distinct.len()], 0);
            self.borrowed[feature].clear();
            for (request, ids) in requests.iter_mut().zip(&mut by_owner) {
                request.extend_from_slice(&(ids.len() as u32).to_le_bytes());
                for at in ids.drain(..) {
                    put_id(request, column.id(&column.distinct[at]));
                    request.extend_from_slice(&column.distinct[at].sightings.to_le_bytes());
                    (places[at], next) = (next, next + 1);
                }
                self.borrowed[feature].push(next as usize);
            }
            self.pools
                .iter_mut()
                .filter(|pool| pool.column == feature)
                .for_each(|pool| pool.places.clone_from(&places));
        }
        let requests = self.crew.exchange(requests)?;
        let mut requests: Vec<_> = requests.iter().map(|request| Features(request)).collect();
        for (asked, lent) in self.asked.iter_mut().zip(&mut self.lent) {
            asked.clear();
            lent.clear();
            for request in &mut requests {
                let count = u32::from_le_bytes(request.take());
                (0..count).for_each(|_| asked.push(request.id(), u32::from_le_bytes(request.take())));
                lent.push(lent.last().unwrap_or(&0) + count as usize);
            }
        }
        Ok(())
    }

    /// Answers with the rows that `lookups` have fetched, and fills this worker's pools with the others' answers.
    pub fn lend(&mut self, lookups: &[Lookup]) -> Result<()> {
        let answer = |worker| {
            let mut answer = Vec::with_capacity(
                lookups
                    .iter()
                    .map(|Lookup { pool, .. }| 4 * pool.dim * stretch(&self.lent[pool.column], worker).len())
                    .sum(),
            );
            for Lookup { pool, .. } in lookups {
                for place in self.places(pool, worker) {
                    answer.extend_from_slice(bytemuck::cast_slice(&pool.weights[place..][..pool.dim]));
                }
            }
            answer
        };
        let answers = self.crew.exchange(self.crew.ranks().map(answer).collect())?;
        let mut answers: Vec<_> = answers.iter().map(Vec::as_slice).collect();
        for pool in &mut self.pools {
            pool.weights.resize(pool.places.len() * pool.dim, 0.0);
            for (worker, answer) in answers.iter_mut().enumerate() {
                let ids = stretch(&self.borrowed[pool.column], worker);
                read_floats(answer, &mut pool.weights[ids.start * pool.dim..ids.end * pool.dim]);
            }
        }
        Ok(())
    }

    /// Sends the gradients in this worker's pools to the owners, and sums those that come into `lookups`.
    pub fn repay(&self, lookups: &mut [Lookup]) -> Result<()> {
        let owed = |worker| {
            let of_pool = |pool: &Pool| {
                let ids = stretch(&self.borrowed[pool.column], worker);
                ids.start * pool.dim..ids.end * pool.dim
            };
            self.pools
                .iter()
                .map(|pool| bytemuck::cast_slice(&pool.gradients[of_pool(pool)]))
                .collect::<Vec<&[u8]>>()
                .concat()
        };
        let payments = self.crew.exchange(self.crew.ranks().map(owed).collect())?;
        let (mut payments, mut gradients) =
            (payments.iter().map(Vec::as_slice).collect::<Vec<_>>(), Vec::new());
        for Lookup { pool, .. } in lookups.iter_mut() {
            let mut sums = std::mem::take(&mut pool.gradients);
            sums.clear();
            sums.resize(pool.weights.len(), 0.0);
            for (worker, payment) in payments.iter_mut().enumerate() {
                gradients.resize(stretch(&self.lent[pool.column], worker).len() * pool.dim, 0.0);
                read_floats(payment, &mut gradients);
                for (place, gradient) in self.places(pool, worker).zip(gradients.chunks_exact(pool.dim)) {
                    add_scaled(&mut sums[place..][..pool.dim], gradient, 1.0);
                }
            }
            pool.gradients = sums;
        }
        let mut shared: Vec<f32> =
            lookups.iter().flat_map(|Lookup { pool, .. }| &pool.gradients[..pool.dim]).copied().collect();
        self.crew.sum(&mut shared);
        let places = lookups.iter_mut().flat_map(|Lookup { pool, .. }| &mut pool.gradients[..pool.dim]);
        places.zip(shared).for_each(|(gradient, sum)| *gradient = sum);
        Ok(())
    }

    /// Where in an owner's pool the numbers start of each id that `worker` asked for.
    fn places<'a>(&'a self, pool: &'a Pool, worker: usize) -> impl Iterator<Item = usize> + 'a {
        let asked = self.asked(pool.column);
        stretch(&self.lent[pool.column], worker)
            .map(|row| pool.places[asked.row(row)[0].id as usize] as usize * pool.dim)
    }
}

/// Takes them from the front of a message, whose length both sides have worked out alike.
fn read_floats(message: &mut &[u8], floats: &mut [f32]) {
    let (first, rest) = message.split_at(size_of_val(floats));
    bytemuck::cast_slice_mut(floats).copy_from_slice(first);
    *message = rest;
}
