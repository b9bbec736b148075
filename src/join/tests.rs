use proptest::prelude::*;

use super::reshard::reshard_join;
use super::*;
use crate::comm::threads;
use crate::config::ByteSize;
use crate::seeded;
use crate::state::MemoryStore;

const RULES: JoinSettings = JoinSettings {
    window: Span(100),
    attribution: Span(1000),
    disorder: Span(0),
    skew: Span(10),
    memory: ByteSize(1 << 30),
};

/// Keys are one byte, and zero is absent. `tag` tells exposures apart.
fn exposure(time: i64, id: u8, click_key: u8, conversion_key: u8, tag: u16) -> Event {
    let key = |key: u8| if key == 0 { Vec::new() } else { vec![key] };
    let body = EventBody::of([&key(id), &key(click_key), &key(conversion_key), &tag.to_be_bytes()]);
    Event { time: EventTime(time), stream: Stream::Exposure, body }
}

fn shown(time: i64) -> Event {
    exposure(time, 0, 1, 1, time as u16)
}

fn click(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Click, body: EventBody::of([&[], &[key], &[], &[]]) }
}

fn conversion(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Conversion, body: EventBody::of([&[], &[], &[key], &[]]) }
}

impl JoinSink for Vec<(EventTime, JoinOutput)> {
    fn emit(&mut self, due: EventTime, output: JoinOutput, _: &mut EventCounts) -> Result<()> {
        self.push((due, output));
        Ok(())
    }
}

/// What became of one exposure.
#[derive(Debug, PartialEq)]
struct FinalLabels {
    body: EventBody,
    click: Option<EventTime>,
    conversion: Option<EventTime>,
    /// Whether the conversion was in the sample's label, rather than a correction.
    labelled: bool,
}

type Outputs = Vec<(EventTime, JoinOutput)>;

/// A lone worker's join that takes events one by one.
struct SingleJoin {
    join: Join,
    outputs: Outputs,
    counts: EventCounts,
}

impl SingleJoin {
    fn open(settings: JoinSettings, store: &Arc<MemoryStore>) -> Self {
        let join = Join::open(settings, Routing::ByClickKey, &(store.clone() as _), &Communicator::default())
            .unwrap();
        Self { join, outputs: Vec::new(), counts: EventCounts::default() }
    }

    fn push(&mut self, event: Event) {
        self.join.take(vec![event.clone()], event.time, &mut self.counts, &mut self.outputs).unwrap();
    }

    fn flush(&mut self) {
        self.join.flush(Vec::new(), self.join.clock, &mut self.counts, &mut self.outputs).unwrap();
    }
}

/// How a run goes: its events come `round` at a time, and are cut evenly among crews of these sizes.
struct Schedule<'a> {
    routing: Routing,
    round: usize,
    worker_counts: &'a [usize],
}

