//! Turns late conversions into rows that are unbiased whenever they are trained. `docs/delays.md` explains the method.
//!
//! The attribution window is cut into age buckets. When a click leaves a bucket, it gives a row that says whether it
//! converted there. So a conversion is never trained without the clicks of its age that did not convert. A bucket closes only
//! once its conversions can have been reported.

mod curve;
mod extrapolation;
mod grid;
mod label;
mod ladder;
mod open_clicks;
pub(super) mod reports;
mod sampling;
mod transfer;

use std::sync::Arc;

pub use self::curve::{DelayCoverage, DelayCurve};
pub use self::label::{AmountChange, ConversionLabel, LabelledRow};
pub use self::ladder::{ChainLadder, Development};
use self::open_clicks::{ClickFeatures, ClickStage, OpenClick, OpenClicks};
use self::reports::Reports;
use self::sampling::RowSampling;
pub use self::transfer::transfer_cohorts;
use super::{AcceptedEvent, ConversionChange, GapChange, JoinOutput, JoinSink};
use crate::config::{JoinSettings, Settings};
use crate::state::schema::{CohortsRecord, Persist};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, EventBody, EventCounts, EventTime, Result, Span, Stream};

/// Clicks that leave a bucket together are taken in turn from this many parts of their order.
const LANES: u64 = 32;

/// Takes the rows of the [`Cohorts`], each with the event time at which it fell due.
pub trait RowSink {
    /// Only one worker gets the row's `body`.
    fn push_row(
        &mut self,
        due: EventTime,
        row: LabelledRow,
        body: Option<EventBody>,
        counts: &mut EventCounts,
    ) -> Result<()>;

    /// Is told of the delays before any row, and whenever their estimate changes.
    fn set_delays(&mut self, curve: &Arc<DelayCurve>);
}

/// Takes the clicks through their age buckets. All workers decide alike, but only one has each click's features.
pub struct Cohorts {
    settings: JoinSettings,
    /// Without this, a sample's label is final.
    learns_late: bool,
    ladder: ChainLadder,
    sampling: RowSampling,
    reports: Reports,
    clicks: OpenClicks,
    /// For each edge of the grid, the first click that has not passed it.
    cursors: Vec<ClickId>,
    /// When the newest output fell due.
    now: EventTime,
    /// The buckets that end before this time have been closed.
    closed_until: EventTime,
}

impl Cohorts {
    /// `settings` are those of the model of one kind of conversion.
    pub fn open(settings: &Settings, store: &Arc<dyn StateStore>) -> Result<Self> {
        let stored = store.record(keys::COHORTS)?.unwrap_or_else(empty_record);
        let ladder = ChainLadder::open(&settings.join, !settings.conversion.undo.is_empty(), &**store)?;
        let ids = Persist::from_field(stored.click_ids).unwrap_or(0..0);
        let mut cursors = stored.cursors;
        cursors.resize(ladder.grid.edges().len(), ids.start);
        Ok(Self {
            settings: settings.join.clone(),
            learns_late: settings.model.corrections,
            sampling: RowSampling::new(settings.train.seed, ladder.curve()),
            ladder,
            reports: Reports::new(settings.join.window, stored.reports),
            clicks: OpenClicks::open(&settings.join, store, ids),
            cursors,
            now: EventTime(stored.now),
            closed_until: EventTime(stored.closed_until),
        })
    }

    pub fn save(&mut self, writes: &mut WriteBatch) -> Result<()> {
        let record = CohortsRecord {
            now: self.now.0,
            closed_until: self.closed_until.0,
            click_ids: Some(self.clicks.ids.to_record()),
            cursors: self.cursors.clone(),
            reports: Some(self.reports.record.clone()),
        };
        writes.put_record(keys::COHORTS, &record);
        self.ladder.save(writes);
        self.clicks.save()
    }

    /// Returns a sink that turns the join's outputs into rows for `next`.
    pub fn before<'a, S: RowSink>(&'a mut self, next: &'a mut S) -> impl JoinSink + 'a {
        if self.learns_late {
            next.set_delays(self.ladder.curve());
        }
        CohortSink { cohorts: self, next }
    }

