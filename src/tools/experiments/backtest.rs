//! Replays logs period by period, and scores each period with the model as it stood at the period's start.

use std::iter::Peekable;
use std::path::Path;

use tempfile::TempDir;

use super::test_rows::TracedFields;
use super::{decode, throwaway};
use crate::config::Settings;
use crate::eval::report::TrainingHistory;
use crate::eval::{DebiasReference, EvalOptions, EvalSet, Evaluation, RowSource, measure};
use crate::ingest::TimeRange;
use crate::ingest::files::{DecodedFiles, ExternalSorter, FileSummary, MergeCursor};
use crate::state::Snapshot;
use crate::train::{self, RunControl, TrainInput, TrainJob, TrainStatus};
use crate::types::{Error, Event, EventTime, IoContext, Result, Span, Stream};

const MAX_PERIODS: i64 = 2000;

/// What to test, apart from the settings.
pub struct BacktestPlan<'a> {
    pub input: TrainInput,
    pub every: Span,
    pub score_from: Option<EventTime>,
    pub options: EvalOptions<'a>,
    pub resamples: u32,
}

/// The figures of one period, or of all together.
pub struct BacktestPeriod {
    pub range: TimeRange,
    /// Whether conversions of its exposures may come after the logs end.
    pub is_incomplete: bool,
    /// For each of the settings: the steps that its model had taken, and its figures.
    pub evaluations: Vec<(u64, Evaluation)>,
}

pub struct BacktestResult {
    pub periods: Vec<BacktestPeriod>,
    pub overall: BacktestPeriod,
    /// For each of the settings, how its last model had learned.
    pub histories: Vec<TrainingHistory>,
}

/// One model on its way through the periods.
struct BacktestRun {
    settings: Settings,
    traced: TracedFields,
    summaries: Vec<(Stream, FileSummary)>,
    /// The events that it has yet to be trained on, and the rows that it has yet to score. Each of those has its place before its body.
    events: Peekable<MergeCursor>,
    rows: Peekable<MergeCursor>,
    directory: TempDir,
}

/// When the exposures of some logs begin and end, and when their last event is.
#[derive(Clone, Copy)]
struct LogSpan {
    exposures: [EventTime; 2],
    end: EventTime,
}

/// Tests each of the `variants`. The first gives the labels, and the propensities of the debiased estimates.
pub fn backtest(
    variants: &[Settings],
    plan: &BacktestPlan<'_>,
    control: &RunControl<'_>,
) -> Result<BacktestResult> {
    let scratch = tempfile::tempdir().context("create a temporary directory")?;
    let (mut runs, span) = open_runs(variants, plan, scratch.path(), control)?;
    let ranges = periods(span, plan)?;
    let mut periods = Vec::new();
    let mut scored = vec![Vec::new(); runs.len()];
    let mut histories = Vec::new();
    let count = (ranges.len() * runs.len()) as f64;
    for (number, range) in ranges.iter().enumerate() {
        let (mut eval_sets, mut steps) = (Vec::new(), Vec::new());
        histories.clear();
        for (at, run) in runs.iter_mut().enumerate() {
            let observe = |status: &TrainStatus| {
                let mut status = status.clone();
                let done = (number * variants.len() + at) as f64 + status.backlog.done.unwrap_or(0.0);
                status.backlog.done = Some(done / count);
                (control.observe)(&status);
            };
            let (snapshot, taken) =
                run.train_until(range.from, plan, &RunControl { stop: control.stop, observe: &observe })?;
            let eval_set = run.score(&snapshot, *range, plan)?;
            histories.push(TrainingHistory::of(&snapshot, &eval_set)?);
            eval_sets.push(eval_set);
            steps.push(taken);
        }
        EvalSet::align(&mut eval_sets);
        let is_incomplete =
            variants[0].has_conversions() && range.until + variants[0].join.attribution > span.end;
        periods.push(BacktestPeriod {
            range: *range,
            is_incomplete,
            evaluations: measured(&steps, &eval_sets, plan),
        });
        scored.iter_mut().zip(eval_sets).for_each(|(all, own)| all.push(own));
    }
    let last = &periods[periods.len() - 1];
    let steps: Vec<_> = last.evaluations.iter().map(|(steps, _)| *steps).collect();
    let overall = BacktestPeriod {
        range: TimeRange { from: ranges[0].from, until: last.range.until },
        is_incomplete: last.is_incomplete,
        evaluations: measured(&steps, &scored.into_iter().map(EvalSet::concat).collect::<Vec<_>>(), plan),
    };
    Ok(BacktestResult { periods, overall, histories })
}

fn measured(steps: &[u64], eval_sets: &[EvalSet], plan: &BacktestPlan<'_>) -> Vec<(u64, Evaluation)> {
    let reference = DebiasReference::from(&eval_sets[0]);
    steps.iter().copied().zip(eval_sets.iter().map(|own| measure(own, &reference, plan.resamples))).collect()
}

