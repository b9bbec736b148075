//! The reorder buffer: holds events until the watermark has passed them, and releases them in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use serde::{Deserialize, Serialize};

use super::dedup::{DedupFilter, RecentEvents};
use super::source::{Frontier, SourceEvent};
use crate::comm::Communicator;
use crate::types::{Event, EventTime, Result, Span, Stream};

/// The most clicks and conversions that are held for the exposures of a later run.
const MAX_CARRIED_OVER: u64 = 1_000_000;

#[derive(Default, Serialize, Deserialize)]
pub struct ReorderBuffer {
    /// Events that came in order, which is nearly free.
    ordered: VecDeque<Event>,
    out_of_order: BinaryHeap<Reverse<Event>>,
    buffered: [u64; 3],
    watermark: EventTime,
    newest: EventTime,
    newest_exposure: EventTime,
    released: RecentEvents,
}

impl ReorderBuffer {
    /// Events older than this are late.
    pub fn watermark(&self) -> EventTime {
        self.watermark
    }

    pub fn buffered(&self) -> [u64; 3] {
        self.buffered
    }

    pub fn push(&mut self, SourceEvent { event, trusted, .. }: SourceEvent) {
        self.buffered[event.stream as usize] += 1;
        if trusted {
            self.newest = self.newest.max(event.time);
        }
        if trusted && event.stream == Stream::Exposure {
            self.newest_exposure = self.newest_exposure.max(event.time);
        }
        if self.ordered.back().is_none_or(|last| *last <= event) {
            self.ordered.push_back(event);
        } else {
            self.out_of_order.push(Reverse(event));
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
        comm: &Communicator,
    ) -> Result<()> {
        let own = (self.newest, self.newest_exposure, self.buffered[1] + self.buffered[2]);
        let (newest, newest_exposure, left_over) =
            comm.all_reduce(own, |a, b| (a.0.max(b.0), a.1.max(b.1), a.2 + b.2))?;
        (self.newest, self.newest_exposure) = (newest, newest_exposure);
        let limit = if to_be_continued && left_over < MAX_CARRIED_OVER { newest_exposure } else { newest };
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
    pub fn flush(&mut self, disorder: Span, comm: &Communicator) -> Result<Vec<Event>> {
        let events: Vec<_> = std::iter::from_fn(|| self.pop(EventTime::MAX, disorder)).collect();
        let last = events.last().map_or(EventTime::MIN, |event| event.time);
        self.watermark = comm.all_reduce(self.watermark.max(last), EventTime::max)?;
        Ok(events)
    }

    /// One worker's share of what another number of workers held.
    pub fn reshard(parts: Vec<Self>, comm: &Communicator, key: impl Fn(&Event) -> &[u8]) -> Self {
        let mut own = Self::default();
        for part in parts {
            (own.watermark, own.newest, own.newest_exposure) =
                (part.watermark, part.newest, part.newest_exposure);
            let events = part.ordered.into_iter().chain(part.out_of_order.into_iter().map(|other| other.0));
            events
                .filter(|event| comm.owns(key(event)))
                .for_each(|event| own.push(SourceEvent { event, late: false, trusted: false }));
            if comm.is_root() {
                own.released.merge(part.released);
            }
        }
        own
    }

    /// The first event in order, if it is older than `before`.
    fn pop(&mut self, before: EventTime, disorder: Span) -> Option<Event> {
        let event = match (self.ordered.front(), self.out_of_order.peek()) {
            (first, Some(Reverse(other))) if first.is_none_or(|first| other < first) => {
                if other.time < before { self.out_of_order.pop()?.0 } else { return None }
            }
            _ => self.ordered.pop_front_if(|event| event.time < before)?,
        };
        self.buffered[event.stream as usize] -= 1;
        self.released.record(&event, disorder);
        Some(event)
    }

    /// A filter for all that has been pushed so far.
    pub fn dedup_filter(&self) -> DedupFilter {
        self.released.dedup_filter(self.ordered.iter().chain(self.out_of_order.iter().map(|other| &other.0)))
    }

    pub fn newest_exposure(&self) -> EventTime {
        self.newest_exposure
    }
}
