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

use self::clicks::ClickMatcher;
use self::conversions::ConversionMatcher;
pub use self::delays::DelayHistogram;
use self::exposure_ids::ExposureIdFilter;
pub use self::reshard::reshard_join;
pub use self::routing::Routing;
use self::sequencer::Sequencer;
use self::skew_buffer::PendingEvent;
use crate::comm::Communicator;
use crate::config::JoinSettings;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, Event, EventBody, EventCounts, EventTime, Result, Span, Stream};

/// A clicked exposure's number, in order of clicks. It ties a sample to its correction or expiry.
pub type ClickId = u64;

/// Every worker gets every sample and correction, but only one of them its `body`.
#[derive(Debug, PartialEq)]
pub enum JoinOutput {
    /// An exposure whose window has closed.
    Sample { body: Option<EventBody>, click: Option<ClickId>, converted: bool },
    /// A conversion for a sample that was emitted as unconverted.
    Correction { click_id: ClickId, body: Option<EventBody> },
    /// The labels of a clicked exposure that this worker held are final. Expiries come in the order of their holds.
    Expiry { click_id: ClickId, body: EventBody, click: EventTime, conversion: Option<EventTime> },
}

/// Takes the join's outputs, each with the event time at which it fell due.
pub trait JoinSink {
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()>;
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    clock: EventTime,
    click_ids: Range<ClickId>,
    open: Range<u64>,
    clicked: Range<u64>,
    clicks: Vec<PendingEvent>,
    conversions: Vec<TimedKey>,
    early: Vec<PendingEvent>,
}

/// All that matters of a click or a conversion.
type TimedKey = (EventTime, Vec<u8>);

pub struct Join {
    routing: Routing,
    comm: Communicator,
    /// Everything due before this has been done.
    clock: EventTime,
    /// Only if the exposures that share an id may have different click keys. Otherwise the windows know them.
    ids: Option<ExposureIdFilter>,
    clicks: ClickMatcher,
    conversions: ConversionMatcher,
    sequencer: Sequencer,
}

impl Join {
    /// The join that `shelf` holds, or an empty one.
    pub fn open(
        settings: JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let saved: Saved = store.unpack(keys::JOIN)?.unwrap_or_default();
        let delays = store.json(keys::DELAYS)?.filter(|_| comm.is_root()).unwrap_or_default();
        let mut windows = ClickMatcher::open(settings, routing, store, saved.open, saved.clicks)?;
        Ok(Self {
            routing,
            comm: comm.clone(),
            clock: saved.clock,
            ids: (routing == Routing::ByIdThenClickKey)
                .then(|| ExposureIdFilter::of(settings, &mut windows, store, comm))
                .transpose()?,
            clicks: windows,
            conversions: ConversionMatcher::open(
                settings,
                store,
                saved.clicked,
                saved.conversions,
                saved.early,
                delays,
            )?,
            sequencer: Sequencer::open(settings, store, saved.click_ids, comm),
        })
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let mut saved = Saved { clock: self.clock, click_ids: self.sequencer.save()?, ..Saved::default() };
        self.clicks.save(&mut saved)?;
        self.conversions.save(&mut saved)?;
        writes.json(
            keys::DELAYS,
            &self.comm.all_reduce(self.conversions.delays.clone(), DelayHistogram::merged)?,
        )?;
        writes.pack(keys::JOIN, &saved)
    }

    /// Takes this worker's next events, in order, and does all that is due before `watermark`, below which no
    /// more are expected. An event that is older than the last watermark is joined with what is still held.
    pub fn take(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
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
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.round(events, EventTime::MAX, counts, sink)?;
        self.expire(watermark, counts, sink)
    }

    fn round(
        &mut self,
        mut events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let Self {
            routing,
            comm,
            clock,
            ids,
            clicks: windows,
            conversions: attribution,
            sequencer: sequence,
        } = self;
        let conversions: Vec<_> = events.extract_if(.., |event| event.stream == Stream::Conversion).collect();
        if let Some(ids) = ids {
            events = comm.shuffle(ids.drop_duplicates(events, until, counts)?, |event| {
                routing.window_key(&event.body)
            })?;
            events.sort();
        }
        let mut clicks = windows.process(events, *clock, until, counts)?;
        sequence.number(&mut clicks)?;
        let clicks = clicks.into_iter().map(|click| windows.assign_click_id(click)).collect::<Result<_>>()?;
        let clicks = comm.shuffle(clicks, |click| click.body.part(BodyPart::ConversionKey))?;
        let converted = attribution.process(clicks, conversions, until, counts)?;
        sequence.emit(|| windows.close(until), converted, counts, sink)
    }

    fn expire(
        &mut self,
        watermark: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.clock = self.clock.max(watermark);
        while let Some(click_id) = self.conversions.first_expired(self.clock)?
            && self.sequencer.was_emitted(click_id)?
        {
            let (due, expiry) = self.conversions.expire()?;
            sink.emit(due, expiry, counts)?;
        }
        self.sequencer.forget_before(self.conversions.oldest_click()?)
    }

    /// No correction will come for a hold below this.
    pub fn oldest_open_click(&self) -> ClickId {
        self.sequencer.click_ids().start
    }

    /// This worker's events of each stream whose outcome is open.
    pub fn pending(&self) -> [u64; 3] {
        let [exposures, clicks] = self.clicks.pending();
        [exposures, clicks, self.conversions.pending()]
    }

    pub fn clicked(&self) -> u64 {
        self.conversions.clicked()
    }

    pub fn bytes(&self) -> usize {
        self.ids.as_ref().map_or(0, ExposureIdFilter::bytes)
            + self.clicks.bytes()
            + self.conversions.bytes()
            + self.sequencer.bytes()
    }
}

/// Whether a time is at most `before` earlier and at most `after` later than `time`.
fn within_range(time: EventTime, before: Span, after: Span) -> impl Fn(EventTime) -> bool {
    move |other| (time - before..=time + after).contains(&other)
}
