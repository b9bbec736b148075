//! The record `s/censor`.

use super::Censor;
use super::gap_detector::GapDetector;
use crate::config::Period;
use crate::state::schema::{CensorRecord, GapDetectorRecord, PeriodRecord, Persist};
use crate::types::EventTime;

impl Persist for Censor {
    type Record = CensorRecord;

    fn to_record(&self) -> CensorRecord {
        CensorRecord {
            clicks: Some(self.clicks.to_record()),
            conversions: Some(self.conversions.to_record()),
            newest_due: self.newest_due.0,
            late_debt: self.late_debt,
        }
    }

    fn from_record(record: CensorRecord) -> Option<Self> {
        Some(Self {
            clicks: GapDetector::from_field(record.clicks)?,
            conversions: GapDetector::from_field(record.conversions)?,
            newest_due: EventTime(record.newest_due),
            late_debt: record.late_debt,
            ..Self::default()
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
            allowance: self.allowance,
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
            allowance: record.allowance,
        })
    }
}
