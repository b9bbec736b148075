//! From the bytes of Kafka topics and log files to events in event-time order, with a watermark.
//!
//! A [`Source`] gives events roughly in order, and says how far it has read. The [`ReorderBuffer`] turns that
//! into one exact order.

mod clock;
mod decode;
mod dedup;
pub mod files;
pub mod format;
pub mod kafka;
mod position;
mod readers;
mod rejections;
mod reorder;
mod source;
mod stall;

#[cfg(feature = "parquet")]
pub use self::decode::ArrowRows;
pub use self::decode::{
    DecodeResult, EVENT_PREFIX, EvalFields, EventDecoder, INDEX, KeepJson, KeptFields, POSITION,
    RecordReader, RecordRole, RequestReader, RequestRows, TOO_LONG_COMBINATIONS, Unroller,
};
pub use self::dedup::{DedupFilter, RecentEvents, fingerprint};
#[cfg(test)]
pub use self::position::KafkaHistories;
#[cfg(test)]
pub use self::position::KafkaPositions;
#[cfg(test)]
pub use self::position::PartitionPosition;
pub use self::position::SourceProgress;
pub use self::readers::{EventReader, goal_of};
pub use self::rejections::{RejectedRecord, RejectionLog};
pub use self::reorder::{BufferExtent, ReorderBuffer};
pub use self::source::{Frontier, Source, SourceBacklog, SourceEvent, TimeRange};
pub use self::stall::Traffic;
