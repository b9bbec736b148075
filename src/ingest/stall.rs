//! Tells a stream that has stalled from one that is merely thin. `docs/upstream.md` states the rules.
//!
//! The wall clock is an argument, so these decisions are pure. They only say when to wait, never what is trained.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::clock::{CLEARLY_DUE, StreamClock};
use crate::types::{EventTime, PerStream, Span, Stream};

/// Event time that has kept within this of the wall clock's pace, for at least as long, is being produced live.
const STEADY_PACE: Span = Span::seconds(5);
/// Clicks may trail their exposures by this much, even where the window is shorter.
const USUAL_CLICK_DELAY: Span = Span::seconds(120);

/// What the sources of all workers have seen. Each stream is judged against it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    /// The wall clock. Workers take the latest of theirs, so that they decide alike.
    pub now: EventTime,
    /// The newest believed time of each stream.
    pub newest: PerStream<EventTime>,
    /// How many exposures have been read in this run.
    pub exposures: u64,
    /// The recent number of exposures per second.
    pub exposure_rate: f64,
    /// The longest usual silence of the exposures in any partition, in microseconds.
    pub usual_silence: i64,
    /// Whether a partition is about to be read again from its start, and needs a filter for what was taken.
    pub needs_dedup: bool,
}

impl Traffic {
    /// The traffic of two workers together.
    pub fn merged(self, other: Self) -> Self {
        Self {
            now: self.now.max(other.now),
            newest: self.newest.map(|stream, time| time.max(other.newest[stream])),
            exposures: self.exposures + other.exposures,
            exposure_rate: self.exposure_rate + other.exposure_rate,
            usual_silence: self.usual_silence.max(other.usual_silence),
            needs_dedup: self.needs_dedup || other.needs_dedup,
        }
    }
}

/// The recent traffic of one stream in one partition.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StreamHistory {
    pub clock: StreamClock,
    /// The wall-clock time at which its last timely event was produced.
    pub produced_at: EventTime,
    /// Its recent events, and the exposures of all partitions over the same time.
    events: f64,
    exposures: f64,
    /// How many events it has had since it was last compared with the exposures.
    #[serde(skip)]
    pub new_events: u64,
    /// [`Traffic::exposures`] at that time, and when it had last caught up with them.
    #[serde(skip)]
    compared_at: u64,
    #[serde(skip)]
    caught_up_at: u64,
}

impl StreamHistory {
    /// Brings the stream's share of the traffic up to date.
    pub fn compare_with(&mut self, traffic: &Traffic) {
        if self.new_events == 0 {
            return;
        }
        self.events += std::mem::take(&mut self.new_events) as f64;
        self.exposures +=
            (traffic.exposures - std::mem::replace(&mut self.compared_at, traffic.exposures)) as f64;
        if self.events > 1000.0 {
            self.events /= 2.0;
            self.exposures /= 2.0;
        }
        if self.clock.due_in(self.lag(traffic)) < CLEARLY_DUE {
            self.caught_up_at = traffic.exposures;
        }
    }

    /// How far the stream is behind the exposures, in event time.
    pub fn lag(&self, traffic: &Traffic) -> Span {
        traffic.newest[Stream::Exposure] - self.clock.now()
    }

    /// Whether events are clearly due, both for the time that has passed and for the exposures that have come in it.
    pub fn is_overdue(&self, traffic: &Traffic) -> bool {
        let by_exposures =
            self.events / self.exposures.max(1.0) * (traffic.exposures - self.caught_up_at) as f64;
        self.clock.due_in(self.lag(traffic)).min(by_exposures) >= CLEARLY_DUE
    }
}

/// Judges the exposures as a whole, which have no other stream to be compared with.
#[derive(Default)]
pub struct ExposureWatch {
    exposures: u64,
    /// When an exposure last came, or the run began.
    heard_at: EventTime,
    /// How far behind the wall clock the exposures have been, and since when.
    pace: (Span, EventTime),
}

impl ExposureWatch {
    /// Returns how long all exposures have been silent, if more were clearly due.
    pub fn overdue_for(&mut self, traffic: &Traffic, window: Span, max_stall: Span) -> Option<Span> {
        let behind = traffic.now - traffic.newest[Stream::Exposure];
        if std::mem::replace(&mut self.exposures, traffic.exposures) != traffic.exposures
            || self.heard_at == EventTime::MIN
        {
            self.heard_at = traffic.now;
            if self.pace.1 == EventTime::MIN
                || behind.0.abs_diff(self.pace.0.0) > STEADY_PACE.0.unsigned_abs()
            {
                self.pace = (behind, traffic.now);
            }
        }
        let silent_for = traffic.now - self.heard_at;
        // The end of an old log is no stall. But clicks that run on for more than a window must have lost their exposures.
        let is_live = behind < max_stall || self.heard_at - self.pace.1 >= STEADY_PACE + STEADY_PACE;
        let by_clicks =
            traffic.newest[Stream::Click] - window.max(USUAL_CLICK_DELAY) - traffic.newest[Stream::Exposure];
        let silence = if is_live { silent_for.max(by_clicks) } else { by_clicks };
        let is_due = silence > Span(traffic.usual_silence)
            && traffic.exposure_rate * silence.as_seconds() >= CLEARLY_DUE;
        is_due.then_some(silent_for)
    }

    /// Starts the wait anew, as after an outage of the broker.
    pub fn restart(&mut self, now: EventTime) {
        self.heard_at = now;
    }
}

/// A stream or a partition that holds the watermark because its events are overdue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stall {
    pub stream: Stream,
    /// The event time at which it stopped.
    pub at: EventTime,
    /// How long it has been silent, in seconds of the wall clock.
    pub seconds: f64,
}
