//! Knows an event that an earlier run took, whichever source gives it again.

use std::collections::VecDeque;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::types::{Event, EventTime, Span, Stream};

fn fingerprint(event: &Event) -> u64 {
    xxh3_64_with_seed(event.body.decoded(), event.time.0.rotate_left(2) as u64 ^ event.stream as u64)
}

/// The most fingerprints that are kept of a stream that runs ahead of the exposures.
const MAX_AHEAD: usize = 1_000_000;

/// For each stream, a floor at the allowed disorder behind its newest event, and the fingerprints above that.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RecentEvents {
    floor: [EventTime; 3],
    newest_exposure: EventTime,
    recent: [VecDeque<(EventTime, u64)>; 3],
}

impl RecentEvents {
    pub fn record(&mut self, event: &Event, disorder: Span) {
        if event.stream == Stream::Exposure {
            self.newest_exposure = self.newest_exposure.max(event.time);
        }
        let (floor, recent) =
            (&mut self.floor[event.stream as usize], &mut self.recent[event.stream as usize]);
        recent.push_back((event.time, fingerprint(event)));
        // After the newest exposure, a later run may bring the clicks and conversions of others.
        let complete = self
            .newest_exposure
            .max(recent.len().checked_sub(MAX_AHEAD).map_or(EventTime::MIN, |at| recent[at].0));
        *floor = (*floor).max(event.time.min(complete) - disorder);
        while recent.pop_front_if(|(time, _)| *time < *floor).is_some() {}
    }

    /// Adds what another worker has seen.
    pub fn merge(&mut self, other: Self) {
        self.newest_exposure = self.newest_exposure.max(other.newest_exposure);
        for (stream, recent) in other.recent.into_iter().enumerate() {
            self.floor[stream] = self.floor[stream].max(other.floor[stream]);
            self.recent[stream].extend(recent);
            self.recent[stream].make_contiguous().sort_unstable();
        }
    }

    pub fn newest_exposure(&self) -> EventTime {
        self.newest_exposure
    }

    /// `held` are events that were taken too, but not yet noted.
    pub fn dedup_filter<'a>(&self, held: impl Iterator<Item = &'a Event>) -> DedupFilter {
        let mut filter = DedupFilter { floor: self.floor, ..DedupFilter::default() };
        let recent = self.recent.iter().flatten().copied();
        for (time, fingerprint) in recent.chain(held.map(|event| (event.time, fingerprint(event)))) {
            filter.newest = filter.newest.max(time);
            *filter.fingerprints.entry(fingerprint).or_default() += 1;
        }
        filter
    }
}

/// A filter for a source that may repeat what was seen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DedupFilter {
    floor: [EventTime; 3],
    newest: EventTime,
    fingerprints: HashMap<u64, u32>,
}

impl DedupFilter {
    /// Also knows every event up to `time`. Joined rows and streams cannot be matched one by one.
    pub fn with_all_until(self, time: EventTime) -> Self {
        Self {
            floor: self.floor.map(|floor| floor.max(time + Span(1))),
            newest: self.newest.max(time),
            ..self
        }
    }

    /// Knows what either of two workers has taken.
    pub fn merged(mut self, other: Self) -> Self {
        other
            .fingerprints
            .into_iter()
            .for_each(|(fingerprint, count)| *self.fingerprints.entry(fingerprint).or_default() += count);
        let floor = std::array::from_fn(|stream| self.floor[stream].max(other.floor[stream]));
        Self { floor, newest: self.newest.max(other.newest), ..self }
    }

    /// No event after this time has been taken.
    pub fn newest(&self) -> EventTime {
        self.newest
    }

    /// Whether the event was taken before. Of identical events, as many are known as were taken.
    pub fn is_duplicate(&mut self, event: &Event) -> bool {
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
