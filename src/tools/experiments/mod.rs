//! Models that are trained only to be measured, on logs that are decoded once: `compare` and `backtest`.

mod backtest;
mod compare;
mod holdout;
mod test_rows;

use std::path::Path;

pub use self::backtest::{BacktestPeriod, BacktestPlan, BacktestResult, backtest};
pub use self::compare::{Comparison, ComparisonTrial, TestSet};
use crate::config::Settings;
use crate::ingest::files::{DecodedFiles, EventSelection, ScanGroup};
use crate::ingest::{RejectionLog, TimeRange};
use crate::train::{RunControl, TrainInput};
use crate::types::{Result, Span};

/// Decodes all of the input. With `traced` fields, each exposure gets a trace that has them.
fn decode(
    input: &TrainInput,
    settings: &Settings,
    traced: Option<&[String]>,
    scratch: &Path,
    control: &RunControl<'_>,
) -> Result<DecodedFiles> {
    let mut rejections = RejectionLog::open(settings)?;
    let selection = EventSelection { bounds: TimeRange::ALL, traced };
    let files = input.decode(
        settings,
        selection,
        scratch,
        &mut rejections,
        &|share| control.reading(share),
        ScanGroup::SINGLE,
    )?;
    rejections.flush(control.grace_period()).map(|()| files)
}

/// The settings of a model that is trained into `directory`, and leaves nothing elsewhere.
fn throwaway(settings: &Settings, directory: &Path) -> Settings {
    let mut settings = settings.clone();
    settings.checkpoint.dir = directory.into();
    settings.checkpoint.every = Span::LONGEST;
    settings.checkpoint.keep = 1;
    settings.checkpoint.remote = None;
    settings.rejected = Default::default();
    settings.gate.enabled = false;
    settings
}
