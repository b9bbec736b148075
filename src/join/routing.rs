//! Which key decides the worker that an event is sent to.

use crate::config::Settings;
use crate::types::{BodyPart, Event, EventBody, Stream};

/// How exposures are routed. The settings decide it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Routing {
    /// Exposures with one id have one click key too, so they meet their repeats and their clicks in one place.
    ByClickKey,
    /// Exposures go to the owner of their id, which drops repeats, and then to the owner of their click key.
    ByIdThenClickKey,
    /// No exposures are logged, so each click is read as an exposure that was clicked.
    ClicksOnly,
}

impl Routing {
    pub fn of(settings: &Settings) -> Self {
        let (id, key) = (&settings.exposure.id.0, &settings.click.key.0);
        if !settings.has_exposures() {
            Self::ClicksOnly
        } else if id.is_empty() || key.iter().all(|field| id.contains(field)) {
            Self::ByClickKey
        } else {
            Self::ByIdThenClickKey
        }
    }

    /// The key whose owner must be given the event first.
    pub fn first_key(self, event: &Event) -> &[u8] {
        match event.stream {
            Stream::Exposure if self == Self::ByIdThenClickKey => event.body.part(BodyPart::Id),
            Stream::Exposure | Stream::Click => self.window_key(&event.body),
            Stream::Conversion => event.body.part(BodyPart::ConversionKey),
        }
    }

    /// The parts by which open windows are searched.
    pub(super) fn indexed(self) -> &'static [BodyPart] {
        if self == Self::ByIdThenClickKey {
            &[BodyPart::ClickKey]
        } else {
            &[BodyPart::Id, BodyPart::ClickKey]
        }
    }

    /// The key whose owner keeps the exposure's window.
    pub fn window_key(self, body: &EventBody) -> &[u8] {
        match self {
            Self::ClicksOnly if body.part(BodyPart::Id).is_empty() => body.part(BodyPart::ConversionKey),
            Self::ClicksOnly => body.part(BodyPart::Id),
            _ => body.part(BodyPart::ClickKey),
        }
    }
}
