//! Recognises events that an earlier run took, whichever source gives them again.

use std::collections::VecDeque;

use enum_map::Enum;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::state::schema::{
    DedupFilterRecord, KafkaDedupRecord, Persist, RecentEventsRecord, RecentStreamRecord, by_stream,
};
use crate::types::{Event, EventTime, PerStream, Span, Stream};

/// The hash by which an event is recognised. Checkpoints store these hashes, so the function must never
/// change.
pub fn fingerprint(event: &Event) -> u64 {
    xxh3_64_with_seed(
        event.body.decoded(),
        event.time.0.rotate_left(2) as u64 ^ event.stream.into_usize() as u64,
    )
}

/// The most fingerprints that are kept of a stream that runs ahead of the exposures.
const MAX_AHEAD: usize = 1_000_000;

/// The most fingerprints of conversions that are kept for their attribution window.
const MAX_CONVERSIONS: usize = 2_000_000;

/// The last events that were taken from one stream.
#[derive(Clone, Default)]
struct RecentStream {
    /// Every event before this time counts as taken.
    floor: EventTime,
    /// The time and fingerprint of each event from the floor on.
    events: VecDeque<(EventTime, u64)>,
}

/// Remembers enough of the events taken so far to build a [`DedupFilter`]: those within `join.disorder` of the newest, and
/// the conversions of an attribution window, as a later file may bring stragglers among those.
#[derive(Clone, Default)]
pub struct RecentEvents {
    newest_exposure: EventTime,
    streams: PerStream<RecentStream>,
}

impl RecentEvents {
    /// Records an event. `believed` is the newest time that is believed, and a later one moves no floor. The floor stays `reach`
    /// behind the event.
    pub fn record(&mut self, event: &Event, reach: Span, believed: EventTime) {
        if event.stream == Stream::Exposure && event.time <= believed {
            self.newest_exposure = self.newest_exposure.max(event.time);
        }
        let RecentStream { floor, events } = &mut self.streams[event.stream];
        events.push_back((event.time, fingerprint(event)));
        // The floor stays behind the newest exposure: a later run may bring other exposures' clicks and conversions.
        let complete = self
            .newest_exposure
            .max(events.len().checked_sub(MAX_AHEAD).map_or(EventTime::MIN, |at| events[at].0));
        *floor = (*floor).max(event.time.min(complete) - reach);
        if event.stream.is_conversion() && events.len() > MAX_CONVERSIONS {
            *floor = (*floor).max(event.time.min(events[0].0 + Span(1)));
        }
        while events.pop_front_if(|(time, _)| *time < *floor).is_some() {}
    }

    /// Forgets what was taken after `time`.
    pub fn rewind(&mut self, time: EventTime) {
        self.newest_exposure = self.newest_exposure.min(time);
        for RecentStream { floor, events } in self.streams.values_mut() {
            *floor = (*floor).min(time);
            events.retain(|(taken, _)| *taken <= time);
        }
    }

    /// Counts every exposure up to `time` as taken.
    pub fn take_exposures_until(&mut self, time: EventTime) {
        let floor = &mut self.streams[Stream::Exposure].floor;
        *floor = (*floor).max(time + Span(1));
    }

    /// Adds the events that another worker has taken.
    pub fn merge(&mut self, other: Self) {
        self.newest_exposure = self.newest_exposure.max(other.newest_exposure);
        for (own, other) in self.streams.values_mut().zip(other.streams.into_values()) {
            own.floor = own.floor.max(other.floor);
            own.events.extend(other.events);
            own.events.make_contiguous().sort_unstable();
        }
    }

    pub fn newest_exposure(&self) -> EventTime {
        self.newest_exposure
    }

    /// A filter for the recorded events and for the `buffered` ones, which were taken but not yet recorded.
    pub fn dedup_filter<'a>(&self, buffered: impl Iterator<Item = &'a Event>) -> DedupFilter {
        let floors = PerStream::from_fn(|stream| self.streams[stream].floor);
        let mut filter = DedupFilter { floors, ..DedupFilter::default() };
        let recorded = self.streams.values().flat_map(|stream| &stream.events).copied();
        for (time, fingerprint) in recorded.chain(buffered.map(|event| (event.time, fingerprint(event)))) {
            filter.newest = filter.newest.max(time);
            *filter.fingerprints.entry(fingerprint).or_default() += 1;
        }
        filter
    }
}

