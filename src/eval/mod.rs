//! Scores rows with a checkpoint, and measures the scores against their labels.

mod bootstrap;
mod debias;
mod eval_set;
mod importance;
mod measure;
mod outputs;
mod ranking;
pub mod report;
mod scoring;
mod slices;
mod task;

pub use self::bootstrap::ConfidenceIntervals;
pub use self::debias::DebiasReference;
pub use self::eval_set::{EvalOptions, EvalSet};
pub use self::measure::{Evaluation, measure};
pub use self::ranking::RankingOptions;
pub use self::scoring::{RowReading, RowSource, ScoredRow, score};

/// How many resamples the intervals rest on, unless the user says otherwise.
pub const RESAMPLES: u32 = 200;
