//! Kafka: three topics as a source, and a producer for `produce` and dead letters.

mod client;
mod consumer;
mod frontier;
mod msk_iam;
mod offsets;
mod partition;
mod payload;
mod producer;
mod registry;
mod sample;
mod stale_metadata;
mod table;
mod watchdog;

pub use self::client::check_settings;
pub use self::consumer::KafkaSource;
pub use self::frontier::ReadPlan;
pub use self::producer::{KafkaProducer, delete_topics};
pub use self::registry::RegistryClient;
pub use self::sample::sample_records;
pub use self::table::{TableChange, TableOffsets, TableTopic};
