//! The reorder buffer: holds events until the watermark has passed them, and releases them in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Arrival, Frontier, Overlap, Seen};
use crate::event::{Event, Stream};
use crate::time::{EventTime, Span};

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

    /// Moves the watermark to `disorder` behind the frontier.
    ///
    /// A day's clicks and conversions often run on past its last exposure, into the next day's. So in a run
    /// that is `to_be_continued`, the watermark stays behind the newest exposure and leaves them for the next.
    pub fn advance(&mut self, frontier: Frontier, disorder: Span, to_be_continued: bool) {
        let patient = to_be_continued && self.held[1] + self.held[2] < MOST_LEFT_OVER;
        let limit = if patient { self.newest_exposure } else { self.newest };
        let reached = match frontier {
            Frontier::At(time) => time.min(limit),
            Frontier::Quiet(passed) if limit > EventTime::MIN => limit + passed,
            Frontier::Quiet(_) | Frontier::Ended => limit,
        };
        self.watermark = self.watermark.max(reached - disorder);
    }

    /// The first event in order, if it is older than `before`. The watermark moves up to it, as in a flush.
    pub fn release(&mut self, before: EventTime, disorder: Span) -> Option<Event> {
        let event = match (self.ordered.front(), self.others.peek()) {
            (first, Some(Reverse(other))) if first.is_none_or(|first| other < first) => {
                if other.time < before { self.others.pop()?.0 } else { return None }
            }
            _ => self.ordered.pop_front_if(|event| event.time < before)?,
        };
        self.held[event.stream as usize] -= 1;
        self.watermark = self.watermark.max(event.time);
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
