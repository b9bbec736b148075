//! Which key says where an event goes.

use crate::config::Settings;
use crate::types::{Body, Event, Part, Stream};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Routes {
    /// Exposures with one id have one click key too, so they meet their repeats and their clicks in one place.
    Together,
    /// They go by their ids first, and then by their click keys.
    IdsApart,
    /// Each exposure is a click, because no others are logged.
    AllClicked,
}

impl Routes {
    pub fn of(settings: &Settings) -> Self {
        let (id, key) = (&settings.exposure.id.0, &settings.click.key.0);
        if !settings.has_exposures() {
            Self::AllClicked
        } else if id.is_empty() || key.iter().all(|field| id.contains(field)) {
            Self::Together
        } else {
            Self::IdsApart
        }
    }

    /// The owner of this key must be given the event.
    pub fn first_key(self, event: &Event) -> &[u8] {
        match event.stream {
            Stream::Exposure if self == Self::IdsApart => event.body.part(Part::Id),
            Stream::Exposure | Stream::Click => self.window_key(&event.body),
            Stream::Conversion => event.body.part(Part::ConversionKey),
        }
    }

    /// The parts by which open windows are searched.
    pub(super) fn indexed(self) -> &'static [Part] {
        if self == Self::IdsApart { &[Part::ClickKey] } else { &[Part::Id, Part::ClickKey] }
    }

    /// The owner of this key holds the exposure's window.
    pub(super) fn window_key(self, body: &Body) -> &[u8] {
        match self {
            Self::AllClicked if body.part(Part::Id).is_empty() => body.part(Part::ConversionKey),
            Self::AllClicked => body.part(Part::Id),
            _ => body.part(Part::ClickKey),
        }
    }
}
