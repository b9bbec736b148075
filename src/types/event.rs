//! A decoded event, and the limits on its size.

use serde::{Deserialize, Serialize};

use super::body::Body;
use super::stream::Stream;
use super::time::EventTime;

/// The most bytes in one event.
pub const LARGEST_EVENT: usize = 1 << 20;

/// The most levels of nesting in one event.
pub const DEEPEST_NESTING: usize = 64;

/// The most ids in one list.
pub const LONGEST_LIST: usize = 20_000;

/// Ordered as the join takes them: by time, then stream, then decoded values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Event {
    pub time: EventTime,
    pub stream: Stream,
    pub body: Body,
}
