//! Reads the latest records of a topic, for `init`.

use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::Message;
use rdkafka::{Offset, TopicPartitionList};

use super::client;
use super::client::{CONNECT_TIMEOUT, KafkaConsumer};
use super::offsets::offsets;
use super::payload::PayloadDecoder;
use super::registry::{RecordError, RegistryClient};
use crate::config::Settings;
use crate::types::{Error, Result, Stream};

/// Calls `each` with up to `most` records, as JSON with their envelopes, and returns how many the topic has.
/// They are read with the options of `[joined]`.
pub fn sample_records(
    settings: &Settings,
    topic: &str,
    most: usize,
    mut each: impl FnMut(&[u8]),
) -> Result<u64> {
    let consumer = KafkaConsumer::connect(&client::consumer_config(settings))?;
    let failed = |error: KafkaError| {
        consumer.poll(Duration::from_millis(20));
        client::unreachable(settings, &consumer.context().explain(&error))
    };
    let partitions = offsets(&consumer, topic).or_else(|_| offsets(&consumer, topic)).map_err(failed)?;
    let total: i64 = partitions.iter().map(|offsets| offsets.end - offsets.start).sum();
    if total == 0 {
        return Err(Error::Kafka(format!("the topic {topic} does not exist, or is empty")));
    }
    let (mut assignment, mut unread) = (TopicPartitionList::new(), Vec::new());
    for (partition, offsets) in (0..).zip(&partitions).filter(|(_, offsets)| !offsets.is_empty()) {
        // Taking the same share of each partition covers about the same span of time in each.
        let share =
            ((offsets.end - offsets.start) as f64 * (most as f64 / total as f64).min(1.0)).ceil() as i64;
        assignment
            .add_partition_offset(topic, partition, Offset::Offset(offsets.end - share))
            .map_err(failed)?;
        unread.push(partition);
    }
    consumer.assign(&assignment).map_err(failed)?;
    let mut payloads =
        PayloadDecoder::new(Stream::Exposure, &settings.joined.read_options(), |name| name != "$topic")?;
    let mut registry = RegistryClient::new(&settings.registry)?;
    let mut heard = Instant::now();
    let (mut usable, mut complaint) = (false, None);
    while !unread.is_empty() && heard.elapsed() < CONNECT_TIMEOUT {
        let record = match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(record)) => record,
            Some(Err(KafkaError::PartitionEOF(ended))) => {
                unread.retain(|partition| *partition != ended);
                continue;
            }
            _ => continue,
        };
        heard = Instant::now();
        let partition = record.partition();
        let offset = record.offset();
        unread.retain(|other| *other != partition || offset + 1 < partitions[partition as usize].end);
        let cause = match payloads.json(&record, &mut registry) {
            Ok(json) if json.trim_ascii_start().starts_with(b"{") => {
                usable = true;
                each(json);
                continue;
            }
            Ok(_) => "it is not JSON; for Avro or Protobuf, use --set schema=FILE".into(),
            Err(RecordError::Rejected(cause)) => cause,
            Err(RecordError::Outage(cause)) => return Err(Error::Kafka(cause)),
            Err(RecordError::Fatal(error)) => return Err(error),
        };
        complaint.get_or_insert_with(|| format!("{topic}, partition {partition}, offset {offset}: {cause}"));
    }
    complaint.filter(|_| !usable).map_or(Ok(total as u64), |complaint| Err(Error::Input(complaint)))
}
