//! The stages of one round of the join, in the order in which they run.
//!
//! The state of each stage is sharded by that stage's own key, so with several workers the data is exchanged between
//! one stage and the next. Each stage does all that falls due before `until`.

use std::ops::Range;

use super::clicks::MatchedClick;
use super::conversions::ClickedExposure;
use super::exposure_ids::id_alone;
use super::sequencer::{ClosedWindow, FollowedWindow, MatchedConversion};
use super::stored::TimedKey;
use super::{AcceptedEvent, Join, JoinSink};
use crate::types::{ClickId, Event, EventBody, EventCounts, EventTime, Result};

/// How many exposure ids are restored at a time, which bounds the memory that resuming takes.
const IDS_AT_A_TIME: usize = 1 << 16;

/// Separates a round's conversions, which skip the first stages, from its exposures and clicks.
pub fn split_off_conversions(mut events: Vec<Event>) -> (Vec<Event>, Vec<Event>) {
    let conversions = events.extract_if(.., |event| event.stream.is_conversion()).collect();
    (events, conversions)
}

impl Join {
    /// The numbers of the open windows whose exposure ids must be restored after opening. The ids are not stored
    /// apart, because the windows have them all.
    pub fn windows_with_ids(&self) -> Range<u64> {
        if self.ids.is_some() { self.clicks.open.live() } else { 0..0 }
    }

    /// Takes some numbers off the front of `windows`, and returns the time and the id of each one's exposure.
    pub fn exposure_ids(&mut self, windows: &mut Range<u64>) -> Result<Vec<(EventTime, EventBody)>> {
        let id =
            |number| self.clicks.open.get(number).map(|exposure| (exposure.time, id_alone(&exposure.body)));
        windows.take(IDS_AT_A_TIME).map(id).collect()
    }

    pub fn restore_exposure_ids(&mut self, ids: Vec<(EventTime, EventBody)>) -> Result<()> {
        self.ids.as_mut().map_or(Ok(()), |filter| filter.restore(ids))
    }

    /// Stage 1, sharded by exposure id: returns the events without the repeated exposures. Unless the routing is
    /// [`Routing::ByIdThenClickKey`], stage 2 drops those instead.
    pub fn drop_duplicates(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<Event>> {
        match &mut self.ids {
            Some(ids) => ids.drop_duplicates(events, until, counts),
            None => Ok(events),
        }
    }

    /// Stage 2, sharded by [`Routing::window_key`]: opens a window for each exposure, and returns the clicks that
    /// have found theirs.
    pub fn match_clicks(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<MatchedClick>> {
        self.clicks.process(events, self.clock, until, counts)
    }

    /// Stage 3: gives the `clicks` of worker `rank` their ids, which number the clicks of all workers in order.
    /// `order` holds each worker's [`MatchedClick::take_sort_keys`].
    pub fn number_clicks(
        &mut self,
        mut clicks: Vec<MatchedClick>,
        order: Vec<Vec<TimedKey>>,
        rank: usize,
    ) -> Result<Vec<ClickedExposure>> {
        self.sequencer.number(&mut clicks, order, rank);
        clicks.into_iter().map(|click| self.clicks.assign_click_id(click)).collect()
    }

    /// Stage 4, sharded by conversion key: keeps the clicked exposures, and returns the conversions that have found
    /// theirs.
    pub fn attribute(
        &mut self,
        clicked: Vec<ClickedExposure>,
        conversions: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<MatchedConversion>> {
        self.conversions.process(clicked, conversions, until, counts)
    }

    /// Takes out the exposures and clicks that this shard has accepted in this round.
    pub fn take_accepted(&mut self) -> Vec<AcceptedEvent> {
        std::mem::take(&mut self.clicks.accepted)
    }

    /// Stage 5 begins: takes the round's conversions and accepted events of all workers, to be passed on between the
    /// samples.
    pub fn schedule(&mut self, converted: Vec<MatchedConversion>, accepted: Vec<AcceptedEvent>) {
        self.sequencer.schedule(converted, accepted);
    }

    /// Has a join that follows another take over its numbering of the clicks.
    pub fn follow_click_ids(&mut self, next_click_id: ClickId) {
        self.sequencer.number_up_to(next_click_id);
    }

    /// When the next of the round's conversions falls due.
    #[inline]
    pub fn next_conversion(&self) -> Option<EventTime> {
        self.sequencer.next_conversion()
    }

    /// Emits the round's conversions that fall due at `time` or before.
    pub fn emit_conversions_until(
        &mut self,
        time: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.sequencer.emit_conversions(time, counts, sink)
    }

    /// Has a join that follows another emit the sample of that one's window. It gets the features only if they were clicked.
    #[inline]
    pub fn emit_followed(
        &mut self,
        window: &FollowedWindow,
        own: bool,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let click =
            window.click.as_ref().filter(|(click_id, _)| *click_id >= self.sequencer.click_ids().start);
        let body = click.filter(|_| own).map(|(_, body)| body.clone());
        self.sequencer.emit_sample(window.due, body, click.map(|(click_id, _)| *click_id), counts, sink)
    }

    /// Closes this shard's oldest window, if that falls due before `until`.
    #[inline]
    pub fn close_window(&mut self, until: EventTime) -> Result<Option<ClosedWindow>> {
        self.clicks.close(until)
    }

    /// Emits the sample of a closed window, after the conversions that fall due no later. Every worker must pass in
    /// the windows of all, in order, and say which are its `own`.
    #[inline]
    pub fn emit_sample(
        &mut self,
        window: ClosedWindow,
        own: bool,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.sequencer.emit_sample(window.due, own.then_some(window.body), window.click, counts, sink)
    }

    /// Stage 5 ends: emits the conversions that fall due after the round's last sample.
    pub fn emit_conversions(&mut self, counts: &mut EventCounts, sink: &mut impl JoinSink) -> Result<()> {
        self.sequencer.emit_conversions(EventTime::MAX, counts, sink)
    }

    /// Stage 6: moves the clock to `watermark`, and drops the clicked exposures that can no longer convert. Those from
    /// `awaited` on stay, as their conversions may yet be reported. Returns the lowest click id that this shard still needs.
    pub fn expire(
        &mut self,
        watermark: EventTime,
        awaited: ClickId,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<ClickId> {
        self.clock = self.clock.max(watermark);
        while let Some(click_id) = self.conversions.first_expired(self.clock)?
            && click_id < awaited
            && self.sequencer.was_emitted(click_id)?
        {
            let (due, expiry) = self.conversions.expire()?;
            sink.emit(due, expiry, counts)?;
        }
        Ok(self.conversions.oldest_click()?.unwrap_or(self.sequencer.click_ids().end))
    }

    /// Forgets the click ids below `oldest`, which is the lowest that any shard still needs.
    pub fn forget_before(&mut self, oldest: ClickId) {
        self.sequencer.forget_before(oldest);
    }
}
