//! Parses event times in the spellings that logs use.

use std::sync::Once;

use jiff::civil::{Date, DateTime};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::{AmbiguousOffset, TimeZone};

use super::error::{Cause, quoted};
use super::time::EventTime;
use super::value::ExactDecimal;

/// The `time_format` of spreadsheets' serial dates.
pub const EXCEL: &str = "excel";

/// The parsed value of the `time_format` setting.
#[derive(Clone, Debug)]
enum TimeFormat {
    /// An epoch time whose size tells its unit, or ISO 8601.
    Detected,
    /// An epoch time that gives microseconds when multiplied by ten to this power.
    Unit(i32),
    /// Days since 30 December 1899, in local time.
    Serial,
    Pattern(String),
}

/// Parses the times of one stream, by its `time_format` and `timezone`.
#[derive(Clone, Debug)]
pub struct TimeParser {
    format: TimeFormat,
    zone: TimeZone,
}

impl Default for TimeParser {
    fn default() -> Self {
        Self { format: TimeFormat::Detected, zone: TimeZone::UTC }
    }
}

impl TimeParser {
    /// Checks the two settings. The error starts with the name of the one that is wrong.
    pub fn new(format: Option<&str>, zone: Option<&str>) -> Result<Self, String> {
        let format = match format {
            None => TimeFormat::Detected,
            Some("s") => TimeFormat::Unit(6),
            Some("ms") => TimeFormat::Unit(3),
            Some("us" | "µs") => TimeFormat::Unit(0),
            Some("ns") => TimeFormat::Unit(-3),
            Some(EXCEL) => TimeFormat::Serial,
            Some(pattern) => TimeFormat::Pattern(strftime(pattern)?),
        };
        let zone = match zone {
            None | Some("UTC" | "Z") => TimeZone::UTC,
            Some(name) => jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name).map_err(|_| {
                format!("timezone: {name:?} is not a zone; write it like \"Asia/Shanghai\" or \"+08:00\"")
            })?,
        };
        Ok(Self { format, zone })
    }

    /// Parses a time that the user gave in a flag or a setting.
    pub fn read_argument(text: &str) -> Result<EventTime, String> {
        let time = Self::default().read(text, EventTime::MAX).ok().filter(|time| time.date().is_some());
        time.ok_or_else(|| "write it like 2025-01-31, 2025-01-31T12:00:00Z or 1738324800".into())
    }

    /// Parses a time, and rejects one that is later than `latest`.
    pub fn read(&self, text: &str, latest: EventTime) -> Result<EventTime, Cause> {
        let text = text.trim();
        let time = match &self.format {
            // A fast path for epoch milliseconds after 2001, by far the most common spelling.
            TimeFormat::Detected
                if text.len() == 13
                    && let Ok(millis @ 1_000_000_000_000..) = text.parse() =>
            {
                Some(EventTime::from_millis(millis))
            }
            TimeFormat::Detected => match ExactDecimal::parse(text) {
                // Digits like 20250131 are refused: as epoch times they would silently fall in the 1970s.
                Some(_) if matches!(text.len(), 8 | 12) && packed_date(text).is_some() => None,
                Some(number) => epoch(&number, [6, 3, 0, -3][((number.point - 9) / 3).clamp(0, 3) as usize]),
                None => self.iso(text).or_else(|| self.spelled_out(text)),
            },
            TimeFormat::Unit(power) => ExactDecimal::parse(text).and_then(|number| epoch(&number, *power)),
            TimeFormat::Serial => self.serial(text),
            TimeFormat::Pattern(pattern) => self.patterned(pattern, text),
        };
        // Parquet and Avro timestamps arrive as ISO 8601, so that is accepted whatever `time_format` says.
        let time = time.or_else(|| text.contains('T').then(|| self.iso(text))?);
        time.filter(|time| *time <= latest).ok_or_else(|| self.rejection_cause(text, time))
    }

    /// Parses a spreadsheet's serial date. It is rounded to milliseconds, which is all that spreadsheets keep.
    fn serial(&self, text: &str) -> Option<EventTime> {
        let days = text.replace(',', ".").parse::<f64>().ok().filter(|days| days.is_finite())?;
        let since = jiff::SignedDuration::from_millis((days * 86_400_000.0).round() as i64);
        self.in_zone(jiff::civil::datetime(1899, 12, 30, 0, 0, 0, 0).checked_add(since).ok()?, None)
    }

    fn iso(&self, text: &str) -> Option<EventTime> {
        if let Some(text) = text.strip_suffix(" UTC") {
            return Self::default().iso(text);
        }
        let pieces = Pieces::parse(text).ok()?;
        let civil = DateTime::from_parts(pieces.date(), pieces.time().unwrap_or_default());
        let zone = pieces.to_numeric_offset().map(TimeZone::fixed).or(pieces.to_time_zone().ok()?);
        self.in_zone(civil, zone)
    }

    /// Parses a date in which the order of day and month is not in doubt.
    fn spelled_out(&self, text: &str) -> Option<EventTime> {
        if let Ok(time) = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text) {
            return Some(EventTime(time.as_microsecond()));
        }
        self.patterned(&pattern_of(text, &UNAMBIGUOUS_DATES)?, text)
    }

    /// The `time_format`s that `text` may have, if it needs one.
    pub fn patterns(text: &str) -> Vec<String> {
        let fitting = AMBIGUOUS_DATES.iter().filter_map(|date| pattern_of(text, &[date]));
        fitting.chain(packed_date(text).map(str::to_owned)).collect()
    }

    fn patterned(&self, pattern: &str, text: &str) -> Option<EventTime> {
        let parts = BrokenDownTime::parse(pattern, text).ok()?;
        match parts.to_timestamp() {
            Ok(instant) => Some(EventTime(instant.as_microsecond())),
            Err(_) => self.in_zone(parts.to_datetime().ok()?, None),
        }
    }

    fn in_zone(&self, civil: DateTime, zone: Option<TimeZone>) -> Option<EventTime> {
        static WARNING: Once = Once::new();
        let candidates = zone.as_ref().unwrap_or(&self.zone).to_ambiguous_timestamp(civil);
        if matches!(candidates.offset(), AmbiguousOffset::Fold { .. }) {
            WARNING.call_once(|| {
                tracing::warn!(
                    "the local time {civil} comes twice, as the clocks go back, and is read as the first; so the events of the \
                     second such hour may not join; log times in UTC, or with their offset"
                )
            });
        }
        let instant = candidates.compatible().ok()?;
        Some(EventTime(instant.as_microsecond())).filter(|time| time.0 >= 0)
    }

    #[cold]
    fn rejection_cause(&self, text: &str, time: Option<EventTime>) -> Cause {
        let shown = quoted(text);
        match (&self.format, packed_date(text), time) {
            (TimeFormat::Detected, Some(pattern), _) => {
                format!("{shown} looks like a date without separators; set time_format = \"{pattern}\"")
            }
            (TimeFormat::Detected, _, None) if let patterns @ [_, ..] = &Self::patterns(text)[..] => {
                format!(
                    "{shown} may have the day or the month first; set time_format = \"{}\"",
                    patterns.join("\" or \"")
                )
            }
            (_, _, Some(time)) => {
                format!("{shown} is {time}, further ahead of the clock than source.max_ahead")
            }
            (TimeFormat::Pattern(pattern), ..) => format!("{shown} does not match time_format {pattern:?}"),
            _ => format!(
                "{shown} is not an epoch time or ISO 8601 from 1970 on; set time_format, like \
                 \"%d/%m/%Y %H:%M:%S\""
            ),
        }
    }
}

