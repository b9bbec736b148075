//! Takes one worker's share of a stored join into another store: for another number of workers, or for a warm start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use super::clicks::WindowState;
use super::cohorts::transfer_cohorts;
use super::conversions::AttributionState;
use super::indexed_queue::IndexedQueue;
use super::queue_entry::{EntryState, QueueEntry};
use super::routing::Routing;
use super::skew_buffer::PendingEvent;
use super::stored::StoredJoin;
use crate::config::{JoinSettings, Settings};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, EventBody, EventTime, Result, Worker};

/// Rewrites the features part of an exposure of this time.
pub type FeatureConverter<'a> = &'a dyn Fn(&[u8], EventTime) -> Vec<u8>;

/// What to take from the join of one kind of conversion.
pub struct JoinTransfer<'a> {
    /// The part that each worker saved.
    pub parts: &'a [Arc<dyn StateStore>],
    pub worker: Worker,
    /// Only the events before this time are taken.
    pub until: EventTime,
    pub convert: FeatureConverter<'a>,
    /// Gives an exposure whose window is open the keys of the goals that follow this join.
    pub goal_keys: &'a dyn Fn(&EventBody) -> Vec<u8>,
}

impl<'a> JoinTransfer<'a> {
    /// Takes all that is this worker's, as it is.
    pub fn whole(parts: &'a [Arc<dyn StateStore>], worker: Worker) -> Self {
        Self {
            parts,
            worker,
            until: EventTime::MAX,
            convert: &|features, _| features.into(),
            goal_keys: &|body| body.part(BodyPart::Extra).into(),
        }
    }

    /// Writes the join and its cohorts to a store that has neither. `settings` are those of the model of this kind.
    /// Returns the clicks whose open windows were left out.
    pub fn write(&self, settings: &Settings, target: &Arc<dyn StateStore>) -> Result<Vec<ClickId>> {
        let dropped = self.write_join(&settings.join, Routing::of(settings), target)?;
        self.write_cohorts(settings, &dropped, target).map(|()| dropped)
    }

    /// Does the same for a join that is to follow another, which has `dropped` these clicks. It takes no windows.
    pub fn write_follower(
        &self,
        settings: &Settings,
        dropped: &[ClickId],
        target: &Arc<dyn StateStore>,
    ) -> Result<()> {
        let mut saved = self.saved()?;
        for part in &mut saved {
            part.open_windows = 0..0;
            part.waiting_clicks = Vec::new();
        }
        self.write_saved(saved, &settings.join, Routing::of(settings), target)?;
        self.write_cohorts(settings, dropped, target)
    }

    /// The id that the stored join would give its next click.
    pub fn next_click_id(&self) -> Result<Option<ClickId>> {
        Ok(self.saved()?.first().map(|saved| saved.click_ids.end))
    }

    /// Writes the cohorts alone, without the clicks that have been `dropped`.
    pub fn write_cohorts(
        &self,
        settings: &Settings,
        dropped: &[ClickId],
        target: &Arc<dyn StateStore>,
    ) -> Result<()> {
        let saved = self.saved()?;
        if saved.is_empty() { Ok(()) } else { transfer_cohorts(settings, self, &saved, dropped, target) }
    }

    /// Writes what [`Join::open`](super::Join::open) needs, and returns the clicks whose open windows were left out.
    pub fn write_join(
        &self,
        settings: &JoinSettings,
        routing: Routing,
        target: &Arc<dyn StateStore>,
    ) -> Result<Vec<ClickId>> {
        self.write_saved(self.saved()?, settings, routing, target)
    }

