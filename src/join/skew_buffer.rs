//! Clicks and conversions that wait out the clock skew.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::orders::OrderEvent;
use crate::types::EventTime;

/// A click or a conversion that has not taken effect yet.
#[derive(Clone)]
pub struct PendingEvent {
    pub time: EventTime,
    pub key: Vec<u8>,
    /// The number of the queue entry that the event belongs to, once that is known.
    pub partner: Option<u64>,
    /// Whether an exposure or a click that is yet to come may claim the event.
    pub claimable: bool,
    /// What a conversion says.
    pub order: OrderEvent,
}

/// A queue in which the events that lack a partner can be found by key.
#[derive(Default)]
pub struct SkewBuffer {
    events: VecDeque<PendingEvent>,
    /// How many events have left. An event's position is this plus its index in the buffer, and so never
    /// changes.
    popped: usize,
    /// The positions of the claimable events of each key.
    unclaimed: HashMap<Vec<u8>, VecDeque<usize>>,
}

impl SkewBuffer {
    pub fn events(&self) -> impl Iterator<Item = &PendingEvent> {
        self.events.iter()
    }

    pub fn first_time(&self) -> EventTime {
        self.events.front().map_or(EventTime::MAX, |pending| pending.time)
    }

    pub fn push(&mut self, pending: PendingEvent) {
        if pending.claimable {
            self.unclaimed.entry(pending.key.clone()).or_default().push_back(self.popped + self.events.len());
        }
        self.events.push_back(pending);
    }

    pub fn pop(&mut self) -> Option<PendingEvent> {
        let pending = self.events.pop_front()?;
        self.popped += 1;
        if pending.claimable
            && let Some(positions) = self.unclaimed.get_mut(&pending.key)
        {
            positions.pop_front();
            if positions.is_empty() {
                self.unclaimed.remove(&pending.key);
            }
        }
        Some(pending)
    }

    /// Gives `partner` to the unclaimed events of `key` whose times `fit`, and returns their times and orders in order.
    pub fn claim(
        &mut self,
        key: &[u8],
        partner: u64,
        fit: impl Fn(EventTime) -> bool,
    ) -> Vec<(EventTime, OrderEvent)> {
        let mut claimed = Vec::new();
        let Some(positions) = self.unclaimed.get_mut(key) else { return claimed };
        positions.retain(|position| {
            let pending = &mut self.events[position - self.popped];
            if fit(pending.time) {
                pending.partner = Some(partner);
                pending.claimable = false;
                claimed.push((pending.time, pending.order.clone()));
            }
            pending.claimable
        });
        if positions.is_empty() {
            self.unclaimed.remove(key);
        }
        claimed
    }
}

impl FromIterator<PendingEvent> for SkewBuffer {
    fn from_iter<I: IntoIterator<Item = PendingEvent>>(pending_events: I) -> Self {
        let mut buffer = Self::default();
        pending_events.into_iter().for_each(|pending| buffer.push(pending));
        buffer
    }
}
