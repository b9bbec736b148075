//! The event-time join: events in, labelled samples out. `docs/join.md` states its rules.
//!
//! It is a state machine with no clock of its own. Every action falls due at a time computed from event
//! times, and actions run in that order, so the output does not depend on how the watermark moves.
//!
//! A click looks for its exposure on arrival; if there is none, the next exposure of its key claims it.
//! It takes effect `skew` later, when that is decided. Conversions follow `skew` behind too, and treat
//! clicks as clicks treat exposures. So each event needs only the newest record of its key.

mod delays;
mod index;
mod ledger;
mod lobby;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::delays::Delays;
use self::ledger::Ledger;
use self::lobby::{Guest, Lobby};
use crate::config;
use crate::counts::Counts;
use crate::error::Result;
use crate::event::{Body, Event, Part, Stream};
use crate::shelf::{Changes, Shelf, keys};
use crate::time::{EventTime, Span};

/// A clicked exposure's number, in order of clicks. It ties a sample to its correction or expiry.
pub type Hold = u64;

#[derive(Debug, PartialEq)]
pub enum Output {
    /// An exposure whose window has closed.
    Sample { body: Body, click: Option<Hold>, converted: bool },
    /// A conversion for a sample that was emitted as unconverted.
    Correction { hold: Hold, body: Body },
    /// A clicked exposure's labels are final. Expiries come in the order of their holds.
    /// `sample` is the number of samples before its own.
    Expiry { hold: Hold, sample: u64, body: Body, click: EventTime, conversion: Option<EventTime> },
}

/// Takes the join's outputs, each with the event time at which it fell due.
pub trait Sink {
    fn emit(&mut self, due: EventTime, output: Output, counts: &mut Counts) -> Result<()>;
}

#[derive(Serialize, Deserialize)]
struct Open {
    click: Option<Hold>,
    converted: bool,
}

#[derive(Serialize, Deserialize)]
struct Clicked {
    sample: u64,
    exposed: EventTime,
    conversion: Option<EventTime>,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    clock: EventTime,
    open: Range<u64>,
    clicked: Range<u64>,
    waiting: Vec<Guest>,
    early: Vec<Guest>,
}

pub struct Join {
    rules: config::Join,
    /// Everything due before this has been done.
    clock: EventTime,
    /// Exposures whose windows are open, by exposure time.
    open: Ledger<Open>,
    /// Clicked exposures, by click time.
    clicked: Ledger<Clicked>,
    /// Clicks and conversions of the last `skew`.
    waiting: Lobby,
    /// Conversions that found no earlier click, and wait for a later one.
    early: Lobby,
    delays: Delays,
    /// Whether each exposure is a click, because no others are logged.
    all_clicked: bool,
}

impl Join {
    /// The join that `shelf` holds, or an empty one.
    pub fn open(rules: config::Join, shelf: &Arc<dyn Shelf>) -> Result<Self> {
        let saved: Saved = shelf.unpack(keys::JOIN)?.unwrap_or_default();
        let half = rules.memory.0 / 2;
        Ok(Self {
            rules,
            clock: saved.clock,
            open: Ledger::open(shelf, keys::OPEN_PAGES, &[Part::Id, Part::ClickKey], half, saved.open)?,
            clicked: Ledger::open(shelf, keys::CLICKED_PAGES, &[Part::ConversionKey], half, saved.clicked)?,
            waiting: saved.waiting.into_iter().collect(),
            early: saved.early.into_iter().collect(),
            delays: shelf.json(keys::DELAYS)?.unwrap_or_default(),
            all_clicked: false,
        })
    }

    /// With `all_clicked`, every exposure brings its own click.
    pub fn with_all_clicked(self, all_clicked: bool) -> Self {
        Self { all_clicked, ..self }
    }

    pub fn save(&mut self, changes: &mut Changes) -> Result<()> {
        self.open.save()?;
        self.clicked.save()?;
        let (waiting, early) =
            (self.waiting.guests().cloned().collect(), self.early.guests().cloned().collect());
        let saved =
            Saved { clock: self.clock, open: self.open.held(), clicked: self.clicked.held(), waiting, early };
        changes.json(keys::DELAYS, &self.delays)?;
        changes.pack(keys::JOIN, &saved)
    }

    /// Takes the next event. One that is older than the clock is late, and joined with what is still held.
    pub fn push(&mut self, event: Event, counts: &mut Counts, sink: &mut impl Sink) -> Result<()> {
        self.advance(event.time, counts, sink)?;
        if self.all_clicked {
            counts.reject_as_clicks();
        }
        let Event { time, stream, body } = event;
        let config::Join { window, skew, .. } = self.rules;
        let key = body.part(stream.key());
        let partner = match stream {
            Stream::Exposure => return self.expose(time, body, counts),
            Stream::Click => self.open.find(Part::ClickKey, key, time, window, skew)?,
            Stream::Conversion if time + skew < self.clock => self.find_click(key, time)?,
            Stream::Conversion => None,
        };
        let claimable = stream == Stream::Click && partner.is_none();
        let guest = Guest { stream, time, key: key.to_vec(), partner, claimable };
        if time < self.clock && partner.is_some() {
            return self.settle(guest, self.clock, counts, sink);
        }
        self.waiting.push(guest);
        Ok(())
    }

    /// Does all that is due before `watermark`, below which no more events are expected.
    pub fn advance(&mut self, watermark: EventTime, counts: &mut Counts, sink: &mut impl Sink) -> Result<()> {
        if watermark > self.clock {
            self.run(watermark, watermark, counts, sink)?;
            self.clock = watermark;
        }
        Ok(())
    }

