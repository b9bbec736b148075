//! The one order of all workers' clicks, samples and corrections. Every worker keeps the same copy.
//!
//! Only times, keys and numbers are told to the others. Features stay where they are until their batch ends.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::clicks::Click;
use super::{Hold, Output, Sink};
use crate::comm::{Crew, Interleaving};
use crate::config;
use crate::state::{Pages, Shelf, Weigh, keys};
use crate::types::{Body, Counts, EventTime, Part, Result};

/// An exposure whose window has closed.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct Closed {
    pub due: EventTime,
    #[serde(serialize_with = "keys_alone")]
    pub body: Body,
    pub click: Option<Hold>,
}

fn keys_alone<S: Serializer>(body: &Body, serializer: S) -> Result<S::Ok, S::Error> {
    Body::of([body.part(Part::Id), body.part(Part::ClickKey), body.part(Part::ConversionKey), &[]])
        .serialize(serializer)
}

/// Exposures on two workers differ in their keys, so this is the order of their events.
impl Ord for Closed {
    fn cmp(&self, other: &Self) -> Ordering {
        self.due.cmp(&other.due).then_with(|| self.body.keys().cmp(other.body.keys()))
    }
}

impl PartialOrd for Closed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The first conversion of a clicked exposure.
#[derive(Serialize, Deserialize)]
pub struct Converted {
    pub due: EventTime,
    pub hold: Hold,
    #[serde(skip)]
    pub body: Option<Body>,
}

/// How far a clicked exposure has got.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Fate {
    #[default]
    Open,
    /// While its window is open.
    Converted,
    Emitted,
}

impl Weigh for Fate {
    fn heap(&self) -> usize {
        0
    }
}

pub struct Sequence {
    crew: Crew,
    /// From the first that any worker holds, to the next.
    holds: Range<Hold>,
    fates: Pages<Fate>,
}

impl Sequence {
    pub fn open(rules: config::Join, shelf: &Arc<dyn Shelf>, holds: Range<Hold>, crew: &Crew) -> Self {
        let fates = Pages::open(shelf.clone(), keys::FATE_PAGES, rules.memory.0 / 32, holds.clone());
        Self { crew: crew.clone(), holds, fates }
    }

    /// Returns what `open` needs.
    pub fn save(&mut self) -> Result<Range<Hold>> {
        self.fates.save().map(|()| self.holds())
    }

    pub fn holds(&self) -> Range<Hold> {
        self.holds.clone()
    }

    pub fn bytes(&self) -> usize {
        self.fates.bytes()
    }

    /// Gives this worker's clicks their places among those of all.
    pub fn number(&mut self, clicks: &mut [Click]) -> Result<()> {
        let rank = self.crew.rank();
        let own = clicks
            .iter_mut()
            .enumerate()
            .map(|(at, click)| (click.time, std::mem::take(&mut click.key), rank, at));
        let mut all: Vec<_> = self.crew.gather(own.collect::<Vec<_>>())?.into_iter().flatten().collect();
        all.sort();
        for (_, _, worker, at) in all {
            if worker == rank {
                clicks[at].hold = self.holds.end;
            }
            self.holds.end += 1;
        }
        Ok(())
    }

    /// Emits the windows that all workers `close`, with their conversions in between. At one time, those come first.
    pub fn emit(
        &mut self,
        mut close: impl FnMut() -> Result<Option<Closed>>,
        converted: Vec<Converted>,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let mut converted: Vec<_> = self.crew.gather(converted)?.into_iter().flatten().collect();
        converted.sort_by_key(|conversion| (conversion.due, conversion.hold));
        let (mut converted, mut closed) = (converted.into_iter().peekable(), Interleaving::new(&self.crew));
        while let Some((Closed { due, body, click }, own)) = closed.next(&mut close)? {
            while let Some(conversion) = converted.next_if(|conversion| conversion.due <= due) {
                self.convert(conversion, counts, sink)?;
            }
            let fate = click.map(|hold| self.fates.get_mut(hold)).transpose()?;
            let converted =
                fate.is_some_and(|fate| std::mem::replace(fate, Fate::Emitted) == Fate::Converted);
            sink.emit(due, Output::Sample { body: own.then_some(body), click, converted }, counts)?;
        }
        converted.try_for_each(|conversion| self.convert(conversion, counts, sink))
    }

    pub fn was_emitted(&mut self, hold: Hold) -> Result<bool> {
        Ok(*self.fates.get(hold)? == Fate::Emitted)
    }

    /// Takes the first hold that this worker still has.
    pub fn forget_before(&mut self, first: Option<Hold>) -> Result<()> {
        self.holds.start = self.crew.combine(first.unwrap_or(self.holds.end), Hold::min)?;
        self.fates.trim(self.holds.start);
        Ok(())
    }

    fn convert(
        &mut self,
        Converted { due, hold, body }: Converted,
        counts: &mut Counts,
        sink: &mut impl Sink,
    ) -> Result<()> {
        if !self.was_emitted(hold)? {
            return self.fates.set(hold, Fate::Converted);
        }
        counts.corrections += u64::from(body.is_some());
        sink.emit(due, Output::Correction { hold, body }, counts)
    }
}
