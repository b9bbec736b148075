//! The reorder buffer: holds events until the watermark has passed them, and releases them in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use serde::{Deserialize, Serialize};

use super::dedup::{Overlap, Seen};
use super::source::{Arrival, Frontier};
use crate::comm::Crew;
use crate::types::{Event, EventTime, Result, Span, Stream};

/// The most clicks and conversions that are held for the exposures of a later run.
const MOST_LEFT_OVER: u64 = 1_000_000;

#[derive(Default, Serialize, Deserialize)]
pub struct Merge {
    /// Events that came in order, which is nearly free.
    ordered: VecDeque<Event>,
    others: BinaryHeap<Reverse<Event>>,
    held: [u64; 3],
    watermark: EventTime,
    newest: EventTime,
    newest_exposure: EventTime,
    released: Seen,
}

impl Merge {
    /// Events older than this are late.
    pub fn watermark(&self) -> EventTime {
        self.watermark
    }

    pub fn held(&self) -> [u64; 3] {
        self.held
    }

    pub fn push(&mut self, Arrival { event, believed, .. }: Arrival) {
        self.held[event.stream as usize] += 1;
        if believed {
            self.newest = self.newest.max(event.time);
        }
        if believed && event.stream == Stream::Exposure {
            self.newest_exposure = self.newest_exposure.max(event.time);
        }
        if self.ordered.back().is_none_or(|last| *last <= event) {
            self.ordered.push_back(event);
        } else {
            self.others.push(Reverse(event));
        }
    }

    /// Moves the watermark, which all workers share, to `disorder` behind the frontier.
    ///
    /// A day's clicks and conversions often run on past its last exposure, into the next day's. So in a run
    /// that is `to_be_continued`, the watermark stays behind the newest exposure and leaves them for the next.
    pub fn advance(
        &mut self,
        frontier: Frontier,
        disorder: Span,
        to_be_continued: bool,
        crew: &Crew,
    ) -> Result<()> {
        let own = (self.newest, self.newest_exposure, self.held[1] + self.held[2]);
        let (newest, newest_exposure, left_over) =
            crew.combine(own, |a, b| (a.0.max(b.0), a.1.max(b.1), a.2 + b.2))?;
        (self.newest, self.newest_exposure) = (newest, newest_exposure);
        let limit = if to_be_continued && left_over < MOST_LEFT_OVER { newest_exposure } else { newest };
        let reached = match frontier {
            Frontier::At(time) => time.min(limit),
            Frontier::Quiet(passed) if limit > EventTime::MIN => limit + passed.into(),
            Frontier::Quiet(_) | Frontier::Ended => limit,
        };
        self.watermark = self.watermark.max(reached - disorder);
        Ok(())
    }

    /// The events before the watermark, in order.
    pub fn release(&mut self, disorder: Span) -> Vec<Event> {
        std::iter::from_fn(|| self.pop(self.watermark, disorder)).collect()
    }

    /// All events, in order. The watermark moves up to the crew's last one.
    pub fn flush(&mut self, disorder: Span, crew: &Crew) -> Result<Vec<Event>> {
        let events: Vec<_> = std::iter::from_fn(|| self.pop(EventTime::MAX, disorder)).collect();
        let last = events.last().map_or(EventTime::MIN, |event| event.time);
        self.watermark = crew.combine(self.watermark.max(last), EventTime::max)?;
        Ok(events)
    }

    /// One worker's share of what another number of workers held.
    pub fn redeal(parts: Vec<Self>, crew: &Crew, key: impl Fn(&Event) -> &[u8]) -> Self {
        let mut own = Self::default();
        for part in parts {
            (own.watermark, own.newest, own.newest_exposure) =
                (part.watermark, part.newest, part.newest_exposure);
            let events = part.ordered.into_iter().chain(part.others.into_iter().map(|other| other.0));
            events
                .filter(|event| crew.owns(key(event)))
                .for_each(|event| own.push(Arrival { event, late: false, believed: false }));
            if crew.is_first() {
                own.released.absorb(part.released);
            }
        }
        own
    }

    /// The first event in order, if it is older than `before`.
    fn pop(&mut self, before: EventTime, disorder: Span) -> Option<Event> {
        let event = match (self.ordered.front(), self.others.peek()) {
            (first, Some(Reverse(other))) if first.is_none_or(|first| other < first) => {
                if other.time < before { self.others.pop()?.0 } else { return None }
            }
            _ => self.ordered.pop_front_if(|event| event.time < before)?,
        };
        self.held[event.stream as usize] -= 1;
        self.released.note(&event, disorder);
        Some(event)
    }

    /// A filter for all that has been pushed so far.
    pub fn overlap(&self) -> Overlap {
        self.released.overlap(self.ordered.iter().chain(self.others.iter().map(|other| &other.0)))
    }

    pub fn newest_exposure(&self) -> EventTime {
        self.newest_exposure
    }
}
