//! Turns the join's outputs into rows, and closes the age buckets as their conversions are reported.

use super::grid::WINDOW_EDGE;
use super::label::{AmountChange, ConversionLabel, LabelledRow};
use super::ladder::Development;
use super::open_clicks::{ClickFeatures, ClickStage};
use super::{Cohorts, RowSink};
use crate::join::{AcceptedEvent, ConversionChange, GapChange, JoinOutput, JoinSink};
use crate::types::{BodyPart, ClickId, EventBody, EventCounts, EventTime, Result, Span, Stream};

/// Clicks that leave a bucket together are taken in turn from this many parts of their order.
const LANES: u64 = 32;

/// A bucket gives no rows unless this share of its time lies in no gap.
const MIN_OUTSIDE_GAPS: f32 = 0.9;

/// [`Cohorts`] in front of a learner, for one round of the join.
pub struct CohortSink<'a, S> {
    pub cohorts: &'a mut Cohorts,
    pub next: &'a mut S,
}

impl<S: RowSink> JoinSink for CohortSink<'_, S> {
    #[inline]
    fn observe(&mut self, event: AcceptedEvent) {
        if event.stream == Stream::Click {
            self.cohorts.reports.add_click(event.due);
        }
    }

    fn observe_gap(&mut self, change: GapChange) {
        self.cohorts.reports.add_gap(change);
    }

    #[inline]
    fn emit(&mut self, due: EventTime, output: JoinOutput, counts: &mut EventCounts) -> Result<()> {
        match output {
            JoinOutput::Sample { body, exposed, click } => {
                self.cohorts.now = self.cohorts.now.max(due);
                self.cohorts.reports.pass(due);
                self.close_buckets()?;
                self.emit_sample(due, body, exposed, click, counts)
            }
            JoinOutput::Conversion(change) => {
                self.cohorts.now = self.cohorts.now.max(due);
                self.take_conversion(due, change)?;
                self.close_buckets()
            }
            JoinOutput::Censored { click_id } => self.cohorts.clicks.drop_click(click_id),
            JoinOutput::Expiry { .. } => Ok(()),
        }
    }
}

