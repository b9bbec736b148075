//! The ids of the exposures whose windows are open, sharded by themselves.

use std::sync::Arc;

use super::clicks::Windows;
use super::indexed_queue::Ledger;
use crate::comm::Crew;
use crate::config;
use crate::state::{Shelf, keys};
use crate::types::{Body, Counts, Event, EventTime, Part, Result, Stream};

/// Ids are dealt so many at a time on resuming.
const SLICE: usize = 1 << 16;

pub struct Ids {
    rules: config::Join,
    kept: Ledger<()>,
}

impl Ids {
    /// They are not stored, as the windows have them all.
    pub fn of(
        rules: config::Join,
        windows: &mut Windows,
        shelf: &Arc<dyn Shelf>,
        crew: &Crew,
    ) -> Result<Self> {
        let mut kept = Ledger::open(shelf, keys::ID_PAGES, &[Part::Id], rules.memory.0 / 8, 0..0)?;
        let mut numbers = windows.open.held();
        while crew.any(!numbers.is_empty())? {
            let id =
                |number| windows.open.get(number).map(|exposure| (exposure.time, id_alone(&exposure.body)));
            let ids = numbers.by_ref().take(SLICE).map(id).collect::<Result<_>>()?;
            let mut ids = crew.deal(ids, |(_, id)| id.part(Part::Id))?;
            ids.sort();
            ids.into_iter().try_for_each(|(time, id)| kept.push(time, id, ()).map(drop))?;
        }
        Ok(Self { rules, kept })
    }

    /// Returns the events without the exposures that are duplicates.
    pub fn sift(&mut self, events: Vec<Event>, until: EventTime, counts: &mut Counts) -> Result<Vec<Event>> {
        let config::Join { window, skew, .. } = self.rules;
        let mut sifted = Vec::with_capacity(events.len());
        for event in events {
            if event.stream == Stream::Exposure {
                if self.kept.find(Part::Id, event.body.part(Part::Id), event.time, window, window)?.is_some()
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

fn id_alone(body: &Body) -> Body {
    Body::of([body.part(Part::Id), &[], &[], &[]])
}
