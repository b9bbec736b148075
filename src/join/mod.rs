//! The event-time join: events in, labelled samples out. `docs/join.md` states its rules.
//!
//! The join has no clock of its own. Every action falls due at a time computed from event times, and the outputs come in that
//! order. So they depend neither on how the watermark moves, nor on how many workers share the state.
//!
//! Each stage is a pure state machine. `round` runs them, and exchanges data between the workers.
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
mod round;
mod routing;
mod sequencer;
mod skew_buffer;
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
pub use self::cohorts::{
    AmountChange, ChainLadder, Cohorts, ConversionLabel, DelayCoverage, DelayCurve, Development, LabelledRow,
    RowSink,
};
use self::conversions::ConversionMatcher;
pub use self::delays::DelayHistogram;
use self::exposure_ids::{ExposureIdFilter, id_alone};
pub use self::goal_keys::{conversion_key_of, keyed_for};
pub use self::round::{JoinSide, split_off_conversions};
pub use self::routing::Routing;
use self::sequencer::Sequencer;
use self::stored::StoredJoin;
pub use self::transfer::JoinTransfer;
use crate::comm::Communicator;
use crate::config::JoinSettings;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, EventBody, EventCounts, EventTime, PerStream, Result, Span, Stream};

/// How many exposure ids are restored at a time, which bounds the memory that resuming takes.
const IDS_AT_A_TIME: usize = 1 << 16;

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

/// One worker's shard of a join that all workers run together. They must open, process, expire and save it at the same points.
pub struct Join {
    comm: Communicator,
    routing: Routing,
    /// Everything due before this time has been done.
    clock: EventTime,
    /// Needed only if exposures that share an id may have different click keys. Otherwise `clicks` finds duplicates.
    ids: Option<ExposureIdFilter>,
    clicks: ClickMatcher,
    conversions: ConversionMatcher,
    sequencer: Sequencer,
    /// The conversion delays of earlier runs.
    earlier_delays: DelayHistogram,
}

impl Join {
    /// Opens the shard that `store` holds, or an empty one.
    pub fn open(
        settings: &JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let stored: StoredJoin = store.state(keys::JOIN)?.unwrap_or_default();
        let mut join = Self {
            comm: comm.clone(),
            routing,
            clock: stored.clock,
            ids: (routing == Routing::ByIdThenClickKey)
                .then(|| ExposureIdFilter::new(settings, store))
                .transpose()?,
            clicks: ClickMatcher::open(settings, routing, store, &stored)?,
            conversions: ConversionMatcher::open(settings, store, &stored)?,
            sequencer: Sequencer::open(settings, store, stored.click_ids),
            earlier_delays: store.json(keys::DELAYS)?.unwrap_or_default(),
        };
        join.restore_exposure_ids()?;
        Ok(join)
    }

    /// Sends the id of each open window to its owner. The ids are not stored apart, because the windows have them all.
    fn restore_exposure_ids(&mut self) -> Result<()> {
        let Some(filter) = &mut self.ids else { return Ok(()) };
        let mut windows = self.clicks.open.live();
        while self.comm.any(!windows.is_empty())? {
            let id = |number| {
                self.clicks.open.get(number).map(|exposure| (exposure.time, id_alone(&exposure.body)))
            };
            let ids = windows.by_ref().take(IDS_AT_A_TIME).map(id).collect::<Result<_>>()?;
            filter.restore(self.comm.shuffle(ids, |(_, id)| id.part(BodyPart::Id))?)?;
        }
        Ok(())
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
        let delays = self.comm.all_reduce(self.conversions.delays.clone(), DelayHistogram::merged)?;
        writes.put_json(keys::DELAYS, &delays.merged(self.earlier_delays.clone()))?;
        let mut stored = StoredJoin { clock: self.clock, ..StoredJoin::default() };
        self.clicks.save(&mut stored)?;
        self.conversions.save(&mut stored)?;
        self.sequencer.save(&mut stored)?;
        writes.put_state(keys::JOIN, &stored);
        Ok(())
    }

    /// Moves the clock back to `time`. The windows must have been flushed.
    pub fn rewind(&mut self, time: EventTime) {
        self.clock = self.clock.min(time);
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