    /// No row will come for a click id below this.
    pub fn oldest_click(&self) -> ClickId {
        self.clicks.ids.start
    }

    /// The memory that counts against `join.memory`.
    pub fn bytes(&self) -> usize {
        self.clicks.bytes()
    }

    /// Goes back to `time`, and drops the clicks of later exposures.
    pub fn rewind(&mut self, time: EventTime) -> Result<()> {
        for click_id in self.clicks.ids.clone() {
            if self.clicks.states.get(click_id)?.exposed > time {
                self.clicks.drop_click(click_id)?;
            }
        }
        self.reports.rewind(time);
        self.now = self.now.min(time);
        self.closed_until = self.closed_until.min(time);
        Ok(())
    }

    /// When the first click that has not passed an edge reaches it. Clicks that were dropped are passed over.
    fn next_due(&mut self, edge: usize) -> Result<EventTime> {
        self.cursors[edge] = self.cursors[edge].max(self.clicks.ids.start);
        while self.cursors[edge] < self.clicks.ids.end {
            let click = self.clicks.states.get(self.cursors[edge])?;
            match click.stage {
                ClickStage::InWindow => break,
                ClickStage::Dropped => self.cursors[edge] += 1,
                ClickStage::Open => {
                    return Ok(self.reports.start_of(click.exposed) + self.ladder.grid.edges()[edge]);
                }
            }
        }
        Ok(EventTime::MAX)
    }
}

fn empty_record() -> CohortsRecord {
    CohortsRecord { now: EventTime::MIN.0, closed_until: EventTime::MIN.0, ..CohortsRecord::default() }
}

