//! What is known of one partition, and what follows from it. No I/O happens here.

use std::ops::Range;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::time::EventTime;

/// Where reading goes on after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// No record below this offset is unread. Offsets have gaps, so there may be none at it.
    pub next: i64,
    /// The offset and hash of the last record. It is read again, to see that this is still the same log.
    pub last: Option<(i64, u64)>,
    pub newest: EventTime,
    /// Its next records may hold events that were already taken.
    pub overlaps: bool,
}

#[derive(Debug, PartialEq)]
pub enum Loss {
    /// Retention removed these offsets before they were read.
    Removed(Range<i64>),
    Recreated,
}

impl Position {
    /// What has been lost, if the partition now holds `offsets`.
    pub fn loss(&self, offsets: &Range<i64>) -> Option<Loss> {
        if offsets.end < self.next {
            Some(Loss::Recreated)
        } else {
            (offsets.start > self.next).then_some(Loss::Removed(self.next..offsets.start))
        }
    }
}

#[derive(Debug)]
pub struct Lane {
    pub topic: usize,
    pub partition: i32,
    pub position: Position,
    /// The position at the first event past `--until`, from which the next run must read.
    pub parked: Option<Position>,
    /// The offset at which this run began.
    pub start: i64,
    /// The end offset in the last survey.
    pub end: i64,
    /// Records from this offset on are left for another run.
    pub stop: i64,
    /// The record of `position.last` is yet to be read again.
    pub unverified: bool,
    /// It has gone so far past `--until` that nothing earlier is to come.
    pub finished: bool,
    pub idle: bool,
    /// When it last delivered.
    pub heard: Instant,
}

impl Lane {
    pub fn is_over(&self) -> bool {
        self.finished || (self.position.next >= self.stop && !self.unverified)
    }

    /// Whether the watermark has to wait for it.
    pub fn is_active(&self) -> bool {
        !self.idle && !self.is_over()
    }

    /// A partition is idle only at its end, with the broker known to be up.
    pub fn judge_idleness(&mut self, broker_up: bool, now: Instant, patience: Duration) {
        self.idle = broker_up && self.position.next >= self.end && now >= self.heard + patience;
    }

    pub fn saved_position(&self) -> Position {
        self.parked.unwrap_or(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_is_idle_only_at_its_end_after_a_wait_with_the_broker_up() {
        let (heard, second) = (Instant::now(), Duration::from_secs(1));
        let idle = |next, broker_up, waited| {
            let position = Position { next, ..Position::default() };
            let mut lane = Lane {
                topic: 0,
                partition: 0,
                position,
                parked: None,
                start: 0,
                end: 9,
                stop: 99,
                unverified: false,
                finished: false,
                idle: false,
                heard,
            };
            lane.judge_idleness(broker_up, heard + waited, second);
            lane.idle
        };
        assert!(idle(9, true, second));
        assert!(!idle(8, true, second * 60));
        assert!(!idle(9, false, second * 60));
        assert!(!idle(9, true, second / 2));
    }

    #[test]
    fn a_position_outside_the_log_is_a_loss() {
        let position = Position { next: 10, ..Position::default() };
        assert_eq!(position.loss(&(10..10)), None);
        assert_eq!(position.loss(&(14..20)), Some(Loss::Removed(10..14)));
        assert_eq!(position.loss(&(0..9)), Some(Loss::Recreated));
    }
}
