//! A streaming learner for debiased post-click conversion rates.
//!
//! postclick joins exposures, clicks and conversions in event time, and keeps training a multi-task model
//! with the doubly robust Multi-DR loss. `ARCHITECTURE.md` is the map of this crate.
//!
//! Training is done by the command, or from Python. This library reads what it writes: start with [`Checkpoint`].

// Code that only an absent feature calls is left for the linker to drop. The default build is checked in full.
#![cfg_attr(
    not(all(feature = "avro", feature = "candle", feature = "cloud", feature = "parquet")),
    allow(dead_code, unused_imports, unused_variables)
)]

mod api;
mod cli;
mod comm;
mod config;
mod eval;
mod export;
mod expression;
mod features;
mod ingest;
mod join;
mod lookup;
mod model;
mod objects;
mod serve;
mod state;
mod tools;
mod train;
mod types;

pub use api::{ApiError as Error, Checkpoint, Embeddings, Follow, Outputs, Rows};
pub use cli::{run, run_embedded};
pub use model::Prediction;

/// The configuration of property tests, which makes them try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
