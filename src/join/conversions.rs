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
use super::queue_entry::EntryState;
use super::sequencer::MatchedConversion;
use super::skew_buffer::{PendingEvent, SkewBuffer};
use super::stored::{StoredJoin, WaitingConversion};
use super::{JoinOutput, within_range};
use crate::config::JoinSettings;
use crate::state::schema::{AttributionRecord, QueueEntryRecord};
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
    pub body: EventBody,
}

/// What is known of a clicked exposure that can still convert.
pub struct AttributionState {
    pub click_id: ClickId,
    exposed: EventTime,
    conversion: Option<EventTime>,
    amount: Option<f32>,
}

impl EntryState for AttributionState {
    fn write(&self, record: &mut QueueEntryRecord) {
        let conversion_time = self.conversion.map(|time| time.0);
        record.attribution = Some(AttributionRecord {
            click_id: self.click_id,
            exposure_time: self.exposed.0,
            conversion_time,
            amount: self.amount,
        });
    }

    fn read(record: &QueueEntryRecord) -> Option<Self> {
        let AttributionRecord { click_id, exposure_time, conversion_time, amount } = record.attribution?;
        Some(Self {
            click_id,
            exposed: EventTime(exposure_time),
            conversion: conversion_time.map(EventTime),
            amount,
        })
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
                Reverse(event.body.amount().map(f32::to_bits)),
            ))
        };
        self.waiting.extend(conversions.into_iter().map(keyed));
        clicks.sort_by_key(|click| click.click_id);
        for ClickedExposure { click_id, time, exposed, body } in clicks {
            let due = time + self.settings.skew;
            self.decide_before(due.min(until), counts)?;
            let (number, fit) =
                (self.clicked.live().end, within_range(time, self.settings.skew, self.settings.attribution));
            let claimed = self.unmatched.claim(body.part(BodyPart::ConversionKey), number, fit);
            self.clicked.push(
                time,
                body,
                AttributionState { click_id, exposed, conversion: None, amount: None },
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
        let (due, record) = (self.first_due(), self.clicked.pop()?);
        let AttributionState { click_id, conversion, amount, .. } = record.state;
        Ok((due, JoinOutput::Expiry { click_id, body: record.body, click: record.time, conversion, amount }))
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
        let JoinSettings { attribution, skew, .. } = self.settings;
        while self.waiting.peek().is_some_and(|Reverse((time, ..))| *time + skew < until)
            && let Some(Reverse((time, key, Reverse(amount)))) = self.waiting.pop()
        {
            let amount = amount.map(f32::from_bits);
            match self.clicked.find(BodyPart::ConversionKey, &key, time, attribution, skew)? {
                Some(number) => self.convert(number, (time, amount), time + skew, counts)?,
                None => {
                    self.unmatched.push(PendingEvent { time, key, partner: None, claimable: true, amount })
                }
            }
        }
        while self.unmatched.first_time() + skew + skew < until {
            counts[Stream::Conversion].orphan +=
                u64::from(self.unmatched.pop().is_some_and(|pending| pending.claimable));
        }
        Ok(())
    }

    fn convert(
        &mut self,
        number: u64,
        (time, amount): (EventTime, Option<f32>),
        due: EventTime,
        counts: &mut EventCounts,
    ) -> Result<()> {
        let clicked = self.clicked.get_mut(number)?;
        if clicked.state.conversion.is_some() {
            counts[Stream::Conversion].duplicate += 1;
            return Ok(());
        }
        counts[Stream::Conversion].used += 1;
        (clicked.state.conversion, clicked.state.amount) = (Some(time), amount);
        self.delays.record(clicked.state.exposed, time, self.settings.window);
        self.converted.push(MatchedConversion {
            due,
            click_id: clicked.state.click_id,
            exposed: clicked.state.exposed,
            amount,
            body: Some(clicked.body.clone()),
        });
        Ok(())
    }
}
