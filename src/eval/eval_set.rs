//! One model's predictions for labelled rows, with all that is needed to measure them.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::importance::{Importance, RowSample};
use super::outputs::{OutputMetrics, OutputTally};
use super::scoring::{RowLocation, RowSource, ScoredRow, score};
use crate::config::Settings;
use crate::ingest::{EvalFields, RecordRole};
use crate::join::DelayHistogram;
use crate::model::{ModelProgress, Prediction};
use crate::state::{Snapshot, keys};
use crate::types::{Error, EventTime, Labels, Result, Span, TimeParser};

/// One labelled row, with the model's prediction for it.
#[derive(Clone, Copy)]
pub struct EvalRow {
    pub location: RowLocation,
    pub click: bool,
    /// False if the row says that it converted but was not clicked.
    pub conversion: bool,
    /// How many exposures the row stands for.
    pub weight: f32,
    pub prediction: Prediction,
    pub group: Option<u32>,
    /// The index of the row's slice in [`EvalSet::slices`].
    pub slice: u32,
    /// The true CVR, which a simulated row has.
    pub true_cvr: Option<f32>,
}

/// A set of labelled rows, scored by one model.
#[derive(Clone, Default)]
pub struct EvalSet {
    /// The rows, in order of their locations.
    pub rows: Vec<EvalRow>,
    pub rejected: u64,
    /// The location and the cause of the first rejected row.
    pub first_rejection: Option<String>,
    /// The values of the `--slice-by` field, if one is given. The empty value stands for rows that lack the
    /// field.
    pub slices: Vec<String>,
    /// The conversion delays of the rows that have both times.
    pub delays: DelayHistogram,
    /// The figures of the outputs for goals and values, by their names.
    pub outputs: BTreeMap<String, OutputMetrics>,
    /// Set if it was asked for.
    pub importance: Option<Importance>,
}

/// What to find out beyond the usual figures.
#[derive(Clone, Copy, Default)]
pub struct EvalOptions<'a> {
    /// The field whose values are the groups of the GAUC.
    pub group: Option<&'a str>,
    pub slice: Option<&'a str>,
    pub importance: bool,
}

/// Numbers values in the order in which they are first seen.
fn intern(numbers: &mut HashMap<String, u32>, value: &str) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry_ref(value).or_insert(next)
}

/// The prediction without the rates that rows with one label cannot measure.
fn measurable(prediction: Prediction, settings: &Settings) -> Prediction {
    match (settings.joined.click.is_empty(), settings.joined.conversion.is_empty()) {
        (true, _) => Prediction { ctr: f32::NAN, ctcvr: f32::NAN, ..prediction },
        (_, true) => Prediction { cvr: f32::NAN, ctcvr: f32::NAN, imputed: None, ..prediction },
        _ => prediction,
    }
}

