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
