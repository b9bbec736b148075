//! The event-time join: events in, labelled samples out. `docs/join.md` states its rules.
//!
//! It is a state machine with no clock of its own. Every action falls due at a time computed from event
//! times, and the outputs come in that order. So they depend neither on how the watermark moves, nor on how
//! many workers share the state.
//!
//! Each round of events goes through four stages. The first three are sharded, each by its own key:
//! [`Ids`] drops repeated exposures, [`Windows`] gives clicks their exposures, and [`Attribution`] gives
//! conversions their clicks. [`Sequence`] is the same on every worker, and puts all their results in one order.

mod clicks;
mod conversions;
mod delays;
mod exposure_ids;
mod indexed_queue;
mod key_index;
mod reshard;
mod routing;
mod sequencer;
mod skew_buffer;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::clicks::Windows;
use self::conversions::Attribution;
pub use self::delays::Delays;
use self::exposure_ids::Ids;
pub use self::reshard::redeal;
pub use self::routing::Routes;
use self::sequencer::Sequence;
use self::skew_buffer::Guest;
use crate::comm::Crew;
use crate::config;
use crate::state::{Changes, Shelf, keys};
use crate::types::{Body, Counts, Event, EventTime, Part, Result, Span, Stream};

/// A clicked exposure's number, in order of clicks. It ties a sample to its correction or expiry.
pub type Hold = u64;

/// Every worker gets every sample and correction, but only one of them its `body`.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// An exposure whose window has closed.
    Sample { body: Option<Body>, click: Option<Hold>, converted: bool },
    /// A conversion for a sample that was emitted as unconverted.
    Correction { hold: Hold, body: Option<Body> },
    /// The labels of a clicked exposure that this worker held are final. Expiries come in the order of their holds.
    Expiry { hold: Hold, body: Body, click: EventTime, conversion: Option<EventTime> },
}

/// Takes the join's outputs, each with the event time at which it fell due.
pub trait Sink {
    fn emit(&mut self, due: EventTime, output: Output, counts: &mut Counts) -> Result<()>;
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    clock: EventTime,
    holds: Range<Hold>,
    open: Range<u64>,
    clicked: Range<u64>,
    clicks: Vec<Guest>,
    conversions: Vec<EventKey>,
    early: Vec<Guest>,
}

/// All that matters of a click or a conversion.
type EventKey = (EventTime, Vec<u8>);

pub struct Join {
    routes: Routes,
    crew: Crew,
    /// Everything due before this has been done.
    clock: EventTime,
    /// Only if the exposures that share an id may have different click keys. Otherwise the windows know them.
    ids: Option<Ids>,
    windows: Windows,
    attribution: Attribution,
    sequence: Sequence,
}

impl Join {
    /// The join that `shelf` holds, or an empty one.
    pub fn open(rules: config::Join, routes: Routes, shelf: &Arc<dyn Shelf>, crew: &Crew) -> Result<Self> {
        let saved: Saved = shelf.unpack(keys::JOIN)?.unwrap_or_default();
        let delays = shelf.json(keys::DELAYS)?.filter(|_| crew.is_first()).unwrap_or_default();
        let mut windows = Windows::open(rules, routes, shelf, saved.open, saved.clicks)?;
        Ok(Self {
            routes,
            crew: crew.clone(),
            clock: saved.clock,
            ids: (routes == Routes::IdsApart)
                .then(|| Ids::of(rules, &mut windows, shelf, crew))
                .transpose()?,
            windows,
            attribution: Attribution::open(
                rules,
                shelf,
                saved.clicked,
                saved.conversions,
                saved.early,
                delays,
            )?,
            sequence: Sequence::open(rules, shelf, saved.holds, crew),
        })
    }

    pub fn save(&mut self, changes: &mut Changes) -> Result<()> {
        let mut saved = Saved { clock: self.clock, holds: self.sequence.save()?, ..Saved::default() };
        self.windows.save(&mut saved)?;
        self.attribution.save(&mut saved)?;
        changes.json(keys::DELAYS, &self.crew.combine(self.attribution.delays.clone(), Delays::and)?)?;
        changes.pack(keys::JOIN, &saved)
    }

    /// Takes this worker's next events, in order, and does all that is due before `watermark`, below which no
    /// more are expected. An event that is older than the last watermark is joined with what is still held.
    pub fn take(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        self.round(events, watermark, counts, sink)?;
        self.expire(watermark, counts, sink)
    }

    /// Takes the last events, decides all that wait, and closes every window. The exposures whose clicks can
    /// still convert after `watermark` are kept.
    pub fn flush(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        self.round(events, EventTime::MAX, counts, sink)?;
        self.expire(watermark, counts, sink)
    }

    fn round(
        &mut self,
        mut events: Vec<Event>,
        until: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let Self { routes, crew, clock, ids, windows, attribution, sequence } = self;
        let conversions: Vec<_> = events.extract_if(.., |event| event.stream == Stream::Conversion).collect();
        if let Some(ids) = ids {
            events = crew.deal(ids.sift(events, until, counts)?, |event| routes.window_key(&event.body))?;
            events.sort();
        }
        let mut clicks = windows.take(events, *clock, until, counts)?;
        sequence.number(&mut clicks)?;
        let clicks = clicks.into_iter().map(|click| windows.hold(click)).collect::<Result<_>>()?;
        let clicks = crew.deal(clicks, |click| click.body.part(Part::ConversionKey))?;
        let converted = attribution.take(clicks, conversions, until, counts)?;
        sequence.emit(|| windows.close(until), converted, counts, sink)
    }

    fn expire(&mut self, watermark: EventTime, counts: &mut Counts, sink: &mut impl Sink) -> Result<()> {
        self.clock = self.clock.max(watermark);
        while let Some(hold) = self.attribution.first_expired(self.clock)?
            && self.sequence.was_emitted(hold)?
        {
            let (due, expiry) = self.attribution.expire()?;
            sink.emit(due, expiry, counts)?;
        }
        self.sequence.forget_before(self.attribution.first_hold()?)
    }

    /// No correction will come for a hold below this.
    pub fn expired(&self) -> Hold {
        self.sequence.holds().start
    }

    /// This worker's events of each stream whose outcome is open.
    pub fn pending(&self) -> [u64; 3] {
        let [exposures, clicks] = self.windows.pending();
        [exposures, clicks, self.attribution.pending()]
    }

    pub fn clicked(&self) -> u64 {
        self.attribution.clicked()
    }

    pub fn bytes(&self) -> usize {
        self.ids.as_ref().map_or(0, Ids::bytes)
            + self.windows.bytes()
            + self.attribution.bytes()
            + self.sequence.bytes()
    }
}

/// Whether a time is at most `before` earlier and at most `after` later than `time`.
fn reaches(time: EventTime, before: Span, after: Span) -> impl Fn(EventTime) -> bool {
    move |other| (time - before..=time + after).contains(&other)
}
