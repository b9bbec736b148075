//! Event time and lengths of it, in microseconds.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Microseconds since 1970. Arithmetic saturates, so the two extremes act as infinities.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
pub struct EventTime(pub i64);

impl EventTime {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    pub fn millis(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// The wall clock. It bounds which times are believed, and never moves a watermark.
    #[expect(clippy::disallowed_methods)]
    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_microsecond())
    }

    /// The time as a date, or `None` if it is out of the calendar's range, as the two infinities are.
    pub fn date(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::from_microsecond(self.0).ok()
    }
}

impl Default for EventTime {
    fn default() -> Self {
        Self::MIN
    }
}

impl fmt::Display for EventTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.date() {
            Some(date) => date.fmt(f),
            None => f.write_str("-"),
        }
    }
}

/// A length of time, written like `500ms`, `10m` or `1h30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Span(pub i64);

const UNITS: [(&str, i64); 6] = [
    ("d", 86_400_000_000),
    ("h", 3_600_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1000),
    ("us", 1),
];

impl Span {
    pub const ZERO: Self = Self(0);
    pub const LONGEST: Self = Self::seconds(100 * 365 * 86_400);

    pub const fn seconds(seconds: i64) -> Self {
        Self(seconds * 1_000_000)
    }

    pub fn as_seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn from_seconds(seconds: f64) -> Self {
        Self((seconds * 1e6) as i64)
    }

    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0.unsigned_abs())
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(i64::try_from(duration.as_micros()).unwrap_or(i64::MAX))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "{text:?} is not a duration of up to 100 years; write it like \"500ms\", \"30s\", \
                 \"10m\" or \"7d\""
            )
        };
        let span: jiff::Span = text.trim().parse().map_err(|_| wrong())?;
        let exact = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).map_err(|_| wrong())?;
        match i64::try_from(exact.as_micros()) {
            Ok(micros) if (0..=Self::LONGEST.0).contains(&micros) => Ok(Self(micros)),
            _ => Err(format!("{text:?} must be between zero and 100 years")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let mut rest = self.0;
        for (unit, size) in UNITS {
            if rest >= size {
                write!(f, "{}{unit}", rest / size)?;
                rest %= size;
            }
        }
        Ok(())
    }
}

impl Add<Span> for EventTime {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl Sub<Span> for EventTime {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}

impl Sub for EventTime {
    type Output = Span;

    fn sub(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn durations_are_read_and_written_back() {
        for (text, micros) in
            [("0s", 0), ("500ms", 500_000), ("1h30m", 5_400_000_000), ("7d", 604_800_000_000)]
        {
            assert_eq!(text.parse(), Ok(Span(micros)));
            assert_eq!(Span(micros).to_string(), text);
        }
        assert_eq!("1.5 hours".parse(), Ok(Span::seconds(5400)));
    }

    #[test]
    fn durations_without_a_unit_negative_or_endless_are_refused() {
        for text in ["10", "", "-5s", "soon", "1 month", "999999d"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
