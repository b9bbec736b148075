//! From the bytes of Kafka topics and log files to events in event-time order, with a watermark.
//!
//! A [`Source`] gives events roughly in order, and says how far it has read. The [`ReorderBuffer`] turns that
//! into one exact order.

mod decode;
mod dedup;
pub mod files;
pub mod format;
pub mod kafka;
mod rejections;
mod reorder;
mod source;

pub use self::decode::{ADDED_BY_JOIN, Clock, Decoder, EXCEL, Keep, Reader, Role, unroll};
pub use self::dedup::{Overlap, Seen};
pub use self::rejections::{Rejected, Rejects};
pub use self::reorder::Merge;
pub use self::source::{Arrival, Backlog, Bounds, Frontier, Source};
