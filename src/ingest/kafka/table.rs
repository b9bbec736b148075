//! Reads the compacted topic of a side table.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::Message;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::client::{self, KafkaConsumer};
use super::offsets::offsets;
use super::payload::{PayloadDecoder, key_json};
use super::registry::{RecordError, RegistryClient};
use super::stale_metadata::KnownPartitions;
use crate::config::Settings;
use crate::ingest::decode::{EventDecoder, KeepJson, RecordReader, RecordRole, connect};
use crate::ingest::rejections::{RejectedRecord, RejectionLog};
use crate::types::{BodyPart, Error, EventTime, FieldValue, Result, Stream, part, put_id};

/// A reader that has not been at the topic's end for this long may have missed a tombstone.
const AWAY: Duration = Duration::from_secs(60);

/// The next offset to read in each partition.
pub type TableOffsets = BTreeMap<i32, i64>;

/// A row that was written to a table's topic, or deleted from it.
pub struct TableChange<'a> {
    pub key: &'a [u8],
    /// The row's own time, if the table has that setting and the row is not deleted.
    pub time: Option<EventTime>,
    /// The record's timestamp.
    pub produced: EventTime,
    pub values: Option<&'a [u8]>,
}

/// A consumer of all partitions of a table's topic.
pub struct TableTopic {
    topic: String,
    config: ClientConfig,
    consumer: KafkaConsumer,
    known_partitions: KnownPartitions,
    /// When this run last read the topic to its end.
    caught_up_at: Option<Instant>,
    missed_records: bool,
    decoder: ChangeDecoder,
    /// Whether the brokers could not be reached the last time.
    is_cut_off: bool,
}

struct ChangeDecoder {
    /// The fields of the table's key, as the records name them.
    key: Vec<String>,
    payloads: PayloadDecoder,
    registry: Option<RegistryClient>,
    reader: RecordReader,
}

impl TableTopic {
    pub fn connect(settings: &Settings, table: &str, topic: &str) -> Result<Self> {
        let decoder = EventDecoder::new(settings, RecordRole::TableRow(table), KeepJson::Nothing)?;
        let config = client::consumer_config(settings);
        let consumer = KafkaConsumer::connect(&config)?;
        let partitions =
            offsets(&consumer, topic).or_else(|_| offsets(&consumer, topic)).map_err(|error| {
                consumer.poll(Duration::from_millis(20));
                client::unreachable(settings, &consumer.context().explain(&error))
            })?;
        if partitions.is_empty() {
            return Err(Error::Kafka(format!("tables.{table}.topic: the topic {topic} does not exist")));
        }
        let decoder = ChangeDecoder {
            key: settings.tables[table]
                .key
                .iter()
                .map(|name| decoder.options.source_of(name).to_owned())
                .collect(),
            payloads: PayloadDecoder::new(Stream::Exposure, &decoder.options, |field| decoder.wants(field))?,
            registry: RegistryClient::new(&settings.registry)?,
            reader: RecordReader::new(Arc::new(decoder), None),
        };
        let known_partitions = KnownPartitions::new(vec![partitions.len()], &config);
        Ok(Self {
            topic: topic.into(),
            config,
            consumer,
            known_partitions,
            caught_up_at: None,
            missed_records: false,
            decoder,
            is_cut_off: false,
        })
    }

