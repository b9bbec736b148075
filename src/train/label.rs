//! Runs the join without a model, as the `join` command does: each exposure once, in order, with its final labels.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::diagnosis;
use super::goal_events::events_of_kind;
use super::join_diagnostics::JoinDiagnostics;
use super::status::{RunControl, TrainStatus};
use crate::comm::Communicator;
use crate::config::{ByteSize, ConversionKind, JoinSettings, Settings};
use crate::ingest::Source;
use crate::ingest::files::{DecodedFiles, ExternalSorter, FileSource};
use crate::join::{Join, JoinOutput, JoinSink, Routing};
use crate::state::{HeapSize, PageSlot, PagedArray, RocksStore, StateStore, keys};
use crate::types::{BodyPart, EventBody, EventCounts, EventTime, GoalOutcome, Result, Stream};

/// An exposure with the times of its click and its conversion, if it had them.
#[derive(Serialize, Deserialize)]
pub struct LabelledExposure {
    pub exposed: EventTime,
    pub body: EventBody,
    pub click: Option<EventTime>,
    pub conversion: Option<EventTime>,
    pub amount: Option<f32>,
    /// The members that goals, values and side tables add to the row, as JSON with a comma before each.
    pub more: String,
    /// The [`GoalOutcome`] of each kind of conversion, if there are goals or values.
    pub outcomes: Vec<u8>,
}

impl LabelledExposure {
    /// Appends the exposure's JSON, with its labels.
    pub fn write(&self, out: &mut Vec<u8>) {
        let Self { body, click, conversion, more, .. } = self;
        out.extend_from_slice(body.part(BodyPart::Json).strip_suffix(b"}").unwrap_or_default());
        if let Some(click) = click {
            let [mut clicked, mut converted] = [itoa::Buffer::new(); 2];
            let (label, time) =
                conversion.map_or(("0", "null"), |time| ("1", converted.format(time.millis())));
            for piece in [
                r#","click":1,"conversion":"#,
                label,
                r#","click_time":"#,
                clicked.format(click.millis()),
                r#","conversion_time":"#,
                time,
            ] {
                out.extend_from_slice(piece.as_bytes());
            }
        } else {
            out.extend_from_slice(br#","click":0,"conversion":0,"click_time":null,"conversion_time":null"#);
        }
        out.extend_from_slice(more.as_bytes());
        out.push(b'}');
    }

    /// What the row says of the kind of conversion that it was joined with, as a [`GoalOutcome`] is written.
    fn outcome(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let time = self.conversion.unwrap_or(EventTime::MIN);
        GoalOutcome { converted: Some(self.conversion.is_some()), amount: self.amount, time }
            .write(&mut bytes);
        bytes
    }

    /// The members that this kind of conversion adds to the row, beyond the usual four.
    fn members(&self, kind: &ConversionKind<'_>) -> String {
        let is_reached = u8::from(self.conversion.is_some());
        let time = self.conversion.map(EventTime::millis);
        let labels = [(kind.joined_label.clone(), json!(is_reached)), (kind.joined_time(), json!(time))];
        // A float's shortest spelling is the one that the event had.
        let amount = self.amount.and_then(|amount| amount.to_string().parse::<f64>().ok());
        let amount =
            kind.joined_value.clone().filter(|_| kind.value.is_some()).map(|name| (name, json!(amount)));
        labels
            .into_iter()
            .filter(|_| kind.number > 0)
            .chain(amount)
            .map(|(name, value)| format!(",{}:{value}", json!(name)))
            .collect()
    }
}

impl HeapSize for LabelledExposure {
    fn heap_size(&self) -> usize {
        self.body.bytes().len()
    }
}

impl HeapSize for WaitingRow {
    fn heap_size(&self) -> usize {
        self.row.heap_size()
    }
}

/// These pages never outlive the command, so they need no stable format.
macro_rules! scratch_pages {
    ($slot:ty) => {
        impl PageSlot for $slot {
            fn encode_page(slots: &[Self]) -> Vec<u8> {
                postcard::to_stdvec(slots).unwrap_or_default()
            }

            fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
                postcard::from_bytes(bytes).ok()
            }
        }
    };
}

scratch_pages!(Option<WaitingRow>);
scratch_pages!(u64);

/// Stands for the row of a click whose exposure `join.exclude` leaves out.
const EXCLUDED: u64 = u64::MAX;

/// A row that waits for its turn. A clicked one is not final until its click expires.
#[derive(Serialize, Deserialize)]
struct WaitingRow {
    row: LabelledExposure,
    is_final: bool,
}

/// Passes on exposures in their own order.
///
/// A clicked row is final only when it expires, and the rows behind it wait. Written as they became final,
/// the last ones would all be clicks, and bias a model that is trained in file order.
struct ExposureOrderSink<F> {
    settings: JoinSettings,
    waiting: PagedArray<Option<WaitingRow>>,
    /// From the next row to pass on, to the next sample to come.
    rows: Range<u64>,
    /// The row of each click id whose sample has been emitted.
    row_of_click: PagedArray<u64>,
    each: F,
}

