//! What training needs of any source of events: Kafka, files, or a simulation.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::dedup::DedupFilter;
use super::position::SourceProgress;
use super::rejections::RejectionLog;
use super::stall::{Stall, Traffic};
use crate::state::WriteBatch;
use crate::types::{Event, EventCounts, EventTime, Result};

/// How far a source has read, in event time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Frontier {
    /// Every partition that may still deliver has shown an event of this time or later.
    At(EventTime),
    /// Every partition is idle, and this much time has passed that should count as event time.
    Quiet(Duration),
    Ended,
}

impl Frontier {
    /// The frontier of two workers' partitions together. Once one has ended, idle ones are not waited for.
    pub fn merged(self, other: Self) -> Self {
        match (self, other) {
            (Self::At(a), Self::At(b)) => Self::At(a.min(b)),
            (Self::Quiet(a), Self::Quiet(b)) => Self::Quiet(a.min(b)),
            (Self::At(time), _) | (_, Self::At(time)) => Self::At(time),
            _ => Self::Ended,
        }
    }
}

/// The range of event time that a run takes: `from` included, `until` not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeRange {
    pub from: EventTime,
    pub until: EventTime,
}

impl TimeRange {
    pub const ALL: Self = Self { from: EventTime::MIN, until: EventTime::MAX };

    pub fn contains(self, time: EventTime) -> bool {
        (self.from..self.until).contains(&time)
    }
}

/// An event as a source delivers it.
#[derive(Serialize, Deserialize)]
pub struct SourceEvent {
    pub event: Event,
    /// Whether the event's partition had already gone further than `join.disorder` past it.
    pub late: bool,
}

impl From<Event> for SourceEvent {
    fn from(event: Event) -> Self {
        Self { event, late: false }
    }
}

/// How far behind a source is, for the status line and the metrics.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SourceBacklog {
    /// The share of the input that has been read, if the input has an end.
    pub done: Option<f64>,
    /// Records not yet read, by topic and partition.
    pub lag: Vec<(String, i32, i64)>,
    pub disconnected: bool,
    /// Whether there is lag, and yet nothing has been read for too long.
    pub stuck: bool,
    /// The stalled streams and partitions that hold the watermark.
    pub stalls: Vec<Stall>,
}

impl SourceBacklog {
    /// The backlog of two workers together.
    pub fn merged(self, other: Self) -> Self {
        let done = self.done.into_iter().chain(other.done).reduce(f64::min);
        Self {
            done,
            lag: [self.lag, other.lag].concat(),
            stalls: [self.stalls, other.stalls].concat(),
            disconnected: self.disconnected || other.disconnected,
            stuck: self.stuck || other.stuck,
        }
    }
}

/// One worker's share of the input.
pub trait Source {
    /// Appends the next few events to `arrivals`, and counts those that it rejects or skips. If there are
    /// none, and it may `wait`, it blocks briefly.
    fn poll(
        &mut self,
        wait: bool,
        arrivals: &mut Vec<SourceEvent>,
        counts: &mut EventCounts,
        rejections: &mut RejectionLog,
    ) -> Result<()>;

    /// What this worker has seen of the streams, up to the last event that was polled.
    fn traffic(&self) -> Traffic;

    /// How far this worker has read, given the `traffic` of all workers.
    fn frontier(&mut self, traffic: &Traffic) -> Frontier;

    /// Takes a filter for all events that have been taken, after [`Traffic::needs_dedup`] asked for one.
    fn set_dedup(&mut self, _: DedupFilter) {}

    /// How far this worker has read, up to the last event that was polled. Files have no positions.
    fn progress(&self) -> SourceProgress {
        SourceProgress::default()
    }

    /// Adds to a checkpoint what the next run needs to go on from the `progress` of all workers.
    fn save(&self, progress: SourceProgress, writes: &mut WriteBatch) -> Result<()>;

    /// The checkpoint that `save` was last called for is safe on disk.
    fn on_checkpoint_complete(&mut self) {}

    fn backlog(&self) -> SourceBacklog;
}
