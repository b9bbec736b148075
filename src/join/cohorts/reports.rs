//! Follows how far conversions have been reported, which may be far behind the exposures.

use crate::config::Period;
use crate::join::GapChange;
use crate::state::schema::{BurstRecord, PeriodRecord, ReportsRecord};
use crate::types::{EventTime, Span};

/// The longest that a click waits for its conversions to be reported: over a week, for weekly uploads.
const LONGEST_WAIT: Span = Span::seconds(8 * 86_400);
const HOUR: Span = Span::seconds(3600);

/// Conversions are overdue once the clicks since the last one should have had this many.
const OVERDUE_CONVERSIONS: f64 = 5.0;
/// An exposure from before the last conversion has had a part of its window reported, so more must be missing.
const OVERDUE_FOR_EARLIER: f64 = 20.0;
/// The rate of conversions per click rests on at most this many conversions.
const RATE_MEMORY: f64 = 4000.0;

/// An upload is this many conversions with at most [`CLICKS_IN_UPLOAD`] between them, after a silence that is
/// [`SILENCE_BEFORE_UPLOAD`] times as long as they take.
const CONVERSIONS_IN_UPLOAD: u32 = 12;
const CLICKS_IN_UPLOAD: u32 = 2;
const SILENCE_BEFORE_UPLOAD: i64 = 20;

/// Buckets wait for stragglers once those are this share of the conversions.
const STRAGGLER_SHARE: f64 = 0.05;
/// More stragglers are expected for this long, which covers a daily delivery, unless the last ones were under an hour late.
const STRAGGLER_PATIENCE: Span = Span::seconds(30 * 3600);

/// The newest click of this many first conversions shows from when conversions were logged.
const FIRST_CONVERSIONS: u32 = 10;

/// What the times of the conversions so far say of those that are missing.
pub struct Reports {
    /// A shorter silence than `join.window` makes no difference to any bucket.
    window: Span,
    pub record: ReportsRecord,
}

impl Reports {
    pub fn new(window: Span, stored: Option<ReportsRecord>) -> Self {
        let never = EventTime::MIN.0;
        let record = stored.unwrap_or(ReportsRecord {
            until: never,
            newest: never,
            logged_from: never,
            newest_straggler: never,
            stragglers_expected_until: never,
            newest_converted: never,
            ..ReportsRecord::default()
        });
        Self { window, record }
    }

    pub fn add_click(&mut self, time: EventTime) {
        let record = &mut self.record;
        if record.newest == EventTime::MIN.0 {
            record.newest = time.0;
        }
        record.clicks += 1.0;
        record.silent_clicks += 1.0;
        if let Some(burst) = &mut record.burst {
            burst.clicks += 1;
        }
    }

    /// Takes a conversion of an exposure. A straggler has the later time at which it `came`.
    pub fn add_conversion(&mut self, time: EventTime, exposed: EventTime, came: Option<EventTime>) {
        self.pass(time);
        // Once orders come in uploads, a night's upload is one too, however small it is.
        let needed = if self.last_upload().is_some() { 1 } else { CONVERSIONS_IN_UPLOAD };
        let record = &mut self.record;
        if record.first_conversions < FIRST_CONVERSIONS {
            record.first_conversions += 1;
            record.logged_from = record.logged_from.max(exposed.0);
        }
        record.conversions += 1.0;
        if record.conversions > RATE_MEMORY {
            record.conversions /= 2.0;
            record.clicks /= 2.0;
            record.stragglers /= 2.0;
        }
        record.newest_converted = record.newest_converted.max(exposed.0);
        match came {
            None => record.silent_clicks = 0.0,
            Some(came) => self.add_straggler(time, came),
        }
        let record = &mut self.record;
        if record.burst.is_none() && time.0 > record.newest {
            record.burst =
                Some(BurstRecord { after: record.newest, began: time.0, conversions: 0, clicks: 0 });
        }
        record.newest = record.newest.max(time.0);
        let Some(burst) = &mut record.burst else { return };
        burst.conversions += 1;
        if burst.conversions == needed && EventTime(burst.began) - EventTime(burst.after) > self.window {
            // The first silence began before the first click.
            let from = if record.until == EventTime::MIN.0 { EventTime::MIN.0 } else { burst.after };
            record.uploads.push(PeriodRecord { from, until: burst.began });
            self.end_burst();
        }
    }

    fn add_straggler(&mut self, time: EventTime, came: EventTime) {
        let record = &mut self.record;
        record.stragglers += 1.0;
        record.newest_straggler = record.newest_straggler.max(time.0);
        if record.stragglers < STRAGGLER_SHARE * record.conversions {
            return;
        }
        let lateness = (came - time).0;
        let disorder = record.newest_straggler - time.0;
        let patience =
            Span(lateness.saturating_mul(30)).min(STRAGGLER_PATIENCE).max(Span(lateness + lateness / 4));
        let is_expected = came.0 < record.stragglers_expected_until;
        record.straggler_disorder = disorder.max(if is_expected { record.straggler_disorder } else { 0 });
        record.stragglers_expected_until = record.stragglers_expected_until.max((came + patience).0);
    }

    /// Whether a conversion of this time is the newest straggler, as each of a sorted delivery is in its turn.
    pub fn is_newest_straggler(&self, time: EventTime) -> bool {
        time.0 == self.record.newest_straggler
    }

    /// Whether enough conversions have come late for buckets to wait for more.
    #[inline]
    pub fn expects_stragglers(&self, now: EventTime) -> bool {
        now.0 < self.record.stragglers_expected_until
    }

