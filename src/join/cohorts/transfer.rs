//! Takes the open clicks of a checkpoint into another store: for another number of workers, for a warm start, or from a format
//! that had no cohorts.

use std::sync::Arc;

use super::ladder::Development;
use super::open_clicks::{ClickFeatures, ClickStage, OpenClick, OpenClicks};
use super::{Cohorts, empty_record};
use crate::config::{ByteSize, JoinSettings, Period, Settings};
use crate::join::stored::StoredJoin;
use crate::join::{Censor, GapChange, JoinTransfer};
use crate::state::schema::LabelStateRecord;
use crate::state::schema::{CohortsRecord, Persist};
use crate::state::{PagedArray, StateStore, WriteBatch, keys};
use crate::types::{BodyPart, ClickId, EventTime, Result, Span};

/// Writes one worker's cohorts to `target`, given the `joins` of all parts.
pub fn transfer_cohorts(
    settings: &Settings,
    transfer: &JoinTransfer<'_>,
    joins: &[StoredJoin],
    dropped: &[ClickId],
    target: &Arc<dyn StateStore>,
) -> Result<()> {
    let stored = transfer.parts[0].record::<CohortsRecord>(keys::COHORTS)?;
    let mut writes = WriteBatch::default();
    let first =
        stored.as_ref().and_then(|stored| stored.click_ids).map_or(joins[0].click_ids.start, |ids| ids.start);
    let record = stored.clone().unwrap_or_else(empty_record);
    writes
        .put_record(keys::COHORTS, &CohortsRecord { click_ids: Some((first..first).to_record()), ..record });
    target.write(&mut writes)?;

    let mut cohorts = Cohorts::open(settings, target)?;
    match stored {
        Some(stored) => cohorts.copy(transfer, &stored)?,
        None => cohorts.enrol(transfer, joins)?,
    }
    for click_id in dropped {
        cohorts.clicks.drop_click(*click_id)?;
    }
    let ended = joins[0].clock + settings.join.disorder;
    let until = transfer.until;
    if until <= ended {
        cohorts.rewind(until - Span(1))?;
    } else if until < EventTime::MAX && until > ended + settings.join.window {
        // No run reads the conversions in between.
        cohorts.reports.add_gap(GapChange::Closed(Period { from: ended, until }));
    }
    cohorts.save(&mut writes)?;
    target.write(&mut writes)
}

impl Cohorts {
    fn copy(&mut self, transfer: &JoinTransfer<'_>, stored: &CohortsRecord) -> Result<()> {
        let ids = Persist::from_field(stored.click_ids).unwrap_or(0..0);
        // A part is read-only, so it cannot spill. Its pages leave memory as they are read.
        let unbounded = JoinSettings { memory: ByteSize(usize::MAX), ..self.settings.clone() };
        let open = |part| OpenClicks::open(&unbounded, part, ids.clone());
        let mut parts: Vec<_> = transfer.parts.iter().map(open).collect();
        for click_id in ids {
            let state = *parts[0].states.get(click_id)?;
            self.clicks.set(click_id, state)?;
            parts.iter_mut().for_each(|part| part.forget_before(click_id));
            for part in parts.iter_mut().filter(|_| transfer.worker.owns_index(click_id)) {
                if let Some(body) = part.body(click_id)? {
                    let features = (transfer.convert)(body.part(BodyPart::Features), state.exposed);
                    self.clicks.features.set(click_id, ClickFeatures(features.into()))?;
                }
            }
        }
        Ok(())
    }

    /// Formats 1 and 2 kept a click's features in the join, and trained each conversion as it came. So a click starts at the age
    /// that it has reached, with what it had by then counted as trained. Those clicks also give the delays.
    fn enrol(&mut self, transfer: &JoinTransfer<'_>, joins: &[StoredJoin]) -> Result<()> {
        let StoredJoin { clock, click_ids, .. } = &joins[0];
        let root = &transfer.parts[0];
        let mut samples = PagedArray::<LabelStateRecord>::open(
            root.clone(),
            keys::LABEL_STATE_PAGES,
            usize::MAX,
            click_ids.clone(),
        );
        // A click that no part has is past its attribution window.
        click_ids.clone().try_for_each(|click_id| self.clicks.drop_click(click_id))?;
        transfer.visit_clicks(joins, |entry| {
            let click_id = entry.state.click_id;
            let exposed = entry.state.exposed;
            let conversion = entry.state.orders.conversion();
            let stands = conversion.is_some();
            let since = conversion.unwrap_or_default();
            self.reports.add_earlier_click(conversion);
            samples.trim(click_id);
            if *samples.get(click_id)? != LabelStateRecord::Emitted {
                return self.clicks.set(click_id, OpenClick { stands, since, ..OpenClick::default() });
            }
            let age = (*clock - self.settings.skew - exposed).max(self.settings.window);
            let closed = self.ladder.grid.position(age);
            self.ladder.add(Development {
                start: exposed,
                ages: [0.0, closed],
                stood: [false, stands],
                changed: since - exposed,
            });
            if transfer.worker.owns_index(click_id) {
                let features = (transfer.convert)(entry.body.part(BodyPart::Features), exposed);
                self.clicks.features.set(click_id, ClickFeatures(features.into()))?;
            }
            let mut click = OpenClick {
                stage: ClickStage::Open,
                exposed,
                closed,
                stood: stands,
                stands,
                since,
                ..OpenClick::default()
            };
            click.set_amount(entry.state.orders.amount());
            self.clicks.set(click_id, click)
        })?;
        let censor: Censor = root.state(keys::CENSOR)?.unwrap_or_default();
        censor.conversion_gaps().iter().for_each(|gap| self.reports.add_gap(GapChange::Closed(*gap)));
        self.ladder.fit();
        Ok(())
    }
}
