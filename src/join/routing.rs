//! Which key says where an event goes.

use crate::config::Settings;
use crate::types::{BodyPart, Event, EventBody, Stream};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Routing {
    /// Exposures with one id have one click key too, so they meet their repeats and their clicks in one place.
    ByClickKey,
    /// They go by their ids first, and then by their click keys.
    ByIdThenClickKey,
    /// Each exposure is a click, because no others are logged.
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

    /// The owner of this key must be given the event.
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

    /// The owner of this key holds the exposure's window.
    pub(super) fn window_key(self, body: &EventBody) -> &[u8] {
        match self {
            Self::ClicksOnly if body.part(BodyPart::Id).is_empty() => body.part(BodyPart::ConversionKey),
            Self::ClicksOnly => body.part(BodyPart::Id),
            _ => body.part(BodyPart::ClickKey),
        }
    }
}