    /// How long the last bucket stays open past its end. No later bucket would take a straggler that misses it.
    pub fn grace(&self, now: EventTime) -> Span {
        if self.expects_stragglers(now) {
            Span(self.record.straggler_disorder).min(LONGEST_WAIT)
        } else {
            Span::ZERO
        }
    }

    /// Takes a click from before there were reports to follow, with its conversion.
    pub fn add_earlier_click(&mut self, conversion: Option<EventTime>) {
        let record = &mut self.record;
        record.clicks += 1.0;
        if let Some(time) = conversion {
            record.conversions += 1.0;
            record.newest = record.newest.max(time.0);
            record.until = record.newest;
            record.first_conversions = FIRST_CONVERSIONS;
        }
    }

    /// Moves on to `time`. The newest conversions count as reported once it is clear whether they are an upload.
    #[inline]
    pub fn pass(&mut self, time: EventTime) {
        let is_over = |BurstRecord { after, began, clicks, .. }| {
            let silence = EventTime(began) - EventTime(after);
            clicks > CLICKS_IN_UPLOAD || time > EventTime(began) + Span(silence.0 / SILENCE_BEFORE_UPLOAD)
        };
        if self.record.burst.is_some_and(is_over) {
            self.end_burst();
        }
    }

    /// The upload that the newest conversion came in, if it came in one.
    #[inline]
    fn last_upload(&self) -> Option<&PeriodRecord> {
        self.record.uploads.last().filter(|upload| self.record.newest - upload.until <= self.window.0)
    }

    fn end_burst(&mut self) {
        self.record.burst = None;
        self.record.until = self.record.newest;
    }

    pub fn add_gap(&mut self, change: GapChange) {
        let gaps = &mut self.record.gaps;
        gaps.pop_if(|gap| gap.until == EventTime::MAX.0);
        gaps.push(match change {
            GapChange::Opened(from) => PeriodRecord { from: from.0, until: EventTime::MAX.0 },
            GapChange::Closed(Period { from, until }) => PeriodRecord { from: from.0, until: until.0 },
        });
    }

    /// The conversions before this time have been reported, or are waited for no longer.
    #[inline]
    pub fn until(&self, now: EventTime) -> EventTime {
        let record = &self.record;
        let mut until = record.until;
        if let Some(gap) = record.gaps.last().filter(|gap| gap.until == EventTime::MAX.0) {
            until = until.min(gap.from);
        }
        // Where a part of the orders comes in bulk, the newest clicks of all ages lack that part.
        if self.expects_stragglers(now) {
            until = until.min(record.newest_straggler);
        }
        // Whole hours spare the buckets a visit for every sample.
        EventTime(until).max(now - Span(now.0.rem_euclid(HOUR.0)) - LONGEST_WAIT)
    }

    /// Whether conversions are coming, so that those within the window of this exposure are known when it closes.
    #[inline]
    pub fn are_current(&self, exposed: EventTime) -> bool {
        let ReportsRecord { clicks, silent_clicks, conversions, newest, newest_converted, .. } = self.record;
        // The clicks between two uploads close together, as those just before one are not like the others. Logs that keep only
        // the hour look like uploads, but an hour's conversions come with its own exposures.
        if let Some(upload) = self.last_upload()
            && !(upload.until..=newest_converted).contains(&exposed.0)
        {
            return false;
        }
        let limit = if exposed.0 < newest { OVERDUE_FOR_EARLIER } else { OVERDUE_CONVERSIONS };
        conversions > 0.0 && silent_clicks * conversions <= limit * clicks && !self.is_in_gap(exposed)
    }

    #[inline]
    pub fn is_in_gap(&self, time: EventTime) -> bool {
        self.record.gaps.iter().rev().take_while(|gap| gap.until > time.0).any(|gap| gap.from <= time.0)
    }

    /// The share of a period that lies in no gap.
    pub fn share_outside_gaps(&self, from: EventTime, until: EventTime) -> f32 {
        let overlap = |gap: &PeriodRecord| gap.until.min(until.0).saturating_sub(gap.from.max(from.0)).max(0);
        let lost: i64 = self.record.gaps.iter().map(overlap).sum();
        if lost == 0 { 1.0 } else { (1.0 - lost as f32 / (until - from).0 as f32).max(0.0) }
    }

    /// The time that the age of an exposure is counted from. Where orders bear the time of their upload, that is the first
    /// upload after it, so that all clicks of one day have had the same chances at the same age.
    #[inline]
    pub fn start_of(&self, exposed: EventTime) -> EventTime {
        let uploads = &self.record.uploads;
        let next = uploads.get(uploads.partition_point(|upload| upload.until < exposed.0));
        next.filter(|upload| upload.from < exposed.0).map_or(exposed, |upload| EventTime(upload.until))
    }

    /// Whether conversions were logged from this time on. An earlier click lacks its first ones, and would distort the delays.
    pub fn were_logged_from(&self, start: EventTime) -> bool {
        start.0 >= self.record.logged_from
    }

    /// Forgets the uploads and gaps that no exposure from `time` on is in.
    pub fn forget_before(&mut self, time: EventTime) {
        for periods in [&mut self.record.uploads, &mut self.record.gaps] {
            periods.drain(..periods.partition_point(|period| period.until < time.0));
        }
    }

    /// Forgets what happened after `time`.
    pub fn rewind(&mut self, time: EventTime) {
        let record = &mut self.record;
        record.burst = None;
        for clock in [
            &mut record.until,
            &mut record.newest,
            &mut record.logged_from,
            &mut record.newest_straggler,
            &mut record.newest_converted,
            &mut record.stragglers_expected_until,
        ] {
            *clock = time.0.min(*clock);
        }
        record.uploads.retain(|upload| upload.until <= time.0);
        record.gaps.retain(|gap| gap.until <= time.0);
    }
}
