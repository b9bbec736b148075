//! Small events, and generators of them, for the tests of the join.

use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::config::ByteSize;
use crate::state::MemoryStore;
use crate::types::Event;

pub const RULES: JoinSettings = JoinSettings {
    window: Span(100),
    attribution: Span(1000),
    names_attribution: true,
    disorder: Span(0),
    skew: Span(10),
    memory: ByteSize(1 << 30),
    exclude: Vec::new(),
};

/// Keys are one byte, and zero is absent. `tag` tells exposures apart.
pub fn exposure(time: i64, id: u8, click_key: u8, conversion_key: u8, tag: u16) -> Event {
    let key = |key: u8| if key == 0 { Vec::new() } else { vec![key] };
    let body = EventBody::of([&key(id), &key(click_key), &key(conversion_key), &tag.to_be_bytes()]);
    Event { time: EventTime(time), stream: Stream::Exposure, body }
}

pub fn shown(time: i64) -> Event {
    exposure(time, 0, 1, 1, time as u16)
}

pub fn click(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Click, body: EventBody::of([&[], &[key], &[], &[]]) }
}

pub fn conversion(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Conversion, body: EventBody::of([&[], &[], &[key], &[]]) }
}

impl JoinSink for Vec<(EventTime, JoinOutput)> {
    fn emit(&mut self, due: EventTime, output: JoinOutput, _: &mut EventCounts) -> Result<()> {
        self.push((due, output));
        Ok(())
    }
}

pub type TimedOutputs = Vec<(EventTime, JoinOutput)>;

pub fn any_rules() -> impl Strategy<Value = JoinSettings> {
    (0..30i64, 0..60i64, 0..12i64).prop_map(|(window, attribution, skew)| JoinSettings {
        window: Span(window),
        attribution: Span(attribution),
        skew: Span(skew),
        ..RULES
    })
}

/// Few keys and few times, so that ties and boundaries are common.
pub fn any_events(most: usize, keys: u8, span: i64) -> impl Strategy<Value = Vec<Event>> {
    let event =
        (0..4, 0..span, 0..keys, 1..keys, 0..keys, 0..3u16).prop_map(|(kind, time, id, key, other, tag)| {
            match kind {
                0 => click(time, key),
                1 => conversion(time, key),
                _ => exposure(time, id, key, other, tag),
            }
        });
    prop::collection::vec(event, 0..most)
}

/// Runs a whole join to the end. It takes the events one by one, and is saved and reopened `restarts` times.
pub fn run_join(
    settings: &JoinSettings,
    routing: Routing,
    events: &[Event],
    restarts: usize,
) -> (TimedOutputs, EventCounts) {
    let mut disk = MemoryStore::empty();
    let mut outputs = TimedOutputs::new();
    let mut counts = EventCounts::default();
    for run in 0..=restarts {
        disk = disk.snapshot();
        let store: Arc<dyn StateStore> = disk.clone();
        let mut writes = WriteBatch::default();
        let mut join = Join::open(settings, routing, &store, &Communicator::SINGLE).unwrap();
        let cut = |run| events.len() * run / (restarts + 1);
        for event in &events[cut(run)..cut(run + 1)] {
            join.advance(vec![event.clone()], event.time, &mut counts, &mut outputs).unwrap();
        }
        if run == restarts {
            join.advance(Vec::new(), EventTime::MAX, &mut counts, &mut outputs).unwrap();
            assert_eq!((join.pending(), join.clicked()), (PerStream::default(), 0));
        }
        join.save(&mut writes).and_then(|()| store.write(&mut writes)).unwrap();
    }
    (with_expiries_last(outputs), counts)
}

/// Expiries are private to a worker, and when they come depends on the rounds. So tests compare them apart.
pub fn with_expiries_last(mut outputs: TimedOutputs) -> TimedOutputs {
    outputs.sort_by_key(|(_, output)| {
        if let JoinOutput::Expiry { click_id, .. } = output { Some(*click_id) } else { None }
    });
    outputs
}
