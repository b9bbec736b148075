//! Gives the join of each kind of conversion the events that are its own.

use crate::ingest::goal_of;
use crate::join::keyed_for;
use crate::types::{Event, Stream};

/// The events as the join of the kind with this number takes them: without the conversions of other kinds, and with the
/// kind's own key as the exposures' conversion key.
pub fn events_of_kind(events: &[Event], kind: usize) -> Vec<Event> {
    let own = |event: &Event| {
        let body = match event.stream {
            Stream::Exposure => keyed_for(&event.body, kind),
            Stream::Conversion if goal_of(event).unwrap_or(0) != kind => return None,
            _ => event.body.clone(),
        };
        Some(Event { body, ..*event })
    };
    events.iter().filter_map(own).collect()
}