impl<S: RowSink> CohortSink<'_, S> {
    /// Passes a sample on, with its first bucket if that has been reported.
    #[inline]
    fn emit_sample(
        &mut self,
        due: EventTime,
        body: Option<EventBody>,
        exposed: EventTime,
        click: Option<ClickId>,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let Cohorts { reports, clicks, ladder, settings, learns_late, .. } = &mut *self.cohorts;
        let is_in_gap = reports.is_in_gap(exposed);
        // Only the worker that has the body counts a sample, so that the workers' counts add up.
        counts[Stream::Exposure].unlabelled += u64::from(is_in_gap && body.is_some());
        let is_reported = if *learns_late { reports.are_current(exposed) } else { !is_in_gap };
        let mut label = if is_reported { ConversionLabel::complete(false) } else { ConversionLabel::UNKNOWN };
        if let Some(click_id) = click
            && let Some(state) = clicks.state_mut(click_id)?
        {
            state.stage = ClickStage::Open;
            state.exposed = exposed;
            let amount = state.amount();
            if !*learns_late {
                state.closed = f32::INFINITY;
                label.successes = (is_reported && state.stands).into();
            } else if is_reported {
                let start = reports.start_of(exposed);
                let window = settings.window;
                let development = state.close(start, ladder.grid.position(window), true);
                label = self.count(development, start + window);
            }
            if let Some(body) = &body {
                let features = ClickFeatures(body.part(BodyPart::Features).into());
                self.cohorts.clicks.features.set(click_id, features)?;
            }
            self.next.push_row(due, LabelledRow::Sample { click, label }, body)?;
            return self.emit_amount(due, click_id, [None, amount]);
        }
        self.next.push_row(due, LabelledRow::Sample { click, label }, body)
    }

    fn take_conversion(&mut self, due: EventTime, change: ConversionChange) -> Result<()> {
        let Cohorts { reports, clicks, ladder, settings, now, .. } = &mut *self.cohorts;
        // A conversion with a wrong date falls due no later than the end of the logs.
        let time = change.time.min(due);
        if change.is_order {
            reports.add_conversion(time, change.exposed, (due + settings.window < *now).then_some(*now));
        }
        let Some(click) = clicks.state_mut(change.click_id)? else { return Ok(()) };
        if click.stands != change.stands {
            click.stands = change.stands;
            click.since = time;
        }
        let amounts = [click.amount(), change.amount];
        click.set_amount(change.amount);
        if click.stage != ClickStage::Open {
            return Ok(());
        }
        let start = reports.start_of(click.exposed);
        let closed = click.closed;
        let has_missed_bucket =
            closed >= (WINDOW_EDGE + 1) as f32 && closed > ladder.grid.position(time - start);
        if click.stands
            && !click.stood
            && has_missed_bucket
            && closed.is_finite()
            && reports.is_newest_straggler(time)
        {
            // The first delivery of stragglers finds its buckets closed, and would distort the delays in later ones. The clicks that
            // did not convert are not there to be trained with them, so a large delivery counts for the level alone.
            let sampling_weight = f32::from(!reports.expects_stragglers(*now));
            click.stood = true;
            if reports.were_logged_from(start) {
                ladder.add_straggler(time - start, closed);
            }
            let label = ConversionLabel { cohort: start, ages: [closed; 2], successes: 1, sampling_weight };
            let row = LabelledRow::Cohort { click_id: change.click_id, label };
            let body = clicks.body(change.click_id)?;
            self.next.push_row(*now, row, body)?;
        }
        self.emit_amount(due, change.click_id, amounts)
    }

    fn emit_amount(
        &mut self,
        due: EventTime,
        click_id: ClickId,
        [before, after]: [Option<f32>; 2],
    ) -> Result<()> {
        let Some(change) = AmountChange::between(before, after) else { return Ok(()) };
        self.next.push_row(due, LabelledRow::Amount { click_id, change }, self.cohorts.clicks.body(click_id)?)
    }

    /// Closes the buckets whose conversions have been reported. After a long wait it goes a window at a time, so that the rows
    /// come in the order in which they would have come without it.
    #[inline]
    fn close_buckets(&mut self) -> Result<()> {
        let reported = self.cohorts.reports.until(self.cohorts.now);
        if reported <= self.cohorts.closed_until {
            return Ok(());
        }
        let (grid, window) = (&self.cohorts.ladder.grid, self.cohorts.settings.window);
        let edges = (grid.position(window).ceil() as usize).clamp(1, grid.last())..=grid.last();
        let stride = window.max(Span::seconds(1));
        let mut until = (self.cohorts.closed_until + stride).min(reported);
        loop {
            let mut first_left = EventTime::MAX;
            for edge in edges.clone() {
                first_left = first_left.min(self.close_edge(edge, until)?);
            }
            if first_left >= reported {
                break;
            }
            until = (first_left + stride).min(reported);
        }
        let Cohorts { clicks, cursors, reports, closed_until, .. } = &mut *self.cohorts;
        *closed_until = reported;
        clicks.forget_before(cursors[*edges.end()]);
        if !clicks.ids.is_empty() {
            reports.forget_before(clicks.states.get(clicks.ids.start)?.exposed - window);
        }
        Ok(())
    }

    /// Takes the clicks past an edge that reach it before `until`, and returns when the next one does.
    fn close_edge(&mut self, edge: usize, until: EventTime) -> Result<EventTime> {
        let is_last = edge == self.cohorts.ladder.grid.last();
        let grace = if is_last { self.cohorts.reports.grace(self.cohorts.now) } else { Span::ZERO };
        let mut due = self.cohorts.next_due(edge)?;
        while due + grace < until {
            let first = self.cohorts.cursors[edge];
            let reached = due;
            while due == reached {
                self.cohorts.cursors[edge] += 1;
                due = self.cohorts.next_due(edge)?;
            }
            // The early clicks before an upload have had more time than the late ones, so each batch must have some of both.
            let end = self.cohorts.cursors[edge];
            let lane = (end - first).div_ceil(LANES);
            for click_id in (first..first + lane).flat_map(|start| (start..end).step_by(lane as usize)) {
                self.leave_bucket(click_id, edge, reached)?;
            }
        }
        Ok(due + grace)
    }

    /// Takes a click past an edge that it reaches at `due`, and passes its row on if it gives one.
    fn leave_bucket(&mut self, click_id: ClickId, edge: usize, due: EventTime) -> Result<()> {
        let Cohorts { clicks, reports, ladder, .. } = &mut *self.cohorts;
        let click = clicks.states.get_mut(click_id)?;
        if click.stage != ClickStage::Open || click.closed >= edge as f32 || reports.is_in_gap(click.exposed)
        {
            return Ok(());
        }
        let start = due - ladder.grid.edges()[edge];
        let is_last = edge == ladder.grid.last();
        let development = click.close(start, edge as f32, is_last || click.since <= due);
        // Without refunds, nothing more can happen to a click that has converted.
        let is_settled = development.stood[0] && !ladder.curve().has_refunds;
        let label = self.count(development, due);
        if is_settled {
            return Ok(());
        }
        let Some(label) =
            self.outside_gaps(label, due).and_then(|label| self.cohorts.sampling.sample(click_id, label))
        else {
            return Ok(());
        };
        let body = self.cohorts.clicks.body(click_id)?;
        self.next.push_row(self.cohorts.now, LabelledRow::Cohort { click_id, label }, body)
    }

    /// Adds a stretch of a click's life that ended at `due` to what is known of the delays, and returns its label.
    #[inline]
    fn count(&mut self, development: Development, due: EventTime) -> ConversionLabel {
        let Cohorts { reports, ladder, sampling, .. } = &mut *self.cohorts;
        let Development { start, ages, stood, .. } = development;
        if reports.were_logged_from(start) && reports.share_outside_gaps(start, due) == 1.0 {
            ladder.add(development);
        }
        if ladder.fit_if_stale() {
            sampling.follow(ladder.curve());
            self.next.set_delays(ladder.curve());
        }
        let successes = i8::from(stood[1]) - i8::from(stood[0]);
        ConversionLabel { cohort: start, ages, successes, sampling_weight: 1.0 }
    }

    /// Shortens the label of a bucket that ended at `due` by the time in which conversions were lost, unless that is too
    /// much of it. A gap has a trickle of conversions, and no sharp ends.
    fn outside_gaps(&self, label: ConversionLabel, due: EventTime) -> Option<ConversionLabel> {
        let [from, to] = label.ages;
        let began = label.cohort + self.cohorts.ladder.grid.edges()[from as usize];
        let share = self.cohorts.reports.share_outside_gaps(began, due);
        (share >= MIN_OUTSIDE_GAPS)
            .then_some(ConversionLabel { ages: [from, to - (1.0 - share) * (to - from)], ..label })
    }
}
