//! Scores rows with a checkpoint, and measures the scores against their labels.

mod bootstrap;
mod debias;
mod eval_set;
mod importance;
mod measure;
mod outputs;
pub mod report;
mod scoring;

pub use self::debias::DebiasReference;
pub use self::eval_set::{EvalOptions, EvalSet};
pub use self::measure::{Evaluation, measure};
pub use self::scoring::{RowSource, ScoredRow, score};

/// How many resamples the intervals rest on, unless the user says otherwise.
pub const RESAMPLES: u32 = 200;
