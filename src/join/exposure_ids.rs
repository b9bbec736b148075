//! Drops repeated exposures, where a repeat may have another click key and so go to another worker's windows.

use std::sync::Arc;

use super::indexed_queue::IndexedQueue;
use crate::config::JoinSettings;
use crate::state::{StateStore, keys};
use crate::types::{BodyPart, Event, EventBody, EventCounts, EventTime, Result, Stream};

/// The ids of the exposures whose windows are open.
pub struct ExposureIdFilter {
    settings: JoinSettings,
    kept: IndexedQueue<()>,
}

impl ExposureIdFilter {
    pub fn new(settings: &JoinSettings, store: &Arc<dyn StateStore>) -> Result<Self> {
        let kept =
            IndexedQueue::open(store, keys::ID_PAGES, &[BodyPart::Id], settings.budget().exposure_ids, 0..0)?;
        Ok(Self { settings: settings.clone(), kept })
    }

    /// Adds the ids of windows that were open at the last checkpoint.
    pub fn restore(&mut self, mut ids: Vec<(EventTime, EventBody)>) -> Result<()> {
        ids.sort();
        ids.into_iter().try_for_each(|(time, id)| self.kept.push(time, id, ()).map(drop))
    }

    /// Returns the events without the exposures that are duplicates.
    pub fn drop_duplicates(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<Event>> {
        let JoinSettings { window, skew, .. } = self.settings;
        let mut unique = Vec::with_capacity(events.len());
        for event in events {
            if event.stream == Stream::Exposure {
                if self
                    .kept
                    .find(BodyPart::Id, event.body.part(BodyPart::Id), event.time, window, window)?
                    .is_some()
                {
                    counts[Stream::Exposure].duplicate += 1;
                    continue;
                }
                self.kept.push(event.time, id_alone(&event.body), ())?;
            }
            unique.push(event);
        }
        while self.kept.first_time() + window + skew < until {
            self.kept.pop()?;
        }
        Ok(unique)
    }

    pub fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}

/// A body with only the exposure id of `body`.
pub fn id_alone(body: &EventBody) -> EventBody {
    EventBody::of([body.part(BodyPart::Id), &[], &[], &[]])
}
