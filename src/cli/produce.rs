//! The `produce` command: loads logs into Kafka topics.

use clap::Args;
use indicatif::HumanCount;
use serde_json::{Map, json};

use super::flags::{BrokerFlags, ConfigFlags, LogFlags};
use super::terminal::Terminal;
use crate::config::SettingsPurpose;
use crate::eval::report::table;
use crate::tools::produce::produce;
use crate::types::{Result, Stream, StreamCounts};

#[derive(Args)]
#[command(after_help = "Example: postclick produce --config shop.toml --exposures e.jsonl --clicks c.jsonl \
     --conversions v.jsonl --partitions 4")]
pub struct ProduceCommand {
    #[command(flatten)]
    config: ConfigFlags,
    #[command(flatten)]
    brokers: BrokerFlags,
    #[command(flatten)]
    logs: LogFlags,
    /// Partitions for a topic that has to be created [default: the broker's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=10_000))]
    partitions: Option<i32>,
}

impl ProduceCommand {
    pub fn run(mut self, terminal: &Terminal) -> Result<()> {
        let (paths, mut settings) = self.logs.open(&mut self.config, SettingsPurpose::Join)?;
        self.brokers.apply(&mut settings);
        crate::ingest::kafka::check_settings(&settings)?;
        let counts = terminal.with_progress(
            "producing",
            |_| {},
            |control| produce(&settings, &paths, self.partitions, control),
        )?;
        let streams = || {
            Stream::all_read(&settings)
                .map(|(stream, origin)| (origin.plural(), origin.topic(&settings), counts[stream]))
        };
        let entries = streams().map(|(name, topic, counts)| {
            let StreamCounts { read, rejected, used, .. } = counts;
            (name.to_owned(), json!({ "topic": topic, "read": read, "rejected": rejected, "produced": used }))
        });
        let rows = streams().map(|(_, topic, counts)| {
            vec![
                topic.to_owned(),
                HumanCount(counts.used).to_string(),
                HumanCount(counts.rejected).to_string(),
            ]
        });
        terminal.print(Map::from_iter(entries), &table(["topic", "produced", "rejected"], rows))
    }
}
