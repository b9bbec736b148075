//! Kafka: three topics as a source, and a producer for `produce` and dead letters.

mod client;
mod consumer;
mod lane;
mod payload;
mod publisher;
mod registry;
mod sample;
mod survey;

pub use client::check_settings;
pub use consumer::{Plan, Topics};
pub use publisher::{Publisher, delete_topics};
pub use registry::Registry;
pub use sample::sample;