impl<F: FnMut(LabelledExposure) -> Result<()>> JoinSink for ExposureOrderSink<F> {
    fn emit(&mut self, _: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        match output {
            JoinOutput::Sample { exposed, click, .. } if self.settings.excludes(exposed) => {
                counts[Stream::Exposure].censor();
                return click.map_or(Ok(()), |click_id| self.row_of_click.set(click_id, EXCLUDED));
            }
            JoinOutput::Sample { body: Some(body), click, exposed, .. } => {
                if let Some(click_id) = click {
                    self.row_of_click.set(click_id, self.rows.end)?;
                }
                let row = LabelledExposure {
                    exposed,
                    body,
                    click: None,
                    conversion: None,
                    amount: None,
                    more: String::new(),
                    outcomes: Vec::new(),
                };
                self.waiting.set(self.rows.end, Some(WaitingRow { row, is_final: click.is_none() }))?;
                self.rows.end += 1;
            }
            JoinOutput::Expiry { click_id, click, conversion, amount } => {
                let number = *self.row_of_click.get(click_id)?;
                self.row_of_click.trim(click_id);
                if number != EXCLUDED
                    && let Some(WaitingRow { row, is_final }) = self.waiting.get_mut(number)?
                {
                    row.click = Some(click);
                    row.conversion = conversion;
                    row.amount = amount;
                    *is_final = true;
                }
            }
            _ => return Ok(()),
        }
        while let Some(WaitingRow { row, .. }) =
            self.waiting.get_mut(self.rows.start)?.take_if(|row| row.is_final)
        {
            (self.each)(row)?;
            counts[Stream::Exposure].used += 1;
            self.rows.start += 1;
            self.waiting.trim(self.rows.start);
        }
        Ok(())
    }
}

/// Joins the logs, and calls `each` for every exposure. State past the memory budget goes to `scratch`.
pub fn label(
    settings: &Settings,
    logs: DecodedFiles,
    scratch: &Path,
    control: &RunControl<'_>,
    mut each: impl FnMut(LabelledExposure) -> Result<()>,
) -> Result<EventCounts> {
    // Every join gives the exposures in the same order, so each goal's members wait in a file until their row comes.
    let kinds = settings.conversion_kinds();
    let mut goals = Vec::new();
    for kind in &kinds[1..] {
        let mut members = ExternalSorter::new(scratch);
        let mut number = 0;
        label_kind(settings, kind.number, logs.clone(), scratch, control, |row| {
            number += 1;
            members.push(
                EventTime(number),
                Stream::Exposure,
                &[&row.outcome()[..], row.members(kind).as_bytes()].concat(),
            )
        })?;
        goals.push(members.finish()?.cursor());
    }
    label_kind(settings, 0, logs, scratch, control, |mut row| {
        if kinds.len() > 1 || kinds[0].value.is_some() {
            row.outcomes = row.outcome();
            row.more = row.members(&kinds[0]);
        }
        for members in goals.iter_mut().filter_map(Iterator::next) {
            let own = members?.body;
            let (outcome, members) = own.bytes().split_at(GoalOutcome::BYTES);
            row.outcomes.extend_from_slice(outcome);
            row.more += &String::from_utf8_lossy(members);
        }
        each(row)
    })
}

/// Joins the logs with the conversions of the kind that has this number.
fn label_kind(
    settings: &Settings,
    kind: usize,
    logs: DecodedFiles,
    scratch: &Path,
    control: &RunControl<'_>,
    each: impl FnMut(LabelledExposure) -> Result<()>,
) -> Result<EventCounts> {
    let store: Arc<dyn StateStore> = Arc::new(RocksStore::writable(&scratch.join(format!("join-{kind}")))?);
    // Half of `join.memory` goes to the join, and half to the rows that wait behind a clicked one.
    let half = settings.join.memory.0 / 2;
    let own = settings.for_rate(&settings.conversion_kinds()[kind]);
    let mut join = Join::open(
        &JoinSettings { memory: ByteSize(half), ..own.join },
        Routing::of(settings),
        &store,
        &Communicator::SINGLE,
    )?;
    let waiting = PagedArray::open(store.clone(), keys::LABELLED_PAGES, half - half / 16, 0..0);
    let mut sink = ExposureOrderSink {
        settings: settings.join.clone(),
        waiting,
        rows: 0..0,
        row_of_click: PagedArray::open(store, keys::ROW_PAGES, half / 16, 0..0),
        each,
    };
    let mut logs = FileSource::from(logs);
    let mut diagnostics = JoinDiagnostics::default();
    let mut status = TrainStatus::default();
    // Files are sorted already and nothing is resumed, so the events need no reorder buffer.
    while let Some(events) = logs.next_events(&mut status.counts)? {
        let watermark = events.last().map_or(EventTime::MIN, |event| event.time);
        let events = if settings.goals.is_empty() { events } else { events_of_kind(&events, kind) };
        for event in &events {
            status.counts[event.stream].read += 1;
            diagnostics.record(event);
        }
        join.advance(events, watermark, &mut status.counts, &mut sink)?;
        status.backlog = logs.backlog();
        control.report(&status)?;
    }
    join.advance(Vec::new(), EventTime::MAX, &mut status.counts, &mut sink)?;
    if kind > 0 {
        return Ok(status.counts);
    }
    for (stream, sample) in diagnostics.take_unjoined(&status.counts, diagnosis::MANY) {
        sample.warn(stream, &status.counts, &settings.join);
    }
    diagnosis::warn_of_counts(&EventCounts::default(), &status.counts);
    Ok(status.counts)
}
