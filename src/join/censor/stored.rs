//! The record `s/censor`.

use std::sync::Arc;

use super::Censor;
use super::deferred::{DeferredCorrection, DeferredCorrections};
use super::gap_detector::GapDetector;
use crate::config::Period;
use crate::state::schema::{
    CensorRecord, DeferredCorrectionRecord, GapDetectorRecord, PeriodRecord, Persist,
};
use crate::state::{StateStore, keys};
use crate::types::{EventBody, EventTime, Result, Worker};

impl Censor {
    /// One worker's copy of the censor that another number of workers saved.
    pub fn reshard(parts: &[Arc<dyn StateStore>], worker: Worker) -> Result<Self> {
        let mut whole = Self::default();
        for part in parts {
            let earlier = std::mem::replace(&mut whole, part.state(keys::CENSOR)?.unwrap_or_default());
            for (correction, earlier) in whole.deferred.queue.iter_mut().zip(earlier.deferred.queue) {
                correction.body = correction.body.take().or(earlier.body);
            }
        }
        whole
            .deferred
            .queue
            .iter_mut()
            .filter(|correction| !worker.owns_index(correction.click_id))
            .for_each(|correction| correction.body = None);
        Ok(whole)
    }
}

impl Persist for Censor {
    type Record = CensorRecord;

    fn to_record(&self) -> CensorRecord {
        let correction = |DeferredCorrection { due, click_id, exposed, body }: &DeferredCorrection| {
            DeferredCorrectionRecord {
                due: due.0,
                click_id: *click_id,
                exposure_time: exposed.0,
                body: body.as_ref().map(EventBody::to_record),
            }
        };
        CensorRecord {
            clicks: Some(self.clicks.to_record()),
            conversions: Some(self.conversions.to_record()),
            newest_due: self.newest_due.0,
            late_debt: self.late_debt,
            excess_conversions: self.excess_conversions,
            deferred: self.deferred.queue.iter().map(correction).collect(),
            paused_since: self.deferred.paused_since.map(|time| time.0),
        }
    }

    fn from_record(record: CensorRecord) -> Option<Self> {
        let mut deferred = DeferredCorrections {
            paused_since: record.paused_since.map(EventTime),
            ..DeferredCorrections::default()
        };
        for DeferredCorrectionRecord { due, click_id, exposure_time, body } in record.deferred {
            deferred.push(DeferredCorrection {
                due: EventTime(due),
                click_id,
                exposed: EventTime(exposure_time),
                body: body.and_then(EventBody::from_record),
            });
        }
        Some(Self {
            clicks: GapDetector::from_field(record.clicks)?,
            conversions: GapDetector::from_field(record.conversions)?,
            newest_due: EventTime(record.newest_due),
            late_debt: record.late_debt,
            excess_conversions: record.excess_conversions,
            deferred,
            changes: Vec::new(),
        })
    }
}

impl Persist for GapDetector {
    type Record = GapDetectorRecord;

    fn to_record(&self) -> GapDetectorRecord {
        GapDetectorRecord {
            baselines: self.baselines.into(),
            mean_delay: self.mean_delay,
            now: self.now.0,
            run: Some(self.run),
            run_start: self.run_start.0,
            short_since: self.short_since.map(|time| time.0),
            open: self.open,
            periods: self
                .periods
                .iter()
                .map(|period| PeriodRecord { from: period.from.0, until: period.until.0 })
                .collect(),
            bulk: Some(self.bulk),
        }
    }

    fn from_record(record: GapDetectorRecord) -> Option<Self> {
        let period = |PeriodRecord { from, until }| Period { from: EventTime(from), until: EventTime(until) };
        Some(Self {
            baselines: std::array::from_fn(|at| record.baselines.get(at).copied().unwrap_or_default()),
            mean_delay: record.mean_delay,
            now: EventTime(record.now),
            run: record.run.unwrap_or_default(),
            run_start: EventTime(record.run_start),
            short_since: record.short_since.map(EventTime),
            open: record.open,
            periods: record.periods.into_iter().map(period).collect(),
            bulk: record.bulk.unwrap_or_default(),
        })
    }
}
