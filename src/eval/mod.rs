//! Scores rows with a checkpoint, and measures the scores against their labels.

mod bootstrap;
mod debias;
mod eval_set;
mod measure;
pub mod report;
mod scoring;

pub use self::debias::Reference;
pub use self::eval_set::Sheet;
pub use self::measure::{Evaluation, measure};
pub use self::scoring::{Rows, Scored, score};

/// How many resamples the intervals rest on, unless the user says otherwise.
pub const RESAMPLES: u32 = 200;
