//! Takes one worker's share out of the join that another number of workers saved.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Saved;
use super::clicks::WindowState;
use super::conversions::AttributionState;
use super::indexed_queue::{IndexedQueue, QueueEntry};
use super::routing::Routing;
use super::skew_buffer::PendingEvent;
use crate::comm::Communicator;
use crate::config::JoinSettings;
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, EventBody, Result};

/// Writes to `target` what [`Join::open`](super::Join::open) needs, apart from the records that all workers share.
pub fn reshard_join(
    settings: JoinSettings,
    routing: Routing,
    parts: &[Arc<dyn StateStore>],
    target: &Arc<dyn StateStore>,
    comm: &Communicator,
) -> Result<()> {
    let saved = parts
        .iter()
        .filter_map(|part| part.unpack(keys::JOIN).transpose())
        .collect::<Result<Vec<Saved>>>()?;
    let Some(Saved { clock, click_ids, .. }) = saved.first() else { return Ok(()) };
    let pending_events = |of: fn(&Saved) -> &Vec<PendingEvent>| {
        let all = saved
            .iter()
            .enumerate()
            .flat_map(|(part, saved)| of(saved).iter().map(move |pending| (part, pending)));
        let mut own: Vec<_> = all.filter(|(_, pending)| comm.owns(&pending.key)).collect();
        own.sort_by_key(|(_, pending)| pending.time);
        own
    };
    let (clicks, budget) = (pending_events(|saved| &saved.clicks), settings.memory.0 / 2);

    // A click that waits knows its exposure by a number, which changes.
    let mut renumbered: HashMap<_, _> =
        clicks.iter().filter_map(|(part, click)| Some(((*part, click.partner?), None))).collect();
    let mut open = IndexedQueue::open(target, keys::OPEN_PAGES, routing.indexed(), budget, 0..0)?;
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.open.clone()));
    let order = |record: &QueueEntry<WindowState>| (record.time, record.body.keys().to_vec());
    merge(stored, keys::OPEN_PAGES, order, |place, record| {
        if comm.owns(routing.window_key(&record.body)) {
            let number = open.push(record.time, record.body, record.state)?;
            renumbered.entry(place).and_modify(|new| *new = Some(number));
        }
        Ok(())
    })?;
    let renumber = |(part, click): (usize, &PendingEvent)| PendingEvent {
        partner: click.partner.and_then(|partner| renumbered[&(part, partner)]),
        ..click.clone()
    };

    let mut clicked =
        IndexedQueue::open(target, keys::CLICKED_PAGES, &[BodyPart::ConversionKey], budget, 0..0)?;
    let stored = parts.iter().zip(&saved).map(|(part, saved)| (part, saved.clicked.clone()));
    let is_own = |body: &EventBody| comm.owns(body.part(BodyPart::ConversionKey));
    merge(
        stored,
        keys::CLICKED_PAGES,
        |record: &QueueEntry<AttributionState>| record.state.click_id,
        |_, record| {
            if is_own(&record.body) {
                clicked.push(record.time, record.body, record.state).map(drop)
            } else {
                Ok(())
            }
        },
    )?;

    let conversions = saved.iter().flat_map(|saved| &saved.conversions).filter(|(_, key)| comm.owns(key));
    let saved = Saved {
        clock: *clock,
        click_ids: click_ids.clone(),
        open: open.live(),
        clicked: clicked.live(),
        clicks: clicks.into_iter().map(renumber).collect(),
        conversions: conversions.cloned().collect(),
        early: pending_events(|saved| &saved.early).into_iter().map(|(_, pending)| pending.clone()).collect(),
    };
    let mut writes = WriteBatch::default();
    open.save().and_then(|()| clicked.save()).and_then(|()| writes.pack(keys::JOIN, &saved))?;
    target.write(&mut writes)
}

/// Visits the records of several stored ledgers in one order, each with its part and its number there.
fn merge<'a, T: Serialize + DeserializeOwned, K: Ord>(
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
