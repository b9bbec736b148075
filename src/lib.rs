//! A streaming learner for debiased post-click conversion rates.
//!
//! postclick joins exposures, clicks and conversions in event time, and keeps training a multi-task model
//! with the doubly robust Multi-DR loss. `ARCHITECTURE.md` is the map of this crate.

mod adam;
mod batch;
mod checkpoint;
mod cli;
mod config;
mod counts;
mod draw;
mod embedding;
mod error;
mod eval;
mod event;
mod health;
mod join;
mod model;
mod produce;
mod score;
mod shelf;
mod simulate;
mod source;
mod time;
mod train;

pub use cli::main;

fn tune(name: &str, default: f32) -> f32 {
    static ALL: std::sync::LazyLock<Vec<(String, f32)>> = std::sync::LazyLock::new(|| {
        std::env::vars()
            .filter_map(|(k, v)| Some((k.strip_prefix("T_")?.to_owned(), v.parse().ok()?)))
            .collect()
    });
    ALL.iter().find(|(k, _)| k == name).map_or(default, |(_, v)| *v)
}
