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
mod sink;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;

pub use self::curve::{DelayCoverage, DelayCurve};
pub use self::label::{AmountChange, ConversionLabel, LabelledRow};
pub use self::ladder::{ChainLadder, Development};
use self::open_clicks::{ClickStage, OpenClicks};
use self::reports::Reports;
use self::sampling::RowSampling;
use self::sink::CohortSink;
pub use self::transfer::transfer_cohorts;
use super::JoinSink;
use crate::config::{JoinSettings, Settings};
use crate::state::schema::{CohortsRecord, Persist};
use crate::state::{StateStore, WriteBatch, keys};
use crate::types::{ClickId, EventBody, EventTime, Result};

/// Takes the rows of the [`Cohorts`], each with the event time at which it fell due.
pub trait RowSink {
    /// Only one worker gets the row's `body`.
    fn push_row(&mut self, due: EventTime, row: LabelledRow, body: Option<EventBody>) -> Result<()>;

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

    /// Adds to `writes` the cohorts of a kind of conversion that begins with this click.
    pub fn begin_at(click_id: ClickId, writes: &mut WriteBatch) {
        let click_ids = Some((click_id..click_id).to_record());
        writes.put_record(keys::COHORTS, &CohortsRecord { click_ids, ..empty_record() });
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
