//! The reorder buffer: keeps events until the watermark has passed them, and releases them in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use serde::{Deserialize, Serialize};

use super::dedup::{DedupFilter, RecentEvents};
use super::source::Frontier;
use super::stall::Traffic;
use crate::state::schema::{Persist, ReorderBufferRecord};
use crate::types::{Event, EventTime, PerStream, Span, Stream, Worker};

/// The most clicks and conversions that are kept for the exposures of a later run.
const MAX_CARRIED_OVER: u64 = 1_000_000;

/// What the watermark needs to know of a reorder buffer's contents. Workers merge theirs, so all get one
/// watermark.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct BufferExtent {
    /// The latest time in each stream, believed or not.
    latest: PerStream<EventTime>,
    /// How many clicks and conversions are buffered.
    outcomes: u64,
}

impl BufferExtent {
    pub fn merged(self, other: Self) -> Self {
        Self {
            latest: self.latest.map(|stream, time| time.max(other.latest[stream])),
            outcomes: self.outcomes + other.outcomes,
        }
    }
}

/// Turns events that come roughly in order into the one exact order, and keeps the watermark.
#[derive(Default)]
pub struct ReorderBuffer {
    /// Most events come in order, and a queue of those costs less than the heap does.
    in_order: VecDeque<Event>,
    out_of_order: BinaryHeap<Reverse<Event>>,
    buffered: PerStream<u64>,
    /// The latest time of each stream that has been in the buffer since it was opened.
    latest: PerStream<EventTime>,
    watermark: EventTime,
    /// The newest believed time of any event, and of any exposure.
    newest: EventTime,
    newest_exposure: EventTime,
    released: RecentEvents,
}

impl ReorderBuffer {
    /// No more events are expected before this time. Any that come are late.
    pub fn watermark(&self) -> EventTime {
        self.watermark
    }

    pub fn newest(&self) -> EventTime {
        self.newest
    }

    pub fn newest_exposure(&self) -> EventTime {
        self.newest_exposure
    }

    pub fn buffered(&self) -> PerStream<u64> {
        self.buffered
    }

    pub fn extent(&self) -> BufferExtent {
        let outcomes = self.buffered.values().sum::<u64>() - self.buffered[Stream::Exposure];
        BufferExtent { latest: self.latest, outcomes }
    }

    /// Moves the watermark to `disorder` behind the frontier. The other arguments are those of all workers.
    ///
    /// A day's clicks and conversions often run on past its last exposure, into the next day's. So in a run
    /// that is `to_be_continued`, the watermark stays behind the newest exposure and leaves them for the next run.
    pub fn advance(
        &mut self,
        frontier: Frontier,
        extent: BufferExtent,
        traffic: &Traffic,
        disorder: Span,
        to_be_continued: bool,
    ) {
        let believed = extent.latest.map(|stream, time| time.min(traffic.newest[stream]));
        self.newest = believed.into_values().fold(self.newest, EventTime::max);
        self.newest_exposure = self.newest_exposure.max(believed[Stream::Exposure]);
        let carries_over = to_be_continued && extent.outcomes < MAX_CARRIED_OVER;
        let limit = if carries_over { self.newest_exposure } else { self.newest };
        let reached = match frontier {
            Frontier::At(time) => time.min(limit),
            Frontier::Quiet(passed) if limit > EventTime::MIN => limit + passed.into(),
            Frontier::Quiet(_) | Frontier::Ended => limit,
        };
        self.advance_to(reached - disorder);
    }

    /// Moves the watermark to `time`, unless it is there already. It never goes back.
    pub fn advance_to(&mut self, time: EventTime) {
        self.watermark = self.watermark.max(time);
    }

    /// Moves the watermark back to `time`, after it had run into the future.
    pub fn rewind(&mut self, time: EventTime) {
        self.watermark = time;
        self.newest = time;
        self.newest_exposure = time;
        self.released.rewind(time);
    }

    /// Takes out the events before `time`, in order. Each stream's are remembered one by one for its `reach`.
    pub fn release_before(&mut self, time: EventTime, reach: PerStream<Span>) -> Vec<Event> {
        std::iter::from_fn(|| self.pop(time, reach)).collect()
    }

    /// Empties the buffer for a model with other features, which cannot recognise an exposure by its hash.
    pub fn without_events(mut self, reach: PerStream<Span>) -> Self {
        self.release_before(EventTime::MAX, reach);
        self.released.take_exposures_until(self.newest_exposure);
        self
    }

    /// A filter for all events that have been pushed so far.
    pub fn dedup_filter(&self) -> DedupFilter {
        self.released.dedup_filter(self.events())
    }

    /// One worker's share of the buffers that another number of workers saved. `key` says who owns an event.
    pub fn reshard(parts: Vec<Self>, worker: Worker, key: impl Fn(&Event) -> &[u8]) -> Self {
        let mut own = Self::default();
        for part in parts {
            own.watermark = part.watermark;
            own.newest = part.newest;
            own.newest_exposure = part.newest_exposure;
            part.events().filter(|event| worker.owns(key(event))).for_each(|event| own.push(event.clone()));
            if worker.is_root() {
                own.released.merge(part.released);
            }
        }
        own
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.in_order.iter().chain(self.out_of_order.iter().map(|Reverse(event)| event))
    }

    pub fn push(&mut self, event: Event) {
        self.latest[event.stream] = self.latest[event.stream].max(event.time);
        self.buffered[event.stream] += 1;
        if self.in_order.back().is_none_or(|last| *last <= event) {
            self.in_order.push_back(event);
        } else {
            self.out_of_order.push(Reverse(event));
        }
    }

    /// Takes out the first event in order, if it is older than `before`.
    fn pop(&mut self, before: EventTime, reach: PerStream<Span>) -> Option<Event> {
        let event = match (self.in_order.front(), self.out_of_order.peek()) {
            (first, Some(Reverse(other))) if first.is_none_or(|first| other < first) => {
                if other.time < before { self.out_of_order.pop()?.0 } else { return None }
            }
            _ => self.in_order.pop_front_if(|event| event.time < before)?,
        };
        self.buffered[event.stream] -= 1;
        self.released.record(&event, reach[event.stream], self.newest);
        Some(event)
    }
}

impl Persist for ReorderBuffer {
    type Record = ReorderBufferRecord;

    fn to_record(&self) -> ReorderBufferRecord {
        ReorderBufferRecord {
            events: self.events().map(Event::to_record).collect(),
            watermark: self.watermark.0,
            newest: self.newest.0,
            newest_exposure: self.newest_exposure.0,
            released: Some(self.released.to_record()),
        }
    }

    fn from_record(record: ReorderBufferRecord) -> Option<Self> {
        let mut buffer = Self {
            watermark: EventTime(record.watermark),
            newest: EventTime(record.newest),
            newest_exposure: EventTime(record.newest_exposure),
            released: RecentEvents::from_field(record.released)?,
            ..Self::default()
        };
        for event in record.events {
            buffer.push(Event::from_record(event)?);
        }
        Some(buffer)
    }
}
