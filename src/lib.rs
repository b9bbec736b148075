//! A streaming learner for debiased post-click conversion rates.
//!
//! postclick joins exposures, clicks and conversions in event time, and keeps training a multi-task model
//! with the doubly robust Multi-DR loss. `ARCHITECTURE.md` is the map of this crate.

mod adam;
mod ali_ccp;
mod batch;
mod checkpoint;
mod cli;
mod compare;
mod config;
mod counts;
mod draw;
mod embedding;
mod error;
mod eval;
mod event;
mod format;
mod health;
mod init;
mod join;
mod model;
mod produce;
mod report;
mod score;
mod shelf;
mod simd;
mod simulate;
mod source;
mod time;
mod train;

pub use cli::run;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
