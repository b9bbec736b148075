//! Finds the periods in which a stream's events are missing, from event time alone.
//!
//! Each exposure is a *trial* for a click, and each click a trial for a conversion. Recent traffic says how many
//! events the trials should have brought. A one-sided CUSUM test then finds where next to none came.

use crate::config::{JoinSettings, Period};
use crate::state::schema::{BulkDeliveryRecord, TallyRecord};
use crate::types::{EventTime, Span};

/// How many events must be missing for a gap. By chance, that happens to a steady stream about once in e⁴⁰ events.
pub const MISSING_FOR_GAP: f64 = 40.0;
/// Each event that does come makes up for this many expected ones, so a gap is a fall to under an eighth.
const CREDIT_PER_EVENT: f64 = 8.0;
/// A gap ends when this many more events have come than [`RECOVERED_SHARE`] of the expected ones.
const SURPLUS_FOR_RECOVERY: f64 = 20.0;
const RECOVERED_SHARE: f64 = 0.2;
/// Nothing is expected of a stream until it has had this many events.
const MIN_HISTORY: f64 = 50.0;
/// A baseline covers at least this many events, however long they take.
const BASELINE_EVENTS: f64 = 1000.0;
/// The spans of the two baselines, in seconds: an hour and a week.
const BASELINE_SECONDS: [f64; 2] = [3600.0, 604_800.0];
/// The baselines take events at up to this many times their usual rate, so that no burst can own them. An unused allowance
/// lasts for so many seconds, and may always reach [`MIN_HISTORY`].
const MAX_GROWTH: f64 = 4.0;
const ALLOWANCE_SECONDS: f64 = 600.0;
/// A longer silence of all streams counts as this many seconds, so that it does not dilute the rate per second.
const MAX_STEP_SECONDS: f64 = 600.0;
/// A low rate that has lasted this many seconds, with [`BASELINE_EVENTS`] events, is the new normal.
const LASTING_SECONDS: f64 = 86_400.0;
/// How long a stream is remembered to deliver in bulk: over a week, so that weekly bulks are not forgotten.
const BULK_MEMORY: Span = Span::seconds(8 * 86_400);

/// The events, trials and time of a stretch of the stream.
pub type Tally = TallyRecord;

impl Tally {
    fn add(&mut self, other: Self) {
        self.events += other.events;
        self.trials += other.trials;
        self.seconds += other.seconds;
    }
}

/// A change in whether a stream is missing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GapChange {
    /// The labels of the exposures from this time on are unknown.
    Opened(EventTime),
    /// The gap is over, and covers the exposures of this period.
    Closed(Period),
}

/// Watches one stream of clicks or conversions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GapDetector {
    /// Decayed tallies of the healthy past, over each of [`BASELINE_SECONDS`].
    pub(super) baselines: [Tally; 2],
    /// The mean time from an exposure until its event takes effect, in seconds.
    pub(super) mean_delay: f64,
    /// The time of the last trial or event.
    pub(super) now: EventTime,
    /// The current stretch of the CUSUM test, and when it began. Outside a gap, it is the stretch in which events have
    /// been short. In a gap, it is the one in which they may have come back.
    pub(super) run: Tally,
    pub(super) run_start: EventTime,
    /// Since when enough events have been missing for a gap, while those of the latest trials may still be on their way.
    pub(super) short_since: Option<EventTime>,
    /// All of the gap that is open, if one is.
    pub(super) open: Option<Tally>,
    /// The exposure times that the gaps cover, in order. An open gap ends at [`EventTime::MAX`].
    pub(super) periods: Vec<Period>,
    pub(super) bulk: BulkDeliveryRecord,
    /// How many more events the baselines may take now.
    pub(super) allowance: f64,
}

