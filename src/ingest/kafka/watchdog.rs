//! Notices a consumer that has records to read, and gets none. No I/O happens here.

use std::time::Duration;

/// How long reading may stand still before the first new connection. Each further one gets twice as long, so that a
/// fetch which is merely slow ends in time.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);
const MAX_PATIENCE: Duration = Duration::from_secs(600);
/// A longer time between two checks means that the process was busy or suspended, and was not asking for records.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The partition that reading waits for, by its index, and the offset that is wanted of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AwaitedRecord {
    pub partition: usize,
    pub offset: i64,
}

/// Times how long the same record has been awaited.
#[derive(Default)]
pub struct ReadWatchdog {
    awaited: Option<AwaitedRecord>,
    waited: Duration,
    /// How many new connections have not brought the record.
    reconnections: u32,
}

impl ReadWatchdog {
    /// Takes the record that is `awaited`, if one is overdue, and the time since the last check. When it is time to
    /// connect again, it returns how long the wait has been.
    pub fn check(&mut self, awaited: Option<AwaitedRecord>, interval: Duration) -> Option<Duration> {
        if awaited.is_none() || awaited != self.awaited {
            *self = Self { awaited, ..Self::default() };
            return None;
        }
        self.waited += interval.min(MAX_CHECK_INTERVAL);
        let patience = FIRST_PATIENCE.saturating_mul(2_u32.saturating_pow(self.reconnections));
        if self.waited < patience.min(MAX_PATIENCE) {
            return None;
        }
        self.reconnections += 1;
        Some(std::mem::take(&mut self.waited))
    }

    /// Whether the wait has been too long, and the record has still not come.
    pub fn is_stuck(&self) -> bool {
        self.reconnections > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn record(offset: i64) -> Option<AwaitedRecord> {
        Some(AwaitedRecord { partition: 0, offset })
    }

    #[test]
    fn a_record_that_does_not_come_causes_new_connections_at_growing_intervals() {
        let mut watchdog = ReadWatchdog::default();
        let due: Vec<_> = (0..100).filter(|_| watchdog.check(record(7), SECOND).is_some()).collect();
        assert_eq!(due, [10, 30, 70]);
        assert!(watchdog.is_stuck());
        assert_eq!(watchdog.check(record(8), SECOND), None);
        assert!(!watchdog.is_stuck());
    }

    #[test]
    fn slow_reading_a_wait_on_purpose_and_a_suspended_process_cause_none() {
        let mut watchdog = ReadWatchdog::default();
        assert!((0..100).all(|second| watchdog.check(record(second / 9), SECOND).is_none()));
        assert!((0..100).all(|_| watchdog.check(None, SECOND).is_none()));
        assert!((0..2).all(|_| watchdog.check(record(7), 3600 * SECOND).is_none()));
    }
}
