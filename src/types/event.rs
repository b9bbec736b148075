//! A decoded event, and the limits on its size.

use serde::{Deserialize, Serialize};

use super::body::EventBody;
use super::stream::Stream;
use super::time::EventTime;

/// The most bytes in one event.
pub const MAX_EVENT_BYTES: usize = 1 << 20;

/// The most levels of nesting in one event.
pub const MAX_NESTING: usize = 64;

/// The most ids in one list.
pub const MAX_LIST_ITEMS: usize = 20_000;

/// An exposure, a click or a conversion. Events are ordered as the join takes them: by time, then stream, then
/// body.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Event {
    pub time: EventTime,
    pub stream: Stream,
    pub body: EventBody,
}

/// Numbers the clicked exposures in order of their clicks, the same on every worker. It ties a sample to the
/// later rows of its click.
pub type ClickId = u64;
