//! The exposures whose windows are open, and the clicks that come for them.
//!
//! A click looks for its exposure on arrival; if there is none, the next exposure of its key claims it. It takes
//! effect `skew` later, when that is decided. So each click needs only the newest exposure of its key.

use std::sync::Arc;

use super::conversions::ClickedExposure;
use super::indexed_queue::IndexedQueue;
use super::queue_entry::{EntryState, QueueEntry};
use super::routing::Routing;
use super::sequencer::ClosedWindow;
use super::skew_buffer::{PendingEvent, SkewBuffer};
use super::stored::{StoredJoin, TimedKey};
use super::{AcceptedEvent, within_range};
use crate::config::{JoinBudget, JoinSettings};
use crate::state::schema::{QueueEntryRecord, WindowRecord};
use crate::state::{StateStore, keys};
use crate::types::{BodyPart, ClickId, Event, EventBody, EventCounts, EventTime, Result, Stream};

/// What is known of an exposure whose window is open.
pub struct WindowState {
    pub click: Option<ClickId>,
}

impl EntryState for WindowState {
    fn write(&self, record: &mut QueueEntryRecord) {
        record.window = Some(WindowRecord { click_id: self.click });
    }

    fn read(record: &QueueEntryRecord) -> Option<Self> {
        Some(Self { click: record.window.unwrap_or_default().click_id })
    }
}

/// The id of a click from when it is matched until the round's clicks are numbered.
const UNNUMBERED: ClickId = ClickId::MAX;

/// The first click on an exposure.
pub struct MatchedClick {
    time: EventTime,
    key: Vec<u8>,
    /// The number of its exposure among the open windows.
    exposure: u64,
}

impl MatchedClick {
    /// Takes out what the clicks of all workers are ordered by.
    pub fn take_sort_keys(clicks: &mut [Self]) -> Vec<TimedKey> {
        clicks.iter_mut().map(|click| (click.time, std::mem::take(&mut click.key))).collect()
    }
}

/// Keeps each exposure for `join.window`, and matches clicks with them.
pub struct ClickMatcher {
    settings: JoinSettings,
    routing: Routing,
    /// The exposures whose windows are open, in order of time.
    pub open: IndexedQueue<WindowState>,
    /// The clicks of the last `skew`.
    waiting: SkewBuffer,
    /// The exposures and clicks that have been accepted in this round.
    pub accepted: Vec<AcceptedEvent>,
}

impl ClickMatcher {
    pub fn open(
        settings: &JoinSettings,
        routing: Routing,
        store: &Arc<dyn StateStore>,
        stored: &StoredJoin,
    ) -> Result<Self> {
        let JoinBudget { open_windows, exposure_ids, .. } = settings.budget();
        let budget = open_windows + if routing == Routing::ByIdThenClickKey { 0 } else { exposure_ids };
        let open = IndexedQueue::open(
            store,
            keys::OPEN_PAGES,
            routing.indexed(),
            budget,
            stored.open_windows.clone(),
        )?;
        Ok(Self {
            settings: settings.clone(),
            routing,
            open,
            waiting: stored.waiting_clicks.iter().cloned().collect(),
            accepted: Vec::new(),
        })
    }

    pub fn save(&mut self, stored: &mut StoredJoin) -> Result<()> {
        stored.open_windows = self.open.live();
        stored.waiting_clicks = self.waiting.events().cloned().collect();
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
            let pending = PendingEvent {
                time,
                key: key.to_vec(),
                partner,
                claimable: partner.is_none(),
                order: Default::default(),
            };
            // A late click takes effect at once: if it queued behind newer ones, its window could close first.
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

    /// Stores a click's id with its exposure, and returns what conversions are matched with.
    pub fn assign_click_id(
        &mut self,
        MatchedClick { time, exposure, .. }: MatchedClick,
        click_id: ClickId,
    ) -> Result<ClickedExposure> {
        let exposure = self.open.get_mut(exposure)?;
        exposure.state.click = Some(click_id);
        let [key, goal_keys] =
            [BodyPart::ConversionKey, BodyPart::Extra].map(|part| exposure.body.part(part));
        let body = EventBody::of([&[], &[], key, &[], goal_keys]);
        Ok(ClickedExposure { click_id, time, exposed: exposure.time, body })
    }

    /// Closes the oldest window, if that falls due before `until`.
    #[inline]
    pub fn close(&mut self, until: EventTime) -> Result<Option<ClosedWindow>> {
        let due = self.open.first_time() + self.settings.window + self.settings.skew;
        let closed = (due < until).then(|| self.open.pop()).transpose()?;
        Ok(closed.map(|exposure| ClosedWindow { due, body: exposure.body, click: exposure.state.click }))
    }

    pub fn open_windows(&self) -> u64 {
        self.open.live().count() as u64
    }

    pub fn waiting_clicks(&self) -> u64 {
        self.waiting.events().count() as u64
    }

    pub fn bytes(&self) -> usize {
        self.open.bytes()
    }

    fn open_window(&mut self, time: EventTime, body: EventBody, counts: &mut EventCounts) -> Result<()> {
        let JoinSettings { window, skew, .. } = self.settings;
        let repeated = self.open.find(BodyPart::Id, body.part(BodyPart::Id), time, window, window)?;
        if self.routing == Routing::ClicksOnly {
            let key = self.routing.window_key(&body).to_vec();
            let partner = repeated.or(Some(self.open.live().end));
            self.waiting.push(PendingEvent {
                time,
                key,
                partner,
                claimable: false,
                order: Default::default(),
            });
            counts[Stream::Click].read += 1;
        }
        if repeated.is_some() {
            counts[Stream::Exposure].duplicate += 1;
            return Ok(());
        }
        self.waiting.claim(
            body.part(BodyPart::ClickKey),
            self.open.live().end,
            within_range(time, skew, window),
        );
        self.accepted.push(AcceptedEvent { due: time, stream: Stream::Exposure, delay: 0 });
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
            counts[Stream::Click].orphan += 1;
            return Ok(None);
        };
        let QueueEntry { time: exposed, state: WindowState { click }, .. } = self.open.get_mut(exposure)?;
        if click.is_some() {
            counts[Stream::Click].duplicate += 1;
            return Ok(None);
        }
        *click = Some(UNNUMBERED);
        counts[Stream::Click].used += 1;
        let due = time + self.settings.skew;
        self.accepted.push(AcceptedEvent { due, stream: Stream::Click, delay: (due - *exposed).0 });
        Ok(Some(MatchedClick { time, key, exposure }))
    }
}
