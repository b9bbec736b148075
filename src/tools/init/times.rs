//! Guesses which field holds the event's time, and how it is written.

use super::draft::SettingsDraft;
use super::sample::{ColumnarSample, SampleColumn};
use super::words::has;
use crate::config::ReadOptions;
use crate::types::{EXCEL, EventTime, Span, TimeParser};

/// No log is older than the year 2000. Smaller numbers are ids, unless the field's name says otherwise.
const OLDEST: EventTime = EventTime::from_millis(946_684_800_000);

/// The days that spreadsheets count for the years 2000 to 2099.
const SERIALS: std::ops::Range<f64> = 36_526.0..73_051.0;

/// The field that holds a log's times, with the time of each sampled event.
pub struct TimeField {
    pub field: String,
    /// The `time_format`, if one had to be guessed, and whether another fits too.
    pattern: Option<(String, bool)>,
    example: String,
    /// Whether the times name no zone, and the options name none either.
    pub is_local: bool,
    /// The time of each row.
    pub times: Vec<Option<EventTime>>,
}

pub fn is_named_like_time(name: &str) -> bool {
    has(name, "ts time timestamp date datetime dt at epoch when tstamp stamp millis")
}

impl TimeField {
    pub fn find(sample: &ColumnarSample, options: &ReadOptions) -> Option<Self> {
        if let Some(name) = &options.time {
            return Self::of(sample.column(name)?, options);
        }
        let candidates = sample
            .scalars()
            .filter(|column| 10 * column.present() >= 9 * sample.rows && !has(&column.name, "id"));
        let rank = |column: &SampleColumn| {
            let of_something_else = has(
                &column.name,
                "signup register registered birth upload publish published ingest ingested received updated",
            );
            let named = is_named_like_time(&column.name) && !of_something_else;
            (named && !column.name.starts_with('$') && column.distinct() > 31, named, column.distinct())
        };
        let mut candidates: Vec<_> = candidates.collect();
        candidates.sort_by_key(|column| std::cmp::Reverse(rank(column)));
        candidates.into_iter().find_map(|column| Self::of(column, options))
    }

    /// Reads a column as times, or returns `None` if it does not hold any.
    pub fn of(column: &SampleColumn, options: &ReadOptions) -> Option<Self> {
        let example = column.texts().next()?;
        let (oldest, latest) = (
            if is_named_like_time(&column.name) { EventTime(0) } else { OLDEST },
            EventTime::now() + Span::seconds(86_400),
        );
        let read = |pattern: Option<String>| {
            let clock = TimeParser::new(
                pattern.as_deref().or(options.time_format.as_deref()),
                options.timezone.as_deref(),
            )
            .ok()?;
            let time = |text: &str| clock.read(text, latest).ok().filter(|time| *time >= oldest);
            let values = (column.fraction(|text| time(text).is_some()) > 0.98)
                .then(|| column.values.iter().map(|text| time(text)))?;
            let values: Vec<_> = values.collect();
            Some((pattern, column.rows.iter().map(|code| values[*code as usize]).collect::<Vec<_>>()))
        };
        let is_serial = |text: &str| text.replace(',', ".").parse().is_ok_and(|days| SERIALS.contains(&days));
        let patterns = match options.time_format {
            Some(_) => Vec::new(),
            None if is_named_like_time(&column.name) && column.fraction(is_serial) == 1.0 => {
                vec![EXCEL.into()]
            }
            None => TimeParser::patterns(example),
        };
        let mut readings: Vec<_> = patterns.into_iter().map(Some).filter_map(read).collect();
        readings.extend(readings.is_empty().then(|| read(None)).flatten());
        // Of the patterns that fit, the one with the shortest span is taken: with day and month swapped, a few
        // days would look like months.
        let doubtful = readings.len() > 1;
        let (pattern, times) = readings
            .into_iter()
            .min_by_key(|(_, times)| span(times).map(|(first, last)| last.0 - first.0))?;
        let format = pattern.as_deref().or(options.time_format.as_deref());
        let in_zone = |zone| TimeParser::new(format, Some(zone)).ok()?.read(example, EventTime::MAX).ok();
        Some(Self {
            is_local: options.timezone.is_none() && in_zone("UTC") != in_zone("-01:00"),
            field: column.name.clone(),
            pattern: pattern.map(|pattern| (pattern, doubtful)),
            example: example.into(),
            times,
        })
    }

    pub fn are_dates(&self) -> bool {
        self.is_local && self.times.iter().flatten().all(|time| time.0 % Span::seconds(86_400).0 == 0)
    }

    /// The first time and the last.
    pub fn span(&self) -> (EventTime, EventTime) {
        span(&self.times).unwrap_or((EventTime(0), EventTime(0)))
    }

    pub fn write(&self, draft: &mut SettingsDraft) {
        let is_epoch = !self.is_local && self.pattern.is_none() && self.example.parse::<f64>().is_ok();
        let unit = match self.example.split('.').next().filter(|_| is_epoch) {
            Some(whole) => format!(
                "epoch {}",
                ["seconds", "milliseconds", "microseconds", "nanoseconds"]
                    [(whole.len().saturating_sub(9) / 3).min(3)]
            ),
            None => format!("like {}", self.example),
        };
        let (first, last) = self.span();
        let day =
            |time: EventTime| time.date().map_or(String::new(), |date| date.strftime("%F %R").to_string());
        draft.set("time", self.field.as_str(), &format!("{unit}, from {} to {} UTC", day(first), day(last)));
        if let Some((pattern, doubtful)) = &self.pattern {
            if *doubtful {
                draft.note(&format!(
                    "Check time_format: {} could have its day or its month first.",
                    self.example
                ));
            }
            if pattern == EXCEL {
                draft.note(&format!(
                    "Check time_format: {} is taken for a spreadsheet's count of days.",
                    self.example
                ));
            }
            draft.set("time_format", pattern.as_str(), "");
        }
    }
}

fn span(times: &[Option<EventTime>]) -> Option<(EventTime, EventTime)> {
    Some((*times.iter().flatten().min()?, *times.iter().flatten().max()?))
}
