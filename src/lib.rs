//! A streaming learner for debiased post-click conversion rates.
//!
//! postclick joins exposures, clicks and conversions in event time, and keeps training a multi-task model
//! with the doubly robust Multi-DR loss. `ARCHITECTURE.md` is the map of this crate.
//!
//! Training is done by the command. This library reads what it writes: start with [`Checkpoint`].

mod adam;
mod ali_ccp;
mod api;
mod batch;
mod checkpoint;
mod cli;
mod compare;
mod config;
mod counts;
mod crew;
mod draw;
mod embedding;
mod error;
mod eval;
mod event;
mod export;
mod format;
mod health;
mod init;
mod inspection;
mod join;
mod model;
mod produce;
mod report;
mod score;
mod serve;
mod shelf;
mod simd;
mod simulate;
mod source;
mod time;
mod train;

pub use api::{Checkpoint, Embeddings, Error, Follow, Rows};
pub use cli::run;
pub use model::Prediction;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
