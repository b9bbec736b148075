//! The join alone, to its end: each exposure once, in order, with its final labels.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::diagnosis;
use super::join_diagnostics::Witness;
use super::status::{Control, Status};
use crate::comm::Crew;
use crate::config::Settings;
use crate::ingest::Source;
use crate::ingest::files::{Decoded, Logs};
use crate::join::{Join, Output, Routes, Sink};
use crate::state::{Pages, Rocks, Shelf, Weigh, keys};
use crate::types::{Body, Counts, EventTime, Part, Result};

#[derive(Serialize, Deserialize)]
pub struct Labelled {
    pub body: Body,
    pub click: Option<EventTime>,
    pub conversion: Option<EventTime>,
}

impl Labelled {
    /// Appends the exposure's JSON, with its labels.
    pub fn write(&self, out: &mut Vec<u8>) {
        let Self { body, click, conversion } = self;
        out.extend_from_slice(body.part(Part::Json).strip_suffix(b"}").unwrap_or_default());
        let Some(click) = click else {
            return out.extend_from_slice(
                br#","click":0,"conversion":0,"click_time":null,"conversion_time":null}"#,
            );
        };
        let (label, time) = conversion.map_or((0, "null".into()), |time| (1, time.millis().to_string()));
        let labels = format!(
            r#","click":1,"conversion":{label},"click_time":{},"conversion_time":{time}}}"#,
            click.millis()
        );
        out.extend_from_slice(labels.as_bytes());
    }
}

impl Weigh for Labelled {
    fn heap(&self) -> usize {
        self.body.bytes().len()
    }
}

/// A clicked row is final only when it expires, and the rows behind it wait. Written as they became final,
/// the last ones would all be clicks, and bias a model that is trained in file order.
struct InOrder<F> {
    waiting: Pages<Option<Labelled>>,
    /// From the next row to pass on, to the next sample to come.
    rows: Range<u64>,
    /// The row of each hold that has been emitted.
    places: Pages<u64>,
    each: F,
}

impl<F: FnMut(Labelled) -> Result<()>> Sink for InOrder<F> {
    fn emit(&mut self, _: EventTime, output: Output, counts: &mut Counts) -> Result<()> {
        let next = self.rows.end;
        self.rows.end += u64::from(matches!(output, Output::Sample { .. }));
        let (number, row) = match output {
            Output::Sample { click: Some(hold), .. } => return self.places.set(hold, next),
            Output::Sample { body: Some(body), .. } => {
                (next, Labelled { body, click: None, conversion: None })
            }
            Output::Expiry { hold, body, click, conversion } => {
                let number = *self.places.get(hold)?;
                self.places.trim(hold);
                (number, Labelled { body, click: Some(click), conversion })
            }
            _ => return Ok(()),
        };
        self.waiting.set(number, Some(row))?;
        if number == self.rows.start {
            while let Some(row) = self.waiting.get_mut(self.rows.start)?.take() {
                (self.each)(row)?;
                counts.exposures.used += 1;
                self.rows.start += 1;
                self.waiting.trim(self.rows.start);
            }
        }
        Ok(())
    }
}

/// State past the memory budget goes to `scratch`.
pub fn label(
    settings: &Settings,
    logs: Decoded,
    scratch: &Path,
    control: &Control<'_>,
    each: impl FnMut(Labelled) -> Result<()>,
) -> Result<Counts> {
    let shelf: Arc<dyn Shelf> = Arc::new(Rocks::writable(&scratch.join("join"))?);
    let (alone, budget) = (Crew::default(), settings.join.memory.0);
    let mut join = Join::open(settings.join, Routes::of(settings), &shelf, &alone)?;
    let waiting = Pages::open(shelf.clone(), keys::LABELLED_PAGES, budget, 0..0);
    let mut sink =
        InOrder { waiting, rows: 0..0, places: Pages::open(shelf, keys::ROW_PAGES, budget / 16, 0..0), each };
    let (mut logs, mut witness, mut status) = (Logs::from(logs), Witness::default(), Status::default());
    // Files are sorted already and nothing is resumed, so the events need no reorder buffer.
    while let Some(events) = logs.next_events(&mut status.counts)? {
        for event in &events {
            status.counts[event.stream].read += 1;
            witness.note(event);
        }
        let watermark = events.last().map_or(EventTime::MIN, |event| event.time);
        join.take(events, watermark, &mut status.counts, &mut sink)?;
        status.backlog = logs.backlog();
        control.report(&status)?;
    }
    join.take(Vec::new(), EventTime::MAX, &mut status.counts, &mut sink)?;
    witness.warn_if_unjoined(&status.counts, settings.join, diagnosis::MANY, &alone)?;
    diagnosis::review(&Counts::default(), &status.counts);
    Ok(status.counts)
}
