//! What became of every event.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::stream::{PerStream, Stream};

/// The outcomes of one stream's events. `read` is the sum of `rejected`, `duplicate`, `orphan`, `used` and `pending`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StreamCounts {
    pub read: u64,
    pub rejected: u64,
    pub duplicate: u64,
    pub orphan: u64,
    /// Exposures that were trained on, or clicks and conversions that were joined.
    pub used: u64,
    /// Events that wait in some stage. Each stage reports its own, so the sum above checks that none is lost.
    pub pending: u64,
    /// The events of `read` that came later than `join.disorder` allows.
    pub late: u64,
    /// Events that an earlier run took. They are not part of `read`.
    pub skipped: u64,
    /// The conversions of `used` that came after their sample was emitted.
    pub corrections: u64,
    /// The events of `used` that took a conversion back, or lowered its worth.
    pub undone: u64,
    /// The exposures of `rejected` that were left untrained for a gap or for `join.exclude`.
    pub censored: u64,
    /// The exposures of `used` that trained CTR alone, because conversions were missing.
    pub unlabelled: u64,
    /// Kafka records that were removed before they were read. They are not part of `read`.
    pub lost: u64,
    /// The Kafka records of `rejected` that had no payload. They say nothing against the settings.
    pub tombstones: u64,
}

impl StreamCounts {
    /// The events that were rejected because they could not be read.
    pub fn malformed(&self) -> u64 {
        self.rejected - self.censored - self.tombstones
    }

    /// Counts an exposure that has been read as censored.
    pub fn censor(&mut self) {
        self.rejected += 1;
        self.censored += 1;
    }

    fn merged(self, other: Self) -> Self {
        Self {
            read: self.read + other.read,
            rejected: self.rejected + other.rejected,
            duplicate: self.duplicate + other.duplicate,
            orphan: self.orphan + other.orphan,
            used: self.used + other.used,
            pending: self.pending + other.pending,
            late: self.late + other.late,
            skipped: self.skipped + other.skipped,
            corrections: self.corrections + other.corrections,
            undone: self.undone + other.undone,
            censored: self.censored + other.censored,
            unlabelled: self.unlabelled + other.unlabelled,
            lost: self.lost + other.lost,
            tombstones: self.tombstones + other.tombstones,
        }
    }
}

/// The counts of each stream since the checkpoint directory was created, stored by the stream's plural name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "CountsByName", into = "CountsByName")]
pub struct EventCounts(PerStream<StreamCounts>);

/// The stored form of [`EventCounts`].
type CountsByName = BTreeMap<String, StreamCounts>;

impl From<CountsByName> for EventCounts {
    fn from(named: CountsByName) -> Self {
        Self(PerStream::from_fn(|stream| named.get(stream.plural()).copied().unwrap_or_default()))
    }
}

impl From<EventCounts> for CountsByName {
    fn from(counts: EventCounts) -> Self {
        counts.0.into_iter().map(|(stream, counts)| (stream.plural().to_owned(), counts)).collect()
    }
}

impl EventCounts {
    /// The counts of two workers together.
    pub fn merged(self, other: Self) -> Self {
        Self(self.0.map(|stream, counts| counts.merged(other[stream])))
    }

    /// The sum of one count over all streams.
    pub fn total(&self, count: fn(&StreamCounts) -> u64) -> u64 {
        self.0.values().map(count).sum()
    }

    /// The same counts with no pending events, for each stage to add its own to.
    pub fn without_pending(self) -> Self {
        Self(self.0.map(|_, counts| StreamCounts { pending: 0, ..counts }))
    }

    pub fn add_pending(&mut self, events: PerStream<u64>) {
        events.into_iter().for_each(|(stream, events)| self[stream].pending += events);
    }

    /// Counts this many events as read and rejected.
    pub fn reject(&mut self, stream: Stream, events: u64) {
        self[stream].read += events;
        self[stream].rejected += events;
    }

    /// When no exposures are logged, each click is read as an exposure. This counts those that were rejected
    /// as rejected clicks too.
    pub fn reject_as_clicks(&mut self) {
        self.reject(
            Stream::Click,
            (self[Stream::Exposure].rejected - self[Stream::Exposure].censored)
                .saturating_sub(self[Stream::Click].rejected),
        );
    }

    /// The summary that `train`, `replay`, `join` and `inspect` print with `--json`.
    pub fn json(&self, goals: &[(String, Self)], steps: u64, skipped_steps: u64) -> Map<String, Value> {
        let skipped = self.total(|counts| counts.skipped);
        let streams = Stream::ALL.map(|stream| (stream.plural(), Value::from_iter(self.named(stream))));
        let totals = [("steps", steps), ("skipped_steps", skipped_steps), ("skipped", skipped)];
        let totals = totals.map(|(name, count)| (name, count.into()));
        let of_goal = |(name, counts): &(String, Self)| {
            (name.clone(), Value::from_iter(counts.named(Stream::Conversion)))
        };
        let goals = (!goals.is_empty()).then(|| ("goals", goals.iter().map(of_goal).collect()));
        streams.into_iter().chain(goals).chain(totals).map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// The counts of one stream under the names that the summary and the metrics give them.
    pub fn named(&self, stream: Stream) -> Vec<(&'static str, u64)> {
        let counts = self[stream];
        let mut named =
            vec![("read", counts.read), ("rejected", counts.rejected), ("duplicate", counts.duplicate)];
        match stream {
            Stream::Exposure => named.extend([
                ("trained", counts.used),
                ("censored", counts.censored),
                ("unlabelled", counts.unlabelled),
            ]),
            _ => named.extend([("orphan", counts.orphan), ("joined", counts.used)]),
        }
        named.extend([
            ("pending", counts.pending),
            ("late", counts.late),
            ("skipped", counts.skipped),
            ("lost", counts.lost),
        ]);
        if stream.is_conversion() {
            named.extend([("corrections", counts.corrections), ("undone", counts.undone)]);
        }
        named
    }
}

impl std::ops::Index<Stream> for EventCounts {
    type Output = StreamCounts;

    fn index(&self, stream: Stream) -> &StreamCounts {
        &self.0[stream]
    }
}

impl std::ops::IndexMut<Stream> for EventCounts {
    fn index_mut(&mut self, stream: Stream) -> &mut StreamCounts {
        &mut self.0[stream]
    }
}
