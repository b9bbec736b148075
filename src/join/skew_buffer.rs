//! Clicks and conversions that wait out the clock skew.

use std::collections::VecDeque;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::types::EventTime;

#[derive(Clone, Serialize, Deserialize)]
pub struct PendingEvent {
    pub time: EventTime,
    pub key: Vec<u8>,
    /// The ledger record that it belongs to, once known.
    pub partner: Option<u64>,
    /// Whether a record that is yet to come may claim it.
    pub claimable: bool,
}

/// A queue in which the guests that lack a partner can be found by key.
#[derive(Default)]
pub struct SkewBuffer {
    events: VecDeque<PendingEvent>,
    /// How many have left. A guest's ticket is this plus its place in the queue.
    popped: usize,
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
            && let Some(numbers) = self.unclaimed.get_mut(&pending.key)
        {
            numbers.pop_front();
            if numbers.is_empty() {
                self.unclaimed.remove(&pending.key);
            }
        }
        Some(pending)
    }

    /// Gives `partner` to the unclaimed guests of `key` whose times `fit`, and returns those times in order.
    pub fn claim(&mut self, key: &[u8], partner: u64, fit: impl Fn(EventTime) -> bool) -> Vec<EventTime> {
        let mut claimed = Vec::new();
        let Some(numbers) = self.unclaimed.get_mut(key) else { return claimed };
        numbers.retain(|number| {
            let pending = &mut self.events[number - self.popped];
            if fit(pending.time) {
                (pending.partner, pending.claimable) = (Some(partner), false);
                claimed.push(pending.time);
            }
            pending.claimable
        });
        if numbers.is_empty() {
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
