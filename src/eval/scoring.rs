//! Runs rows through a checkpoint's model, in batches and in order.

use std::path::PathBuf;
use std::sync::Arc;

#[cfg(feature = "parquet")]
use arrow_array::RecordBatch;

use crate::config::Settings;
#[cfg(feature = "parquet")]
use crate::ingest::ArrowRows;
use crate::ingest::files::{FileScanner, ScannedRecord, SortedEvents};
use crate::ingest::{
    DecodeResult, EventDecoder, KeepJson, RecordReader, RecordRole, RejectedRecord, RejectionLog,
};
use crate::model::{Explainer, Explanation, Prediction, Scorer};
use crate::state::Snapshot;
use crate::types::{EventBody, EventTime, Result};

/// How many rows are scored together.
const BATCH: usize = 2048;

/// The index of a row's file, and its line in that file.
pub type RowLocation = (u32, u64);

/// The rows to score, in any of the forms that the commands and the library take.
#[derive(Clone)]
pub enum RowSource {
    Files(Vec<PathBuf>),
    /// Joined rows that are decoded already. In place of its time, each has a number that tells it from the others.
    Decoded(SortedEvents),
    /// One JSON object for each row.
    Json(Vec<String>),
    /// The record batches of a data frame.
    #[cfg(feature = "parquet")]
    Arrow(Vec<RecordBatch>),
}

/// How rows are read, and what is wanted of each beside its outputs.
#[derive(Clone, Copy)]
pub struct RowReading<'a> {
    pub role: RecordRole<'a>,
    /// See [`EventDecoder::keeping`].
    pub kept: &'a [String],
    pub explains: bool,
}

impl<'a> From<RecordRole<'a>> for RowReading<'a> {
    fn from(role: RecordRole<'a>) -> Self {
        Self { role, kept: &[], explains: false }
    }
}

/// The outcome for one input row: a prediction, or the reason why the row could not be read.
pub enum ScoredRow<'a> {
    /// `extra` has the outputs for goals and values.
    Row {
        location: RowLocation,
        body: &'a EventBody,
        weight: f32,
        prediction: Prediction,
        extra: &'a [f32],
        explanation: Option<Explanation>,
    },
    Rejected(&'a RejectedRecord),
}

/// Collects rows into batches for the predictor, and passes on their outcomes in input order.
struct ScoringQueue<F> {
    scorer: Scorer,
    explainer: Option<Explainer>,
    each: F,
    locations: Vec<RowLocation>,
    bodies: Vec<EventBody>,
    /// The rejected rows, each with the number of good rows before it, so that it is reported in its turn.
    rejected: Vec<(usize, RejectedRecord)>,
}

impl<F: FnMut(ScoredRow<'_>) -> Result<()>> ScoringQueue<F> {
    fn push(&mut self, location: RowLocation, body: EventBody) -> Result<()> {
        self.locations.push(location);
        self.bodies.push(body);
        self.drain_from(BATCH)
    }

    fn reject(&mut self, row: &RejectedRecord) -> Result<()> {
        let place = row.place.clone();
        let cause = row.cause.clone();
        self.rejected.push((
            self.bodies.len(),
            RejectedRecord { bytes: Vec::new(), place, cause, section: row.section.clone() },
        ));
        self.drain_from(BATCH)
    }

    /// Scores rows that are in memory. Errors number them from 0, as the caller's own list does.
    fn read<R>(
        &mut self,
        decoder: &Arc<EventDecoder>,
        rows: impl Iterator<Item = R>,
        decode: impl Fn(R, &mut RecordReader, &mut Vec<u8>, &mut dyn FnMut(DecodeResult)),
    ) -> Result<()> {
        let mut reader = RecordReader::new(decoder.clone(), None);
        let mut bytes = Vec::new();
        let mut reads = Vec::new();
        for (number, row) in (0..).zip(rows) {
            bytes.clear();
            decode(row, &mut reader, &mut bytes, &mut |read| reads.push(read));
            reads.drain(..).try_for_each(|read| match read {
                Ok((_, body)) => self.push((0, number), bytes[body].into()),
                Err(cause) => self.reject(&RejectedRecord {
                    section: decoder.section.clone(),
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
        let explained = self
            .explainer
            .as_ref()
            .map(|explainer| explainer.explain(&mut self.scorer, &self.bodies, &[], None));
        let mut explanations = explained.transpose()?.into_iter().flatten().flatten();
        let scores = self.scorer.score(&self.bodies, &[])?;
        let mut rejected = self.rejected.drain(..).peekable();
        for (at, ((location, body), prediction)) in self
            .locations
            .drain(..)
            .zip(self.bodies.drain(..))
            .zip(scores.predictions.iter().copied())
            .enumerate()
        {
            while let Some((_, rejected)) = rejected.next_if(|(before, _)| *before == at) {
                (self.each)(ScoredRow::Rejected(&rejected))?;
            }
            let weight = self.scorer.main.weight(at);
            let extra = scores.extra(at);
            (self.each)(ScoredRow::Row {
                location,
                body: &body,
                weight,
                prediction,
                extra,
                explanation: explanations.next(),
            })?;
        }
        rejected.try_for_each(|(_, rejected)| (self.each)(ScoredRow::Rejected(&rejected)))
    }
}

/// Calls `each` for every row. `settings` are the snapshot's, with any overrides.
/// Fails if files have rows and all are rejected.
pub fn score(
    snapshot: &Snapshot,
    settings: &Settings,
    rows: &RowSource,
    RowReading { role, kept, explains }: RowReading<'_>,
    each: impl FnMut(ScoredRow<'_>) -> Result<()> + Send,
) -> Result<()> {
    let mut scorer = Scorer::open(snapshot, settings, role != RecordRole::Unlabelled)?;
    if matches!(rows, RowSource::Files(_) | RowSource::Decoded(_)) {
        scorer.preload()?;
    }
    let decoder = EventDecoder::new(settings, role, KeepJson::Nothing)?.keeping(kept);
    let explainer = explains.then(|| Explainer::new(settings));
    let mut queue = ScoringQueue {
        scorer,
        explainer,
        each,
        locations: Vec::new(),
        bodies: Vec::new(),
        rejected: Vec::new(),
    };
    match rows {
        RowSource::Json(objects) => {
            queue.read(&Arc::new(decoder), objects.iter(), |object, reader, out, each| {
                reader.read(object.as_bytes(), EventTime::MAX, out, each);
            })?
        }
        #[cfg(feature = "parquet")]
        RowSource::Arrow(batches) => {
            let batches: Vec<_> =
                batches.iter().map(|batch| ArrowRows::new(batch.clone(), &decoder)).collect();
            let rows = batches.iter().flat_map(|batch| (0..batch.len()).map(move |row| (batch, row)));
            queue.read(&Arc::new(decoder), rows, |(batch, row), reader, out, each| {
                batch.read(row, reader, EventTime::MAX, out, each);
            })?;
        }
        RowSource::Decoded(sorted) => {
            for row in sorted.cursor() {
                let row = row?;
                queue.push((0, row.time.0 as u64), row.body)?;
            }
        }
        RowSource::Files(paths) => {
            let (mut rejections, mut usable) = (RejectionLog::default(), false);
            FileScanner::new(paths, &|_| Ok(()))?.scan(paths, decoder, |file, entry| match entry {
                ScannedRecord::Event { line, body, .. } => {
                    usable = true;
                    queue.push((file as u32, line), body.into())
                }
                ScannedRecord::Rejected(row) => rejections.add(row).and_then(|()| queue.reject(row)),
            })?;
            rejections.require("joined", usable)?;
        }
    }
    queue.drain_from(0)
}
