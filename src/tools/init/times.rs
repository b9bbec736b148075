//! Guesses which field holds the event's time, and how it is written.

use std::rc::Rc;

use hashbrown::HashSet;

use super::draft::SettingsDraft;
use super::log::SampledLog;
use super::sample::SampleColumn;
use super::undecided::{CandidateSetting, undecided};
use super::words::{self, has, own_name};
use crate::config::ReadOptions;
use crate::ingest::EVENT_PREFIX;
use crate::types::{EXCEL, EventTime, Result, Span, Stream, TimeParser, quoted};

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

/// A sampled log, with the times of its events.
#[derive(Clone)]
pub struct TimedLog {
    pub log: Rc<SampledLog>,
    pub timing: Rc<TimeField>,
}

impl TimedLog {
    pub fn stream(&self) -> Stream {
        self.log.stream.unwrap_or(Stream::Exposure)
    }
}

pub fn is_named_like_time(name: &str) -> bool {
    has(name, "ts time timestamp date datetime dt at epoch when tstamp stamp millis")
}

/// How much a field looks like the time of the event itself. Of two, the greater is likelier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TimeRank {
    is_named: bool,
    /// Whether the times are of this century. Durations, like a `read_time`, read as times of 1970.
    is_recent: bool,
    has_time_of_day: bool,
    /// Whether the field says when the event happened, and not when it was sent, stored or changed.
    is_of_event: bool,
    /// Whether the log is about in the order of the field.
    is_orderly: bool,
    has_usual_name: bool,
}

impl TimeRank {
    fn of(timing: &TimeField, log: &SampledLog) -> Self {
        const OF_OTHERS: &str = "signup register registered birth upload publish published release released first \
                                 previous prev last expire expiry user item product session";
        const OF_TRANSPORT: &str = "ingest ingested received sent updated modified load loaded etl collector original \
                                    shipped delivered processed";
        let name = timing.field.trim_start_matches(EVENT_PREFIX);
        let own = own_name(&timing.field);
        let steps = timing.times.windows(2).filter_map(|pair| Some(pair[1]?.cmp(&pair[0]?)));
        let later = steps.clone().filter(|step| step.is_gt());
        let earlier = steps.filter(|step| step.is_lt());
        let named_stream = words::stream(own);
        let is_of_own_stream = named_stream.is_some() && named_stream == log.stream;
        Self {
            is_named: is_named_like_time(own) && (is_of_own_stream || !has(name, OF_OTHERS)),
            is_recent: timing.span().1 >= OLDEST,
            has_time_of_day: !timing.are_dates(),
            is_of_event: !has(own, OF_TRANSPORT)
                && !name.starts_with('$')
                && name.starts_with(&log.row_prefix)
                && !log.is_of_item(&timing.field)
                && (named_stream.is_none() || is_of_own_stream || log.stream.is_none()),
            is_orderly: later.count() >= 3 * earlier.count(),
            has_usual_name: is_of_own_stream
                || words::words(own)
                    .iter()
                    .all(|word| has(word, "event ts time timestamp datetime derived tstamp ms utc")),
        }
    }
}

impl TimeField {
    /// The fields of a log that hold a time in nearly every event.
    fn all(log: &SampledLog) -> impl Iterator<Item = Self> {
        let is_candidate = |column: &&SampleColumn| match &log.options.time {
            Some(name) => column.name == log.options.source_of(name),
            None => 10 * column.present() >= 9 * log.sample.rows && !has(own_name(&column.name), "id"),
        };
        log.sample.scalars().filter(is_candidate).filter_map(|column| Self::of(column, &log.options))
    }

    pub fn any(log: &SampledLog) -> bool {
        Self::all(log).next().is_some()
    }

    /// The time of a log's events. `exposures` is that of the log before it, which these events may repeat.
    pub fn find(log: &SampledLog, exposures: Option<&Self>) -> Result<Option<Self>> {
        let mut ranked: Vec<_> = Self::all(log).map(|timing| (TimeRank::of(&timing, log), timing)).collect();
        let is_repeat = |timing: &Self| {
            let is_later = |(rank, other): &(TimeRank, Self)| {
                rank.is_named && rank.is_of_event && other.usual_lead(timing) > 0
            };
            exposures.is_some_and(|exposures| timing.repeats(exposures)) && ranked.iter().any(is_later)
        };
        let mut repeats = ranked.iter().map(|(_, timing)| is_repeat(timing)).collect::<Vec<_>>().into_iter();
        ranked.retain(|_| repeats.next() == Some(false));
        ranked.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
        let mut ranked = ranked.into_iter();
        let Some((best_rank, best)) = ranked.next() else { return Ok(None) };
        let is_rival = |(rank, other): &(TimeRank, Self)| {
            *rank == best_rank && other.usual_lead(&best).abs() > Span::seconds(60).0
        };
        let rivals: Vec<_> = ranked.filter(is_rival).map(|(_, timing)| timing).collect();
        if rivals.is_empty() {
            return Ok(Some(best));
        }
        let section = log.stream.map_or("joined", Stream::name);
        let candidate = |timing: &Self| {
            CandidateSetting::new(format!("like {}", quoted(&timing.example))).set(
                section,
                "time",
                timing.field.as_str(),
            )
        };
        let problem = format!("more than one field of {} may be the time of its events.", log.title());
        Err(undecided(&problem, [&best].into_iter().chain(&rivals).map(candidate)))
    }

    /// By how many microseconds this time is later than another of the same events, in the median.
    fn usual_lead(&self, other: &Self) -> i64 {
        let mut leads: Vec<_> = self
            .times
            .iter()
            .zip(&other.times)
            .filter_map(|(own, other)| Some((*own)?.0 - (*other)?.0))
            .collect();
        leads.sort_unstable();
        leads.get(leads.len() / 2).copied().unwrap_or(0)
    }

    /// Whether most of these times, of those in the span of another log's, are times of that log.
    pub fn repeats(&self, other: &Self) -> bool {
        let known: HashSet<_> = other.times.iter().flatten().map(|time| time.0).collect();
        let (first, last) = other.span();
        let within = self.times.iter().flatten().filter(|time| (first..=last).contains(*time));
        10 * within.clone().filter(|time| known.contains(&time.0)).count() > 8 * within.count()
    }

    /// Reads a column as times, or returns `None` if it does not hold any.
    pub fn of(column: &SampleColumn, options: &ReadOptions) -> Option<Self> {
        let example = column.texts().next()?;
        let oldest = if is_named_like_time(&column.name) { EventTime(0) } else { OLDEST };
        let latest = EventTime::now() + Span::seconds(86_400);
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

    /// Writes the settings of the time, whose field they call `name`.
    pub fn write(&self, name: &str, draft: &mut SettingsDraft) {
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
        draft.set("time", name, &format!("{unit}, from {} to {} UTC", day(first), day(last)));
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