/// [`Cohorts`] in front of a learner, for one round of the join.
struct CohortSink<'a, S> {
    cohorts: &'a mut Cohorts,
    next: &'a mut S,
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
                self.close_buckets(counts)?;
                self.emit_sample(due, body, exposed, click, counts)
            }
            JoinOutput::Conversion(change) => {
                self.cohorts.now = self.cohorts.now.max(due);
                self.take_conversion(due, change, counts)?;
                self.close_buckets(counts)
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
            (state.stage, state.exposed) = (ClickStage::Open, exposed);
            let amount = state.amount();
            if !*learns_late {
                (state.closed, label.successes) = (f32::INFINITY, (is_reported && state.stands).into());
            } else if is_reported {
                let window = ladder.grid.position(settings.window);
                label = self.close(click_id, window, true)?;
            }
            if let Some(body) = &body {
                let features = ClickFeatures(body.part(BodyPart::Features).into());
                self.cohorts.clicks.features.set(click_id, features)?;
            }
            self.emit_amount(due, click_id, [None, amount], counts)?;
        }
        self.next.push_row(due, LabelledRow::Sample { click, label }, body, counts)
    }

    fn take_conversion(
        &mut self,
        due: EventTime,
        change: ConversionChange,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let Cohorts { reports, clicks, settings, now, .. } = &mut *self.cohorts;
        // A conversion with a wrong date falls due no later than the end of the logs.
        let time = change.time.min(due);
        if change.is_order {
            reports.add_conversion(time, change.exposed, (due + settings.window < *now).then_some(*now));
        }
        let Some(click) = clicks.state_mut(change.click_id)? else { return Ok(()) };
        if click.stands != change.stands {
            (click.stands, click.since) = (change.stands, time);
        }
        let amounts = [click.amount(), change.amount];
        click.set_amount(change.amount);
        if click.stage == ClickStage::Open {
            self.emit_amount(due, change.click_id, amounts, counts)
        } else {
            Ok(())
        }
    }

    fn emit_amount(
        &mut self,
        due: EventTime,
        click_id: ClickId,
        [before, after]: [Option<f32>; 2],
        counts: &mut EventCounts,
    ) -> Result<()> {
        let Some(change) = AmountChange::between(before, after) else { return Ok(()) };
        self.next.push_row(due, LabelledRow::Amount(change), self.cohorts.clicks.body(click_id)?, counts)
    }

    /// Closes the buckets whose conversions have been reported. After a long wait it goes a window at a time, so that the rows
    /// come in the order in which they would have come without it.
    #[inline]
    fn close_buckets(&mut self, counts: &mut EventCounts) -> Result<()> {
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
                first_left = first_left.min(self.close_edge(edge, until, counts)?);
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
    fn close_edge(&mut self, edge: usize, until: EventTime, counts: &mut EventCounts) -> Result<EventTime> {
        let is_last = edge == self.cohorts.ladder.grid.last();
        let grace = if is_last { self.cohorts.reports.grace(self.cohorts.now) } else { Span::ZERO };
        let mut due = self.cohorts.next_due(edge)?;
        while due + grace < until {
            let (first, reached) = (self.cohorts.cursors[edge], due);
            while due == reached {
                self.cohorts.cursors[edge] += 1;
                due = self.cohorts.next_due(edge)?;
            }
            // The early clicks before an upload have had more time than the late ones, so each batch must have some of both.
            let end = self.cohorts.cursors[edge];
            let lane = (end - first).div_ceil(LANES);
            for click_id in (first..first + lane).flat_map(|start| (start..end).step_by(lane as usize)) {
                self.leave_bucket(click_id, edge, reached, counts)?;
            }
        }
        Ok(due + grace)
    }

    /// Takes a click past an edge that it reaches at `due`, and passes its row on if it gives one.
    fn leave_bucket(
        &mut self,
        click_id: ClickId,
        edge: usize,
        due: EventTime,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let click = *self.cohorts.clicks.states.get(click_id)?;
        if click.stage != ClickStage::Open
            || click.closed >= edge as f32
            || self.cohorts.reports.is_in_gap(click.exposed)
        {
            return Ok(());
        }
        let is_last = edge == self.cohorts.ladder.grid.last();
        let label = self.close(click_id, edge as f32, is_last || click.since <= due)?;
        // Without refunds, nothing more can happen to a click that has converted.
        if click.stood && !self.cohorts.ladder.curve().has_refunds {
            return Ok(());
        }
        let Some(label) = self.cohorts.sampling.sample(click_id, self.outside_gaps(label, due)) else {
            return Ok(());
        };
        let body = self.cohorts.clicks.body(click_id)?;
        self.next.push_row(self.cohorts.now, LabelledRow::Cohort { click_id, label }, body, counts)
    }

    /// Takes a click up to a position on the grid, and returns the label of that stretch. The stretch `has_change` if the last
    /// change in the click's conversion falls into it.
    fn close(&mut self, click_id: ClickId, position: f32, has_change: bool) -> Result<ConversionLabel> {
        let Cohorts { clicks, reports, ladder, sampling, .. } = &mut *self.cohorts;
        let OpenClick { exposed, closed, stood, stands, since, .. } = *clicks.states.get(click_id)?;
        let (start, ages) = (reports.start_of(exposed), [closed, position]);
        let stood = [stood, if has_change { stands } else { stood }];
        let click = clicks.states.get_mut(click_id)?;
        (click.closed, click.stood) = (position, stood[1]);

        let end = start + ladder.grid.edges()[position as usize];
        if reports.were_logged_from(start) && reports.share_outside_gaps(start, end) == 1.0 {
            ladder.add(Development { start, ages, stood, changed: since - start });
        }
        if ladder.fit_if_stale() {
            sampling.follow(ladder.curve());
            self.next.set_delays(ladder.curve());
        }
        let successes = i8::from(stood[1]) - i8::from(stood[0]);
        Ok(ConversionLabel { cohort: start, ages, successes, sampling_weight: 1.0 })
    }

    /// Shortens the label of a bucket that ended at `due` by the time in which conversions were lost.
    fn outside_gaps(&self, label: ConversionLabel, due: EventTime) -> ConversionLabel {
        let [from, to] = label.ages;
        let began = label.cohort + self.cohorts.ladder.grid.edges()[from as usize];
        let share = self.cohorts.reports.share_outside_gaps(began, due);
        ConversionLabel { ages: [from, to - (1.0 - share) * (to - from)], ..label }
    }
}
