//! The rows that wait for their batch to end, and how a checkpoint stores them.

use std::sync::Arc;

use crate::join::{AmountChange, ConversionLabel};
use crate::model::{BatchRow, FurtherOutcome};
use crate::state::schema::{
    BatchRowKind, BatchRowRecord, ConversionLabelRecord, FurtherRecord, PartialBatchRecord, Persist,
    SampleRecord,
};
use crate::state::{StateStore, keys};
use crate::types::{ClickId, EventBody, EventTime, Result, Worker};

/// The batch that is being filled. Every worker has all of its rows, but each row's features are on one worker.
#[derive(Default)]
pub struct PartialBatch {
    pub rows: Vec<BatchRow>,
    /// For each row, its features if this worker has them.
    pub bodies: Vec<Option<EventBody>>,
    /// How many of the rows are samples of a first epoch, which are the ones that count as trained exposures.
    pub counted: u64,
    /// When the last row fell due.
    pub time: EventTime,
    /// The first `train.max_wait` boundary after the first row.
    pub deadline: Option<EventTime>,
    /// How many samples there have been, which is the id of the next.
    pub samples: u64,
    /// No row will come for a click id below this.
    pub oldest_open_click: ClickId,
}

impl PartialBatch {
    /// One worker's share of the partial batch that another number of workers saved.
    pub fn reshard(parts: &[Arc<dyn StateStore>], worker: Worker) -> Result<Self> {
        let mut whole = Self::default();
        for part in parts {
            let earlier = std::mem::replace(&mut whole, part.state(keys::BATCH)?.unwrap_or_default());
            for (body, earlier) in whole.bodies.iter_mut().zip(earlier.bodies) {
                *body = body.take().or(earlier);
            }
        }
        for (_, body) in (0..).zip(&mut whole.bodies).filter(|(at, _)| !worker.owns_index(*at)) {
            *body = None;
        }
        Ok(whole)
    }

    /// Gives each row of a goal or a value the `new` number of its output, and drops it if there is none.
    pub fn renumber_outputs(&mut self, new: impl Fn(usize) -> Option<usize>) {
        let renumbered = |(mut row, body)| {
            if let BatchRow::Further { output, .. } = &mut row {
                *output = new((*output).into())? as u8;
            }
            Some((row, body))
        };
        (self.rows, self.bodies) =
            self.rows.drain(..).zip(self.bodies.drain(..)).filter_map(renumbered).unzip();
    }
}

impl Persist for PartialBatch {
    type Record = PartialBatchRecord;

    fn to_record(&self) -> PartialBatchRecord {
        let row = |(row, body): (&BatchRow, &Option<EventBody>)| BatchRowRecord {
            body: body.as_ref().map(EventBody::to_record),
            ..row_record(row)
        };
        PartialBatchRecord {
            rows: self.rows.iter().zip(&self.bodies).map(row).collect(),
            counted: self.counted,
            time: self.time.0,
            deadline: self.deadline.map(|deadline| deadline.0),
            samples: self.samples,
            oldest_open_click: self.oldest_open_click,
        }
    }

    fn from_record(record: PartialBatchRecord) -> Option<Self> {
        let row = |record: BatchRowRecord| {
            Some((stored_row(&record)?, record.body.and_then(EventBody::from_record)))
        };
        let (rows, bodies) = record.rows.into_iter().map(row).collect::<Option<_>>()?;
        Some(Self {
            rows,
            bodies,
            counted: record.counted,
            time: EventTime(record.time),
            deadline: record.deadline.map(EventTime),
            samples: record.samples,
            oldest_open_click: record.oldest_open_click,
        })
    }
}

fn row_record(row: &BatchRow) -> BatchRowRecord {
    let (kind, label) = match *row {
        BatchRow::Sample { id, click, label, click_id, repeated } => (
            BatchRowKind::Sample(SampleRecord { id, click, click_id, repeated, ..SampleRecord::default() }),
            Some(label),
        ),
        BatchRow::Cohort { click_id, label } => (BatchRowKind::Cohort(click_id), Some(label)),
        BatchRow::Further { output, click_id, outcome, with_sample, repeated } => {
            let amount = row.amount().map(|change| change.amount);
            let label = if let FurtherOutcome::Label(label) = outcome { Some(label) } else { None };
            (
                BatchRowKind::Further(FurtherRecord {
                    output: output.into(),
                    click_id,
                    amount,
                    with_sample,
                    repeated,
                }),
                label,
            )
        }
        BatchRow::Amount(change) => (BatchRowKind::Amount(change.amount), None),
    };
    let label = label.map(|ConversionLabel { cohort, ages: [from, to], successes, sampling_weight }| {
        ConversionLabelRecord { cohort: cohort.0, from, to, successes: successes.into(), sampling_weight }
    });
    let conversions = row.amount().map(|change| change.conversions.into());
    BatchRowRecord { kind: Some(kind), body: None, label, conversions }
}

/// A row of format 2 has no label. It is a whole trial or none, and a success or none.
fn stored_row(record: &BatchRowRecord) -> Option<BatchRow> {
    let label = |is_trial: bool, is_success: bool| match record.label {
        Some(ConversionLabelRecord { cohort, from, to, successes, sampling_weight }) => {
            let cohort = EventTime(cohort);
            let successes = successes.try_into().ok()?;
            Some(ConversionLabel { cohort, ages: [from, to], successes, sampling_weight })
        }
        None if is_trial => Some(ConversionLabel::complete(is_success)),
        None => Some(ConversionLabel { successes: is_success.into(), ..ConversionLabel::UNKNOWN }),
    };
    let change =
        |amount| Some(AmountChange { conversions: record.conversions.unwrap_or(1).try_into().ok()?, amount });
    Some(match record.kind? {
        BatchRowKind::Sample(SampleRecord {
            id,
            click,
            click_id,
            repeated,
            conversion,
            unlabelled,
            postponed,
        }) => BatchRow::Sample {
            id,
            click,
            label: label(!unlabelled && !postponed, conversion)?,
            click_id,
            repeated,
        },
        BatchRowKind::Cohort(click_id) | BatchRowKind::FollowUp(click_id) => {
            BatchRow::Cohort { click_id, label: label(true, false)? }
        }
        BatchRowKind::Correction(click_id) => BatchRow::Cohort { click_id, label: label(false, true)? },
        BatchRowKind::Amount(amount) => BatchRow::Amount(change(amount)?),
        BatchRowKind::Further(FurtherRecord { output, click_id, amount, with_sample, repeated }) => {
            let outcome = match amount {
                Some(amount) => FurtherOutcome::Amount(change(amount)?),
                None => FurtherOutcome::Label(label(true, false)?),
            };
            BatchRow::Further { output: output.try_into().ok()?, click_id, outcome, with_sample, repeated }
        }
    })
}
