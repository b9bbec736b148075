//! One round of the join: its stages in the order in which they run, and the exchanges between them.
//!
//! The state of each stage is sharded by that stage's own key, so the workers exchange data between one stage and the next.
//! Each stage does all that falls due before `until`.

use super::clicks::MatchedClick;
use super::conversions::ClickedExposure;
use super::sequencer::FollowedWindow;
use super::{AcceptedEvent, Join, JoinSink};
use crate::comm::SortedMerge;
use crate::types::{BodyPart, ClickId, Event, EventCounts, EventTime, Result};

/// The join of one kind of conversion, with its conversions of one round, and where its outputs go.
pub struct JoinSide<'a, S> {
    pub join: &'a mut Join,
    pub conversions: Vec<Event>,
    pub counts: &'a mut EventCounts,
    pub sink: S,
}

/// Separates a round's conversions, which skip the first stages, from its exposures and clicks.
pub fn split_off_conversions(mut events: Vec<Event>) -> (Vec<Event>, Vec<Event>) {
    let conversions = events.extract_if(.., |event| event.stream.is_conversion()).collect();
    (events, conversions)
}

impl Join {
    /// Takes the next exposures and clicks whose [first key](super::Routing::first_key) this worker owns, in order. The first of
    /// the `sides` joins those, and any others follow it. An event that is older than the last watermark is late, and is joined
    /// with the state that is still there. The clicked exposures stay until [`expire`](Self::expire) is called.
    pub fn process<S: JoinSink>(
        sides: &mut [JoinSide<'_, S>],
        events: Vec<Event>,
        until: EventTime,
    ) -> Result<()> {
        let JoinSide { join: leader, counts, .. } = &mut sides[0];
        let events = leader.drop_duplicates(events, until, counts)?;
        let clicked = leader.match_clicks(events, until, counts)?;
        let accepted = leader.comm.all_gather(std::mem::take(&mut leader.clicks.accepted))?.concat();
        for (kind, side) in sides.iter_mut().enumerate() {
            let own = clicked.iter().map(|click| click.for_kind(kind)).collect();
            side.attribute(own, accepted.clone(), until)?;
        }
        emit_in_order(sides, until)
    }

    /// Does a whole round for a join that no other follows, and expires the clicks that can no longer convert.
    pub fn advance(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let (events, conversions) = split_off_conversions(events);
        Self::process(
            &mut [JoinSide { join: self, conversions, counts, sink: &mut *sink }],
            events,
            watermark,
        )?;
        self.expire(watermark, ClickId::MAX, counts, sink)
    }

    /// Stage 1, sharded by exposure id: drops the repeated exposures, and passes the rest to the owners of their windows. Unless
    /// the routing is [`ByIdThenClickKey`](super::Routing::ByIdThenClickKey), stage 2 drops the repeats instead.
    fn drop_duplicates(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<Event>> {
        let Some(ids) = &mut self.ids else { return Ok(events) };
        let unique = ids.drop_duplicates(events, until, counts)?;
        let mut own = self.comm.shuffle(unique, |event| self.routing.window_key(&event.body))?;
        own.sort();
        Ok(own)
    }

    /// Stage 2, sharded by the window's key: opens a window for each exposure, and returns the exposures that clicks have found.
    /// Their ids number the clicks of all workers in order.
    fn match_clicks(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<ClickedExposure>> {
        let mut clicks = self.clicks.process(events, self.clock, until, counts)?;
        let order = self.comm.all_gather(MatchedClick::take_sort_keys(&mut clicks))?;
        let click_ids = self.sequencer.number(order, self.comm.rank());
        clicks.into_iter().zip(click_ids).map(|(click, id)| self.clicks.assign_click_id(click, id)).collect()
    }

    /// Stage 5: moves the clock to `watermark`, and drops the clicked exposures that can no longer convert. Those from `awaited` on
    /// stay, as their conversions may yet be reported.
    pub fn expire(
        &mut self,
        watermark: EventTime,
        awaited: ClickId,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        self.clock = self.clock.max(watermark);
        while let Some(click_id) = self.conversions.first_expired(self.clock)?
            && click_id < awaited
            && self.sequencer.was_emitted(click_id)?
        {
            let (due, expiry) = self.conversions.expire()?;
            sink.emit(due, expiry, counts)?;
        }
        let oldest = self.conversions.oldest_click()?.unwrap_or(self.next_click_id());
        self.sequencer.forget_before(self.comm.all_reduce(oldest, ClickId::min)?);
        Ok(())
    }
}

impl<S: JoinSink> JoinSide<'_, S> {
    /// Stage 3, sharded by conversion key: keeps the clicked exposures, and matches the round's conversions with them. Every
    /// worker then schedules the matches of all.
    fn attribute(
        &mut self,
        clicked: Vec<ClickedExposure>,
        accepted: Vec<AcceptedEvent>,
        until: EventTime,
    ) -> Result<()> {
        let Join { comm, conversions, sequencer, .. } = self.join;
        let own = comm.shuffle(clicked, |click| click.body.part(BodyPart::ConversionKey))?;
        let converted =
            conversions.process(own, std::mem::take(&mut self.conversions), until, self.counts)?;
        sequencer.schedule(comm.all_gather(converted)?.into_iter().flatten().collect(), accepted);
        Ok(())
    }

    /// Emits the sample of the leader's window. A join that follows gets the features only if they were clicked.
    #[inline]
    fn emit_followed(&mut self, window: &FollowedWindow, is_own: bool) -> Result<()> {
        let sequencer = &mut self.join.sequencer;
        let click = window.click.as_ref().filter(|(click_id, _)| *click_id >= sequencer.click_ids().start);
        let body = click.filter(|_| is_own).map(|(_, body)| body.clone());
        let click_id = click.map(|(click_id, _)| *click_id);
        sequencer.emit_sample(window.due, body, click_id, self.counts, &mut self.sink)
    }
}

/// Stage 4, on every worker: closes the windows of all workers in order, and emits their samples between the conversions.
fn emit_in_order<S: JoinSink>(sides: &mut [JoinSide<'_, S>], until: EventTime) -> Result<()> {
    let comm = sides[0].join.comm.clone();
    let mut windows = SortedMerge::new(&comm);
    while let Some((window, is_own)) = windows.next(|| sides[0].join.clicks.close(until))? {
        emit_conversions(sides, window.due)?;
        let followed = (sides.len() > 1).then(|| window.for_followers());
        let JoinSide { join: leader, counts, sink, .. } = &mut sides[0];
        leader.sequencer.emit_sample(
            window.due,
            is_own.then_some(window.body),
            window.click,
            counts,
            sink,
        )?;
        if let Some(window) = followed {
            sides[1..].iter_mut().try_for_each(|side| side.emit_followed(&window, is_own))?;
        }
    }
    emit_conversions(sides, EventTime::MAX)?;
    let next_click_id = sides[0].join.next_click_id();
    for JoinSide { join, counts, sink, .. } in sides {
        join.sequencer.number_up_to(next_click_id);
        join.sequencer.emit_conversions(EventTime::MAX, counts, sink)?;
    }
    Ok(())
}

/// Emits the conversions of all kinds that fall due at `time` or before, in one order. So the rows of a batch do not depend on
/// where a round ends.
#[inline]
fn emit_conversions<S: JoinSink>(sides: &mut [JoinSide<'_, S>], time: EventTime) -> Result<()> {
    let next = |(at, side): (usize, &JoinSide<'_, S>)| Some((side.join.sequencer.next_conversion()?, at));
    while let Some((due, at)) = sides.iter().enumerate().filter_map(next).min()
        && due <= time
    {
        let JoinSide { join, counts, sink, .. } = &mut sides[at];
        join.sequencer.emit_conversions(due, counts, sink)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests;
