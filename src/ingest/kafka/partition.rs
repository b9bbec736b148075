//! The state of one partition that is being read, and the decisions that follow from it. No I/O happens here.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::ingest::position::PartitionPosition;
use crate::types::EventTime;

const FUTURE_EVENTS_TO_TRUST: u32 = 100;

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
#[derive(Debug)]
pub struct PartitionState {
    pub topic: usize,
    pub partition: i32,
    pub position: PartitionPosition,
    /// The position at the first event past `--until`, from which the next run must read.
    pub resume_at: Option<PartitionPosition>,
    /// The offset at which this run began.
    pub start: i64,
    /// The partition's end offset, as last fetched.
    pub end: i64,
    /// Records from this offset on are left for another run.
    pub stop: i64,
    /// Whether the record at `position.last` has yet to be read again, to check that the log is the same.
    pub unverified: bool,
    /// Whether the partition has gone so far past `--until` that no earlier event can follow.
    pub finished: bool,
    pub idle: bool,
    /// When the partition last delivered an event. Other records say nothing about event time.
    pub last_event_at: Instant,
    /// How many of the partition's last events in a row were dated ahead of the wall clock.
    pub ahead: u32,
}

impl PartitionState {
    pub fn is_over(&self) -> bool {
        self.finished || (self.position.next >= self.stop && !self.unverified)
    }

    /// Whether the watermark has to wait for this partition.
    pub fn is_active(&self) -> bool {
        !self.idle && !self.is_over()
    }

    /// Decides whether the partition is idle. It can be only at its end, and while the broker is known to be
    /// up.
    pub fn update_idleness(&mut self, broker_up: bool, now: Instant, idle_after: Duration) {
        self.idle = broker_up && self.position.next >= self.end && now >= self.last_event_at + idle_after;
    }

    pub fn saved_position(&self) -> PartitionPosition {
        self.resume_at.map_or(self.position, |resume_at| PartitionPosition {
            reread: self.position.next.max(resume_at.reread),
            ..resume_at
        })
    }

    /// Notes an event's time, and returns whether to believe that the partition has got that far.
    /// One device with its clock ahead must not close everyone's windows, so that takes a long run of them.
    pub fn observe_time(&mut self, time: EventTime, wall_clock: EventTime) -> bool {
        self.ahead = if time > wall_clock { self.ahead.saturating_add(1) } else { 0 };
        let trusted = !(1..FUTURE_EVENTS_TO_TRUST).contains(&self.ahead);
        if trusted {
            self.position.newest = self.position.newest.max(time);
        }
        trusted
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn state(next: i64) -> PartitionState {
        PartitionState {
            topic: 0,
            partition: 0,
            position: PartitionPosition { next, ..PartitionPosition::default() },
            resume_at: None,
            start: 0,
            end: 9,
            stop: 99,
            unverified: false,
            finished: false,
            idle: false,
            last_event_at: Instant::now(),
            ahead: 0,
        }
    }

    #[test]
    fn times_ahead_of_the_wall_clock_are_believed_only_in_a_long_run() {
        let (mut state, now) = (state(0), EventTime(1000));
        for time in [5000, 900].repeat(200) {
            assert_eq!(state.observe_time(EventTime(time), now), time == 900);
        }
        assert_eq!(state.position.newest, EventTime(900));
        assert_eq!((0..200).position(|_| state.observe_time(EventTime(5000), now)), Some(99));
    }

    #[test]
    fn a_partition_is_idle_only_at_its_end_after_a_wait_with_the_broker_up() {
        let second = Duration::from_secs(1);
        let idle = |next, broker_up, waited| {
            let mut state = state(next);
            state.update_idleness(broker_up, state.last_event_at + waited, second);
            state.idle
        };
        assert!(idle(9, true, second));
        assert!(!idle(8, true, second * 60));
        assert!(!idle(9, false, second * 60));
        assert!(!idle(9, true, second / 2));
    }

    #[test]
    fn a_position_outside_the_log_is_a_loss() {
        let position = PartitionPosition { next: 10, ..PartitionPosition::default() };
        assert_eq!(position.loss(&(10..10)), None);
        assert_eq!(position.loss(&(14..20)), Some(DataLoss::Removed(10..14)));
        assert_eq!(position.loss(&(0..9)), Some(DataLoss::Recreated));
    }
}
