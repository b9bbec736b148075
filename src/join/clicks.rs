//! The exposures whose windows are open, and the clicks that come for them.
//!
//! A click looks for its exposure on arrival; if there is none, the next exposure of its key claims it. It takes
//! effect `skew` later, when that is decided. So each click needs only the newest exposure of its key.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::conversions::Clicked;
use super::indexed_queue::Ledger;
use super::routing::Routes;
use super::sequencer::Closed;
use super::skew_buffer::{Guest, Lobby};
use super::{Hold, Saved, reaches};
use crate::config;
use crate::state::{Shelf, keys};
use crate::types::{Body, Counts, Event, EventTime, Part, Result, Stream};

#[derive(Serialize, Deserialize)]
pub struct Open {
    click: Option<Hold>,
}

/// Stands for a hold until the workers have numbered their clicks.
const UNNUMBERED: Hold = Hold::MAX;

/// The first click on an exposure.
pub struct Click {
    pub time: EventTime,
    pub key: Vec<u8>,
    pub hold: Hold,
    exposure: u64,
}

pub struct Windows {
    rules: config::Join,
    routes: Routes,
    /// By exposure time.
    pub open: Ledger<Open>,
    /// The clicks of the last `skew`.
    waiting: Lobby,
}

impl Windows {
    pub fn open(
        rules: config::Join,
        routes: Routes,
        shelf: &Arc<dyn Shelf>,
        held: Range<u64>,
        waiting: Vec<Guest>,
    ) -> Result<Self> {
        // The rest of the join's budget is for the ids, the clicked exposures and their fates.
        let budget = rules.memory.0 / 8 * if routes == Routes::IdsApart { 3 } else { 4 };
        let open = Ledger::open(shelf, keys::OPEN_PAGES, routes.indexed(), budget, held)?;
        Ok(Self { rules, routes, open, waiting: waiting.into_iter().collect() })
    }

    pub fn save(&mut self, saved: &mut Saved) -> Result<()> {
        (saved.open, saved.clicks) = (self.open.held(), self.waiting.guests().cloned().collect());
        self.open.save()
    }

    /// Takes exposures and clicks, and returns the clicks that take effect before `until`. Events before `clock` are late.
    pub fn take(
        &mut self,
        events: Vec<Event>,
        clock: EventTime,
        until: EventTime,
        counts: &mut Counts,
    ) -> Result<Vec<Click>> {
        let config::Join { window, skew, .. } = self.rules;
        let mut clicks = Vec::new();
        for Event { time, stream, body } in events {
            self.settle_before(time, &mut clicks, counts)?;
            if stream == Stream::Exposure {
                self.expose(time, body, counts)?;
                continue;
            }
            let key = body.part(Part::ClickKey);
            let partner = self.open.find(Part::ClickKey, key, time, window, skew)?;
            let guest = Guest { time, key: key.to_vec(), partner, claimable: partner.is_none() };
            // Behind newer clicks, a late one might see its window close.
            if time < clock && partner.is_some() {
                clicks.extend(self.settle(guest, counts)?);
            } else {
                self.waiting.push(guest);
            }
        }
        if self.routes == Routes::AllClicked {
            counts.reject_as_clicks();
        }
        self.settle_before(until, &mut clicks, counts).map(|()| clicks)
    }

    /// Notes a click's number, and returns what a conversion needs of its exposure.
    pub fn hold(&mut self, Click { time, hold, exposure, .. }: Click) -> Result<Clicked> {
        let exposure = self.open.get_mut(exposure)?;
        exposure.state.click = Some(hold);
        Ok(Clicked { hold, time, exposed: exposure.time, body: exposure.body.clone() })
    }

    /// The first window, if it closes before `until`.
    #[inline]
    pub fn close(&mut self, until: EventTime) -> Result<Option<Closed>> {
        let due = self.open.first_time() + self.rules.window + self.rules.skew;
        let closed = (due < until).then(|| self.open.pop()).transpose()?;
        Ok(closed.map(|exposure| Closed { due, body: exposure.body, click: exposure.state.click }))
    }

    /// Exposures and clicks.
    pub fn pending(&self) -> [u64; 2] {
        [self.open.held().count() as u64, self.waiting.guests().count() as u64]
    }

    pub fn bytes(&self) -> usize {
        self.open.bytes()
    }

    fn expose(&mut self, time: EventTime, body: Body, counts: &mut Counts) -> Result<()> {
        let config::Join { window, skew, .. } = self.rules;
        let repeated = self.open.find(Part::Id, body.part(Part::Id), time, window, window)?;
        if self.routes == Routes::AllClicked {
            let (key, partner) =
                (self.routes.window_key(&body).to_vec(), repeated.or(Some(self.open.held().end)));
            self.waiting.push(Guest { time, key, partner, claimable: false });
            counts.clicks.read += 1;
        }
        if repeated.is_some() {
            counts.exposures.duplicate += 1;
            return Ok(());
        }
        self.waiting.claim(body.part(Part::ClickKey), self.open.held().end, reaches(time, skew, window));
        self.open.push(time, body, Open { click: None }).map(drop)
    }

    #[inline]
    fn settle_before(
        &mut self,
        until: EventTime,
        clicks: &mut Vec<Click>,
        counts: &mut Counts,
    ) -> Result<()> {
        while self.waiting.first_time() + self.rules.skew < until
            && let Some(guest) = self.waiting.pop()
        {
            clicks.extend(self.settle(guest, counts)?);
        }
        Ok(())
    }

    fn settle(
        &mut self,
        Guest { time, key, partner, .. }: Guest,
        counts: &mut Counts,
    ) -> Result<Option<Click>> {
        let Some(exposure) = partner.filter(|exposure| self.open.held().contains(exposure)) else {
            counts.clicks.orphan += 1;
            return Ok(None);
        };
        let click = &mut self.open.get_mut(exposure)?.state.click;
        if click.is_some() {
            counts.clicks.duplicate += 1;
            return Ok(None);
        }
        (*click, counts.clicks.used) = (Some(UNNUMBERED), counts.clicks.used + 1);
        Ok(Some(Click { time, key, hold: UNNUMBERED, exposure }))
    }
}
