//! Clicks and conversions that wait out the clock skew.

use std::collections::VecDeque;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::types::EventTime;

#[derive(Clone, Serialize, Deserialize)]
pub struct Guest {
    pub time: EventTime,
    pub key: Vec<u8>,
    /// The ledger record that it belongs to, once known.
    pub partner: Option<u64>,
    /// Whether a record that is yet to come may claim it.
    pub claimable: bool,
}

/// A queue in which the guests that lack a partner can be found by key.
#[derive(Default)]
pub struct Lobby {
    guests: VecDeque<Guest>,
    /// How many have left. A guest's ticket is this plus its place in the queue.
    left: usize,
    unclaimed: HashMap<Vec<u8>, VecDeque<usize>>,
}

impl Lobby {
    pub fn guests(&self) -> impl Iterator<Item = &Guest> {
        self.guests.iter()
    }

    pub fn first_time(&self) -> EventTime {
        self.guests.front().map_or(EventTime::MAX, |guest| guest.time)
    }

    pub fn push(&mut self, guest: Guest) {
        if guest.claimable {
            self.unclaimed.entry(guest.key.clone()).or_default().push_back(self.left + self.guests.len());
        }
        self.guests.push_back(guest);
    }

    pub fn pop(&mut self) -> Option<Guest> {
        let guest = self.guests.pop_front()?;
        self.left += 1;
        if guest.claimable
            && let Some(tickets) = self.unclaimed.get_mut(&guest.key)
        {
            tickets.pop_front();
            if tickets.is_empty() {
                self.unclaimed.remove(&guest.key);
            }
        }
        Some(guest)
    }

    /// Gives `partner` to the unclaimed guests of `key` whose times `fit`, and returns those times in order.
    pub fn claim(&mut self, key: &[u8], partner: u64, fit: impl Fn(EventTime) -> bool) -> Vec<EventTime> {
        let mut claimed = Vec::new();
        let Some(tickets) = self.unclaimed.get_mut(key) else { return claimed };
        tickets.retain(|ticket| {
            let guest = &mut self.guests[ticket - self.left];
            if fit(guest.time) {
                (guest.partner, guest.claimable) = (Some(partner), false);
                claimed.push(guest.time);
            }
            guest.claimable
        });
        if tickets.is_empty() {
            self.unclaimed.remove(key);
        }
        claimed
    }
}

impl FromIterator<Guest> for Lobby {
    fn from_iter<I: IntoIterator<Item = Guest>>(guests: I) -> Self {
        let mut lobby = Self::default();
        guests.into_iter().for_each(|guest| lobby.push(guest));
        lobby
    }
}
