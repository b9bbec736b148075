//! Scores rows with all that a checkpoint holds: its side tables, its model, and in the old editions that model's companions.

use std::borrow::Cow;

use super::prediction::Scores;
use super::predictor::Predictor;
use crate::config::Settings;
use crate::lookup::SideTables;
use crate::state::Snapshot;
use crate::types::{EventBody, Result};

/// A checkpoint that is open for scoring.
pub struct Scorer {
    tables: Option<SideTables>,
    pub main: Predictor,
    companions: Vec<Predictor>,
}

impl Scorer {
    /// `settings` are the snapshot's, with any overrides.
    pub fn open(snapshot: &Snapshot, settings: &Settings, with_imputation: bool) -> Result<Self> {
        let companion = |companion| {
            let Snapshot { settings, store, .. } = snapshot.companion(companion);
            Predictor::open(&settings, &store, false)
        };
        Ok(Self {
            tables: SideTables::open(settings, &snapshot.store),
            main: Predictor::open(settings, &snapshot.store, with_imputation)?,
            companions: settings.companions().iter().map(companion).collect::<Result<_>>()?,
        })
    }

    /// See [`Predictor::read_through`].
    pub fn read_through(&mut self) {
        self.companions.iter_mut().chain([&mut self.main]).for_each(Predictor::read_through);
    }

    /// See [`Predictor::preload`].
    pub fn preload(&mut self) -> Result<()> {
        self.companions.iter_mut().chain([&mut self.main]).try_for_each(Predictor::preload)
    }

    /// The rows with the values of the side tables, as a [`Predictor`] takes them.
    pub fn resolve<'a>(&mut self, rows: &'a [EventBody]) -> Result<Cow<'a, [EventBody]>> {
        let Some(tables) = &mut self.tables else { return Ok(rows.into()) };
        rows.iter().map(|row| tables.resolve(row)).collect()
    }

    /// Scores rows that all take the `shared` features, given by their indexes, from the first row.
    pub fn score(&mut self, rows: &[EventBody], shared: &[usize]) -> Result<Scores> {
        let (rows, width) = (self.resolve(rows)?, self.companions.len());
        let mut scores = self.main.predict_sharing(&rows, shared)?;
        scores.extra.extend(std::iter::repeat_n(0.0, rows.len() * width));
        for (at, companion) in self.companions.iter_mut().enumerate() {
            let outputs = scores.extra.iter_mut().skip(at).step_by(width);
            outputs
                .zip(companion.predict_sharing(&rows, shared)?.predictions)
                .for_each(|(output, prediction)| *output = prediction.cvr);
        }
        Ok(scores)
    }
}
