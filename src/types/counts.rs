//! What became of every event. For each stream, `read` is the sum of the outcomes.

use serde::{Deserialize, Serialize};

use serde_json::{Map, Value};

use super::stream::Stream;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StreamCounts {
    pub read: u64,
    pub rejected: u64,
    pub duplicate: u64,
    pub orphan: u64,
    /// Exposures that were trained; clicks and conversions that were joined.
    pub used: u64,
    /// Those of `read` that came later than the allowed disorder.
    pub late: u64,
    /// Events that an earlier run took. They are outside `read`.
    pub skipped: u64,
}

/// Counts since the checkpoint directory was created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EventCounts {
    pub exposures: StreamCounts,
    pub clicks: StreamCounts,
    pub conversions: StreamCounts,
    /// Joined conversions that came after their sample was emitted.
    pub corrections: u64,
    /// Events of each stream that wait in some stage. They are counted there, not derived.
    pub pending: [u64; 3],
}

impl StreamCounts {
    fn merged(self, other: Self) -> Self {
        Self {
            read: self.read + other.read,
            rejected: self.rejected + other.rejected,
            duplicate: self.duplicate + other.duplicate,
            orphan: self.orphan + other.orphan,
            used: self.used + other.used,
            late: self.late + other.late,
            skipped: self.skipped + other.skipped,
        }
    }
}

impl EventCounts {
    /// Those of two workers together.
    pub fn merged(self, other: Self) -> Self {
        Self {
            exposures: self.exposures.merged(other.exposures),
            clicks: self.clicks.merged(other.clicks),
            conversions: self.conversions.merged(other.conversions),
            corrections: self.corrections + other.corrections,
            pending: std::array::from_fn(|stream| self.pending[stream] + other.pending[stream]),
        }
    }

    pub fn reject(&mut self, stream: Stream, events: u64) {
        self[stream].read += events;
        self[stream].rejected += events;
    }

    /// Where clicks are read as exposures, what was rejected as an exposure was a click too.
    pub fn reject_as_clicks(&mut self) {
        self.reject(Stream::Click, self.exposures.rejected.saturating_sub(self.clicks.rejected));
    }

    /// The summary that `train`, `replay`, `join` and `inspect` share.
    pub fn json(&self, steps: u64, skipped_steps: u64) -> Map<String, Value> {
        let skipped = Stream::ALL.into_iter().map(|stream| self[stream].skipped).sum();
        let streams = Stream::ALL.map(|stream| (stream.plural(), Value::from_iter(self.named(stream))));
        let totals = [("steps", steps), ("skipped_steps", skipped_steps), ("skipped", skipped)];
        let totals = totals.map(|(name, count)| (name, count.into()));
        streams.into_iter().chain(totals).map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// The published counts of one stream, by name.
    pub fn named(&self, stream: Stream) -> Vec<(&'static str, u64)> {
        let counts = self[stream];
        let mut named =
            vec![("read", counts.read), ("rejected", counts.rejected), ("duplicate", counts.duplicate)];
        match stream {
            Stream::Exposure => named.push(("trained", counts.used)),
            _ => named.extend([("orphan", counts.orphan), ("joined", counts.used)]),
        }
        named.extend([
            ("pending", self.pending[stream as usize]),
            ("late", counts.late),
            ("skipped", counts.skipped),
        ]);
        if stream == Stream::Conversion {
            named.push(("corrections", self.corrections));
        }
        named
    }
}

impl std::ops::Index<Stream> for EventCounts {
    type Output = StreamCounts;

    fn index(&self, stream: Stream) -> &StreamCounts {
        [&self.exposures, &self.clicks, &self.conversions][stream as usize]
    }
}

impl std::ops::IndexMut<Stream> for EventCounts {
    fn index_mut(&mut self, stream: Stream) -> &mut StreamCounts {
        match stream {
            Stream::Exposure => &mut self.exposures,
            Stream::Click => &mut self.clicks,
            Stream::Conversion => &mut self.conversions,
        }
    }
}