/// Decodes and labels the logs. They are read again only for settings that read them differently.
fn open_runs(
    variants: &[Settings],
    plan: &BacktestPlan<'_>,
    scratch: &Path,
    control: &RunControl<'_>,
) -> Result<(Vec<BacktestRun>, LogSpan)> {
    let (mut runs, mut decoded) = (Vec::new(), Vec::new());
    for (at, settings) in variants.iter().enumerate() {
        let traced = TracedFields::new(settings, plan.options);
        let (files, rows) = match variants[..at].iter().position(|other| other.decodes_like(settings)) {
            Some(other) => Clone::clone(&decoded[other]),
            None => {
                let files = decode(&plan.input, settings, Some(&traced.names), scratch, control)?;
                let mut rows = ExternalSorter::new(scratch);
                let labelling = Settings { join: variants[0].join.clone(), ..settings.clone() };
                traced.label(
                    &labelling,
                    (files.clone(), plan.input.is_joined()),
                    scratch,
                    control,
                    |row| {
                        rows.push(
                            row.exposed,
                            Stream::Exposure,
                            &[&row.place.0.to_be_bytes()[..], row.body.bytes()].concat(),
                        )
                    },
                )?;
                (files, rows.finish()?)
            }
        };
        let directory = tempfile::tempdir_in(scratch).at("write to", scratch)?;
        runs.push(BacktestRun {
            settings: throwaway(settings, &directory.path().join("model")),
            traced,
            summaries: files.summaries.clone(),
            events: files.sorted.cursor().peekable(),
            rows: rows.cursor().peekable(),
            directory,
        });
        decoded.push((files, rows));
    }
    let mut span = LogSpan { exposures: [EventTime::MAX, EventTime::MIN], end: EventTime::MIN };
    for event in decoded[0].0.sorted.cursor() {
        let Event { time, stream, .. } = event?;
        span.end = time;
        if stream == Stream::Exposure {
            span.exposures = [span.exposures[0].min(time), time];
        }
    }
    Ok((runs, span))
}

/// One or more periods, the last of which has the last exposure.
fn periods(
    LogSpan { exposures: [first, last], .. }: LogSpan,
    plan: &BacktestPlan<'_>,
) -> Result<Vec<TimeRange>> {
    if first > last {
        return Err(Error::Input("the logs have no exposure".into()));
    }
    let start = plan.score_from.unwrap_or(first + plan.every);
    let every = plan.every;
    if start <= first || start > last {
        return Err(Error::Settings(format!(
            "the exposures are from {first} to {last}, so a first period at {start} leaves nothing to {}; change --every or --score-from",
            if start <= first { "train on" } else { "score" }
        )));
    }
    let count = (last.0 - start.0) / every.0 + 1;
    if count > MAX_PERIODS {
        return Err(Error::Settings(format!(
            "from {start} to {last} there are {count} periods, past the limit of {MAX_PERIODS}; raise --every, or give --score-from"
        )));
    }
    let start_of = |period: i64| start + Span(period * every.0);
    Ok((0..count).map(|period| TimeRange { from: start_of(period), until: start_of(period + 1) }).collect())
}

/// Takes the next event if it is before `time`.
fn next_before(events: &mut Peekable<MergeCursor>, time: EventTime) -> Result<Option<Event>> {
    events.next_if(|event| event.as_ref().map_or(true, |event| event.time < time)).transpose()
}

impl BacktestRun {
    /// Does what `replay --until` does. Returns the checkpoint and its steps.
    fn train_until(
        &mut self,
        until: EventTime,
        plan: &BacktestPlan<'_>,
        control: &RunControl<'_>,
    ) -> Result<(Snapshot, u64)> {
        let mut sorter = ExternalSorter::new(self.directory.path());
        while let Some(event) = next_before(&mut self.events, until)? {
            self.traced.push_untraced(&event, &mut sorter)?;
        }
        let files = DecodedFiles { sorted: sorter.finish()?, summaries: self.summaries.clone() };
        let job = TrainJob {
            bounds: TimeRange { until, ..TimeRange::ALL },
            flush: false,
            ..TrainJob::whole(TrainInput::Decoded { files, joined: plan.input.is_joined() })
        };
        let status = train::run(&self.settings, &job, control)?;
        control.report(&status)?;
        Ok((Snapshot::open(&self.settings.checkpoint.dir)?, status.metrics.steps))
    }

    fn score(&mut self, snapshot: &Snapshot, period: TimeRange, plan: &BacktestPlan<'_>) -> Result<EvalSet> {
        let mut by_place = ExternalSorter::new(self.directory.path());
        // The rows before the first period are only trained on.
        while next_before(&mut self.rows, period.from)?.is_some() {}
        while let Some(row) = next_before(&mut self.rows, period.until)? {
            let (place, body) = row.body.bytes().split_first_chunk().unwrap_or((&[0; 8], &[]));
            by_place.push(EventTime(i64::from_be_bytes(*place)), Stream::Exposure, body)?;
        }
        EvalSet::score(snapshot, &self.settings, &RowSource::Decoded(by_place.finish()?), plan.options)
    }
}