    /// Decides every waiting event and closes every window. Clicked exposures are kept.
    pub fn flush(&mut self, counts: &mut Counts, sink: &mut impl Sink) -> Result<()> {
        self.run(EventTime::MAX, self.clock, counts, sink)
    }

    /// The events of each stream whose outcome is open.
    pub fn pending(&self) -> [u64; 3] {
        let mut pending = [self.open.held().count() as u64, 0, 0];
        let undecided = self.early.guests().filter(|guest| guest.claimable);
        self.waiting.guests().chain(undecided).for_each(|guest| pending[guest.stream as usize] += 1);
        pending
    }

    pub fn clicked(&self) -> u64 {
        self.clicked.held().count() as u64
    }

    pub fn bytes(&self) -> usize {
        self.open.bytes() + self.clicked.bytes()
    }

    fn run(
        &mut self,
        until: EventTime,
        expire_until: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let config::Join { window, attribution, skew, .. } = self.rules;
        loop {
            let settle = self.waiting.first_time() + skew;
            let give_up = self.early.first_time() + skew + skew;
            let close = self.open.first_time() + window + skew;
            let due = settle.min(give_up).min(close);
            let expire = self.clicked.first_time() + attribution + skew;
            if expire < due.min(expire_until) && self.first_hold_was_emitted()? {
                let (hold, record) = self.clicked.pop()?;
                let (body, click, Clicked { sample, conversion, .. }) =
                    (record.body, record.time, record.state);
                sink.emit(expire, Output::Expiry { hold, sample, body, click, conversion }, counts)?;
            } else if due >= until {
                return Ok(());
            } else if due == settle {
                self.waiting.pop().map_or(Ok(()), |guest| self.settle(guest, due, counts, sink))?;
            } else if due == give_up {
                counts.conversions.orphan += u64::from(self.early.pop().is_some_and(|guest| guest.claimable));
            } else {
                let (_, record) = self.open.pop()?;
                let Open { click, converted } = record.state;
                sink.emit(due, Output::Sample { body: record.body, click, converted }, counts)?;
            }
        }
    }

    fn first_hold_was_emitted(&mut self) -> Result<bool> {
        Ok(self.clicked.get(self.clicked.held().start)?.state.sample < self.open.held().start)
    }

    fn expose(&mut self, time: EventTime, body: Body, counts: &mut Counts) -> Result<()> {
        let config::Join { window, skew, .. } = self.rules;
        let repeated = self.open.find(Part::Id, body.part(Part::Id), time, window, window)?;
        if self.all_clicked {
            let partner = repeated.or(Some(self.open.held().end));
            self.waiting.push(Guest {
                stream: Stream::Click,
                time,
                key: Vec::new(),
                partner,
                claimable: false,
            });
            counts.clicks.read += 1;
        }
        if repeated.is_some() {
            counts.exposures.duplicate += 1;
            return Ok(());
        }
        self.waiting.claim(body.part(Part::ClickKey), self.open.held().end, reaches(time, skew, window));
        self.open.push(time, body, Open { click: None, converted: false }).map(drop)
    }

    fn find_click(&mut self, key: &[u8], time: EventTime) -> Result<Option<Hold>> {
        self.clicked.find(Part::ConversionKey, key, time, self.rules.attribution, self.rules.skew)
    }

    fn settle(
        &mut self,
        guest: Guest,
        due: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        if guest.stream == Stream::Click {
            return self.click(&guest, due, counts, sink);
        }
        match self.find_click(&guest.key, guest.time)? {
            Some(hold) => self.convert(hold, guest.time, due, counts, sink)?,
            None => self.early.push(Guest { claimable: true, ..guest }),
        }
        Ok(())
    }

    fn click(
        &mut self,
        click: &Guest,
        due: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let Some(sample) = click.partner.filter(|sample| self.open.held().contains(sample)) else {
            counts.clicks.orphan += 1;
            return Ok(());
        };
        let hold = self.clicked.held().end;
        let exposure = self.open.get_mut(sample)?;
        if exposure.state.click.is_some() {
            counts.clicks.duplicate += 1;
            return Ok(());
        }
        counts.clicks.used += 1;
        exposure.state.click = Some(hold);
        let (body, exposed) = (exposure.body.clone(), exposure.time);
        let fit = reaches(click.time, self.rules.skew, self.rules.attribution);
        let conversions = self.early.claim(body.part(Part::ConversionKey), hold, fit);
        self.clicked.push(click.time, body, Clicked { sample, exposed, conversion: None })?;
        conversions.into_iter().try_for_each(|time| self.convert(hold, time, due, counts, sink))
    }

    fn convert(
        &mut self,
        hold: Hold,
        time: EventTime,
        due: EventTime,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let clicked = self.clicked.get_mut(hold)?;
        if clicked.state.conversion.is_some() {
            counts.conversions.duplicate += 1;
            return Ok(());
        }
        counts.conversions.used += 1;
        clicked.state.conversion = Some(time);
        self.delays.note(clicked.state.exposed, time, self.rules.window);
        if self.open.held().contains(&clicked.state.sample) {
            self.open.get_mut(clicked.state.sample)?.state.converted = true;
            return Ok(());
        }
        counts.corrections += 1;
        sink.emit(due, Output::Correction { hold, body: clicked.body.clone() }, counts)
    }
}

/// Whether a time is at most `before` earlier and at most `after` later than `time`.
fn reaches(time: EventTime, before: Span, after: Span) -> impl Fn(EventTime) -> bool {
    move |other| (time - before..=time + after).contains(&other)
}
