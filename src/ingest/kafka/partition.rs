//! The state of one partition that is being read, and the decisions that follow from it. No I/O happens here.

use std::ops::Range;

use crate::config::SourceSettings;
use crate::ingest::position::PartitionPosition;
use crate::ingest::stall::StreamHistory;
use crate::types::{Event, EventTime, PerStream, Span, Stream};

/// How far apart the clocks of two healthy machines may be.
const CLOCK_SLACK: Span = Span::seconds(5);

/// A way in which records that were not yet read can be gone.
#[derive(Debug, PartialEq)]
pub enum DataLoss {
    /// Retention removed these offsets before they were read.
    Removed(Range<i64>),
    Recreated,
}

impl PartitionPosition {
    /// What has been lost, if the partition now holds `offsets`.
    pub fn loss(&self, offsets: &Range<i64>) -> Option<DataLoss> {
        if offsets.end < self.next {
            Some(DataLoss::Recreated)
        } else {
            (offsets.start > self.next).then_some(DataLoss::Removed(self.next..offsets.start))
        }
    }
}

/// One partition that this worker reads.
#[derive(Debug, Default)]
pub struct PartitionState {
    pub topic: usize,
    pub partition: i32,
    /// The first stream of the topic, which losses and open transactions are reported for.
    pub stream: Stream,
    pub position: PartitionPosition,
    /// The position at the first event past `--until`, from which the next run must read.
    pub resume_at: Option<PartitionPosition>,
    /// The offset at which this run began.
    pub start: i64,
    /// The partition's first offset and its end offset, as last fetched.
    pub earliest: i64,
    pub end: i64,
    /// The end offset when the consumer began to fetch. Whenever it reports the end, it has got at least that far.
    pub end_when_fetched: i64,
    /// Records from this offset on are left for another run.
    pub stop: i64,
    /// Whether the record at `position.last` has yet to be read again, to check that the log is the same.
    pub unverified: bool,
    /// Whether the partition has gone so far past `--until` that no earlier event can follow.
    pub finished: bool,
    pub idle: bool,
    /// When the partition last delivered a timely event. Other records say nothing about event time.
    pub last_event_at: EventTime,
    /// The recent traffic of each stream that the partition holds.
    pub streams: PerStream<StreamHistory>,
    /// Since when a transaction has been open right after the last record that can be read.
    pub open_since: Option<EventTime>,
    /// The offsets that the last jump in them passed over, and when. They may have been lost to retention.
    pub jumped_over: Option<(Range<i64>, EventTime)>,
}

impl PartitionState {
    pub fn is_over(&self) -> bool {
        self.finished || (self.position.next >= self.stop && !self.unverified)
    }

    /// Whether the partition is known to have a record that this run has yet to read.
    pub fn has_lag(&self) -> bool {
        !self.is_over() && (self.position.next < self.end || self.unverified)
    }

    /// Moves the position to `offset`, and remembers the widest range of offsets that had no record.
    pub fn skip_to(&mut self, offset: i64, now: EventTime) {
        let skipped = self.position.next..offset;
        let widest = self.jumped_over.as_ref().map_or(0, |(other, _)| other.end - other.start);
        if skipped.end - skipped.start > widest {
            self.jumped_over = Some((skipped, now));
        }
        self.position.next = self.position.next.max(offset);
    }

    /// Whether the watermark has to wait for this partition.
    pub fn is_active(&self) -> bool {
        !self.idle && !self.is_over()
    }

    /// Takes the time of an event that was `produced_at` some wall-clock time, and returns whether the event is late.
    #[inline]
    pub fn observe(&mut self, event: &Event, produced_at: EventTime, now: EventTime, disorder: Span) -> bool {
        let is_late = event.time < self.position.newest - disorder;
        let history = &mut self.streams[event.stream];
        // Events that are far behind their stream, or in the future, do not show that the partition is keeping up.
        if (history.clock.now() - disorder - CLOCK_SLACK..=now + disorder + CLOCK_SLACK).contains(&event.time)
        {
            self.idle = false;
            self.last_event_at = self.last_event_at.max(now);
            history.produced_at = history.produced_at.max(produced_at.min(now));
            history.new_events += 1;
        }
        history.clock.observe(event.time, disorder.max(Span::seconds(1)), now + disorder + CLOCK_SLACK);
        self.update_newest();
        is_late
    }

    /// Does what depends on having no more records to read: believes plausible jumps in time, and decides on idleness. A
    /// partition can be idle only at its end, and while the broker is known to be up.
    pub fn settle(&mut self, broker_up: bool, now: EventTime, settings: &SourceSettings, disorder: Span) {
        let at_end = self.position.next >= self.end;
        if at_end || self.is_over() {
            let has_paused = self.is_over() || now >= self.last_event_at + settings.quiet;
            for history in self.streams.values_mut() {
                history.clock.settle(now + disorder + CLOCK_SLACK, has_paused);
            }
            self.update_newest();
        }
        self.idle = broker_up && at_end && now >= self.last_event_at + settings.idle;
    }

    /// The streams' histories as a checkpoint stores them, to go with [`saved_position`](Self::saved_position).
    pub fn saved_streams(&self) -> impl Iterator<Item = (Stream, StreamHistory)> {
        self.streams.iter().filter(|(_, history)| history.produced_at > EventTime::MIN).map(
            |(stream, history)| {
                let mut history = history.clone();
                self.resume_at
                    .inspect(|resume_at| history.clock = history.clock.rewound_to(resume_at.newest));
                (stream, history)
            },
        )
    }

    #[inline]
    fn update_newest(&mut self) {
        self.position.newest =
            self.streams.values().map(|history| history.clock.now()).max().unwrap_or_default();
    }

    pub fn saved_position(&self) -> PartitionPosition {
        self.resume_at.map_or(self.position, |resume_at| PartitionPosition {
            reread: self.position.next.max(resume_at.reread),
            ..resume_at
        })
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn a_position_outside_the_log_is_a_loss() {
        let position = PartitionPosition { next: 10, ..PartitionPosition::default() };
        assert_eq!(position.loss(&(10..10)), None);
        assert_eq!(position.loss(&(14..20)), Some(DataLoss::Removed(10..14)));
        assert_eq!(position.loss(&(0..9)), Some(DataLoss::Recreated));
    }
}
