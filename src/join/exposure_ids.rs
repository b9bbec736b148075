//! The ids of the exposures whose windows are open, sharded by themselves.

use std::sync::Arc;

use super::clicks::ClickMatcher;
use super::indexed_queue::IndexedQueue;
use crate::comm::Communicator;
use crate::config::JoinSettings;
use crate::state::{StateStore, keys};
use crate::types::{BodyPart, Event, EventBody, EventCounts, EventTime, Result, Stream};

/// Ids are dealt so many at a time on resuming.
const SLICE: usize = 1 << 16;

pub struct ExposureIdFilter {
    settings: JoinSettings,
    kept: IndexedQueue<()>,
}

impl ExposureIdFilter {
    /// They are not stored, as the windows have them all.
    pub fn of(
        settings: JoinSettings,
        windows: &mut ClickMatcher,
        store: &Arc<dyn StateStore>,
        comm: &Communicator,
    ) -> Result<Self> {
        let mut kept =
            IndexedQueue::open(store, keys::ID_PAGES, &[BodyPart::Id], settings.memory.0 / 8, 0..0)?;
        let mut numbers = windows.open.live();
        while comm.any(!numbers.is_empty())? {
            let id =
                |number| windows.open.get(number).map(|exposure| (exposure.time, id_alone(&exposure.body)));
            let ids = numbers.by_ref().take(SLICE).map(id).collect::<Result<_>>()?;
            let mut ids = comm.shuffle(ids, |(_, id)| id.part(BodyPart::Id))?;
            ids.sort();
            ids.into_iter().try_for_each(|(time, id)| kept.push(time, id, ()).map(drop))?;
        }
        Ok(Self { settings, kept })
    }

    /// Returns the events without the exposures that are duplicates.
    pub fn drop_duplicates(
        &mut self,
        events: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<Event>> {
        let JoinSettings { window, skew, .. } = self.settings;
        let mut sifted = Vec::with_capacity(events.len());
        for event in events {
            if event.stream == Stream::Exposure {
                if self
                    .kept
                    .find(BodyPart::Id, event.body.part(BodyPart::Id), event.time, window, window)?
                    .is_some()
                {
                    counts.exposures.duplicate += 1;
                    continue;
                }
                self.kept.push(event.time, id_alone(&event.body), ())?;
            }
            sifted.push(event);
        }
        while self.kept.first_time() + window + skew < until {
            self.kept.pop()?;
        }
        Ok(sifted)
    }

    pub fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}

fn id_alone(body: &EventBody) -> EventBody {
    EventBody::of([body.part(BodyPart::Id), &[], &[], &[]])
}
