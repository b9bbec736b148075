//! The clients through which the topics are read.

use std::rc::Rc;

use rdkafka::consumer::Consumer;
use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::topic::TopicDecoder;
use crate::ingest::kafka::client::{self, KafkaConsumer, KafkaContext};
use crate::ingest::kafka::offsets::OffsetPoller;
use crate::ingest::kafka::partition::PartitionState;
use crate::types::{Error, Result};

/// All of a source that librdkafka holds. It keeps no position, so a new one can take its place at any time.
pub struct TopicConnection {
    /// The queue of each partition, in the order of [`fetch`](Self::fetch). The queues refer to the consumer, so they
    /// are dropped before it.
    pub queues: Vec<Rc<PartitionQueue<KafkaContext>>>,
    pub consumer: KafkaConsumer,
    pub offset_poller: OffsetPoller,
}

impl TopicConnection {
    pub fn open(config: &ClientConfig, topics: &[TopicDecoder]) -> Result<Self> {
        let names = topics.iter().map(|topic| topic.name.clone()).collect();
        let offset_poller = OffsetPoller::start(config, names)?;
        let mut config = config.clone();
        client::watch_topic_ids(&mut config);
        Ok(Self { queues: Vec::new(), consumer: KafkaConsumer::connect(&config)?, offset_poller })
    }

    /// Starts to fetch a partition of `topic` into a queue of its own. It begins with the last record that was read, if
    /// the log still has that, to check that the log is the same.
    pub fn fetch(&mut self, topic: &str, state: &mut PartitionState) -> Result<()> {
        let partition = state.partition;
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Kafka(format!("cannot read {topic}, partition {partition}: {cause}"))
        };
        // The queue must be split off before the partition is assigned, or the first records would go to the
        // client's common queue.
        let queue = self
            .consumer
            .split_partition_queue(topic, partition)
            .ok_or_else(|| failed(&"it has no queue"))?;
        let last_read =
            state.position.last.map(|(offset, _)| offset).filter(|offset| *offset >= state.earliest);
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(topic, partition, Offset::Offset(last_read.unwrap_or(state.position.next)))
            .and_then(|()| self.consumer.incremental_assign(&assignment))
            .map_err(|error| failed(&error))?;
        self.queues.push(queue.into());
        state.unverified = last_read.is_some();
        state.end_when_fetched = state.end;
        Ok(())
    }
}
