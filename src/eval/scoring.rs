//! Runs rows through a checkpoint's model, in batches and in order.

use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::RecordBatch;

use crate::config::Settings;
use crate::ingest::files::{Entry, Scanner, Sorted};
use crate::ingest::format::arrow;
use crate::ingest::{Decoder, Keep, Reader, Rejected, Rejects, Role};
use crate::model::{Prediction, Predictor};
use crate::state::Snapshot;
use crate::types::{Body, EventTime, Result};

/// Rows that are scored together.
const BATCH: usize = 2048;

/// A row's file and line.
pub type Place = (u32, u64);

#[derive(Clone)]
pub enum Rows {
    Files(Vec<PathBuf>),
    /// Joined rows that are decoded already.
    Held(Sorted),
    /// An object each.
    Json(Vec<String>),
    /// The pieces of a data frame.
    Arrow(Vec<RecordBatch>),
}

pub enum Scored<'a> {
    Row { place: Place, body: &'a Body, prediction: Prediction },
    Rejected(&'a Rejected),
}

struct Queue<F> {
    predictor: Predictor,
    each: F,
    places: Vec<Place>,
    bodies: Vec<Body>,
    /// Rejected rows wait their turn too, each with the number of good rows before it.
    rejected: Vec<(usize, Rejected)>,
}

impl<F: FnMut(Scored<'_>) -> Result<()>> Queue<F> {
    fn push(&mut self, place: Place, body: Body) -> Result<()> {
        self.places.push(place);
        self.bodies.push(body);
        self.drain_from(BATCH)
    }

    fn reject(&mut self, row: &Rejected) -> Result<()> {
        let (place, cause) = (row.place.clone(), row.cause.clone());
        self.rejected.push((self.bodies.len(), Rejected { bytes: Vec::new(), place, cause, ..*row }));
        self.drain_from(BATCH)
    }

    /// Rows in memory are numbered from 0, as their owner numbers them.
    fn read(&mut self, decoder: &Arc<Decoder>, rows: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        let (mut reader, mut bytes, mut reads) = (Reader::new(decoder.clone(), None), Vec::new(), Vec::new());
        for (number, row) in (0..).zip(rows) {
            bytes.clear();
            reader.read(row.as_ref(), EventTime::MAX, &mut bytes, |read| reads.push(read));
            reads.drain(..).try_for_each(|read| match read {
                Ok((_, body)) => self.push((0, number), bytes[body].into()),
                Err(cause) => self.reject(&Rejected {
                    section: "joined",
                    place: format!("row {number}"),
                    cause,
                    bytes: Vec::new(),
                }),
            })?;
        }
        decoder.warn_of_unseen(reader.coverage());
        Ok(())
    }

    fn drain_from(&mut self, length: usize) -> Result<()> {
        if self.bodies.len() + self.rejected.len() < length {
            return Ok(());
        }
        let predictions = self.predictor.predict(&self.bodies)?;
        let mut rejected = self.rejected.drain(..).peekable();
        for (at, ((place, body), prediction)) in
            self.places.drain(..).zip(self.bodies.drain(..)).zip(predictions).enumerate()
        {
            while let Some((_, rejected)) = rejected.next_if(|(before, _)| *before == at) {
                (self.each)(Scored::Rejected(&rejected))?;
            }
            (self.each)(Scored::Row { place, body: &body, prediction })?;
        }
        rejected.try_for_each(|(_, rejected)| (self.each)(Scored::Rejected(&rejected)))
    }
}

/// Calls `each` for every row. `settings` are the snapshot's, with any overrides.
/// Fails if files have rows and all are rejected.
pub fn score(
    snapshot: &Snapshot,
    settings: &Settings,
    rows: &Rows,
    role: Role<'_>,
    each: impl FnMut(Scored<'_>) -> Result<()> + Send,
) -> Result<()> {
    let mut predictor = Predictor::open(settings, &snapshot.shelf, role != Role::Unlabelled)?;
    if matches!(rows, Rows::Files(_) | Rows::Held(_)) {
        predictor.preload()?;
    }
    let decoder = Decoder::new(settings, role, Keep::Nothing)?;
    let mut queue = Queue { predictor, each, places: Vec::new(), bodies: Vec::new(), rejected: Vec::new() };
    match rows {
        Rows::Json(objects) => queue.read(&Arc::new(decoder), objects.iter())?,
        Rows::Arrow(batches) => {
            let decoder = Arc::new(decoder);
            queue.read(&decoder, batches.iter().flat_map(|batch| objects(batch, &decoder)))?;
        }
        Rows::Held(sorted) => {
            (0..).zip(sorted.cursor()).try_for_each(|(line, row)| queue.push((0, line), row?.body))?;
        }
        Rows::Files(paths) => {
            let (mut rejects, mut usable) = (Rejects::default(), false);
            Scanner::new(paths, &|_| Ok(()))?.scan(paths, decoder, |file, entry| match entry {
                Entry::Event { line, body, .. } => {
                    usable = true;
                    queue.push((file as u32, line), body.into())
                }
                Entry::Rejected(row) => rejects.add(row).and_then(|()| queue.reject(row)),
            })?;
            rejects.require("joined", usable)?;
        }
    }
    queue.drain_from(0)
}

fn objects<'a>(batch: &'a RecordBatch, decoder: &Decoder) -> impl Iterator<Item = Vec<u8>> + use<'a> {
    let mut names: Vec<_> = batch.schema().fields().iter().map(|field| field.name().clone()).collect();
    decoder.respell(&mut names);
    (0..batch.num_rows()).map(move |row| {
        let mut object = Vec::with_capacity(32 * names.len());
        arrow::row(batch, &names, row, &mut object);
        object
    })
}
