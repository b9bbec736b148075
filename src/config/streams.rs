//! What the settings say of each stream.

use super::Settings;
use super::sections::ReadOptions;
use crate::types::{PerStream, Span, Stream};

impl Stream {
    /// The stream whose settings and logs this stream's events are read from. Where there are no exposures,
    /// the clicks are read as exposures, and the click stream itself is not read.
    pub fn origin(self, settings: &Settings) -> Option<Self> {
        match self {
            Self::Exposure if !settings.has_exposures() => Some(Self::Click),
            Self::Click if !settings.has_exposures() => None,
            _ => Some(self),
        }
    }

    /// Each stream that is read, with its [`origin`](Self::origin).
    pub fn all_read(settings: &Settings) -> impl Iterator<Item = (Self, Self)> {
        Self::ALL.into_iter().filter_map(|stream| Some((stream, stream.origin(settings)?)))
    }

    pub fn topics(self, settings: &Settings) -> &[String] {
        match self {
            Self::Exposure => &settings.exposure.topic,
            Self::Click => &settings.click.topic,
            Self::Conversion => &settings.conversion.topic,
        }
    }

    /// The fields that the stream's events share with their exposure. For exposures, those of `exposure.id`.
    pub fn key_fields(self, settings: &Settings) -> &[String] {
        match self {
            Self::Exposure => &settings.exposure.id,
            Self::Click => &settings.click.key,
            Self::Conversion => &settings.conversion.key,
        }
    }

    /// The topic that `produce` writes the stream's events to: the first of its topics.
    pub fn topic(self, settings: &Settings) -> &str {
        self.topics(settings).first().map_or("", String::as_str)
    }

    pub fn read_options(self, settings: &Settings) -> ReadOptions {
        match self {
            Self::Exposure => settings.exposure.read_options(),
            Self::Click => settings.click.read_options(),
            Self::Conversion => settings.conversion.read_options(),
        }
    }
}

impl Settings {
    /// How far behind a stream's newest event a later run may still bring a new one.
    pub fn straggler_reach(&self) -> PerStream<Span> {
        let attribution =
            |stream: Stream| if stream.is_conversion() { self.longest_attribution() } else { Span::ZERO };
        PerStream::from_fn(|stream| self.join.disorder.max(attribution(stream)))
    }
}
