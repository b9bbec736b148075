//! The join of one kind of conversion, with the censor and the cohorts behind it.

use std::sync::Arc;

use super::goal_events::events_of_kind;
use super::learner::{Learner, store_of_kind};
use crate::comm::Communicator;
use crate::config::{ConversionKind, JoinSettings, Period, Settings};
use crate::ingest::goal_of;
use crate::join::{Censor, Cohorts, GapChange, Join, JoinSide, Routing, split_off_conversions};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{Event, EventTime, Result};

/// The stages between the reorder buffer and one learner.
pub struct GoalJoin {
    pub join: Join,
    pub censor: Censor,
    cohorts: Cohorts,
    settings: JoinSettings,
    store: Arc<dyn StateStore>,
    /// The goal's section in the settings, unless this is the join of `[conversion]`.
    goal: Option<String>,
    /// Whether the joins of the goals follow that of `[conversion]`. In editions 1 and 2, each matches the clicks itself.
    shares_clicks: bool,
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
        let settings = &settings.for_rate(kind);
        let store = store_of_kind(store, kind);
        Ok(Self {
            join: Join::open(&settings.join, Routing::of(settings), &store, comm)?,
            censor: store.state(keys::CENSOR)?.unwrap_or_default(),
            cohorts: Cohorts::open(settings, &store)?,
            settings: settings.join.clone(),
            store,
            goal,
            shares_clicks: !settings.edition.is_classic(),
            is_root: comm.is_root(),
        })
    }

    /// Opens the join of each kind of conversion.
    pub fn open_all(
        settings: &Settings,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Vec<Self>> {
        let mut joins: Vec<Self> = Vec::new();
        for kind in settings.conversion_kinds() {
            let own = store_of_kind(store, &kind);
            if let Some(leader) = joins.first().filter(|leader| leader.shares_clicks)
                && own.get(keys::JOIN)?.is_none()
            {
                let first = leader.join.next_click_id();
                let mut writes = WriteBatch::default();
                if first > 0 {
                    Join::begin_at(first, &mut writes);
                    Cohorts::begin_at(first, &mut writes);
                    own.write(&mut writes)?;
                }
            }
            joins.push(Self::open(settings, &kind, store, comm)?);
        }
        Ok(joins)
    }

    /// Takes the next events, and does all that falls due before `watermark`.
    pub fn process(
        joins: &mut [Self],
        events: Vec<Event>,
        watermark: EventTime,
        learners: &mut [Learner],
    ) -> Result<()> {
        Self::run(joins, events, [watermark, watermark], EventTime::MAX, learners)?;
        let oldest_of_all = joins.iter().map(|join| join.cohorts.oldest_click()).min().unwrap_or(0);
        for (join, learner) in joins.iter().zip(learners) {
            let oldest = if join.shares_clicks { oldest_of_all } else { join.cohorts.oldest_click() };
            learner.for_batchers(|batcher| {
                batcher.expire_before(oldest);
                batcher.end_if_due(watermark)
            })?;
        }
        Ok(())
    }

    /// Joins the last `events`, and closes every window. No sample falls due later than an exposure at `newest` would. The age
    /// buckets stay open, for a later run to close.
    pub fn close_windows(
        joins: &mut [Self],
        events: Vec<Event>,
        watermark: EventTime,
        newest: EventTime,
        learners: &mut [Learner],
    ) -> Result<()> {
        let JoinSettings { window, skew, .. } = joins[0].settings;
        Self::run(joins, events, [EventTime::MAX, watermark], newest + window.max(skew) + skew, learners)
    }

    /// Does all that falls due before `until`, as if nothing did after `horizon`.
    fn run(
        joins: &mut [Self],
        events: Vec<Event>,
        [until, watermark]: [EventTime; 2],
        horizon: EventTime,
        learners: &mut [Learner],
    ) -> Result<()> {
        if joins[0].shares_clicks || joins.len() == 1 {
            Self::join_together(joins, events, until, horizon, learners)?;
        } else {
            for (kind, (join, learner)) in joins.chunks_mut(1).zip(learners.chunks_mut(1)).enumerate() {
                Self::join_together(join, events_of_kind(&events, kind), until, horizon, learner)?;
            }
        }
        for (own, Learner { rows, counts, .. }) in joins.iter_mut().zip(learners) {
            own.join.expire(watermark, own.cohorts.oldest_click(), counts, &mut own.cohorts.before(rows))?;
            own.report_gaps();
        }
        Ok(())
    }

    /// Has the first of the `joins` match the clicks for all.
    fn join_together(
        joins: &mut [Self],
        events: Vec<Event>,
        until: EventTime,
        horizon: EventTime,
        learners: &mut [Learner],
    ) -> Result<()> {
        let mut sides = Vec::with_capacity(joins.len());
        for (Self { join, censor, cohorts, settings, .. }, Learner { rows, counts, .. }) in
            joins.iter_mut().zip(learners)
        {
            let sink = censor.before(cohorts.before(rows), settings, horizon);
            sides.push(JoinSide { join, conversions: Vec::new(), counts, sink });
        }
        let (events, conversions) = split_off_conversions(events);
        for conversion in conversions {
            let kind = goal_of(&conversion).filter(|_| sides.len() > 1).unwrap_or(0);
            sides[kind].conversions.push(conversion);
        }
        Join::process(&mut sides, events, until)
    }

    /// The memory that counts against `join.memory`.
    pub fn bytes(&self) -> usize {
        self.join.bytes() + self.cohorts.bytes()
    }

    /// Moves the clocks back to `time`. The windows must have been closed.
    pub fn rewind(&mut self, time: EventTime, learner: &mut Learner) -> Result<()> {
        self.join.rewind(time);
        self.censor.rewind(time);
        learner.for_batchers(|batcher| {
            batcher.rewind(time);
            Ok(())
        })?;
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
        if let Some(Period { from, until }) = self.censor.take_late_start(self.settings.window)
            && self.is_root
            && self.goal.is_none()
        {
            tracing::warn!(
                "the clicks start at {until}, but the exposures at {from}, so those between are trained as unclicked; \
                 train a new model with --from at the start of the clicks"
            );
        }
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