impl Schedule<'_> {
    /// Runs the join to the end. Expiries are last.
    fn run(&self, settings: JoinSettings, events: &[Event]) -> (Outputs, EventCounts) {
        let (mut parts, mut outputs, mut expiries, mut total) =
            (Vec::new(), Vec::new(), Vec::new(), EventCounts::default());
        for (leg, size) in self.worker_counts.iter().enumerate() {
            let cut = |leg| events.len() * leg / self.worker_counts.len();
            let last = leg + 1 == self.worker_counts.len();
            let results = threads::run(*size, |comm| {
                self.leg(settings, &events[cut(leg)..cut(leg + 1)], last, &parts, &comm)
            });
            let (start, mut stores) = (outputs.len(), Vec::new());
            for (store, own, counts) in results {
                (total, _) = (total.merged(counts), stores.push(store));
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
        expiries.sort_by_key(
            |(_, output)| if let JoinOutput::Expiry { click_id, .. } = output { *click_id } else { 0 },
        );
        (outputs.into_iter().chain(expiries).collect(), total)
    }

    fn leg(
        &self,
        settings: JoinSettings,
        events: &[Event],
        last: bool,
        parts: &[Arc<MemoryStore>],
        comm: &Communicator,
    ) -> (Arc<MemoryStore>, Outputs, EventCounts) {
        let same = parts.len() == comm.size();
        let own = if same { parts[comm.rank()].snapshot() } else { MemoryStore::empty() };
        let (store, mut writes): (Arc<dyn StateStore>, _) = (own.clone(), WriteBatch::default());
        if let (false, Some(first)) = (same, parts.first()) {
            first
                .scan(keys::LABEL_STATE_PAGES, &mut |key, value| {
                    writes.put(key, value);
                    Ok(true)
                })
                .unwrap();
            let parts: Vec<_> = parts.iter().map(|part| part.clone() as _).collect();
            store
                .write(&mut writes)
                .and_then(|()| reshard_join(settings, self.routing, &parts, &store, comm))
                .unwrap();
        }
        let (mut join, mut outputs, mut counts) =
            (Join::open(settings, self.routing, &store, comm).unwrap(), Vec::new(), EventCounts::default());
        for round in events.chunks(self.round) {
            let own =
                round.iter().filter(|event| comm.owns(self.routing.first_key(event))).cloned().collect();
            join.take(own, round[round.len() - 1].time, &mut counts, &mut outputs).unwrap();
        }
        if last {
            join.take(Vec::new(), EventTime::MAX, &mut counts, &mut outputs).unwrap();
            assert_eq!((join.pending(), join.clicked()), ([0; 3], 0));
        }
        join.save(&mut writes).and_then(|()| store.write(&mut writes)).unwrap();
        (own, outputs, counts)
    }
}

/// Two workers must agree on an output, and at most one have its body.
fn absorb(all: &mut (EventTime, JoinOutput), mut own: (EventTime, JoinOutput)) {
    let body = |output: &mut JoinOutput| match output {
        JoinOutput::Sample { body, .. } | JoinOutput::Correction { body, .. } => body.take(),
        JoinOutput::Expiry { .. } => None,
    };
    let bodies = [body(&mut all.1), body(&mut own.1)];
    assert!(*all == own && bodies.contains(&None));
    if let JoinOutput::Sample { body, .. } | JoinOutput::Correction { body, .. } = &mut all.1 {
        *body = bodies.into_iter().flatten().next();
    }
}

/// One worker, which takes the events one by one, and is restarted this often.
fn run(settings: JoinSettings, events: &[Event], restarts: usize) -> (Outputs, EventCounts) {
    Schedule { routing: Routing::ByClickKey, round: 1, worker_counts: &vec![1; restarts + 1] }
        .run(settings, events)
}

/// Also checks that a hold's sample, correction and expiry come in that order.
fn final_labels(outputs: Vec<(EventTime, JoinOutput)>) -> Vec<FinalLabels> {
    let (mut labels, mut click_ids) = (Vec::new(), std::collections::BTreeMap::new());
    for (_, output) in outputs {
        match output {
            JoinOutput::Sample { body, click, converted } => {
                click_ids.extend(click.map(|click_id| (click_id, (labels.len(), converted))));
                labels.push(FinalLabels {
                    body: body.unwrap(),
                    click: None,
                    conversion: None,
                    labelled: converted,
                });
            }
            JoinOutput::Correction { click_id, body } => {
                let (at, converted) = click_ids.get_mut(&click_id).unwrap();
                assert!(!std::mem::replace(converted, true) && Some(&labels[*at].body) == body.as_ref());
            }
            JoinOutput::Expiry { click_id, click, conversion, .. } => {
                let (at, converted) = click_ids.remove(&click_id).unwrap();
                assert_eq!(converted, conversion.is_some());
                (labels[at].click, labels[at].conversion) = (Some(click), conversion);
            }
        }
    }
    labels
}

/// The rules of `docs/join.md`, word for word, on sorted events.
fn naive(settings: JoinSettings, events: &[Event]) -> (Vec<FinalLabels>, EventCounts) {
    let of = |stream| events.iter().filter(move |event| event.stream == stream);
    let choose = |candidates: Vec<(usize, EventTime)>, time: EventTime, reach| {
        let older = candidates.iter().rfind(|(_, other)| (time - reach..=time).contains(other));
        older
            .or(candidates.iter().find(|(_, other)| (time..=time + settings.skew).contains(other)))
            .map(|(at, _)| *at)
    };
    let (mut counts, mut kept) = (EventCounts::default(), Vec::<&Event>::new());
    for event in of(Stream::Exposure) {
        let id = event.body.part(BodyPart::Id);
        if !id.is_empty()
            && kept.iter().any(|other| {
                other.body.part(BodyPart::Id) == id && event.time <= other.time + settings.window
            })
        {
            counts.exposures.duplicate += 1;
        } else {
            kept.push(event);
        }
    }
    let mut labels: Vec<_> = kept
        .iter()
        .map(|event| FinalLabels { body: event.body.clone(), click: None, conversion: None, labelled: false })
        .collect();
    let mut clicked = Vec::new();
    for click in of(Stream::Click) {
        let same = kept
            .iter()
            .enumerate()
            .filter(|(_, other)| other.body.part(BodyPart::ClickKey) == click.body.part(BodyPart::ClickKey));
        match choose(same.map(|(at, other)| (at, other.time)).collect(), click.time, settings.window) {
            None => counts.clicks.orphan += 1,
            Some(at) if labels[at].click.is_some() => counts.clicks.duplicate += 1,
            Some(at) => {
                labels[at].click = Some(click.time);
                clicked.push((at, click.time));
                counts.clicks.used += 1;
            }
        }
    }
    for conversion in of(Stream::Conversion) {
        let same = clicked.iter().filter(|(at, _)| {
            kept[*at].body.part(BodyPart::ConversionKey) == conversion.body.part(BodyPart::ConversionKey)
        });
        match choose(same.copied().collect(), conversion.time, settings.attribution) {
            None => counts.conversions.orphan += 1,
            Some(at) if labels[at].conversion.is_some() => counts.conversions.duplicate += 1,
            Some(at) => {
                labels[at].conversion = Some(conversion.time);
                labels[at].labelled = conversion.time <= kept[at].time + settings.window;
                counts.conversions.used += 1;
                counts.corrections += u64::from(!labels[at].labelled);
            }
        }
    }
    (labels, counts)
}

fn any_rules() -> impl Strategy<Value = JoinSettings> {
    (0..30i64, 0..60i64, 0..12i64).prop_map(|(window, attribution, skew)| JoinSettings {
        window: Span(window),
        attribution: Span(attribution),
        skew: Span(skew),
        ..RULES
    })
}

/// Few keys and few times, so that ties and boundaries are common.
fn any_events(most: usize, keys: u8, span: i64) -> impl Strategy<Value = Vec<Event>> {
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

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn the_join_agrees_with_the_naive_rules(settings in any_rules(), mut events in any_events(60, 4, 150), restarts in 0..3usize) {
        events.sort();
        let (outputs, counts) = run(settings, &events, restarts);
        prop_assert_eq!((final_labels(outputs), counts), naive(settings, &events));
    }

    #[test]
    fn any_crews_and_rounds_give_the_outputs_of_one_worker(
        settings in any_rules(),
        mut events in any_events(80, 5, 150),
        routing in prop::sample::select(&[Routing::ByClickKey, Routing::ByIdThenClickKey, Routing::ClicksOnly][..]),
        (round, worker_counts) in (1..40usize, prop::collection::vec(1..4usize, 1..4)),
    ) {
        // Each kind of route has its own kind of id.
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
        let expected = Schedule { routing: alone, round: 1, worker_counts: &[1] }.run(settings, &events);
        prop_assert_eq!(Schedule { routing, round, worker_counts: &worker_counts }.run(settings, &events), expected);
    }

    #[test]
    fn late_events_are_all_accounted_for(settings in any_rules(), events in any_events(60, 4, 150), restarts in 0..3usize) {
        let (outputs, counts) = run(settings, &events, restarts);
        let samples = final_labels(outputs).len() as u64;
        for stream in Stream::ALL {
            let (counts, read) = (counts[stream], events.iter().filter(|event| event.stream == stream).count() as u64);
            prop_assert_eq!(read, counts.duplicate + counts.orphan + if stream == Stream::Exposure { samples } else { counts.used });
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn spilling_and_restarting_change_no_output(mut events in any_events(6000, 250, 3000), restarts in 1..3usize) {
        events.sort();
        let settings = JoinSettings { window: Span(700), ..RULES };
        let spilling = JoinSettings { memory: ByteSize(1), ..settings };
        prop_assert!(run(spilling, &events, restarts) == run(settings, &events, 0));
    }
}

fn outcomes(events: &[Event], stream: Stream) -> [u64; 3] {
    let counts = run(RULES, events, 0).1[stream];
    [counts.used, counts.duplicate, counts.orphan]
}

#[test]
fn a_click_at_exactly_the_window_is_joined_and_one_after_it_is_an_orphan() {
    assert_eq!(outcomes(&[shown(0), click(100, 1)], Stream::Click), [1, 0, 0]);
    assert_eq!(outcomes(&[shown(0), click(101, 1)], Stream::Click), [0, 0, 1]);
}

#[test]
fn a_click_may_come_up_to_the_skew_before_its_exposure() {
    assert_eq!(outcomes(&[click(0, 1), shown(10)], Stream::Click), [1, 0, 0]);
    assert_eq!(outcomes(&[click(0, 1), shown(11)], Stream::Click), [0, 0, 1]);
}

#[test]
fn stray_and_repeated_events_are_counted() {
    assert_eq!(outcomes(&[shown(0), click(1, 2), click(2, 1), click(3, 1)], Stream::Click), [1, 1, 1]);
    assert_eq!(outcomes(&[shown(0), conversion(5, 1)], Stream::Conversion), [0, 0, 1]);
}

#[test]
fn a_late_event_is_joined_if_its_partner_is_held() {
    let events = [
        shown(0),
        shown(50),
        shown(90),
        click(20, 1),
        shown(400),
        conversion(30, 1),
        click(60, 1),
        shown(200),
    ];
    let (outputs, counts) = run(RULES, &events, 0);
    let labels = final_labels(outputs);
    assert_eq!((labels[0].click, labels[0].conversion), (Some(EventTime(20)), Some(EventTime(30))));
    assert_eq!((counts.corrections, counts.clicks.orphan, labels.len()), (1, 1, 5));
}

#[test]
fn a_flush_closes_the_windows_and_keeps_the_clicks() {
    let mut single = SingleJoin::open(RULES, &MemoryStore::empty());
    [shown(0), click(5, 1)].into_iter().for_each(|event| single.push(event));
    single.flush();
    assert_eq!((single.outputs.len(), single.join.pending(), single.join.clicked()), (1, [0; 3], 1));
    single.push(conversion(900, 1));
    single.flush();
    assert!(matches!(single.outputs[1].1, JoinOutput::Correction { click_id: 0, .. }));
}

#[test]
fn state_past_the_budget_is_on_the_shelf_and_goes_when_it_expires() {
    let store = MemoryStore::empty();
    let mut single =
        SingleJoin::open(JoinSettings { window: Span(1 << 40), memory: ByteSize(200_000), ..RULES }, &store);
    for at in 0..20_000i64 {
        let key = at.to_be_bytes();
        single.push(Event {
            time: EventTime(at),
            stream: Stream::Exposure,
            body: EventBody::of([&key, &key, &key, &[]]),
        });
        assert!(single.join.bytes() < 200_000);
    }
    assert!(store.count(keys::OPEN_PAGES) > 250 && store.count(keys::SCRATCH) > 30_000);
    single.flush();
    single.join.save(&mut WriteBatch::default()).unwrap();
    assert_eq!((single.outputs.len(), store.count(keys::SCRATCH)), (20_000, 0));
    assert!(store.count(keys::OPEN_PAGES) <= 1);
}

/// With most of the state on the shelf, a search that walked a key's history would read all of it each time.
#[test]
fn one_hot_key_costs_no_more_reads_than_there_are_pages() {
    let (store, long) = (MemoryStore::empty(), Span(1 << 40));
    let settings =
        JoinSettings { window: long, attribution: long, skew: Span(5000), memory: ByteSize(1), ..RULES };
    let mut single = SingleJoin::open(settings, &store);
    (0..20_000)
        .flat_map(|at| [shown(at), click(at, 1), conversion(at, 1)])
        .for_each(|event| single.push(event));
    single.flush();
    assert_eq!((single.counts.clicks.used, single.counts.conversions.used), (20_000, 20_000));
    assert!(store.reads() < 3000, "{}", store.reads());
}