impl EvalSet {
    pub fn score(
        snapshot: &Snapshot,
        settings: &Settings,
        rows: &RowSource,
        EvalOptions { group, slice, importance }: EvalOptions<'_>,
    ) -> Result<Self> {
        let is_in_table = |field: &&str| {
            field.split_once('.').is_some_and(|(table, _)| settings.tables.contains_key(table))
        };
        if let Some(field) = group.into_iter().chain(slice).find(is_in_table) {
            return Err(Error::Settings(format!(
                "`{field}` is in a side table, but rows are grouped and sliced by fields of their own"
            )));
        }
        let (mut outputs, mut sample) = (OutputTally::new(settings), RowSample::default());
        let (mut eval_set, mut groups, mut slices) = (Self::default(), HashMap::new(), HashMap::new());
        let options = if settings.joined.time.is_some() {
            settings.joined.read_options()
        } else {
            settings.exposure.read_options()
        };
        let time_parser = TimeParser::new(options.time_format.as_deref(), options.timezone.as_deref()).ok();
        // The model's clock is when its last sample's window closed.
        let window = if snapshot.store.get(keys::JOIN)?.is_some() {
            settings.join.window + settings.join.skew
        } else {
            Span::ZERO
        };
        let progress = ModelProgress::read(&snapshot.store)?;
        let (trained_until, mut seen) =
            (progress.trained_until().map(|until| until.min(progress.clock - window)), 0);
        score(snapshot, settings, rows, RecordRole::Labelled { group, slice }, |scored| {
            let (location, body, weight, prediction, extra) = match scored {
                ScoredRow::Row { location, body, weight, prediction, extra } => {
                    (location, body, weight, prediction, extra)
                }
                ScoredRow::Rejected(row) => {
                    eval_set.rejected += 1;
                    eval_set.first_rejection.get_or_insert_with(|| row.to_string());
                    return Ok(());
                }
            };
            let Labels { click, conversion } = Labels::of(body.bytes());
            let (prediction, (fields, outcomes)) = (measurable(prediction, settings), EvalFields::of(body));
            outputs.add(Labels { click, conversion }, outcomes, weight, extra);
            if importance {
                sample.offer(body);
            }
            let exposed = time_parser
                .as_ref()
                .filter(|_| !fields.exposure_time.is_empty())
                .and_then(|parser| parser.read(fields.exposure_time, EventTime::MAX).ok());
            seen += u64::from(exposed.zip(trained_until).is_some_and(|(exposed, until)| exposed < until));
            if let (true, Some(exposed), Ok(converted)) =
                (click && conversion, exposed, fields.conversion_time.parse::<f64>())
            {
                eval_set.delays.record(
                    exposed,
                    EventTime::from_millis(converted as i64),
                    settings.join.window,
                );
            }
            eval_set.rows.push(EvalRow {
                location,
                click,
                conversion: click && conversion,
                weight,
                prediction,
                group: (!fields.group.is_empty()).then(|| intern(&mut groups, fields.group)),
                slice: slice.map_or(0, |_| intern(&mut slices, fields.slice)),
                true_cvr: fields.true_cvr.parse().ok().filter(|rate| (0.0..=1.0).contains(rate)),
            });
            Ok(())
        })?;
        if eval_set.rows.is_empty() && eval_set.rejected == 0 {
            tracing::warn!("there are no rows to evaluate on");
        }
        if let Some(until) = trained_until.filter(|_| seen > 0) {
            tracing::warn!(
                "{seen} of the {} rows are from before {until}, where training ended, so the figures are likely too good; \
                 evaluate on later rows",
                eval_set.rows.len()
            );
        }
        eval_set.outputs = outputs.finish();
        eval_set.importance = importance.then(|| sample.importance(snapshot, settings)).transpose()?;
        eval_set.slices = vec![String::new(); slices.len()];
        slices.into_iter().for_each(|(value, number)| eval_set.slices[number as usize] = value);
        Ok(eval_set)
    }

    /// The weighted mean over the rows. It is NaN if there are none.
    pub fn mean(&self, value: impl Fn(&EvalRow) -> f32) -> f64 {
        let sum = |value: &dyn Fn(&EvalRow) -> f32| {
            self.rows.iter().map(|row| f64::from(row.weight) * f64::from(value(row))).sum::<f64>()
        };
        sum(&value) / sum(&|_| 1.0)
    }

    /// Leaves each set with only the rows that all of them have. Models with other features may have rejected
    /// other rows.
    pub fn align(eval_sets: &mut [Self]) {
        let Some((first, others)) = eval_sets.split_first_mut() else { return };
        others.iter().for_each(|other| first.keep_rows_of(other));
        others.iter_mut().for_each(|other| other.keep_rows_of(first));
    }

    fn keep_rows_of(&mut self, other: &Self) {
        let before = self.rows.len();
        self.rows
            .retain(|row| other.rows.binary_search_by_key(&row.location, |other| other.location).is_ok());
        self.rejected += (before - self.rows.len()) as u64;
    }
}
