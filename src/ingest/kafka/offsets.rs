//! Asks the brokers, from a thread of its own, which partitions there are and where they end.
//!
//! A consumer that receives nothing cannot tell a quiet topic from an outage. A recent answer to this request
//! can.

use std::ops::Range;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::client::KafkaConsumer;
use crate::types::Result;

const INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

/// The brokers' answer to one request for offsets.
pub struct TopicOffsets {
    pub started: Instant,
    /// For each topic, the offsets of each partition. A topic that does not exist has none.
    pub topics: Vec<Vec<Range<i64>>>,
    /// Where the same partitions ended just before, with the records of open transactions.
    pub uncommitted_ends: Vec<Vec<i64>>,
}

/// The offsets, or why they could not be fetched.
pub type OffsetsResult = Result<TopicOffsets, String>;

/// The thread that fetches offsets twice a second.
pub struct OffsetPoller {
    pub reports: Receiver<OffsetsResult>,
    /// Dropping this ends the thread.
    _running: Sender<()>,
}

impl OffsetPoller {
    pub fn start(consumer_config: &ClientConfig, topics: Vec<String>) -> Result<Self> {
        // A client with no group has no coordinator to wait for when it closes.
        let mut config = consumer_config.clone();
        let client = KafkaConsumer::connect(config.remove("group.id"))?;
        // This client is asked where partitions end with the records of open transactions.
        let uncommitted = KafkaConsumer::connect(config.set("isolation.level", "read_uncommitted"))?;
        let (running, stopped) = crossbeam_channel::bounded(0);
        let (report, reports) = crossbeam_channel::bounded(1);
        std::thread::spawn(move || {
            loop {
                let latest = fetch_all(&client, &uncommitted, &topics);
                // After a fatal error the requests fail too, and the context has the cause.
                _ = client.serve_events();
                _ = uncommitted.serve_events();
                let sent = report.send(latest.map_err(|error| client.context().explain(&error)));
                if sent.is_err() || stopped.recv_timeout(INTERVAL) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
        });
        Ok(Self { reports, _running: running })
    }
}

fn fetch_all(
    client: &KafkaConsumer,
    uncommitted: &KafkaConsumer,
    topics: &[String],
) -> KafkaResult<TopicOffsets> {
    let started = Instant::now();
    // These are fetched first, so that they can be past the committed ends only if a transaction is open.
    let ends =
        |topic: &String| Ok(offsets(uncommitted, topic)?.into_iter().map(|offsets| offsets.end).collect());
    let uncommitted_ends = topics.iter().map(ends).collect::<KafkaResult<_>>()?;
    let topics = topics.iter().map(|topic| offsets(client, topic)).collect::<KafkaResult<_>>()?;
    Ok(TopicOffsets { started, topics, uncommitted_ends })
}

pub fn offsets(client: &KafkaConsumer, topic: &str) -> KafkaResult<Vec<Range<i64>>> {
    let metadata = client.fetch_metadata(Some(topic), TIMEOUT)?;
    let partitions = match metadata.topics().first().map(|topic| (topic.error(), topic.partitions().len())) {
        None | Some((Some(RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART) | None, 0)) => {
            return Ok(Vec::new());
        }
        Some((Some(error), _)) => return Err(KafkaError::MetadataFetch(error.into())),
        Some((None, partitions)) => partitions as i32,
    };
    // Under read_committed, the end is the last stable offset.
    let [starts, ends] = [Offset::Beginning, Offset::End].map(|edge| {
        let mut request = TopicPartitionList::new();
        (0..partitions).try_for_each(|partition| request.add_partition_offset(topic, partition, edge))?;
        let answer = client.offsets_for_times(request, TIMEOUT)?;
        let offset = |partition| match answer
            .find_partition(topic, partition)
            .map(|found| (found.error(), found.offset()))
        {
            Some((Ok(()), Offset::Offset(offset))) => Ok(offset),
            Some((Err(error), _)) => Err(error),
            _ => {
                Err(KafkaError::MetadataFetch(RDKafkaRespErr::RD_KAFKA_RESP_ERR_OFFSET_NOT_AVAILABLE.into()))
            }
        };
        (0..partitions).map(offset).collect::<KafkaResult<Vec<i64>>>()
    });
    Ok(starts?.into_iter().zip(ends?).map(|(start, end)| start..end).collect())
}
