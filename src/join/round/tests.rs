use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::comm::{Communicator, threads};
use crate::config::JoinSettings;
use crate::join::test_events::{
    RULES, TimedOutputs, any_events, any_rules, click, conversion, run_join, shown, with_expiries_last,
};
use crate::join::{JoinOutput, JoinTransfer, Routing};
use crate::seeded;
use crate::state::{MemoryStore, StateStore, WriteBatch};
use crate::types::{EventBody, PerStream, Stream};

/// How a run goes: its events come `round` at a time, and are cut evenly among runs with these numbers of workers.
struct Schedule<'a> {
    routing: Routing,
    round: usize,
    worker_counts: &'a [usize],
}

impl Schedule<'_> {
    /// Runs the join to the end. Expiries are last.
    fn run(&self, settings: &JoinSettings, events: &[Event]) -> (TimedOutputs, EventCounts) {
        let mut parts = Vec::new();
        let mut outputs = Vec::new();
        let mut expiries = Vec::new();
        let mut total = EventCounts::default();
        for (leg, size) in self.worker_counts.iter().enumerate() {
            let cut = |leg| events.len() * leg / self.worker_counts.len();
            let last = leg + 1 == self.worker_counts.len();
            let results = threads::run(*size, |comm| {
                self.leg(settings, &events[cut(leg)..cut(leg + 1)], last, &parts, &comm)
            });
            let start = outputs.len();
            let mut stores = Vec::new();
            for (store, own, counts) in results {
                total = total.merged(counts);
                stores.push(store);
                let (expired, shared): (Vec<_>, Vec<_>) =
                    own.into_iter().partition(|(_, output)| matches!(output, JoinOutput::Expiry { .. }));
                expiries.extend(expired);
                if stores.len() == 1 {
                    outputs.extend(shared);
                } else {
                    assert_eq!(outputs.len() - start, shared.len());
                    outputs[start..].iter_mut().zip(shared).for_each(|(all, own)| absorb(all, own));
                }
            }
            parts = stores;
        }

        outputs.extend(expiries);
        (with_expiries_last(outputs), total)
    }

    fn leg(
        &self,
        settings: &JoinSettings,
        events: &[Event],
        last: bool,
        parts: &[Arc<MemoryStore>],
        comm: &Communicator,
    ) -> (Arc<MemoryStore>, TimedOutputs, EventCounts) {
        let same = parts.len() == comm.size();
        let own = if same { parts[comm.rank()].snapshot() } else { MemoryStore::empty() };
        let store: Arc<dyn StateStore> = own.clone();
        let mut writes = WriteBatch::default();
        if !same {
            let parts: Vec<_> = parts.iter().map(|part| part.clone() as _).collect();
            JoinTransfer::whole(&parts, comm.worker).write_join(settings, self.routing, &store).unwrap();
        }
        let mut join = Join::open(settings, self.routing, &store, comm).unwrap();
        let mut outputs = Vec::new();
        let mut counts = EventCounts::default();
        for round in events.chunks(self.round) {
            let own =
                round.iter().filter(|event| comm.owns(self.routing.first_key(event))).cloned().collect();
            process(&mut join, own, [round[round.len() - 1].time; 2], &mut counts, &mut outputs);
        }
        if last {
            process(&mut join, Vec::new(), [EventTime::MAX; 2], &mut counts, &mut outputs);
            assert_eq!((join.pending(), join.clicked()), (PerStream::default(), 0));
        }
        join.save(&mut writes).and_then(|()| store.write(&mut writes)).unwrap();
        (own, outputs, counts)
    }
}

fn process(
    join: &mut Join,
    events: Vec<Event>,
    [until, watermark]: [EventTime; 2],
    counts: &mut EventCounts,
    outputs: &mut TimedOutputs,
) {
    let (events, conversions) = split_off_conversions(events);
    Join::process(&mut [JoinSide { join, conversions, counts, sink: &mut *outputs }], events, until).unwrap();
    join.expire(watermark, ClickId::MAX, counts, outputs).unwrap();
}

/// Two workers must agree on an output, and at most one have its body.
fn absorb(all: &mut (EventTime, JoinOutput), mut own: (EventTime, JoinOutput)) {
    let body = |output: &mut JoinOutput| match output {
        JoinOutput::Sample { body, .. } => body.take(),
        _ => None,
    };
    let bodies = [body(&mut all.1), body(&mut own.1)];
    assert!(*all == own && bodies.contains(&None));
    if let JoinOutput::Sample { body, .. } = &mut all.1 {
        *body = bodies.into_iter().flatten().next();
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_workers_and_rounds_give_the_outputs_of_one_worker(
        settings in any_rules(),
        mut events in any_events(80, 5, 150),
        routing in prop::sample::select(&[Routing::ByClickKey, Routing::ByIdThenClickKey, Routing::ClicksOnly][..]),
        (round, worker_counts) in (1..40usize, prop::collection::vec(1..4usize, 1..4)),
    ) {
        // Each routing has its own kind of id.
        events.retain(|event| routing != Routing::ClicksOnly || event.stream != Stream::Click);
        for Event { body, .. } in events.iter_mut().filter(|event| event.stream == Stream::Exposure) {
            let [id, key, other, tag] = [BodyPart::Id, BodyPart::ClickKey, BodyPart::ConversionKey, BodyPart::Features].map(|part| body.part(part));
            let id = [id.first().copied().unwrap_or(0), key[0]];
            *body = match routing {
                Routing::ByClickKey => EventBody::of([&id, key, other, tag]),
                Routing::ByIdThenClickKey => EventBody::of([&id[..1], key, other, tag]),
                Routing::ClicksOnly => EventBody::of([key, &[], other, tag]),
            };
        }
        events.sort();
        let alone = if routing == Routing::ByIdThenClickKey { Routing::ByClickKey } else { routing };
        let expected = run_join(&settings, alone, &events, 0);
        prop_assert_eq!(&run_join(&settings, routing, &events, 1), &expected);
        prop_assert_eq!(Schedule { routing, round, worker_counts: &worker_counts }.run(&settings, &events), expected);
    }
}

#[test]
fn a_flush_closes_the_windows_and_keeps_the_clicks() {
    let mut join =
        Join::open(&RULES, Routing::ByClickKey, &(MemoryStore::empty() as _), &Communicator::SINGLE).unwrap();
    let (mut outputs, mut counts) = (TimedOutputs::new(), EventCounts::default());
    process(
        &mut join,
        vec![shown(0), click(5, 1)],
        [EventTime::MAX, EventTime(5)],
        &mut counts,
        &mut outputs,
    );
    assert_eq!((outputs.len(), join.pending(), join.clicked()), (1, PerStream::default(), 1));
    process(&mut join, vec![conversion(900, 1)], [EventTime::MAX, EventTime(900)], &mut counts, &mut outputs);
    assert!(matches!(outputs[1].1, JoinOutput::Conversion(change) if change.click_id == 0));
}
