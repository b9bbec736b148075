//! Scores rows with all that a checkpoint holds: its side tables, its model, and in the old editions that model's companions.

use std::borrow::Cow;

use super::prediction::Scores;
use super::predictor::Predictor;
use crate::config::Settings;
use crate::lookup::SideTables;
use crate::state::{ChangedRange, Snapshot, keys};
use crate::types::{EventBody, Result};

/// A checkpoint that is open for scoring.
pub struct Scorer {
    tables: Option<SideTables>,
    pub main: Predictor,
    companions: Vec<Predictor>,
    /// What the keys of each companion start with.
    prefixes: Vec<Vec<u8>>,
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
            prefixes: settings
                .companions()
                .iter()
                .map(|companion| keys::of_companion(&companion.output))
                .collect(),
        })
    }

    /// Takes over what the scorer of an earlier checkpoint has cached, and updates the rows that have `changed` since. `old` can
    /// still be used.
    pub fn inherit(&mut self, old: &mut Self, changed: ChangedRange<'_>) -> Result<()> {
        self.tables.iter_mut().zip(&mut old.tables).for_each(|(new, old)| new.inherit(old, changed));
        for ((new, old), prefix) in self.companions.iter_mut().zip(&mut old.companions).zip(&self.prefixes) {
            new.inherit(old, changed.under(prefix))?;
        }
        self.main.inherit(&mut old.main, changed)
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
