//! The clicked exposures, and the conversions that come for them.
//!
//! A conversion is decided `skew` after its time, when every click up to that time has taken effect. If it finds
//! none, it waits another `skew` for the next click of its key to claim it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::delays::Delays;
use super::indexed_queue::Ledger;
use super::sequencer::Converted;
use super::skew_buffer::{Guest, Lobby};
use super::{EventKey, Hold, Output, Saved, reaches};
use crate::config;
use crate::state::{Shelf, keys};
use crate::types::{Body, Counts, Event, EventTime, Part, Result};

/// A clicked exposure on its way here.
#[derive(Serialize, Deserialize)]
pub struct Clicked {
    pub hold: Hold,
    pub time: EventTime,
    pub exposed: EventTime,
    pub body: Body,
}

#[derive(Serialize, Deserialize)]
pub struct Held {
    pub hold: Hold,
    exposed: EventTime,
    conversion: Option<EventTime>,
}

pub struct Attribution {
    rules: config::Join,
    /// By hold, and so by click time.
    clicked: Ledger<Held>,
    /// The conversions of the last `skew`.
    waiting: BinaryHeap<Reverse<EventKey>>,
    /// Those that found no earlier click.
    early: Lobby,
    pub delays: Delays,
    /// In this round.
    converted: Vec<Converted>,
}

impl Attribution {
    pub fn open(
        rules: config::Join,
        shelf: &Arc<dyn Shelf>,
        held: Range<u64>,
        waiting: Vec<EventKey>,
        early: Vec<Guest>,
        delays: Delays,
    ) -> Result<Self> {
        Ok(Self {
            rules,
            clicked: Ledger::open(
                shelf,
                keys::CLICKED_PAGES,
                &[Part::ConversionKey],
                rules.memory.0 / 32 * 15,
                held,
            )?,
            waiting: waiting.into_iter().map(Reverse).collect(),
            early: early.into_iter().collect(),
            delays,
            converted: Vec::new(),
        })
    }

    pub fn save(&mut self, saved: &mut Saved) -> Result<()> {
        saved.conversions = self.waiting.iter().map(|conversion| conversion.0.clone()).collect();
        (saved.clicked, saved.early) = (self.clicked.held(), self.early.guests().cloned().collect());
        self.clicked.save()
    }

    /// Returns the conversions that are joined before `until`.
    pub fn take(
        &mut self,
        mut clicks: Vec<Clicked>,
        conversions: Vec<Event>,
        until: EventTime,
        counts: &mut Counts,
    ) -> Result<Vec<Converted>> {
        let keyed = |event: Event| Reverse((event.time, event.body.part(Part::ConversionKey).to_vec()));
        self.waiting.extend(conversions.into_iter().map(keyed));
        clicks.sort_by_key(|click| click.hold);
        for Clicked { hold, time, exposed, body } in clicks {
            let due = time + self.rules.skew;
            self.decide_before(due.min(until), counts)?;
            let (number, fit) =
                (self.clicked.held().end, reaches(time, self.rules.skew, self.rules.attribution));
            let claimed = self.early.claim(body.part(Part::ConversionKey), number, fit);
            self.clicked.push(time, body, Held { hold, exposed, conversion: None })?;
            claimed.into_iter().try_for_each(|time| self.convert(number, time, due, counts))?;
        }
        self.decide_before(until, counts)?;
        Ok(std::mem::take(&mut self.converted))
    }

    pub fn first_hold(&mut self) -> Result<Option<Hold>> {
        self.clicked.held().next().map(|first| Ok(self.clicked.get(first)?.state.hold)).transpose()
    }

    /// The first hold, if no conversion from `watermark` on can be its.
    pub fn first_expired(&mut self, watermark: EventTime) -> Result<Option<Hold>> {
        if self.first_due() < watermark { self.first_hold() } else { Ok(None) }
    }

    /// Gives up the first hold, which must exist.
    pub fn expire(&mut self) -> Result<(EventTime, Output)> {
        let (due, record) = (self.first_due(), self.clicked.pop()?);
        let Held { hold, conversion, .. } = record.state;
        Ok((due, Output::Expiry { hold, body: record.body, click: record.time, conversion }))
    }

    /// Conversions.
    pub fn pending(&self) -> u64 {
        (self.waiting.len() + self.early.guests().filter(|guest| guest.claimable).count()) as u64
    }

    pub fn clicked(&self) -> u64 {
        self.clicked.held().count() as u64
    }

    pub fn bytes(&self) -> usize {
        self.clicked.bytes()
    }

    fn first_due(&self) -> EventTime {
        self.clicked.first_time() + self.rules.attribution + self.rules.skew
    }

    fn decide_before(&mut self, until: EventTime, counts: &mut Counts) -> Result<()> {
        let config::Join { attribution, skew, .. } = self.rules;
        while self.waiting.peek().is_some_and(|Reverse((time, _))| *time + skew < until)
            && let Some(Reverse((time, key))) = self.waiting.pop()
        {
            match self.clicked.find(Part::ConversionKey, &key, time, attribution, skew)? {
                Some(number) => self.convert(number, time, time + skew, counts)?,
                None => self.early.push(Guest { time, key, partner: None, claimable: true }),
            }
        }
        while self.early.first_time() + skew + skew < until {
            counts.conversions.orphan += u64::from(self.early.pop().is_some_and(|guest| guest.claimable));
        }
        Ok(())
    }

    fn convert(&mut self, number: u64, time: EventTime, due: EventTime, counts: &mut Counts) -> Result<()> {
        let clicked = self.clicked.get_mut(number)?;
        if clicked.state.conversion.is_some() {
            counts.conversions.duplicate += 1;
            return Ok(());
        }
        counts.conversions.used += 1;
        clicked.state.conversion = Some(time);
        self.delays.note(clicked.state.exposed, time, self.rules.window);
        self.converted.push(Converted { due, hold: clicked.state.hold, body: Some(clicked.body.clone()) });
        Ok(())
    }
}
