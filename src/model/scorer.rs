//! Scores rows with all that a checkpoint holds: its side tables, its model, and in the old editions that model's companions.

use std::borrow::Cow;
use std::time::Instant;

use super::prediction::Scores;
use super::predictor::Predictor;
use super::tally::FeatureTally;
use crate::config::Settings;
use crate::features::ExpandedSize;
use crate::lookup::SideTables;
use crate::state::Snapshot;
use crate::types::{EventBody, Result};

/// Rows are scored in pieces that take about this much memory.
const PIECE_BYTES: usize = 32 << 20;
/// What scoring holds for an id: its key, its record and its places. Another row's use of a shared id takes far less.
const BYTES_PER_ID: usize = 400;
const BYTES_PER_SHARED_ID: usize = 16;
/// How often scoring holds the bytes of an id.
const COPIES: usize = 3;

/// The most that some rows may expand to, and when their scores are no longer wanted.
#[derive(Clone, Copy)]
pub struct ScoringLimits {
    pub size: ExpandedSize,
    pub deadline: Option<Instant>,
}

impl ScoringLimits {
    const NONE: Self = Self { size: ExpandedSize { ids: usize::MAX, bytes: usize::MAX }, deadline: None };
}

/// The limit that some rows have passed.
#[derive(Debug)]
pub enum PassedLimit {
    Ids,
    Bytes,
    Deadline,
}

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

    /// How the features of the rows have looked since the last call, if the scorer [reads through](Self::read_through).
    pub fn take_feature_tallies(&mut self) -> Vec<FeatureTally> {
        self.main.take_feature_tallies()
    }

    /// Scores rows that all take the `shared` features, given by their indexes, from the first row.
    pub fn score(&mut self, rows: &[EventBody], shared: &[usize]) -> Result<Scores> {
        Ok(self.score_within(rows, shared, ScoringLimits::NONE)?.unwrap_or_default())
    }

    /// Scores rows that have been [resolved](Self::resolve) already.
    pub fn score_resolved_rows(&mut self, rows: &[EventBody]) -> Result<Scores> {
        let tables = self.tables.take();
        let scores = self.score(rows, &[]);
        self.tables = tables;
        scores
    }

    /// Does what [`score`](Self::score) does, unless that would pass a limit. Their size is checked before any row is scored.
    pub fn score_within(
        &mut self,
        rows: &[EventBody],
        shared: &[usize],
        limits: ScoringLimits,
    ) -> Result<Result<Scores, PassedLimit>> {
        let (mut resolved, mut ends) = (Vec::new(), Vec::new());
        let (mut total, mut shared_ids, mut piece_bytes) = (ExpandedSize::default(), 0, 0usize);
        for (at, row) in rows.iter().enumerate() {
            if let Some(tables) = &mut self.tables {
                resolved.push(tables.resolve(row)?);
            }
            let mut own = ExpandedSize::default();
            for (feature, size) in self.main.measure(resolved.get(at).unwrap_or(row)).enumerate() {
                own = own.plus(size);
                shared_ids += if at == 0 && shared.contains(&feature) { size.ids } else { 0 };
            }
            total = total.plus(own);
            if total.ids > limits.size.ids {
                return Ok(Err(PassedLimit::Ids));
            }
            if total.bytes > limits.size.bytes {
                return Ok(Err(PassedLimit::Bytes));
            }
            piece_bytes += BYTES_PER_ID * own.ids + COPIES * own.bytes + BYTES_PER_SHARED_ID * shared_ids;
            if piece_bytes > PIECE_BYTES || at + 1 == rows.len() {
                ends.push(at + 1);
                piece_bytes = 0;
            }
        }

        let rows = if self.tables.is_some() { &resolved } else { rows };
        let (mut all, mut start) = (Scores::default(), 0);
        for end in ends {
            if limits.deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Ok(Err(PassedLimit::Deadline));
            }
            // Only the first row is sure to have the shared features, so it leads every piece.
            let leaders = usize::from(start > 0 && !shared.is_empty());
            let piece: Cow<_> = if leaders > 0 {
                [&rows[..1], &rows[start..end]].concat().into()
            } else {
                rows[start..end].into()
            };
            let Scores { predictions, extra, deviations } = self.score_piece(&piece, shared)?;
            all.deviations.extend(&deviations[leaders * deviations.len() / predictions.len()..]);
            all.extra.extend(&extra[leaders * extra.len() / predictions.len()..]);
            all.predictions.extend(&predictions[leaders..]);
            start = end;
        }
        Ok(Ok(all))
    }

    fn score_piece(&mut self, rows: &[EventBody], shared: &[usize]) -> Result<Scores> {
        let mut scores = self.main.predict_sharing(rows, shared)?;
        let width = self.companions.len();
        scores.extra.extend(std::iter::repeat_n(0.0, rows.len() * width));
        for (at, companion) in self.companions.iter_mut().enumerate() {
            let outputs = scores.extra.iter_mut().skip(at).step_by(width);
            for (output, prediction) in outputs.zip(companion.predict_sharing(rows, shared)?.predictions) {
                *output = prediction.cvr;
            }
        }
        Ok(scores)
    }
}
