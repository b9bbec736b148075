//! Takes one worker's share out of the join that another number of workers saved.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use super::clicks::WindowState;
use super::conversions::AttributionState;
use super::indexed_queue::IndexedQueue;
use super::queue_entry::{EntryState, QueueEntry};
use super::routing::Routing;
use super::skew_buffer::PendingEvent;
use super::stored::StoredJoin;
use crate::config::JoinSettings;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, EventBody, Result, Worker};

/// Writes to `target` what [`Join::open_shard`](super::Join::open_shard) needs, apart from the records that all workers share.
pub fn reshard_join(
    settings: &JoinSettings,
    routing: Routing,
    parts: &[Arc<dyn StateStore>],
    target: &Arc<dyn StateStore>,
    worker: Worker,
) -> Result<()> {
    let saved = parts
        .iter()
        .filter_map(|part| part.state(keys::JOIN).transpose())
        .collect::<Result<Vec<StoredJoin>>>()?;
    let Some(StoredJoin { clock, click_ids, .. }) = saved.first() else { return Ok(()) };
    let pending_events = |of: fn(&StoredJoin) -> &Vec<PendingEvent>| {
        let all = saved
            .iter()
            .enumerate()
            .flat_map(|(part, saved)| of(saved).iter().map(move |pending| (part, pending)));
        let mut own: Vec<_> = all.filter(|(_, pending)| worker.owns(&pending.key)).collect();
        own.sort_by_key(|(_, pending)| pending.time);
        own
    };
    let (clicks, budget) = (pending_events(|saved| &saved.waiting_clicks), settings.memory.0 / 2);

    // A click that waits knows its exposure by a number, which changes.
    let mut renumbered: HashMap<_, _> =
        clicks.iter().filter_map(|(part, click)| Some(((*part, click.partner?), None))).collect();
    let mut open = IndexedQueue::open(target, keys::OPEN_PAGES, routing.indexed(), budget, 0..0)?;
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.open_windows.clone()));
    let order = |entry: &QueueEntry<WindowState>| (entry.time, entry.body.keys().to_vec());
    merge(stored, keys::OPEN_PAGES, order, |old, entry| {
        if worker.owns(routing.window_key(&entry.body)) {
            let number = open.push(entry.time, entry.body, entry.state)?;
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
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.clicked_exposures.clone()));
    let is_own = |body: &EventBody| worker.owns(body.part(BodyPart::ConversionKey));
    merge(
        stored,
        keys::CLICKED_PAGES,
        |entry: &QueueEntry<AttributionState>| entry.state.click_id,
        |_, entry| {
            if is_own(&entry.body) {
                clicked.push(entry.time, entry.body, entry.state).map(drop)
            } else {
                Ok(())
            }
        },
    )?;

    let conversions =
        saved.iter().flat_map(|saved| &saved.waiting_conversions).filter(|(_, key, _)| worker.owns(key));
    let saved = StoredJoin {
        clock: *clock,
        click_ids: click_ids.clone(),
        open_windows: open.live(),
        clicked_exposures: clicked.live(),
        waiting_clicks: clicks.into_iter().map(renumber).collect(),
        waiting_conversions: conversions.cloned().collect(),
        unmatched_conversions: pending_events(|saved| &saved.unmatched_conversions)
            .into_iter()
            .map(|(_, pending)| pending.clone())
            .collect(),
    };
    let mut writes = WriteBatch::default();
    open.save()?;
    clicked.save()?;
    writes.put_state(keys::JOIN, &saved);
    target.write(&mut writes)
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
