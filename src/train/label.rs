//! The join alone, to its end: each exposure once, with its final labels.

use std::path::Path;
use std::sync::Arc;

use super::streams::Streams;
use super::{Control, Status};
use crate::checkpoint::Rocks;
use crate::config::Settings;
use crate::counts::Counts;
use crate::error::Result;
use crate::event::Body;
use crate::join::{Output, Sink};
use crate::shelf::Shelf;
use crate::source::Rejects;
use crate::source::files::{Decoded, Logs};
use crate::time::EventTime;

pub struct Labelled {
    pub body: Body,
    pub click: Option<EventTime>,
    pub conversion: Option<EventTime>,
}

struct Final<F>(F);

impl<F: FnMut(Labelled) -> Result<()>> Sink for Final<F> {
    fn emit(&mut self, _: EventTime, output: Output, counts: &mut Counts) -> Result<()> {
        let row = match output {
            Output::Sample { body, click: None, .. } => Labelled { body, click: None, conversion: None },
            Output::Expiry { body, click, conversion, .. } => {
                Labelled { body, click: Some(click), conversion }
            }
            _ => return Ok(()),
        };
        counts.exposures.used += 1;
        self.0(row)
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
    let mut streams = Streams::open(settings, &shelf, false, |_| Ok(Box::new(Logs::from(logs))))?;
    let (mut sink, mut status) = (Final(each), Status::default());
    while streams.pump(&mut sink, &mut status.counts, &mut Rejects::default())? {
        status.backlog = streams.source.backlog();
        control.report(&status)?;
    }
    streams.flush(&mut sink, &mut status.counts)?;
    streams.join.advance(EventTime::MAX, &mut status.counts, &mut sink)?;
    streams.review(&Counts::default(), &status.counts);
    Ok(status.counts)
}
