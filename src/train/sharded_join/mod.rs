//! Runs the stages of the join on one worker's shard, and exchanges data with the other workers between them.

use std::sync::Arc;

use crate::comm::{Communicator, SortedMerge};
use crate::config::JoinSettings;
use crate::join::{DelayHistogram, Join, JoinSink, MatchedClick, Routing, split_off_conversions};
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

    /// Does what [`Join::process`] does, given the events whose [`Routing::first_key`] this worker owns. The clicked exposures
    /// stay until [`expire`](Self::expire) is called.
    pub fn process(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
        sink: &mut impl JoinSink,
    ) -> Result<()> {
        let Self { shard, comm, .. } = self;
        let (routing, (mut events, conversions)) = (shard.routing(), split_off_conversions(events));
        if routing == Routing::ByIdThenClickKey {
            let unique = shard.drop_duplicates(events, until, counts)?;
            events = comm.shuffle(unique, |event| routing.window_key(&event.body))?;
            events.sort();
        }
        let mut clicks = shard.match_clicks(events, until, counts)?;
        let order = comm.all_gather(MatchedClick::take_sort_keys(&mut clicks))?;
        let clicked = shard.number_clicks(clicks, order, comm.rank())?;
        let clicked = comm.shuffle(clicked, |click| click.body.part(BodyPart::ConversionKey))?;
        let converted = shard.attribute(clicked, conversions, until, counts)?;
        let (converted, accepted): (Vec<_>, Vec<_>) =
            comm.all_gather((converted, shard.take_accepted()))?.into_iter().unzip();
        shard.schedule(converted.into_iter().flatten().collect(), accepted.concat());
        let mut windows = SortedMerge::new(comm);
        while let Some((window, own)) = windows.next(|| shard.close_window(until))? {
            shard.emit_sample(window, own, counts, sink)?;
        }
        shard.emit_conversions(counts, sink)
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
