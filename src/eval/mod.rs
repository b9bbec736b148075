//! Scores rows with a checkpoint, and measures the scores against their labels.

mod bootstrap;
mod debias;
mod measure;
mod scoring;
mod sheet;

pub use debias::Reference;
pub use measure::{Bin, Evaluation, measure};
pub use scoring::{Rows, Scored, score};
pub use sheet::Sheet;

/// How many resamples the intervals rest on, unless the user says otherwise.
pub const RESAMPLES: u32 = 200;
