//! The clicked exposures, and the conversions that come for them.
//!
//! A conversion is decided `skew` after its time, when every click up to that time has taken effect. If it finds
//! none, it waits another `skew` for the next click of its key to claim it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::delays::DelayHistogram;
use super::indexed_queue::IndexedQueue;
use super::orders::{OrderEvent, OrderOutcome, Orders};
use super::queue_entry::EntryState;
use super::sequencer::MatchedConversion;
use super::skew_buffer::{PendingEvent, SkewBuffer};
use super::stored::{StoredJoin, WaitingConversion};
use super::{ConversionChange, JoinOutput, within_range};
use crate::config::JoinSettings;
use crate::state::schema::{AttributionRecord, OrderRecord, QueueEntryRecord};
use crate::state::{StateStore, keys};
use crate::types::{BodyPart, ClickId, Event, EventBody, EventCounts, EventTime, Result, Stream};

/// A clicked exposure, as it is passed to the worker that owns its conversion key.
#[derive(Serialize, Deserialize)]
pub struct ClickedExposure {
    pub click_id: ClickId,
    /// The time of the click.
    pub time: EventTime,
    /// The time of the exposure.
    pub exposed: EventTime,
    /// It holds the conversion keys alone.
    pub body: EventBody,
}

impl ClickedExposure {
    /// The same click, with only its key for the kind of conversion with this number.
    pub fn for_kind(&self, kind: usize) -> Self {
        Self { body: super::keyed_for(&self.body, kind), ..*self }
    }
}

/// What is known of a clicked exposure that can still convert.
pub struct AttributionState {
    pub click_id: ClickId,
    pub exposed: EventTime,
    pub orders: Orders,
}

impl EntryState for AttributionState {
    fn write(&self, record: &mut QueueEntryRecord) {
        record.attribution = Some(AttributionRecord {
            click_id: self.click_id,
            exposure_time: self.exposed.0,
            orders: self.orders.0.to_vec(),
            ..AttributionRecord::default()
        });
    }

    fn read(record: &QueueEntryRecord) -> Option<Self> {
        let AttributionRecord { click_id, exposure_time, orders, conversion_time, amount } =
            record.attribution.clone()?;
        let only_order = conversion_time.map(|time| OrderRecord { time, amount, ..OrderRecord::default() });
        let orders = Orders(orders.into_iter().chain(only_order).collect());
        Some(Self { click_id, exposed: EventTime(exposure_time), orders })
    }
}

/// Keeps each clicked exposure for `join.attribution`, and matches conversions with them.
pub struct ConversionMatcher {
    settings: JoinSettings,
    /// The clicked exposures, in order of click id and so of click time.
    clicked: IndexedQueue<AttributionState>,
    /// The conversions of the last `skew`.
    waiting: BinaryHeap<Reverse<WaitingConversion>>,
    /// The conversions that found no earlier click.
    unmatched: SkewBuffer,
    pub delays: DelayHistogram,
    /// The conversions that have been matched in this round.
    converted: Vec<MatchedConversion>,
}

impl ConversionMatcher {
    pub fn open(settings: &JoinSettings, store: &Arc<dyn StateStore>, stored: &StoredJoin) -> Result<Self> {
        Ok(Self {
            settings: settings.clone(),
            clicked: IndexedQueue::open(
                store,
                keys::CLICKED_PAGES,
                &[BodyPart::ConversionKey],
                settings.budget().clicked_exposures,
                stored.clicked_exposures.clone(),
            )?,
            waiting: stored.waiting_conversions.iter().cloned().map(Reverse).collect(),
            unmatched: stored.unmatched_conversions.iter().cloned().collect(),
            delays: DelayHistogram::default(),
            converted: Vec::new(),
        })
    }

    pub fn save(&mut self, stored: &mut StoredJoin) -> Result<()> {
        stored.waiting_conversions = self.waiting.iter().map(|conversion| conversion.0.clone()).collect();
        stored.unmatched_conversions = self.unmatched.events().cloned().collect();
        stored.clicked_exposures = self.clicked.live();
        self.clicked.save()
    }

