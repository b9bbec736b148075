//! Bytes to typed events. Whatever the format, the same event decodes to the same bytes.

mod body;
mod cells;
mod clock;
mod coverage;
mod decoder;
mod feature;
mod json;
mod members;
mod number;
mod picker;
mod reader;
mod render;
mod table;
#[cfg(test)]
mod tests;
mod unroll;
mod value;

use serde::{Deserialize, Serialize};

pub use body::{Body, Features, Labels, Part, describe_key, put_id};
pub use clock::{Clock, EXCEL};
pub use coverage::Coverage;
pub use decoder::{ADDED_BY_JOIN, Decoder, Keep, Role};
pub use feature::PLAIN_WEIGHT;
pub use json::{NOT_JSON, Scanner};
pub use members::Members;
pub use number::Marks;
pub use reader::Reader;
pub use table::Table;
pub use unroll::unroll;
pub use value::{Decimal, Value};

use crate::config::{Reading, Settings};
use crate::time::EventTime;

/// The most bytes in one event.
pub const LARGEST_EVENT: usize = 1 << 20;
/// The most levels of nesting in one event.
pub const DEEPEST_NESTING: usize = 64;
/// The most ids in one list.
pub const LONGEST_LIST: usize = 20_000;

/// Why an event was rejected, and what to do about it.
pub type Cause = String;

/// In the order in which events of one time are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stream {
    Exposure,
    Click,
    Conversion,
}

impl Stream {
    pub const ALL: [Self; 3] = [Self::Exposure, Self::Click, Self::Conversion];

    /// Also the name of its section of the settings.
    pub fn name(self) -> &'static str {
        ["exposure", "click", "conversion"][self as usize]
    }

    pub fn plural(self) -> &'static str {
        ["exposures", "clicks", "conversions"][self as usize]
    }

    /// The key by which its events meet their partners.
    pub fn key(self) -> Part {
        if self == Self::Conversion { Part::ConversionKey } else { Part::ClickKey }
    }

    /// The stream whose section and logs its events come from. Where there are no exposures, the clicks are
    /// read as exposures, and the join adds their clicks.
    pub fn origin(self, settings: &Settings) -> Option<Self> {
        match self {
            Self::Exposure if !settings.has_exposures() => Some(Self::Click),
            Self::Click if !settings.has_exposures() => None,
            _ => Some(self),
        }
    }

    /// Each stream that is read, with its origin.
    pub fn all_read(settings: &Settings) -> impl Iterator<Item = (Self, Self)> {
        Self::ALL.into_iter().filter_map(|stream| Some((stream, stream.origin(settings)?)))
    }

    pub fn topics(self, settings: &Settings) -> &[String] {
        [&settings.exposure.topic, &settings.click.topic, &settings.conversion.topic][self as usize]
    }

    /// The topic that its events are written to.
    pub fn topic(self, settings: &Settings) -> &str {
        self.topics(settings).first().map_or("", String::as_str)
    }

    pub fn reading(self, settings: &Settings) -> Reading {
        match self {
            Self::Exposure => settings.exposure.reading(),
            Self::Click => settings.click.reading(),
            Self::Conversion => settings.conversion.reading(),
        }
    }
}

/// Ordered as the join takes them: by time, then stream, then decoded values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Event {
    pub time: EventTime,
    pub stream: Stream,
    pub body: Body,
}
