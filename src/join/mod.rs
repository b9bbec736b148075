//! The event-time join: events in, labelled samples out. `docs/join.md` states its rules.
//!
//! The join is a pure state machine: it has no clock of its own, and never talks to other workers. Every action
//! falls due at a time computed from event times, and the outputs come in that order. So they depend neither on how
//! the watermark moves, nor on how many workers share the state.
//!
//! Each round of events goes through the stages of `stages.rs`. [`Join::process`] runs them one after another in one
//! process. With several workers, `train::sharded_join` runs the same stages and exchanges data between them.
//!
//! The join of a goal may *follow* that of `[conversion]`. It then opens no windows, and is given that one's clicks and samples.

mod censor;
mod clicks;
mod cohorts;
mod conversions;
mod delays;
mod exposure_ids;
mod goal_keys;
mod indexed_queue;
mod key_index;
mod orders;
mod queue_entry;
mod routing;
mod sequencer;
mod skew_buffer;
mod stages;
mod stored;
#[cfg(test)]
pub mod test_events;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::censor::{Censor, GapChange};
use self::clicks::ClickMatcher;
pub use self::clicks::MatchedClick;
pub use self::cohorts::{
    AmountChange, ChainLadder, Cohorts, ConversionLabel, DelayCoverage, DelayCurve, Development, LabelledRow,
    RowSink,
};
use self::conversions::ConversionMatcher;
pub use self::delays::DelayHistogram;
use self::exposure_ids::ExposureIdFilter;
pub use self::goal_keys::{conversion_key_of, keyed_for};
pub use self::routing::Routing;
use self::sequencer::Sequencer;
pub use self::stages::split_off_conversions;
use self::stored::StoredJoin;
pub use self::transfer::JoinTransfer;
use crate::config::JoinSettings;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{ClickId, Event, EventBody, EventCounts, EventTime, PerStream, Result, Span, Stream};

/// What the join produces. Every worker gets every sample and conversion.
#[derive(Debug, PartialEq)]
pub enum JoinOutput {
    /// An exposure whose window has closed. Only one worker gets its `body`.
    Sample {
        body: Option<EventBody>,
        exposed: EventTime,
        click: Option<ClickId>,
    },
    /// A clicked sample that is not to be trained. Only the [`Censor`] makes these.
    Censored {
        click_id: ClickId,
    },
    Conversion(ConversionChange),
    /// A clicked exposure of this worker can no longer convert, so its labels are final. Expiries come in the order
    /// of their click ids.
    Expiry {
        click_id: ClickId,
        click: EventTime,
        conversion: Option<EventTime>,
        amount: Option<f32>,
    },
}

/// An order or a refund that has been joined, with what stands of its click's conversion afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConversionChange {
    pub click_id: ClickId,
    /// The times of the exposure, and of the order or the refund.
    pub exposed: EventTime,
    pub time: EventTime,
    pub is_order: bool,
    pub stands: bool,
    pub amount: Option<f32>,
}

/// Takes the join's outputs, each with the event time at which it fell due.
pub trait JoinSink {
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()>;

    /// Is told of each accepted event of all workers, in order and before any output that falls due later.
    fn observe(&mut self, _: AcceptedEvent) {}

    /// Is told by the [`Censor`] of each gap in the conversions.
    fn observe_gap(&mut self, _: GapChange) {}
}

impl<S: JoinSink> JoinSink for &mut S {
    #[inline]
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        (**self).emit(due, output, counts)
    }

    #[inline]
    fn observe(&mut self, event: AcceptedEvent) {
        (**self).observe(event);
    }

    fn observe_gap(&mut self, change: GapChange) {
        (**self).observe_gap(change);
    }
}

/// An exposure that opened a window, or a click or a conversion that was joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AcceptedEvent {
    /// When the event took effect in the join.
    pub due: EventTime,
    pub stream: Stream,
    /// How long after its exposure that was, in microseconds.
    pub delay: i64,
}

/// The state of the join, or one worker's shard of it.
pub struct Join {
    routing: Routing,
    /// Everything due before this time has been done.
    clock: EventTime,
    /// Needed only if exposures that share an id may have different click keys. Otherwise `clicks` finds duplicates.
    ids: Option<ExposureIdFilter>,
    clicks: ClickMatcher,
    conversions: ConversionMatcher,
    sequencer: Sequencer,
}

