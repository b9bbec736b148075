//! Keeps missing events from being learned as negative labels. `docs/upstream.md` states the rules.
//!
//! The censor stands between the join and the batches. It sees clicks a whole window before the samples that they
//! label, so it needs to hold no sample back. All that it decides follows from event times, so Kafka and files agree.

mod gap_detector;
mod stored;
#[cfg(test)]
mod tests;

pub use self::gap_detector::GapChange;
use self::gap_detector::{GapDetector, MISSING_FOR_GAP};
use super::{AcceptedEvent, JoinOutput, JoinSink};
use crate::config::{JoinSettings, Period};
use crate::types::{EventCounts, EventTime, PerStream, Result, Span, Stream};

/// Exposures that came too late for their clicks are trained while there are at most this many in a row, and at most
/// [`LATE_SHARE`] of all.
const LATE_BURST: f64 = 20.0;
const LATE_SHARE: f64 = 0.01;

/// Decides which of the join's samples are trained, and finds where conversions are missing. Every worker keeps an identical copy.
#[derive(Default)]
pub struct Censor {
    clicks: GapDetector,
    conversions: GapDetector,
    /// When the newest sample fell due.
    newest_due: EventTime,
    /// How many late exposures have been trained beyond their share.
    late_debt: f64,
    /// The gaps that have opened or closed since they were last taken.
    changes: Vec<(Stream, GapChange)>,
    /// The time of this run's first exposure. Once the model's very first click has come, that ends a period with so many exposures.
    first_exposure: Option<EventTime>,
    before_clicks: Option<(Period, f64)>,
}

impl Censor {
    /// Returns a sink that passes what may be trained on to `next`. Nothing falls due after `horizon`: a flush sets
    /// that, so that an exposure with a wrong date does not move the model's clock.
    pub fn before<'a, S: JoinSink + 'a>(
        &'a mut self,
        next: S,
        settings: &'a JoinSettings,
        horizon: EventTime,
    ) -> impl JoinSink + 'a {
        CensoredSink { censor: self, next, settings, horizon }
    }

    pub fn take_changes(&mut self) -> Vec<(Stream, GapChange)> {
        std::mem::take(&mut self.changes)
    }

    /// Returns, once, the period before the first click, if that is longer than a `window` and should have had many clicks.
    pub fn take_late_start(&mut self, window: Span) -> Option<Period> {
        let expected = self.clicks.usual_events(self.before_clicks?.1)?;
        let (period, _) = self.before_clicks.take()?;
        (expected >= MISSING_FOR_GAP && period.until - period.from > window).then_some(period)
    }

    /// For each stream, whether its events are missing now.
    pub fn open_gaps(&self) -> PerStream<bool> {
        [(Stream::Click, self.clicks.is_open()), (Stream::Conversion, self.conversions.is_open())]
            .into_iter()
            .collect()
    }

    /// Moves the clock back to `time`, after it had run into the future.
    pub fn rewind(&mut self, time: EventTime) {
        self.clicks.rewind(time);
        self.conversions.rewind(time);
        self.newest_due = time;
    }

    /// The gaps in the conversions that recent exposures are in.
    pub fn conversion_gaps(&self) -> &[Period] {
        &self.conversions.periods
    }

    /// Whether a sample that came more than a window late is one too many. Its clicks will have been orphaned.
    fn is_too_late(&mut self, due: EventTime, window: Span) -> bool {
        if due + window >= self.newest_due {
            self.newest_due = self.newest_due.max(due);
            self.late_debt = (self.late_debt - LATE_SHARE).max(0.0);
            return false;
        }
        let is_too_many = self.late_debt >= LATE_BURST;
        self.late_debt += f64::from(!is_too_many);
        is_too_many
    }
}

/// A [`Censor`] in front of another sink, for one round of the join.
struct CensoredSink<'a, S> {
    censor: &'a mut Censor,
    next: S,
    settings: &'a JoinSettings,
    horizon: EventTime,
}

impl<S: JoinSink> JoinSink for CensoredSink<'_, S> {
    #[inline]
    fn observe(&mut self, event: AcceptedEvent) {
        let AcceptedEvent { due, stream, delay } = event;
        let settings = self.settings;
        let is_late = due + settings.window < self.censor.clicks.now;
        if due > self.horizon
            || settings.excludes(due - Span(delay))
            || (is_late && stream == Stream::Exposure)
        {
            return;
        }
        self.confirm_gaps(due);
        self.next.observe(event);
        let Censor { clicks, conversions, first_exposure, before_clicks, .. } = self.censor;
        let from = *first_exposure.get_or_insert(due);
        let change = match stream {
            Stream::Exposure => return clicks.add_trial(due),
            Stream::Click => {
                if clicks.baselines[0].events == 0.0 {
                    *before_clicks = Some((Period { from, until: due }, clicks.run.trials));
                }
                conversions.add_trial(due);
                clicks.add_event(due, Span(delay), settings)
            }
            Stream::Conversion => conversions.add_event(due, Span(delay), settings),
        };
        self.announce(stream, change);
    }

    #[inline]
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        let due = due.min(self.horizon);
        let JoinOutput::Sample { ref body, exposed, click } = output else {
            return self.next.emit(due, output, counts);
        };
        self.confirm_gaps(due);
        let lacks_click = self.settings.excludes(exposed) || self.censor.clicks.covers(exposed);
        if !self.censor.is_too_late(due, self.settings.window) && !lacks_click {
            return self.next.emit(due, output, counts);
        }
        // Only the worker that has the body counts a sample, so that the workers' counts add up.
        if body.is_some() {
            counts[Stream::Exposure].censor();
        }
        click.map_or(Ok(()), |click_id| self.next.emit(due, JoinOutput::Censored { click_id }, counts))
    }
}

impl<S: JoinSink> CensoredSink<'_, S> {
    #[inline]
    fn confirm_gaps(&mut self, time: EventTime) {
        let change = self.censor.clicks.confirm(time, self.settings);
        self.announce(Stream::Click, change);
        let change = self.censor.conversions.confirm(time, self.settings);
        self.announce(Stream::Conversion, change);
    }

    #[inline]
    fn announce(&mut self, stream: Stream, change: Option<GapChange>) {
        let Some(change) = change else { return };
        self.censor.changes.push((stream, change));
        if stream.is_conversion() {
            self.next.observe_gap(change);
        }
    }
}
