//! The join of one kind of conversion, with the censor and the follow-ups behind it.

use std::sync::Arc;

use super::learner::Learner;
use super::sharded_join::ShardedJoin;
use crate::comm::Communicator;
use crate::config::{ConversionKind, JoinSettings, Period, Settings};
use crate::join::{Censor, FollowUps, GapChange, Routing};
use crate::state::{CompanionStore, StateStore, WriteBatch, keys};
use crate::types::{Event, EventTime, Result};

/// The stages between the reorder buffer and one learner.
pub struct GoalJoin {
    pub join: ShardedJoin,
    pub censor: Censor,
    follow_ups: FollowUps,
    settings: JoinSettings,
    store: Arc<dyn StateStore>,
    /// The goal's section in the settings, unless this is the join of `[conversion]`.
    goal: Option<String>,
    is_root: bool,
}

impl GoalJoin {
    pub fn open(
        settings: &Settings,
        kind: &ConversionKind<'_>,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let goal = (kind.number > 0).then(|| kind.section.clone());
        let store =
            if goal.is_some() { CompanionStore::of(store, &kind.rate_output()) } else { store.clone() };
        Ok(Self {
            join: ShardedJoin::open(&settings.join, Routing::of(settings), &store, comm)?,
            censor: store.state(keys::CENSOR)?.unwrap_or_default(),
            follow_ups: FollowUps::open(settings, &store)?,
            settings: settings.join.clone(),
            store,
            goal,
            is_root: comm.is_root(),
        })
    }

    /// Takes the next events, and does all that falls due before `watermark`.
    pub fn process(&mut self, events: Vec<Event>, watermark: EventTime, learner: &mut Learner) -> Result<()> {
        let Learner { batcher, counts, .. } = learner;
        self.join.process(
            events,
            watermark,
            counts,
            &mut self.censor.before(&mut self.follow_ups.before(batcher), &self.settings, EventTime::MAX),
        )?;
        self.report_gaps();
        batcher.expire_before(self.follow_ups.oldest_click(self.join.shard.oldest_open_click()));
        batcher.advance(watermark, counts)
    }

    /// Joins the last `events`, and closes every window. No sample falls due later than an exposure at `newest` would.
    pub fn close_windows(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        newest: EventTime,
        learner: &mut Learner,
    ) -> Result<()> {
        let (JoinSettings { window, skew, .. }, Learner { batcher, counts, .. }) = (&self.settings, learner);
        let horizon = newest + *window.max(skew) + *skew;
        self.join.flush(
            events,
            watermark,
            counts,
            &mut self.censor.before(&mut self.follow_ups.before(batcher), &self.settings, horizon),
        )?;
        self.report_gaps();
        Ok(())
    }

    /// Moves the clocks back to `time`. The windows must have been closed.
    pub fn rewind(&mut self, time: EventTime, learner: &mut Learner) -> Result<()> {
        self.join.shard.rewind(time);
        self.censor.rewind(time);
        learner.batcher.rewind(time);
        self.follow_ups.rewind(time)
    }

    pub fn save(&mut self) -> Result<()> {
        let mut writes = WriteBatch::default();
        writes.put_state(keys::CENSOR, &self.censor);
        self.follow_ups.save(&mut writes)?;
        self.join.save(&mut writes)?;
        self.store.write(&mut writes)
    }

    /// The join of `[conversion]` reports the gaps in the clicks for all.
    fn report_gaps(&mut self) {
        for (stream, change) in self.censor.take_changes() {
            let (events, section, effect) = match (&self.goal, stream.is_conversion()) {
                (Some(goal), true) => (format!("events of {goal}"), goal.as_str(), "do not train that goal"),
                (None, true) => (stream.plural().into(), stream.name(), "train CTR alone"),
                (None, false) => (stream.plural().into(), stream.name(), "are censored, and not trained"),
                (Some(_), false) => continue,
            };
            match change {
                _ if !self.is_root => {}
                GapChange::Opened(from) => tracing::warn!(
                    "next to no {events} are joined, so the exposures from {from} on {effect}; check their producer, and {section}.key"
                ),
                GapChange::Closed(Period { from, until }) => {
                    tracing::warn!(
                        "{events} are joined again; the exposures from {from} until {until} {effect}"
                    )
                }
            }
        }
    }
}