impl Join {
    /// Opens the whole join that `store` holds, or an empty one.
    pub fn open(settings: &JoinSettings, routing: Routing, store: &Arc<dyn StateStore>) -> Result<Self> {
        let mut join = Self::open_shard(settings, routing, store)?;
        let mut windows = join.windows_with_ids();
        while !windows.is_empty() {
            let ids = join.exposure_ids(&mut windows)?;
            join.restore_exposure_ids(ids)?;
        }
        Ok(join)
    }

    /// Opens one worker's shard. The caller must then pass it the ids that it owns, by
    /// [`restore_exposure_ids`](Self::restore_exposure_ids).
    pub fn open_shard(
        settings: &JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
    ) -> Result<Self> {
        let stored: StoredJoin = store.state(keys::JOIN)?.unwrap_or_default();
        Ok(Self {
            routing,
            clock: stored.clock,
            ids: (routing == Routing::ByIdThenClickKey)
                .then(|| ExposureIdFilter::new(settings, store))
                .transpose()?,
            clicks: ClickMatcher::open(settings, routing, store, &stored)?,
            conversions: ConversionMatcher::open(settings, store, &stored)?,
            sequencer: Sequencer::open(settings, store, stored.click_ids),
        })
    }

    /// Adds to `writes` an empty join whose first click will have this id.
    pub fn begin_at(click_id: ClickId, writes: &mut WriteBatch) {
        writes.put_state(keys::JOIN, &StoredJoin { click_ids: click_id..click_id, ..StoredJoin::default() });
    }

    /// The id that the next click will get.
    pub fn next_click_id(&self) -> ClickId {
        self.sequencer.click_ids().end
    }

    /// Writes the changed pages to the store, and adds the rest of the state to `writes`.
    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let mut stored = StoredJoin { clock: self.clock, ..StoredJoin::default() };
        self.clicks.save(&mut stored)?;
        self.conversions.save(&mut stored)?;
        self.sequencer.save(&mut stored)?;
        writes.put_state(keys::JOIN, &stored);
        Ok(())
    }

    /// Takes the next events, in order, and does all that falls due before `watermark`. An event that is older than
    /// the last watermark is late, and is joined with the state that is still there.
    pub fn process(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let (events, conversions) = split_off_conversions(events);
        let events = self.drop_duplicates(events, watermark, counts)?;
        let mut clicks = self.match_clicks(events, watermark, counts)?;
        let order = vec![MatchedClick::take_sort_keys(&mut clicks)];
        let clicked = self.number_clicks(clicks, order, 0)?;
        let converted = self.attribute(clicked, conversions, watermark, counts)?;
        let accepted = self.take_accepted();
        self.schedule(converted, accepted);
        while let Some(window) = self.close_window(watermark)? {
            self.emit_sample(window, true, counts, sink)?;
        }
        self.emit_conversions(counts, sink)?;
        let oldest = self.expire(watermark, ClickId::MAX, counts, sink)?;
        self.forget_before(oldest);
        Ok(())
    }

    /// Moves the clock back to `time`. The windows must have been flushed.
    pub fn rewind(&mut self, time: EventTime) {
        self.clock = self.clock.min(time);
    }

    pub fn routing(&self) -> Routing {
        self.routing
    }

    /// The events in this shard whose outcome is open.
    pub fn pending(&self) -> PerStream<u64> {
        PerStream::from_fn(|stream| match stream {
            Stream::Exposure => self.clicks.open_windows(),
            Stream::Click => self.clicks.waiting_clicks(),
            _ => self.conversions.pending(),
        })
    }

    /// How many clicked exposures in this shard can still convert.
    pub fn clicked(&self) -> u64 {
        self.conversions.clicked()
    }

    /// The delays of the conversions that this shard has joined since it was opened.
    pub fn delays(&self) -> &DelayHistogram {
        &self.conversions.delays
    }

    /// The memory that counts against `join.memory`.
    pub fn bytes(&self) -> usize {
        self.ids.as_ref().map_or(0, ExposureIdFilter::bytes)
            + self.clicks.bytes()
            + self.conversions.bytes()
            + self.sequencer.bytes()
    }
}

/// Returns a test of whether a time is at most `before` earlier and at most `after` later than `time`.
fn within_range(time: EventTime, before: Span, after: Span) -> impl Fn(EventTime) -> bool {
    move |other| (time - before..=time + after).contains(&other)
}
