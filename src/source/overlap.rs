//! Knows an event that an earlier run took, whichever source gives it again.

use std::collections::VecDeque;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::event::Event;
use crate::time::{EventTime, Span};

fn fingerprint(event: &Event) -> u64 {
    xxh3_64_with_seed(event.body.bytes(), event.time.0.rotate_left(2) as u64 ^ event.stream as u64)
}

/// Each stream's newest time, and the fingerprints of its events within the allowed disorder of that.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Seen {
    newest: [EventTime; 3],
    recent: [VecDeque<(EventTime, u64)>; 3],
}

impl Seen {
    pub fn note(&mut self, event: &Event, disorder: Span) {
        let (newest, recent) =
            (&mut self.newest[event.stream as usize], &mut self.recent[event.stream as usize]);
        *newest = event.time.max(*newest);
        recent.push_back((event.time, fingerprint(event)));
        while recent.pop_front_if(|(time, _)| *time < *newest - disorder).is_some() {}
    }

    /// `held` are events that were taken too, but not yet noted.
    pub fn overlap<'a>(&self, held: impl Iterator<Item = &'a Event>, disorder: Span) -> Overlap {
        let mut overlap =
            Overlap { floor: self.newest.map(|newest| newest - disorder), ..Overlap::default() };
        let recent = self.recent.iter().flatten().copied();
        for (time, fingerprint) in recent.chain(held.map(|event| (event.time, fingerprint(event)))) {
            overlap.newest = overlap.newest.max(time);
            *overlap.fingerprints.entry(fingerprint).or_default() += 1;
        }
        overlap
    }
}

/// A filter for a source that may repeat what was seen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Overlap {
    floor: [EventTime; 3],
    newest: EventTime,
    fingerprints: HashMap<u64, u32>,
}

impl Overlap {
    /// No event after this time has been taken.
    pub fn newest(&self) -> EventTime {
        self.newest
    }

    /// Whether the event was taken before. Of identical events, as many are known as were taken.
    pub fn knows(&mut self, event: &Event) -> bool {
        if event.time > self.newest {
            return false;
        }
        let unmatched = |count: &&mut u32| **count > 0;
        event.time < self.floor[event.stream as usize]
            || self
                .fingerprints
                .get_mut(&fingerprint(event))
                .filter(unmatched)
                .map(|count| *count -= 1)
                .is_some()
    }
}
