//! Gives the join of each kind of conversion the events that are its own.

use crate::ingest::goal_of;
use crate::types::{BodyPart, Event, FieldReader, Stream};

/// The events as the join of the kind with this number takes them: without the conversions of other kinds, and with the
/// kind's own key as the exposures' conversion key.
pub fn events_of_kind(events: &[Event], kind: usize) -> Vec<Event> {
    let own = |event: &Event| {
        let body = match event.stream {
            Stream::Exposure => {
                let mut goal_keys = FieldReader(event.body.part(BodyPart::Extra));
                let key = (0..kind).fold(event.body.part(BodyPart::ConversionKey), |_, _| goal_keys.id());
                event.body.with(&[(BodyPart::ConversionKey, key), (BodyPart::Extra, &[])])
            }
            Stream::Conversion if goal_of(event).unwrap_or(0) != kind => return None,
            _ => event.body.clone(),
        };
        Some(Event { body, ..*event })
    };
    events.iter().filter_map(own).collect()
}