impl GapDetector {
    /// Whether the label of an exposure of this time is unknown.
    #[inline]
    pub fn covers(&self, time: EventTime) -> bool {
        self.periods.iter().rev().take_while(|period| period.until > time).any(|period| period.from <= time)
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// The recent number of events per trial.
    fn rate(&self) -> f64 {
        let rates = self.baselines.iter().map(|past| past.events / past.trials.max(past.events).max(1.0));
        rates.fold(1.0, f64::min)
    }

    #[inline]
    pub fn add_trial(&mut self, time: EventTime) {
        self.count(time, 0.0, 1.0);
        self.bulk.trials_since_event += 1;
        self.bulk.surplus = self.bulk.surplus.saturating_sub(1);
        if self.is_open() {
            if self.recovery() < 0.0 {
                self.run = Tally::default();
            }
        } else if self.run.trials >= MISSING_FOR_GAP && self.short_since.is_none() && self.is_short() {
            self.short_since = Some(self.now);
        }
    }

    /// Counts an event that took effect `delay` after its exposure, and returns the gap that it ends, if any.
    pub fn add_event(&mut self, time: EventTime, delay: Span, settings: &JoinSettings) -> Option<GapChange> {
        self.count(time, 1.0, 0.0);
        self.note_bulk();
        let Some(gap) = self.open else {
            let weight = (self.baselines[0].events + 1.0).min(BASELINE_EVENTS).recip();
            self.mean_delay += weight * (delay.as_seconds() - self.mean_delay);
            self.short_since = self.short_since.filter(|_| self.is_short());
            if self.shortfall() <= 0.0 {
                self.end_healthy_run();
            }
            return None;
        };
        if self.run.events == 1.0 {
            // Events that come late fill the gap from their own time on.
            self.run = Tally { events: 1.0, ..Tally::default() };
            self.run_start = time;
        }
        if gap.seconds >= LASTING_SECONDS && gap.events >= BASELINE_EVENTS {
            self.baselines = [gap; 2];
        } else if self.recovery() < SURPLUS_FOR_RECOVERY {
            return None;
        }
        let period = self.periods.last_mut()?;
        period.until = (self.run_start - settings.skew).max(period.from);
        let closed = GapChange::Closed(*period);
        self.open = None;
        self.run = Tally::default();
        self.run_start = self.now;
        let forgotten = self.now - settings.window - settings.attribution - settings.skew - settings.skew;
        self.periods.retain(|period| period.until > forgotten);
        Some(closed)
    }

    /// Opens a gap, if events have been missing until `time` for longer than their usual delay could explain.
    #[inline]
    pub fn confirm(&mut self, time: EventTime, settings: &JoinSettings) -> Option<GapChange> {
        let since = self.short_since?;
        // This is also how much earlier than the gap an exposure can be and still have lost its event to it.
        let patience = Span::from_seconds(2.0 * self.mean_delay).min(settings.window + settings.skew);
        if time < since + patience {
            return None;
        }
        let from = self.run_start - patience;
        self.periods.push(Period { from, until: EventTime::MAX });
        self.open = Some(self.run);
        self.run = Tally::default();
        self.short_since = None;
        Some(GapChange::Opened(from))
    }

    /// Forgets what happened after `time`, when the stream's clock had run into the future.
    pub fn rewind(&mut self, time: EventTime) {
        self.periods.retain(|period| period.until <= time);
        self.now = time;
        self.run_start = time;
        self.open = None;
        self.run = Tally::default();
        self.short_since = None;
    }

    #[inline]
    fn count(&mut self, time: EventTime, events: f64, trials: f64) {
        let step =
            Tally { events, trials, seconds: (time - self.now).as_seconds().clamp(0.0, MAX_STEP_SECONDS) };
        self.now = self.now.max(time);
        self.bulk.seconds_since_event += step.seconds;
        self.run.add(step);
        if let Some(gap) = &mut self.open {
            gap.add(step);
        }
    }

    /// How many events the current run should have had. Both the trials and the time must have called for them: a
    /// crawler adds trials and no time, and a night adds time and no trials.
    fn expected(&self) -> f64 {
        let recent = self.baselines[0];
        if recent.events < MIN_HISTORY {
            return 0.0;
        }
        // The factor lets traffic double without making the test blind.
        let by_time = 2.0 * recent.events * self.run.seconds / recent.seconds.max(1e-6);
        by_time.min(self.rate() * self.run.trials)
    }

    fn shortfall(&self) -> f64 {
        self.expected() - CREDIT_PER_EVENT * self.run.events
    }

    fn recovery(&self) -> f64 {
        self.run.events - RECOVERED_SHARE * self.expected()
    }

    fn is_short(&self) -> bool {
        let is_remembered = self.now < EventTime(self.bulk.seen_at) + BULK_MEMORY;
        // A busy day has many trials, and its bulk is no later for that.
        let is_usual = self.run.trials < 3.0 * self.bulk.usual_wait as f64
            || self.run.seconds < 1.5 * self.bulk.usual_wait_seconds;
        self.shortfall() >= MISSING_FOR_GAP && !(is_remembered && is_usual)
    }

    /// How many events so many `trials` usually bring, once that is known.
    pub fn usual_events(&self, trials: f64) -> Option<f64> {
        (self.baselines[0].events >= MIN_HISTORY).then(|| self.rate() * trials)
    }

    /// Whether the events of the current run are within the allowance, which they then use up.
    fn is_allowed(&mut self) -> bool {
        let past = self.baselines[1];
        let per_second = MAX_GROWTH * past.events / past.seconds.max(1e-6);
        let earned = per_second * self.run.seconds;
        let most = MIN_HISTORY + per_second * ALLOWANCE_SECONDS;
        // A long wait earns the bulk that ends it. What is left of that wears off.
        self.allowance = if past.events < MIN_HISTORY {
            MIN_HISTORY
        } else if earned > most {
            earned
        } else if self.allowance > most {
            (self.allowance - earned).max(most)
        } else {
            (self.allowance + earned).min(most)
        };
        let is_allowed = self.allowance > 0.0;
        if is_allowed {
            self.allowance -= self.run.events;
        }
        is_allowed
    }

    fn end_healthy_run(&mut self) {
        if !self.is_allowed() {
            self.run = Tally { seconds: self.run.seconds, ..Tally::default() };
        }
        for (past, span) in self.baselines.iter_mut().zip(BASELINE_SECONDS) {
            // The trials before the very first event may be from before the stream was logged.
            past.add(if past.events == 0.0 { Tally { events: 1.0, ..Tally::default() } } else { self.run });
            if past.events > BASELINE_EVENTS && past.seconds > span {
                *past = Tally {
                    events: past.events / 2.0,
                    trials: past.trials / 2.0,
                    seconds: past.seconds / 2.0,
                };
            }
        }
        self.run = Tally::default();
        self.run_start = self.now;
    }

    /// Notices a stream that makes up for a long wait in bulk, as an hourly export of orders does. Such waits are usual.
    fn note_bulk(&mut self) {
        let bulk = &mut self.bulk;
        if bulk.surplus == 0 {
            bulk.wait = bulk.trials_since_event;
            bulk.wait_seconds = bulk.seconds_since_event;
        }
        bulk.seconds_since_event = 0.0;
        bulk.surplus += 1;
        bulk.trials_since_event = 0;
        let is_forgotten = self.now >= EventTime(bulk.seen_at) + BULK_MEMORY;
        if bulk.surplus == SURPLUS_FOR_RECOVERY as u64 && (is_forgotten || 2 * bulk.wait >= bulk.usual_wait) {
            bulk.usual_wait = if is_forgotten { bulk.wait } else { bulk.usual_wait.max(bulk.wait) };
            bulk.usual_wait_seconds =
                bulk.wait_seconds.max(if is_forgotten { 0.0 } else { bulk.usual_wait_seconds });
            bulk.seen_at = self.now.0;
            // The first bulk has the events of trials that the baselines left out. Without those, its rate would seem to be 1.
            for past in self.baselines.iter_mut().filter(|past| past.trials < bulk.wait as f64) {
                past.add(Tally { events: 0.0, trials: bulk.wait as f64, seconds: bulk.wait_seconds });
            }
        }
    }
}
