//! The streams of events. Code that treats them alike loops over [`Stream::ALL`], or indexes a [`PerStream`].

use enum_map::{Enum, EnumMap, enum_len};
use serde::{Deserialize, Serialize};

use super::body::BodyPart;

/// A kind of event. Events with the same time are processed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Enum, Default)]
pub enum Stream {
    #[default]
    Exposure,
    Click,
    Conversion,
}

/// A value for each stream.
pub type PerStream<T> = EnumMap<Stream, T>;

/// What tells one stream from another, whatever the settings.
struct StreamSpec {
    name: &'static str,
    plural: &'static str,
    key: BodyPart,
}

impl Stream {
    pub const ALL: [Self; enum_len::<Self>()] = [Self::Exposure, Self::Click, Self::Conversion];

    const fn spec(self) -> StreamSpec {
        match self {
            Self::Exposure => StreamSpec { name: "exposure", plural: "exposures", key: BodyPart::ClickKey },
            Self::Click => StreamSpec { name: "click", plural: "clicks", key: BodyPart::ClickKey },
            Self::Conversion => {
                StreamSpec { name: "conversion", plural: "conversions", key: BodyPart::ConversionKey }
            }
        }
    }

    /// The stream's name, which is also that of its section in the settings.
    pub fn name(self) -> &'static str {
        self.spec().name
    }

    /// The stream's name in flags, summaries and metrics.
    pub fn plural(self) -> &'static str {
        self.spec().plural
    }

    /// The key by which the stream's events are matched with those of the stream before or after it.
    pub fn key(self) -> BodyPart {
        self.spec().key
    }

    /// Whether the stream's events are attributed to clicks.
    pub fn is_conversion(self) -> bool {
        self > Self::Click
    }
}
