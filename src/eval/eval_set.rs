//! One model's predictions for labelled rows, with all that is needed to measure them.

use hashbrown::HashMap;

use super::importance::{Importance, RowSample};
use super::outputs::OutputTally;
use super::ranking::{PageRows, RankingOptions, RankingTally};
use super::scoring::{RowLocation, RowReading, RowSource, ScoredRow, score};
use crate::config::Settings;
use crate::features::FeatureKind;
use crate::ingest::{EvalFields, RecordRole};
use crate::join::DelayHistogram;
use crate::model::{ModelProgress, Prediction};
use crate::state::{Snapshot, keys};
use crate::types::{Error, EventTime, Labels, Result, Span};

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
    pub is_sliced_by_number: bool,
    /// The values of the `--group-by` field.
    groups: Vec<String>,
    /// The conversion delays of the rows that have both times.
    pub delays: DelayHistogram,
    pub outputs: OutputTally,
    /// These are set if they were asked for.
    pub importance: Option<Importance>,
    pub ranking: Option<RankingTally>,
}

/// What to find out beyond the usual figures.
#[derive(Clone, Copy, Default)]
pub struct EvalOptions<'a> {
    /// The field whose values are the groups of the GAUC.
    pub group: Option<&'a str>,
    pub slice: Option<&'a str>,
    pub importance: bool,
    pub ranking: Option<&'a RankingOptions>,
}

/// Numbers values in the order in which they are first seen.
fn intern(numbers: &mut HashMap<String, u32>, value: &str) -> u32 {
    let next = numbers.len() as u32;
    *numbers.entry_ref(value).or_insert(next)
}

/// The values in the order of their numbers.
fn interned(numbers: HashMap<String, u32>) -> Vec<String> {
    let mut values = vec![String::new(); numbers.len()];
    numbers.into_iter().for_each(|(value, number)| values[number as usize] = value);
    values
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
        EvalOptions { group, slice, importance, ranking }: EvalOptions<'_>,
    ) -> Result<Self> {
        let is_in_table = |field: &&str| {
            field.split_once('.').is_some_and(|(table, _)| settings.tables.contains_key(table))
        };
        let kept = ranking.map_or(Vec::new(), |ranking| ranking.kept(settings));
        if let Some(field) = group.into_iter().chain(slice).find(is_in_table) {
            return Err(Error::Settings(format!(
                "`{field}` is in a side table, but rows are grouped and sliced by fields of their own"
            )));
        }
        let mut outputs = OutputTally::new(settings);
        let mut sample = RowSample::default();
        let (mut eval_set, mut groups, mut slices) = (Self::default(), HashMap::new(), HashMap::new());
        let mut pages = ranking.map(|ranking| PageRows::new(ranking, settings)).transpose()?;
        let time_parser = settings.row_time_parser();
        // The model's clock is when its last sample's window closed.
        let window = if snapshot.store.get(keys::JOIN)?.is_some() {
            settings.join.window + settings.join.skew
        } else {
            Span::ZERO
        };
        let progress = ModelProgress::read(&snapshot.store)?;
        let trained_until = progress.trained_until().map(|until| until.min(progress.clock - window));
        let mut seen = 0;
        let reading =
            RowReading { role: RecordRole::Labelled { group, slice }, kept: &kept, explains: false };
        score(snapshot, settings, rows, reading, |scored| {
            let (location, body, weight, prediction, extra) = match scored {
                ScoredRow::Row { location, body, weight, prediction, extra, .. } => {
                    (location, body, weight, prediction, extra)
                }
                ScoredRow::Rejected(row) => {
                    eval_set.rejected += 1;
                    eval_set.first_rejection.get_or_insert_with(|| row.to_string());
                    return Ok(());
                }
            };
            let Labels { click, conversion } = Labels::of(body.bytes());
            let prediction = measurable(prediction, settings);
            let (fields, outcomes) = EvalFields::of(body);
            outputs.add(Labels { click, conversion }, outcomes, weight, extra);
            if importance {
                sample.offer(body);
            }
            if let Some(pages) = &mut pages {
                pages.push(body, weight)?;
            }
            let exposed = Some(fields.exposure_time).filter(|time| !time.is_empty());
            let exposed = exposed.and_then(|time| time_parser.read(time, EventTime::MAX).ok());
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
        if eval_set.rows.is_empty() && eval_set.rejected == 0 && !matches!(rows, RowSource::Decoded(_)) {
            tracing::warn!("there are no rows to evaluate on");
        }
        if let Some(until) = trained_until.filter(|_| seen > 0) {
            tracing::warn!(
                "{seen} of the {} rows are from before {until}, where training ended, so the figures are likely too good; \
                 evaluate on later rows",
                eval_set.rows.len()
            );
        }
        eval_set.outputs = outputs;
        eval_set.ranking = pages.map(|pages| pages.finish(snapshot, settings)).transpose()?;
        eval_set.importance = importance.then(|| sample.importance(snapshot, settings)).transpose()?;
        eval_set.slices = interned(slices);
        eval_set.groups = interned(groups);
        let feature = slice.and_then(|field| settings.features.get(field));
        eval_set.is_sliced_by_number = match feature {
            Some(feature) => feature.kind == FeatureKind::Number,
            None => eval_set
                .slices
                .iter()
                .any(|value| value.parse::<f64>().is_ok_and(|number| number.fract().abs() > 0.0)),
        };
        Ok(eval_set)
    }

    /// One set with the rows of all these, in turn. It cannot be [aligned](Self::align) any more.
    pub fn concat(parts: Vec<Self>) -> Self {
        let (mut all, mut groups, mut slices) = (Self::default(), HashMap::new(), HashMap::new());
        for part in parts {
            let own_groups: Vec<_> = part.groups.iter().map(|value| intern(&mut groups, value)).collect();
            let own_slices: Vec<_> = part.slices.iter().map(|value| intern(&mut slices, value)).collect();
            all.rows.extend(part.rows.into_iter().map(|row| EvalRow {
                group: row.group.map(|group| own_groups[group as usize]),
                slice: own_slices.get(row.slice as usize).copied().unwrap_or(0),
                ..row
            }));
            all.rejected += part.rejected;
            all.is_sliced_by_number |= part.is_sliced_by_number;
            all.outputs.append(&part.outputs);
            if let Some(ranking) = &part.ranking {
                all.ranking.get_or_insert_default().add(ranking);
            }
        }
        Self { groups: interned(groups), slices: interned(slices), ..all }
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