    /// Reads from `next` to the ends that the partitions have now. Returns false if the brokers or the registry stopped
    /// answering before that; the call can then be repeated. Without `rejections`, bad records are passed over.
    pub fn catch_up(
        &mut self,
        next: &mut TableOffsets,
        rejections: Option<&mut RejectionLog>,
        each: &mut dyn FnMut(TableChange<'_>) -> Result<()>,
    ) -> Result<bool> {
        // This renews the client's token, which a table with no new records needs too. After an error the reading fails.
        _ = self.consumer.serve_events();
        let outage = match self.read(next, rejections, each) {
            Ok(()) => None,
            Err(RecordError::Fatal(error)) => return Err(error),
            Err(RecordError::Outage(cause) | RecordError::Rejected(cause)) => Some(cause),
        };
        _ = self.consumer.unassign();
        if let Some(cause) = outage.as_ref().filter(|_| !self.is_cut_off) {
            tracing::warn!("cannot read the table in {}: {cause}; training waits for it", self.topic);
        }
        self.is_cut_off = outage.is_some();
        if self.is_cut_off && self.consumer.is_due_for_renewal() {
            self.consumer = KafkaConsumer::connect(&self.config)?;
        }
        Ok(outage.is_none())
    }

    /// Whether, since the last call, reading has passed records that were removed before they were read. Tombstones may
    /// have been among them.
    pub fn take_missed_records(&mut self) -> bool {
        std::mem::take(&mut self.missed_records)
    }

    /// Fails if the topic has had rows, and none had a field that a feature reads.
    pub fn require_seen(&self) -> Result<()> {
        self.decoder.reader.decoder().require_seen(self.decoder.reader.coverage())
    }

    /// The offsets that each partition holds.
    fn partitions(&mut self) -> Result<Vec<Range<i64>>, RecordError> {
        let partitions = offsets(&self.consumer, &self.topic).map_err(|error| {
            self.known_partitions.on_outage();
            outage(error)
        })?;
        if self.known_partitions.doubt(vec![partitions.len()], Instant::now()).is_some()
            || partitions.is_empty()
        {
            return Err(RecordError::Outage("the brokers do not list all its partitions".into()));
        }
        Ok(partitions)
    }

    fn read(
        &mut self,
        next: &mut TableOffsets,
        mut rejections: Option<&mut RejectionLog>,
        each: &mut dyn FnMut(TableChange<'_>) -> Result<()>,
    ) -> Result<(), RecordError> {
        // While the topic is followed closely, offsets with no record are those of transactions.
        let was_away = self.caught_up_at.is_none_or(|time| time.elapsed() > AWAY);
        let (mut assignment, mut ends) = (TopicPartitionList::new(), TableOffsets::new());
        for (partition, offsets) in (0..).zip(self.partitions()?) {
            // An offset past the end is that of a topic which has been created again.
            let wanted = next.get(&partition).copied().unwrap_or(0);
            let from = if wanted > offsets.end { offsets.start } else { wanted.max(offsets.start) };
            self.missed_records |= from != wanted;
            next.insert(partition, from);
            if from < offsets.end {
                assignment
                    .add_partition_offset(&self.topic, partition, Offset::Offset(from))
                    .map_err(outage)?;
                ends.insert(partition, offsets.end);
            }
        }
        self.consumer.assign(&assignment).map_err(outage)?;
        while !ends.is_empty() {
            let record = match self.consumer.poll(Duration::from_secs(5)) {
                Some(Ok(record)) => record,
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    if let Some(end) = ends.remove(&partition) {
                        self.missed_records |= was_away;
                        next.insert(partition, end);
                    }
                    continue;
                }
                Some(Err(error)) => return Err(outage(error)),
                None => return Err(RecordError::Outage("no records come".into())),
            };
            let partition = record.partition();
            let offset = record.offset();
            if !ends.contains_key(&partition) {
                continue;
            }
            match (self.decoder.decode(&record, each), &mut rejections) {
                (Err(RecordError::Rejected(cause)), Some(rejections)) => {
                    let section = self.decoder.reader.decoder().section.clone();
                    let bytes = record.payload().unwrap_or_default().into();
                    let place = format!("{}, partition {partition}, offset {offset}", self.topic);
                    rejections
                        .add(&RejectedRecord { section, place, cause, bytes })
                        .map_err(RecordError::Fatal)?;
                }
                (Err(RecordError::Rejected(_)), None) => {}
                (decoded, _) => decoded?,
            }
            let expected = next.insert(partition, offset + 1);
            self.missed_records |= was_away && expected != Some(offset);
            ends.retain(|other, end| *other != partition || offset + 1 < *end);
        }
        self.caught_up_at = Some(Instant::now());
        Ok(())
    }
}

fn outage(error: KafkaError) -> RecordError {
    RecordError::Outage(error.to_string())
}

impl ChangeDecoder {
    fn decode(
        &mut self,
        record: &impl Message,
        each: &mut dyn FnMut(TableChange<'_>) -> Result<()>,
    ) -> Result<(), RecordError> {
        let produced = record.timestamp().to_millis().map_or(EventTime::MIN, EventTime::from_millis);
        if record.payload().is_none() {
            let key = self.deleted_key(record)?;
            return each(TableChange { key: &key, time: None, produced, values: None })
                .map_err(RecordError::Fatal);
        }
        let json = self.payloads.json(record, &mut self.registry)?;
        let mut bodies = Vec::new();
        let mut reads = Vec::new();
        self.reader.read(json, EventTime::now(), &mut bodies, |read| reads.push(read));
        for (time, body) in reads.into_iter().collect::<Result<Vec<_>, _>>().map_err(RecordError::Rejected)? {
            let body = &bodies[body];
            let time = Some(time).filter(|_| self.reader.decoder().is_timed());
            let change = TableChange {
                key: part(body, BodyPart::Id),
                time,
                produced,
                values: Some(part(body, BodyPart::Features)),
            };
            each(change).map_err(RecordError::Fatal)?;
        }
        Ok(())
    }

    /// The table's key in a tombstone. The record's key is the one field of that, or an object that has its fields.
    /// Kafka Connect may have wrapped either.
    fn deleted_key(&mut self, record: &impl Message) -> Result<Vec<u8>, RecordError> {
        let (mut json, mut key) = (Vec::new(), Vec::new());
        key_json(record, record.key().unwrap_or_default(), &mut self.registry, &mut json)?;
        let json = String::from_utf8_lossy(&json);
        let json = connect::with_plain_decimals(&json).map_err(RecordError::Rejected)?;
        let whole = connect::payload(FieldValue::parse(&json).map_err(RecordError::Rejected)?);
        for field in &self.key {
            let is_alone = self.key.len() == 1 && !matches!(whole, FieldValue::Map(_));
            let value = if is_alone { whole } else { whole.at(field.rsplit('.').next().unwrap_or(field)) };
            let lacks = || {
                RecordError::Rejected(format!(
                    "it is a tombstone whose key has no `{field}`, so no row is deleted"
                ))
            };
            put_id(&mut key, value.id().ok().filter(|id| !id.is_empty()).ok_or_else(lacks)?.as_bytes());
        }
        Ok(key)
    }
}
