//! The kinds of event.

use serde::{Deserialize, Serialize};

use super::body::BodyPart;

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
    pub fn key(self) -> BodyPart {
        if self == Self::Conversion { BodyPart::ConversionKey } else { BodyPart::ClickKey }
    }
}
