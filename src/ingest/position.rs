//! How far the partitions of a source have been read, as a checkpoint stores it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::stall::StreamHistory;
use crate::types::EventTime;

/// Where reading goes on after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PartitionPosition {
    /// The next offset to read. Offsets have gaps, so there may be no record at it.
    pub next: i64,
    /// The offset and hash of the last record. It is read again, to see that this is still the same log.
    pub last: Option<(i64, u64)>,
    pub newest: EventTime,
    /// Whether the partition's next records may hold events that were already taken.
    pub overlaps: bool,
    /// An earlier run read up to this offset, but saved an earlier position, at its first event past
    /// `--until`.
    pub reread: i64,
}

/// The position in each partition of each topic.
pub type KafkaPositions = BTreeMap<String, BTreeMap<i32, PartitionPosition>>;

/// The recent traffic in each partition of each topic, by the name of the stream.
pub type KafkaHistories = BTreeMap<String, BTreeMap<i32, BTreeMap<String, StreamHistory>>>;

/// How far one worker has read. The workers' are merged for a checkpoint, so that every part has all positions.
#[derive(Default, Serialize, Deserialize)]
pub struct SourceProgress {
    pub positions: KafkaPositions,
    pub histories: KafkaHistories,
    /// Whether any exposure has been read, in this run or an earlier one.
    pub has_exposures: bool,
    /// Whether some position is behind events that were read, because an event past `--until` came before them.
    pub rewinds: bool,
}

impl SourceProgress {
    /// The progress of two workers together. Where both have a partition, the position of `other` counts.
    pub fn merged(mut self, other: Self) -> Self {
        for (topic, partitions) in other.positions {
            self.positions.entry(topic).or_default().extend(partitions);
        }
        for (topic, partitions) in other.histories {
            self.histories.entry(topic).or_default().extend(partitions);
        }
        Self {
            has_exposures: self.has_exposures || other.has_exposures,
            rewinds: self.rewinds || other.rewinds,
            ..self
        }
    }
}