impl Persist for RecentEvents {
    type Record = RecentEventsRecord;

    fn to_record(&self) -> RecentEventsRecord {
        let stream = |stream: &RecentStream| {
            let (times, fingerprints) =
                stream.events.iter().map(|(time, fingerprint)| (time.0, fingerprint)).unzip();
            RecentStreamRecord { floor: stream.floor.0, times, fingerprints }
        };
        RecentEventsRecord {
            newest_exposure: self.newest_exposure.0,
            streams: self.streams.values().map(stream).collect(),
        }
    }

    fn from_record(record: RecentEventsRecord) -> Option<Self> {
        let stream = |RecentStreamRecord { floor, times, fingerprints }| RecentStream {
            floor: EventTime(floor),
            events: times.into_iter().map(EventTime).zip(fingerprints).collect(),
        };
        Some(Self {
            newest_exposure: EventTime(record.newest_exposure),
            streams: by_stream(record.streams.into_iter().map(stream)),
        })
    }
}

/// Drops the events that an earlier run took, from a source that may give them again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DedupFilter {
    /// Every event of a stream before its floor was taken.
    floors: PerStream<EventTime>,
    newest: EventTime,
    /// For each fingerprint, how many such events were taken and have not come again yet.
    fingerprints: HashMap<u64, u32>,
}

impl DedupFilter {
    /// Also drops every event up to `time`. Joined rows and stream events cannot be matched one by one.
    pub fn with_all_until(self, time: EventTime) -> Self {
        Self {
            floors: self.floors.map(|_, floor| floor.max(time + Span(1))),
            newest: self.newest.max(time),
            ..self
        }
    }

    /// A filter for what either of two workers has taken.
    pub fn merged(mut self, other: Self) -> Self {
        for (fingerprint, count) in other.fingerprints {
            *self.fingerprints.entry(fingerprint).or_default() += count;
        }
        let floors = self.floors.map(|stream, floor| floor.max(other.floors[stream]));
        Self { floors, newest: self.newest.max(other.newest), ..self }
    }

    /// No event after this time has been taken.
    pub fn newest(&self) -> EventTime {
        self.newest
    }

    /// Whether the event was taken before. Of several identical events, only as many are dropped as were taken.
    pub fn is_duplicate(&mut self, event: &Event) -> bool {
        if event.time > self.newest {
            return false;
        }
        let unmatched = |count: &&mut u32| **count > 0;
        event.time < self.floors[event.stream]
            || self
                .fingerprints
                .get_mut(&fingerprint(event))
                .filter(unmatched)
                .map(|count| *count -= 1)
                .is_some()
    }
}

impl Persist for DedupFilter {
    type Record = DedupFilterRecord;

    fn to_record(&self) -> DedupFilterRecord {
        DedupFilterRecord {
            floors: self.floors.values().map(|floor| floor.0).collect(),
            newest: self.newest.0,
            fingerprints: self
                .fingerprints
                .iter()
                .map(|(fingerprint, count)| (*fingerprint, *count))
                .collect(),
        }
    }

    fn from_record(DedupFilterRecord { floors, newest, fingerprints }: DedupFilterRecord) -> Option<Self> {
        Some(Self {
            floors: by_stream(floors.into_iter().map(EventTime)),
            newest: EventTime(newest),
            fingerprints: fingerprints.into_iter().collect(),
        })
    }
}

/// The Kafka source's filter, which is `None` once every partition has read past the events that were taken before.
impl Persist for Option<DedupFilter> {
    type Record = KafkaDedupRecord;

    fn to_record(&self) -> KafkaDedupRecord {
        KafkaDedupRecord { filter: self.as_ref().map(DedupFilter::to_record) }
    }

    fn from_record(record: KafkaDedupRecord) -> Option<Self> {
        record.filter.map_or(Some(None), |filter| DedupFilter::from_record(filter).map(Some))
    }
}
