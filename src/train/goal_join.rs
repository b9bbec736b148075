//! The join of one kind of conversion, with the censor and the cohorts behind it.

use std::sync::Arc;

use super::learner::Learner;
use super::sharded_join::ShardedJoin;
use crate::comm::Communicator;
use crate::config::{ConversionKind, JoinSettings, Period, Settings};
use crate::join::{Censor, Cohorts, GapChange, Routing};
use crate::state::{CompanionStore, StateStore, WriteBatch, keys};
use crate::types::{Event, EventTime, Result};

/// The stages between the reorder buffer and one learner.
pub struct GoalJoin {
    pub join: ShardedJoin,
    pub censor: Censor,
    cohorts: Cohorts,
    settings: JoinSettings,
    store: Arc<dyn StateStore>,
    /// The goal's section in the settings, unless this is the join of `[conversion]`.
    goal: Option<String>,
    is_root: bool,
}

/// The part of a store that holds the join and the model of one kind of conversion.
pub fn store_of_kind(store: &Arc<dyn StateStore>, kind: &ConversionKind<'_>) -> Arc<dyn StateStore> {
    if kind.number > 0 { CompanionStore::of(store, &kind.rate_output()) } else { store.clone() }
}

impl GoalJoin {
    pub fn open(
        settings: &Settings,
        kind: &ConversionKind<'_>,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let goal = (kind.number > 0).then(|| kind.section.clone());
        let (settings, store) = (&settings.for_rate(kind), store_of_kind(store, kind));
        Ok(Self {
            join: ShardedJoin::open(&settings.join, Routing::of(settings), &store, comm)?,
            censor: store.state(keys::CENSOR)?.unwrap_or_default(),
            cohorts: Cohorts::open(settings, &store)?,
            settings: settings.join.clone(),
            store,
            goal,
            is_root: comm.is_root(),
        })
    }

    /// Takes the next events, and does all that falls due before `watermark`.
    pub fn process(&mut self, events: Vec<Event>, watermark: EventTime, learner: &mut Learner) -> Result<()> {
        self.run(events, [watermark, watermark], EventTime::MAX, learner)?;
        learner.batcher.expire_before(self.cohorts.oldest_click());
        learner.batcher.advance(watermark, &mut learner.counts)
    }

    /// Joins the last `events`, and closes every window. No sample falls due later than an exposure at `newest` would. The age
    /// buckets stay open, for a later run to close.
    pub fn close_windows(
        &mut self,
        events: Vec<Event>,
        watermark: EventTime,
        newest: EventTime,
        learner: &mut Learner,
    ) -> Result<()> {
        let JoinSettings { window, skew, .. } = self.settings;
        self.run(events, [EventTime::MAX, watermark], newest + window.max(skew) + skew, learner)
    }

    /// Does all that falls due before `until`, as if nothing did after `horizon`.
    fn run(
        &mut self,
        events: Vec<Event>,
        [until, watermark]: [EventTime; 2],
        horizon: EventTime,
        learner: &mut Learner,
    ) -> Result<()> {
        let Self { join, censor, cohorts, settings, .. } = self;
        let Learner { batcher, counts, .. } = learner;
        join.process(
            events,
            until,
            counts,
            &mut censor.before(&mut cohorts.before(batcher), settings, horizon),
        )?;
        join.expire(watermark, cohorts.oldest_click(), counts, &mut cohorts.before(batcher))?;
        self.report_gaps();
        Ok(())
    }

    /// The memory that counts against `join.memory`.
    pub fn bytes(&self) -> usize {
        self.join.shard.bytes() + self.cohorts.bytes()
    }

    /// Moves the clocks back to `time`. The windows must have been closed.
    pub fn rewind(&mut self, time: EventTime, learner: &mut Learner) -> Result<()> {
        self.join.shard.rewind(time);
        self.censor.rewind(time);
        learner.batcher.rewind(time);
        self.cohorts.rewind(time)
    }

    pub fn save(&mut self) -> Result<()> {
        let mut writes = WriteBatch::default();
        writes.put_state(keys::CENSOR, &self.censor);
        self.cohorts.save(&mut writes)?;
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