    fn write_saved(
        &self,
        saved: Vec<StoredJoin>,
        settings: &JoinSettings,
        routing: Routing,
        target: &Arc<dyn StateStore>,
    ) -> Result<Vec<ClickId>> {
        let (worker, until) = (self.worker, self.until);
        let Some(StoredJoin { clock, click_ids, .. }) = saved.first() else { return Ok(Vec::new()) };
        let pending_events = |of: fn(&StoredJoin) -> &Vec<PendingEvent>| {
            let all = saved
                .iter()
                .enumerate()
                .flat_map(|(part, saved)| of(saved).iter().map(move |pending| (part, pending)));
            let mut own: Vec<_> =
                all.filter(|(_, pending)| worker.owns(&pending.key) && pending.time < until).collect();
            own.sort_by_key(|(_, pending)| pending.time);
            own
        };
        let clicks = pending_events(|saved| &saved.waiting_clicks);
        let budget = settings.memory.0 / 2;

        // A click that waits knows its exposure by a number, which changes.
        let mut renumbered: HashMap<_, _> =
            clicks.iter().filter_map(|(part, click)| Some(((*part, click.partner?), None))).collect();
        let mut open = IndexedQueue::open(target, keys::OPEN_PAGES, routing.indexed(), budget, 0..0)?;
        let mut dropped = Vec::new();
        let stored = self.parts.iter().zip(&saved).map(|(part, saved)| (part, saved.open_windows.clone()));
        let order = |entry: &QueueEntry<WindowState>| (entry.time, entry.body.keys().to_vec());
        merge(stored, keys::OPEN_PAGES, order, |old, entry| {
            if entry.time >= until {
                dropped.extend(entry.state.click);
            } else if worker.owns(routing.window_key(&entry.body)) {
                let features = (self.convert)(entry.body.part(BodyPart::Features), entry.time);
                let number = open.push(
                    entry.time,
                    entry.body.with(&[
                        (BodyPart::Features, &features),
                        (BodyPart::Extra, &(self.goal_keys)(&entry.body)),
                    ]),
                    entry.state,
                )?;
                renumbered.entry(old).and_modify(|new| *new = Some(number));
            }
            Ok(())
        })?;
        let renumber = |(part, click): (usize, &PendingEvent)| PendingEvent {
            partner: click.partner.and_then(|partner| renumbered[&(part, partner)]),
            ..click.clone()
        };

        let mut clicked =
            IndexedQueue::open(target, keys::CLICKED_PAGES, &[BodyPart::ConversionKey], budget, 0..0)?;
        self.visit_clicks(&saved, |entry| {
            let key = entry.body.part(BodyPart::ConversionKey);
            if worker.owns(key) && entry.state.exposed < until {
                clicked.push(entry.time, EventBody::of([&[], &[], key]), entry.state)?;
            }
            Ok(())
        })?;

        let conversions = saved.iter().flat_map(|saved| &saved.waiting_conversions);
        let unmatched = pending_events(|saved| &saved.unmatched_conversions);
        let own = StoredJoin {
            clock: until.min(*clock),
            click_ids: click_ids.clone(),
            open_windows: open.live(),
            clicked_exposures: clicked.live(),
            waiting_clicks: clicks.into_iter().map(renumber).collect(),
            waiting_conversions: conversions
                .filter(|(time, key, _)| worker.owns(key) && *time < until)
                .cloned()
                .collect(),
            unmatched_conversions: unmatched.into_iter().map(|(_, pending)| pending.clone()).collect(),
        };
        let mut writes = WriteBatch::default();
        open.save()?;
        clicked.save()?;
        self.parts[0].copy_to(keys::LABEL_STATE_PAGES, &**target)?;
        writes.put_state(keys::JOIN, &own);
        target.write(&mut writes).map(|()| dropped)
    }

    fn saved(&self) -> Result<Vec<StoredJoin>> {
        self.parts.iter().filter_map(|part| part.state(keys::JOIN).transpose()).collect()
    }

    /// Visits the clicked exposures of all parts, in order of their ids.
    pub(super) fn visit_clicks(
        &self,
        saved: &[StoredJoin],
        mut each: impl FnMut(QueueEntry<AttributionState>) -> Result<()>,
    ) -> Result<()> {
        let stored =
            self.parts.iter().zip(saved).map(|(part, saved)| (part, saved.clicked_exposures.clone()));
        let order = |entry: &QueueEntry<AttributionState>| entry.state.click_id;
        merge(stored, keys::CLICKED_PAGES, order, |_, entry| each(entry))
    }
}

/// Visits the entries of several stored queues in one order, each with its part and its number there.
fn merge<'a, T: EntryState, K: Ord>(
    stored: impl Iterator<Item = (&'a Arc<dyn StateStore>, Range<u64>)>,
    prefix: &'static [u8],
    order: impl Fn(&QueueEntry<T>) -> K,
    mut each: impl FnMut((usize, u64), QueueEntry<T>) -> Result<()>,
) -> Result<()> {
    let mut queues = stored
        .map(|(store, live)| IndexedQueue::unindexed(store, prefix, live))
        .collect::<Result<Vec<_>>>()?;
    let head = |part, queue: &mut IndexedQueue<T>| -> Result<_> {
        queue.live().next().map(|number| Ok(Reverse((order(queue.get(number)?), part, number)))).transpose()
    };
    let heads = queues.iter_mut().enumerate().filter_map(|(part, queue)| head(part, queue).transpose());
    let mut heads = heads.collect::<Result<BinaryHeap<_>>>()?;
    while let Some(Reverse((_, part, number))) = heads.pop() {
        each((part, number), queues[part].pop()?)?;
        heads.extend(head(part, &mut queues[part])?);
    }
    Ok(())
}
