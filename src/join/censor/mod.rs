//! Keeps missing events from being learned as negative labels. `docs/upstream.md` states the rules.
//!
//! The censor stands between the join and the batches. It sees clicks a whole window before the samples that they
//! label, so it needs to hold no sample back. All that it decides follows from event times, so Kafka and files agree.

mod gap_detector;
mod stored;
#[cfg(test)]
mod tests;

pub use self::gap_detector::GapChange;
use self::gap_detector::GapDetector;
use super::{AcceptedEvent, JoinOutput, JoinSink};
use crate::config::JoinSettings;
use crate::types::{ClickId, EventBody, EventCounts, EventTime, PerStream, Result, Span, Stream};

/// Exposures that came too late for their clicks are trained while there are at most this many in a row, and at most
/// [`LATE_SHARE`] of all.
const LATE_BURST: f64 = 20.0;
const LATE_SHARE: f64 = 0.01;

/// Decides which of the join's samples are trained, and with which labels. Every worker keeps an identical copy.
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
}

impl Censor {
    /// Returns a sink that passes what may be trained on to `next`. Nothing falls due after `horizon`: a flush sets
    /// that, so that an exposure with a wrong date does not move the model's clock.
    pub fn before<'a, S: JoinSink>(
        &'a mut self,
        next: &'a mut S,
        settings: &'a JoinSettings,
        horizon: EventTime,
    ) -> impl JoinSink + 'a {
        CensoredSink { censor: self, next, settings, horizon }
    }

    pub fn take_changes(&mut self) -> Vec<(Stream, GapChange)> {
        std::mem::take(&mut self.changes)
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

    #[inline]
    fn confirm_gaps(&mut self, time: EventTime, settings: &JoinSettings) {
        for (stream, detector) in
            [(Stream::Click, &mut self.clicks), (Stream::Conversion, &mut self.conversions)]
        {
            if let Some(change) = detector.confirm(time, settings) {
                self.changes.push((stream, change));
            }
        }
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
    next: &'a mut S,
    settings: &'a JoinSettings,
    horizon: EventTime,
}

impl<S: JoinSink> JoinSink for CensoredSink<'_, S> {
    #[inline]
    fn observe(&mut self, AcceptedEvent { due, stream, delay }: AcceptedEvent) {
        let Self { censor, settings, .. } = self;
        let is_late = due + settings.window < censor.clicks.now;
        if due > self.horizon
            || settings.excludes(due - Span(delay))
            || (is_late && stream == Stream::Exposure)
        {
            return;
        }
        censor.confirm_gaps(due, settings);
        let change = match stream {
            Stream::Exposure => return censor.clicks.add_trial(due),
            Stream::Click => {
                censor.conversions.add_trial(due);
                censor.clicks.add_event(due, Span(delay), settings)
            }
            Stream::Conversion => censor.conversions.add_event(due, Span(delay), settings),
        };
        censor.changes.extend(change.map(|change| (stream, change)));
    }

    #[inline]
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        let (exposed, due) = (due - self.settings.window - self.settings.skew, due.min(self.horizon));
        match output {
            JoinOutput::Sample { body, click, converted } => {
                self.emit_sample(exposed, due, body, click, converted, counts)
            }
            JoinOutput::Correction { exposed, .. }
                if self.lacks_click(exposed) || self.censor.conversions.covers(exposed) =>
            {
                Ok(())
            }
            JoinOutput::Amount { exposed, .. } if self.settings.excludes(exposed) => Ok(()),
            output => self.next.emit(due, output, counts),
        }
    }
}

impl<S: JoinSink> CensoredSink<'_, S> {
    /// Whether it is unknown if an exposure of this time was clicked.
    #[inline]
    fn lacks_click(&self, exposed: EventTime) -> bool {
        self.settings.excludes(exposed) || self.censor.clicks.covers(exposed)
    }

    #[inline]
    fn emit_sample(
        &mut self,
        exposed: EventTime,
        due: EventTime,
        body: Option<EventBody>,
        click: Option<ClickId>,
        converted: bool,
        counts: &mut EventCounts,
    ) -> Result<()> {
        self.censor.confirm_gaps(due, self.settings);
        let is_unknown = self.lacks_click(exposed);
        let Self { censor, settings, next, .. } = self;
        // Only the worker that has the body counts a sample, so that the workers' counts add up.
        if censor.is_too_late(due, settings.window) || is_unknown {
            body.inspect(|_| counts[Stream::Exposure].censor());
            return Ok(());
        }
        if censor.conversions.covers(exposed) {
            counts[Stream::Exposure].unlabelled += u64::from(body.is_some());
            return next.emit(due, JoinOutput::UnlabelledSample { body, click }, counts);
        }
        next.emit(due, JoinOutput::Sample { body, click, converted }, counts)
    }
}
