//! Runs rows through a checkpoint's model, in batches and in order.

use std::path::PathBuf;

use crate::checkpoint::Snapshot;
use crate::config::Settings;
use crate::error::Result;
use crate::event::{Body, Decoder, Keep, Role};
use crate::model::{Prediction, Predictor};
use crate::source::files::{Entry, Scanner, Sorted};
use crate::source::{Rejected, Rejects};

/// Rows that are scored together.
const BATCH: usize = 2048;

/// A row's file and line.
pub type Place = (u32, u64);

#[derive(Clone)]
pub enum Rows {
    Files(Vec<PathBuf>),
    /// Joined rows that are decoded already.
    Held(Sorted),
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
/// Fails if there are rows and all are rejected.
pub fn score(
    snapshot: &Snapshot,
    settings: &Settings,
    rows: &Rows,
    role: Role<'_>,
    each: impl FnMut(Scored<'_>) -> Result<()> + Send,
) -> Result<()> {
    let predictor = Predictor::open(settings, &snapshot.shelf, role != Role::Unlabelled)?;
    let mut queue = Queue { predictor, each, places: Vec::new(), bodies: Vec::new(), rejected: Vec::new() };
    match rows {
        Rows::Held(sorted) => {
            (0..).zip(sorted.cursor()).try_for_each(|(line, row)| queue.push((0, line), row?.body))?;
        }
        Rows::Files(paths) => {
            let (mut rejects, mut usable) = (Rejects::default(), false);
            Scanner::new(paths, &|_| Ok(()))?.scan(
                paths,
                Decoder::new(settings, role, Keep::Nothing)?,
                |file, entry| match entry {
                    Entry::Event { line, body, .. } => {
                        usable = true;
                        queue.push((file as u32, line), body.into())
                    }
                    Entry::Rejected(row) => {
                        let without_bytes = Rejected {
                            bytes: Vec::new(),
                            place: row.place.clone(),
                            cause: row.cause.clone(),
                            ..*row
                        };
                        queue.rejected.push((queue.bodies.len(), without_bytes));
                        rejects.add(row).and_then(|()| queue.drain_from(BATCH))
                    }
                },
            )?;
            rejects.require("joined", usable)?;
        }
    }
    queue.drain_from(0)
}