const UNAMBIGUOUS_DATES: [&str; 11] = [
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
];
const AMBIGUOUS_DATES: [&str; 6] = ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y"];

/// The first pattern that fits `text`, of these `dates` each combined with the usual times of day.
fn pattern_of(text: &str, dates: &[&str]) -> Option<String> {
    const TIMES: [&str; 8] = [
        " %H:%M:%S%.f",
        " %H:%M",
        " %I:%M:%S%.f %p",
        " %I:%M %p",
        " %H:%M:%S%.f %z",
        ":%H:%M:%S %z",
        ", %H:%M:%S%.f",
        "",
    ];
    let mut patterns = dates.iter().flat_map(|date| TIMES.map(|time| format!("{date}{time}")));
    patterns.find(|pattern| {
        let parts = BrokenDownTime::parse(pattern, text);
        parts.and_then(|parts| parts.to_datetime()).is_ok_and(|civil| civil.year() >= 1970)
    })
}

fn epoch(number: &ExactDecimal, power: i32) -> Option<EventTime> {
    number.scaled(power).filter(|_| !number.negative).map(EventTime)
}

/// The strftime pattern of a date without separators, like `20130606000110312`.
fn packed_date(text: &str) -> Option<&'static str> {
    let date = Date::strptime("%Y%m%d", text.get(..8)?).ok()?;
    let patterns =
        [(8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (17, "%Y%m%d%H%M%S%3f")];
    let plausible = (1990..2100).contains(&date.year()) && text.bytes().all(|byte| byte.is_ascii_digit());
    patterns.into_iter().find(|(length, _)| plausible && *length == text.len()).map(|(_, pattern)| pattern)
}

/// Checks a strftime pattern, or translates one written the way Java and Spark do.
fn strftime(pattern: &str) -> Result<String, String> {
    const JAVA: [(&str, &str); 10] = [
        ("yyyy", "%Y"),
        ("MM", "%m"),
        ("dd", "%d"),
        ("HH", "%H"),
        ("mm", "%M"),
        ("SSSSSS", "%6f"),
        ("SSS", "%3f"),
        ("ss", "%S"),
        ("XXX", "%:z"),
        ("'", ""),
    ];
    let translated = if pattern.contains('%') {
        pattern.to_owned()
    } else {
        JAVA.iter().fold(pattern.to_owned(), |pattern, (java, strftime)| pattern.replace(java, strftime))
    };
    let example = jiff::Timestamp::constant(1_700_000_000, 123_000_000).to_zoned_datetime(TimeZone::UTC);
    let written = jiff::fmt::strtime::format(&translated, &example);
    match written.and_then(|text| BrokenDownTime::parse(&translated, text)) {
        Ok(parts) if parts.to_datetime().is_ok() || parts.to_timestamp().is_ok() => Ok(translated),
        _ => Err(format!(
            "time_format: {pattern:?} does not give a date; write it like \"%Y-%m-%d %H:%M:%S\" or \"ms\""
        )),
    }
}