    /// Returns the conversions that are joined before `until`.
    pub fn process(
        &mut self,
        mut clicks: Vec<ClickedExposure>,
        conversions: Vec<Event>,
        until: EventTime,
        counts: &mut EventCounts,
    ) -> Result<Vec<MatchedConversion>> {
        let keyed = |event: Event| {
            Reverse((
                event.time,
                event.body.part(BodyPart::ConversionKey).to_vec(),
                OrderEvent::of(&event.body),
            ))
        };
        self.waiting.extend(conversions.into_iter().map(keyed));
        clicks.sort_by_key(|click| click.click_id);
        for ClickedExposure { click_id, time, exposed, body } in clicks {
            let due = time + self.settings.skew;
            self.decide_before(due.min(until), counts)?;
            let number = self.clicked.live().end;
            let fit = within_range(time, self.settings.skew, self.settings.attribution);
            let claimed = self.unmatched.claim(body.part(BodyPart::ConversionKey), number, fit);
            self.clicked.push(
                time,
                body,
                AttributionState { click_id, exposed, orders: Orders::default() },
            )?;
            claimed.into_iter().try_for_each(|conversion| self.convert(number, conversion, due, counts))?;
        }
        self.decide_before(until, counts)?;
        Ok(std::mem::take(&mut self.converted))
    }

    pub fn oldest_click(&mut self) -> Result<Option<ClickId>> {
        self.clicked.live().next().map(|first| Ok(self.clicked.get(first)?.state.click_id)).transpose()
    }

    /// The id of the oldest click, if no conversion at `watermark` or later can be attributed to it.
    pub fn first_expired(&mut self, watermark: EventTime) -> Result<Option<ClickId>> {
        if self.first_due() < watermark { self.oldest_click() } else { Ok(None) }
    }

    /// Drops the oldest clicked exposure, which must exist.
    pub fn expire(&mut self) -> Result<(EventTime, JoinOutput)> {
        let due = self.first_due();
        let record = self.clicked.pop()?;
        let AttributionState { click_id, orders, .. } = record.state;
        let conversion = orders.conversion();
        let amount = orders.amount();
        Ok((due, JoinOutput::Expiry { click_id, click: record.time, conversion, amount }))
    }

    /// How many conversions are undecided.
    pub fn pending(&self) -> u64 {
        (self.waiting.len() + self.unmatched.events().filter(|pending| pending.claimable).count()) as u64
    }

    pub fn clicked(&self) -> u64 {
        self.clicked.live().count() as u64
    }

    pub fn bytes(&self) -> usize {
        self.clicked.bytes()
    }

    fn first_due(&self) -> EventTime {
        self.clicked.first_time() + self.settings.attribution + self.settings.skew
    }

    fn decide_before(&mut self, until: EventTime, counts: &mut EventCounts) -> Result<()> {
        let skew = self.settings.skew;
        while self.waiting.peek().is_some_and(|Reverse((time, ..))| *time + skew < until)
            && let Some(Reverse((time, key, order))) = self.waiting.pop()
        {
            match self.find_click(time, &key, &order)? {
                Some(number) => self.convert(number, (time, order), time + skew, counts)?,
                None => {
                    self.unmatched.push(PendingEvent { time, key, partner: None, claimable: true, order })
                }
            }
        }
        while self.unmatched.first_time() + skew + skew < until {
            counts[Stream::Conversion].orphan +=
                u64::from(self.unmatched.pop().is_some_and(|pending| pending.claimable));
        }
        Ok(())
    }

    /// A refund, or an order that comes again, belongs to the click that has the order, even if the key has a later click.
    fn find_click(&mut self, time: EventTime, key: &[u8], order: &OrderEvent) -> Result<Option<u64>> {
        let JoinSettings { attribution, skew, .. } = self.settings;
        if order.is_undo || !order.id.is_empty() {
            let has_order = |state: &AttributionState| state.orders.has(order);
            let found = self.clicked.find_where(
                BodyPart::ConversionKey,
                key,
                time,
                [attribution, skew],
                has_order,
            )?;
            if found.is_some() || order.is_undo {
                return Ok(found);
            }
        }
        self.clicked.find(BodyPart::ConversionKey, key, time, attribution, skew)
    }

    fn convert(
        &mut self,
        number: u64,
        (time, order): (EventTime, OrderEvent),
        due: EventTime,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let AttributionState { click_id, exposed, orders } = &mut self.clicked.get_mut(number)?.state;
        let counts = &mut counts[Stream::Conversion];
        let is_first = orders.0.is_empty();
        match orders.apply(time, &order) {
            OrderOutcome::Duplicate => counts.duplicate += 1,
            OrderOutcome::Orphan => counts.orphan += 1,
            outcome => {
                counts.used += 1;
                counts.undone += u64::from(outcome == OrderOutcome::Undone);
                if is_first {
                    self.delays.record(*exposed, time, self.settings.window);
                }
                let change = ConversionChange {
                    click_id: *click_id,
                    exposed: *exposed,
                    time,
                    is_order: outcome == OrderOutcome::Ordered,
                    stands: orders.conversion().is_some(),
                    amount: orders.amount(),
                };
                self.converted.push(MatchedConversion { due, change, is_own: true });
            }
        }
        Ok(())
    }
}
