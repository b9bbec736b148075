//! Runs the stages of the join on one worker's shard, and exchanges data with the other workers between them.

use std::sync::Arc;

use crate::comm::{Communicator, SortedMerge};
use crate::config::JoinSettings;
use crate::join::{DelayHistogram, Join, JoinSink, MatchedClick, Routing};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, Event, EventCounts, EventTime, Result};

/// One worker's part of a join that all workers run together. Every worker must call each method at the same
/// point.
pub struct ShardedJoin {
    pub shard: Join,
    comm: Communicator,
    /// The conversion delays of earlier runs.
    earlier_delays: DelayHistogram,
}

/// The join of one kind of conversion, with its conversions of one round, and where its outputs go.
pub struct JoinSide<'a, S> {
    pub join: &'a mut ShardedJoin,
    pub conversions: Vec<Event>,
    pub counts: &'a mut EventCounts,
    pub sink: S,
}

/// Emits the conversions of all kinds that fall due at `time` or before, in one order. So the rows of a batch do not depend on
/// where a round ends.
#[inline]
fn emit_conversions_in_order<S: JoinSink>(sides: &mut [JoinSide<'_, S>], time: EventTime) -> Result<()> {
    let next = |(at, side): (usize, &JoinSide<'_, S>)| Some((side.join.shard.next_conversion()?, at));
    while let Some((due, at)) =
        sides.iter().enumerate().filter_map(next).min().filter(|(due, _)| *due <= time)
    {
        let JoinSide { join, counts, sink, .. } = &mut sides[at];
        join.shard.emit_conversions_until(due, counts, sink)?;
    }
    Ok(())
}

impl ShardedJoin {
    pub fn open(
        settings: &JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let mut shard = Join::open_shard(settings, routing, store)?;
        let mut windows = shard.windows_with_ids();
        while comm.any(!windows.is_empty())? {
            let ids = comm.shuffle(shard.exposure_ids(&mut windows)?, |(_, id)| id.part(BodyPart::Id))?;
            shard.restore_exposure_ids(ids)?;
        }
        Ok(Self { shard, comm: comm.clone(), earlier_delays: store.json(keys::DELAYS)?.unwrap_or_default() })
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let delays = self.comm.all_reduce(self.shard.delays().clone(), DelayHistogram::merged)?;
        writes.put_json(keys::DELAYS, &delays.merged(self.earlier_delays.clone()))?;
        self.shard.save(writes)
    }

    /// Does what [`Join::process`] does, given the exposures and clicks whose [`Routing::first_key`] this worker owns. The first
    /// of the `sides` joins those, and any others follow it. The clicked exposures stay until [`expire`](Self::expire) is called.
    pub fn process<S: JoinSink>(
        sides: &mut [JoinSide<'_, S>],
        mut events: Vec<Event>,
        until: EventTime,
    ) -> Result<()> {
        let JoinSide { join: Self { shard, comm, .. }, counts, .. } = &mut sides[0];
        let (routing, comm) = (shard.routing(), &comm.clone());
        if routing == Routing::ByIdThenClickKey {
            let unique = shard.drop_duplicates(events, until, counts)?;
            events = comm.shuffle(unique, |event| routing.window_key(&event.body))?;
            events.sort();
        }
        let mut clicks = shard.match_clicks(events, until, counts)?;
        let order = comm.all_gather(MatchedClick::take_sort_keys(&mut clicks))?;
        let clicked = shard.number_clicks(clicks, order, comm.rank())?;
        let accepted = comm.all_gather(shard.take_accepted())?.concat();
        for (kind, JoinSide { join, conversions, counts, .. }) in sides.iter_mut().enumerate() {
            let own = clicked.iter().map(|click| click.for_kind(kind)).collect();
            let own = comm.shuffle(own, |click| click.body.part(BodyPart::ConversionKey))?;
            let converted = join.shard.attribute(own, std::mem::take(conversions), until, counts)?;
            join.shard
                .schedule(comm.all_gather(converted)?.into_iter().flatten().collect(), accepted.clone());
        }

        let mut windows = SortedMerge::new(comm);
        while let Some((window, own)) = windows.next(|| sides[0].join.shard.close_window(until))? {
            emit_conversions_in_order(sides, window.due)?;
            let [leader, followers @ ..] = sides else { break };
            let followed = (!followers.is_empty()).then(|| window.for_followers());
            leader.join.shard.emit_sample(window, own, leader.counts, &mut leader.sink)?;
            for (side, window) in followers.iter_mut().zip(followed.iter().cycle()) {
                side.join.shard.emit_followed(window, own, side.counts, &mut side.sink)?;
            }
        }
        emit_conversions_in_order(sides, EventTime::MAX)?;
        let next_click_id = sides[0].join.shard.next_click_id();
        sides.iter_mut().try_for_each(|JoinSide { join, counts, sink, .. }| {
            join.shard.follow_click_ids(next_click_id);
            join.shard.emit_conversions(counts, sink)
        })
    }

    /// Drops the clicked exposures that can no longer convert after `watermark`, and whose ids are below `awaited`.
    pub fn expire(
        &mut self,
        watermark: EventTime,
        awaited: ClickId,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let oldest = self.shard.expire(watermark, awaited, counts, sink)?;
        self.shard.forget_before(self.comm.all_reduce(oldest, ClickId::min)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
