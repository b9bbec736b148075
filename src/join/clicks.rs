//! The exposures whose windows are open, and the clicks that come for them.
//!
//! A click looks for its exposure on arrival; if there is none, the next exposure of its key claims it. It takes
//! effect `skew` later, when that is decided. So each click needs only the newest exposure of its key.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::conversions::ClickedExposure;
use super::indexed_queue::IndexedQueue;
use super::routing::Routing;
use super::sequencer::ClosedWindow;
use super::skew_buffer::{PendingEvent, SkewBuffer};
use super::{ClickId, Saved, within_range};
use crate::config::JoinSettings;
use crate::state::{StateStore, keys};
use crate::types::{BodyPart, Event, EventBody, EventCounts, EventTime, Result, Stream};

#[derive(Serialize, Deserialize)]
pub struct WindowState {
    click: Option<ClickId>,
}

/// Stands for a hold until the workers have numbered their clicks.
const UNNUMBERED: ClickId = ClickId::MAX;

/// The first click on an exposure.
pub struct MatchedClick {
    pub time: EventTime,
    pub key: Vec<u8>,
    pub click_id: ClickId,
    exposure: u64,
}

pub struct ClickMatcher {
    settings: JoinSettings,
    routing: Routing,
    /// By exposure time.
    pub open: IndexedQueue<WindowState>,
    /// The clicks of the last `skew`.
    waiting: SkewBuffer,
}

impl ClickMatcher {
    pub fn open(
        settings: JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
        live: Range<u64>,
        waiting: Vec<PendingEvent>,
    ) -> Result<Self> {
        // The rest of the join's budget is for the ids, the clicked exposures and their fates.
        let budget = settings.memory.0 / 8 * if routing == Routing::ByIdThenClickKey { 3 } else { 4 };
        let open = IndexedQueue::open(store, keys::OPEN_PAGES, routing.indexed(), budget, live)?;
        Ok(Self { settings, routing, open, waiting: waiting.into_iter().collect() })
    }

    pub fn save(&mut self, saved: &mut Saved) -> Result<()> {
        (saved.open, saved.clicks) = (self.open.live(), self.waiting.events().cloned().collect());
        self.open.save()
    }

    /// Takes exposures and clicks, and returns the clicks that take effect before `until`. Events before `clock` are late.
    pub fn process(
        &mut self,
        events: Vec<Event>,
        clock: EventTime,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<MatchedClick>> {
        let JoinSettings { window, skew, .. } = self.settings;
        let mut clicks = Vec::new();
        for Event { time, stream, body } in events {
            self.apply_clicks_before(time, &mut clicks, counts)?;
            if stream == Stream::Exposure {
                self.open_window(time, body, counts)?;
                continue;
            }
            let key = body.part(BodyPart::ClickKey);
            let partner = self.open.find(BodyPart::ClickKey, key, time, window, skew)?;
            let pending = PendingEvent { time, key: key.to_vec(), partner, claimable: partner.is_none() };
            // Behind newer clicks, a late one might see its window close.
            if time < clock && partner.is_some() {
                clicks.extend(self.apply_click(pending, counts)?);
            } else {
                self.waiting.push(pending);
            }
        }
        if self.routing == Routing::ClicksOnly {
            counts.reject_as_clicks();
        }
        self.apply_clicks_before(until, &mut clicks, counts).map(|()| clicks)
    }

    /// Notes a click's number, and returns what a conversion needs of its exposure.
    pub fn assign_click_id(
        &mut self,
        MatchedClick { time, click_id, exposure, .. }: MatchedClick,
    ) -> Result<ClickedExposure> {
        let exposure = self.open.get_mut(exposure)?;
        exposure.state.click = Some(click_id);
        Ok(ClickedExposure { click_id, time, exposed: exposure.time, body: exposure.body.clone() })
    }

    /// The first window, if it closes before `until`.
    #[inline]
    pub fn close(&mut self, until: EventTime) -> Result<Option<ClosedWindow>> {
        let due = self.open.first_time() + self.settings.window + self.settings.skew;
        let closed = (due < until).then(|| self.open.pop()).transpose()?;
        Ok(closed.map(|exposure| ClosedWindow { due, body: exposure.body, click: exposure.state.click }))
    }

    /// Exposures and clicks.
    pub fn pending(&self) -> [u64; 2] {
        [self.open.live().count() as u64, self.waiting.events().count() as u64]
    }

    pub fn bytes(&self) -> usize {
        self.open.bytes()
    }

    fn open_window(&mut self, time: EventTime, body: EventBody, counts: &mut EventCounts) -> Result<()> {
        let JoinSettings { window, skew, .. } = self.settings;
        let repeated = self.open.find(BodyPart::Id, body.part(BodyPart::Id), time, window, window)?;
        if self.routing == Routing::ClicksOnly {
            let (key, partner) =
                (self.routing.window_key(&body).to_vec(), repeated.or(Some(self.open.live().end)));
            self.waiting.push(PendingEvent { time, key, partner, claimable: false });
            counts.clicks.read += 1;
        }
        if repeated.is_some() {
            counts.exposures.duplicate += 1;
            return Ok(());
        }
        self.waiting.claim(
            body.part(BodyPart::ClickKey),
            self.open.live().end,
            within_range(time, skew, window),
        );
        self.open.push(time, body, WindowState { click: None }).map(drop)
    }

    #[inline]
    fn apply_clicks_before(
        &mut self,
        until: EventTime,
        clicks: &mut Vec<MatchedClick>,
        counts: &mut EventCounts,
    ) -> Result<()> {
        while self.waiting.first_time() + self.settings.skew < until
            && let Some(pending) = self.waiting.pop()
        {
            clicks.extend(self.apply_click(pending, counts)?);
        }
        Ok(())
    }

    fn apply_click(
        &mut self,
        PendingEvent { time, key, partner, .. }: PendingEvent,
        counts: &mut EventCounts,
    ) -> Result<Option<MatchedClick>> {
        let Some(exposure) = partner.filter(|exposure| self.open.live().contains(exposure)) else {
            counts.clicks.orphan += 1;
            return Ok(None);
        };
        let click = &mut self.open.get_mut(exposure)?.state.click;
        if click.is_some() {
            counts.clicks.duplicate += 1;
            return Ok(None);
        }
        (*click, counts.clicks.used) = (Some(UNNUMBERED), counts.clicks.used + 1);
        Ok(Some(MatchedClick { time, key, click_id: UNNUMBERED, exposure }))
    }
}
