use proptest::prelude::*;

use super::reshard::redeal;
use super::*;
use crate::comm::threads;
use crate::config::Size;
use crate::seeded;
use crate::state::MemoryShelf;

const RULES: config::Join = config::Join {
    window: Span(100),
    attribution: Span(1000),
    disorder: Span(0),
    skew: Span(10),
    memory: Size(1 << 30),
};

/// Keys are one byte, and zero is absent. `tag` tells exposures apart.
fn exposure(time: i64, id: u8, click_key: u8, conversion_key: u8, tag: u16) -> Event {
    let key = |key: u8| if key == 0 { Vec::new() } else { vec![key] };
    let body = Body::of([&key(id), &key(click_key), &key(conversion_key), &tag.to_be_bytes()]);
    Event { time: EventTime(time), stream: Stream::Exposure, body }
}

fn shown(time: i64) -> Event {
    exposure(time, 0, 1, 1, time as u16)
}

fn click(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Click, body: Body::of([&[], &[key], &[], &[]]) }
}

fn conversion(time: i64, key: u8) -> Event {
    Event { time: EventTime(time), stream: Stream::Conversion, body: Body::of([&[], &[], &[key], &[]]) }
}

impl Sink for Vec<(EventTime, Output)> {
    fn emit(&mut self, due: EventTime, output: Output, _: &mut Counts) -> Result<()> {
        self.push((due, output));
        Ok(())
    }
}

/// What became of one exposure.
#[derive(Debug, PartialEq)]
struct Fate {
    body: Body,
    click: Option<EventTime>,
    conversion: Option<EventTime>,
    /// Whether the conversion was in the sample's label, rather than a correction.
    labelled: bool,
}

type Outputs = Vec<(EventTime, Output)>;

/// A lone worker's join that takes events one by one.
struct Lone {
    join: Join,
    outputs: Outputs,
    counts: Counts,
}

impl Lone {
    fn open(rules: config::Join, shelf: &Arc<MemoryShelf>) -> Self {
        let join = Join::open(rules, Routes::Together, &(shelf.clone() as _), &Crew::default()).unwrap();
        Self { join, outputs: Vec::new(), counts: Counts::default() }
    }

    fn push(&mut self, event: Event) {
        self.join.take(vec![event.clone()], event.time, &mut self.counts, &mut self.outputs).unwrap();
    }

    fn flush(&mut self) {
        self.join.flush(Vec::new(), self.join.clock, &mut self.counts, &mut self.outputs).unwrap();
    }
}

/// How a run goes: its events come `round` at a time, and are cut evenly among crews of these sizes.
struct Course<'a> {
    routes: Routes,
    round: usize,
    crews: &'a [usize],
}

impl Course<'_> {
    /// Runs the join to the end. Expiries are last.
    fn run(&self, rules: config::Join, events: &[Event]) -> (Outputs, Counts) {
        let (mut parts, mut outputs, mut expiries, mut total) =
            (Vec::new(), Vec::new(), Vec::new(), Counts::default());
        for (leg, size) in self.crews.iter().enumerate() {
            let cut = |leg| events.len() * leg / self.crews.len();
            let last = leg + 1 == self.crews.len();
            let results = threads::run(*size, |crew| {
                self.leg(rules, &events[cut(leg)..cut(leg + 1)], last, &parts, &crew)
            });
            let (start, mut shelves) = (outputs.len(), Vec::new());
            for (shelf, own, counts) in results {
                (total, _) = (total.and(counts), shelves.push(shelf));
                let (expired, shared): (Vec<_>, Vec<_>) =
                    own.into_iter().partition(|(_, output)| matches!(output, Output::Expiry { .. }));
                expiries.extend(expired);
                if shelves.len() == 1 {
                    outputs.extend(shared);
                } else {
                    assert_eq!(outputs.len() - start, shared.len());
                    outputs[start..].iter_mut().zip(shared).for_each(|(all, own)| absorb(all, own));
                }
            }
            parts = shelves;
        }
        expiries.sort_by_key(|(_, output)| if let Output::Expiry { hold, .. } = output { *hold } else { 0 });
        (outputs.into_iter().chain(expiries).collect(), total)
    }

    fn leg(
        &self,
        rules: config::Join,
        events: &[Event],
        last: bool,
        parts: &[Arc<MemoryShelf>],
        crew: &Crew,
    ) -> (Arc<MemoryShelf>, Outputs, Counts) {
        let same = parts.len() == crew.size();
        let own = if same { parts[crew.rank()].snapshot() } else { MemoryShelf::empty() };
        let (shelf, mut changes): (Arc<dyn Shelf>, _) = (own.clone(), Changes::default());
        if let (false, Some(first)) = (same, parts.first()) {
            first
                .scan(keys::FATE_PAGES, &mut |key, value| {
                    changes.put(key, value);
                    Ok(true)
                })
                .unwrap();
            let parts: Vec<_> = parts.iter().map(|part| part.clone() as _).collect();
            shelf
                .write(&mut changes)
                .and_then(|()| redeal(rules, self.routes, &parts, &shelf, crew))
                .unwrap();
        }
        let (mut join, mut outputs, mut counts) =
            (Join::open(rules, self.routes, &shelf, crew).unwrap(), Vec::new(), Counts::default());
        for round in events.chunks(self.round) {
            let own = round.iter().filter(|event| crew.owns(self.routes.first_key(event))).cloned().collect();
            join.take(own, round[round.len() - 1].time, &mut counts, &mut outputs).unwrap();
        }
        if last {
            join.take(Vec::new(), EventTime::MAX, &mut counts, &mut outputs).unwrap();
            assert_eq!((join.pending(), join.clicked()), ([0; 3], 0));
        }
        join.save(&mut changes).and_then(|()| shelf.write(&mut changes)).unwrap();
        (own, outputs, counts)
    }
}

/// Two workers must agree on an output, and at most one have its body.
fn absorb(all: &mut (EventTime, Output), mut own: (EventTime, Output)) {
    let body = |output: &mut Output| match output {
        Output::Sample { body, .. } | Output::Correction { body, .. } => body.take(),
        Output::Expiry { .. } => None,
    };
    let bodies = [body(&mut all.1), body(&mut own.1)];
    assert!(*all == own && bodies.contains(&None));
    if let Output::Sample { body, .. } | Output::Correction { body, .. } = &mut all.1 {
        *body = bodies.into_iter().flatten().next();
    }
}

/// One worker, which takes the events one by one, and is restarted this often.
fn run(rules: config::Join, events: &[Event], restarts: usize) -> (Outputs, Counts) {
    Course { routes: Routes::Together, round: 1, crews: &vec![1; restarts + 1] }.run(rules, events)
}

/// Also checks that a hold's sample, correction and expiry come in that order.
fn fates(outputs: Vec<(EventTime, Output)>) -> Vec<Fate> {
    let (mut fates, mut holds) = (Vec::new(), std::collections::BTreeMap::new());
    for (_, output) in outputs {
        match output {
            Output::Sample { body, click, converted } => {
                holds.extend(click.map(|hold| (hold, (fates.len(), converted))));
                fates.push(Fate { body: body.unwrap(), click: None, conversion: None, labelled: converted });
            }
            Output::Correction { hold, body } => {
                let (at, converted) = holds.get_mut(&hold).unwrap();
                assert!(!std::mem::replace(converted, true) && Some(&fates[*at].body) == body.as_ref());
            }
            Output::Expiry { hold, click, conversion, .. } => {
                let (at, converted) = holds.remove(&hold).unwrap();
                assert_eq!(converted, conversion.is_some());
                (fates[at].click, fates[at].conversion) = (Some(click), conversion);
            }
        }
    }
    fates
}

/// The rules of `docs/join.md`, word for word, on sorted events.
fn naive(rules: config::Join, events: &[Event]) -> (Vec<Fate>, Counts) {
    let of = |stream| events.iter().filter(move |event| event.stream == stream);
    let choose = |candidates: Vec<(usize, EventTime)>, time: EventTime, reach| {
        let older = candidates.iter().rfind(|(_, other)| (time - reach..=time).contains(other));
        older
            .or(candidates.iter().find(|(_, other)| (time..=time + rules.skew).contains(other)))
            .map(|(at, _)| *at)
    };
    let (mut counts, mut kept) = (Counts::default(), Vec::<&Event>::new());
    for event in of(Stream::Exposure) {
        let id = event.body.part(Part::Id);
        if !id.is_empty()
            && kept
                .iter()
                .any(|other| other.body.part(Part::Id) == id && event.time <= other.time + rules.window)
        {
            counts.exposures.duplicate += 1;
        } else {
            kept.push(event);
        }
    }
    let mut fates: Vec<_> = kept
        .iter()
        .map(|event| Fate { body: event.body.clone(), click: None, conversion: None, labelled: false })
        .collect();
    let mut clicked = Vec::new();
    for click in of(Stream::Click) {
        let same = kept
            .iter()
            .enumerate()
            .filter(|(_, other)| other.body.part(Part::ClickKey) == click.body.part(Part::ClickKey));
        match choose(same.map(|(at, other)| (at, other.time)).collect(), click.time, rules.window) {
            None => counts.clicks.orphan += 1,
            Some(at) if fates[at].click.is_some() => counts.clicks.duplicate += 1,
            Some(at) => {
                fates[at].click = Some(click.time);
                clicked.push((at, click.time));
                counts.clicks.used += 1;
            }
        }
    }
    for conversion in of(Stream::Conversion) {
        let same = clicked.iter().filter(|(at, _)| {
            kept[*at].body.part(Part::ConversionKey) == conversion.body.part(Part::ConversionKey)
        });
        match choose(same.copied().collect(), conversion.time, rules.attribution) {
            None => counts.conversions.orphan += 1,
            Some(at) if fates[at].conversion.is_some() => counts.conversions.duplicate += 1,
            Some(at) => {
                fates[at].conversion = Some(conversion.time);
                fates[at].labelled = conversion.time <= kept[at].time + rules.window;
                counts.conversions.used += 1;
                counts.corrections += u64::from(!fates[at].labelled);
            }
        }
    }
    (fates, counts)
}

fn any_rules() -> impl Strategy<Value = config::Join> {
    (0..30i64, 0..60i64, 0..12i64).prop_map(|(window, attribution, skew)| config::Join {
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
    fn the_join_agrees_with_the_naive_rules(rules in any_rules(), mut events in any_events(60, 4, 150), restarts in 0..3usize) {
        events.sort();
        let (outputs, counts) = run(rules, &events, restarts);
        prop_assert_eq!((fates(outputs), counts), naive(rules, &events));
    }

    #[test]
    fn any_crews_and_rounds_give_the_outputs_of_one_worker(
        rules in any_rules(),
        mut events in any_events(80, 5, 150),
        routes in prop::sample::select(&[Routes::Together, Routes::IdsApart, Routes::AllClicked][..]),
        (round, crews) in (1..40usize, prop::collection::vec(1..4usize, 1..4)),
    ) {
        // Each kind of route has its own kind of id.
        events.retain(|event| routes != Routes::AllClicked || event.stream != Stream::Click);
        for Event { body, .. } in events.iter_mut().filter(|event| event.stream == Stream::Exposure) {
            let [id, key, other, tag] = [Part::Id, Part::ClickKey, Part::ConversionKey, Part::Features].map(|part| body.part(part));
            let id = [id.first().copied().unwrap_or(0), key[0]];
            *body = match routes {
                Routes::Together => Body::of([&id, key, other, tag]),
                Routes::IdsApart => Body::of([&id[..1], key, other, tag]),
                Routes::AllClicked => Body::of([key, &[], other, tag]),
            };
        }
        events.sort();
        let alone = if routes == Routes::IdsApart { Routes::Together } else { routes };
        let expected = Course { routes: alone, round: 1, crews: &[1] }.run(rules, &events);
        prop_assert_eq!(Course { routes, round, crews: &crews }.run(rules, &events), expected);
    }

    #[test]
    fn late_events_are_all_accounted_for(rules in any_rules(), events in any_events(60, 4, 150), restarts in 0..3usize) {
        let (outputs, counts) = run(rules, &events, restarts);
        let samples = fates(outputs).len() as u64;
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
        let rules = config::Join { window: Span(700), ..RULES };
        let spilling = config::Join { memory: Size(1), ..rules };
        prop_assert!(run(spilling, &events, restarts) == run(rules, &events, 0));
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
    let fates = fates(outputs);
    assert_eq!((fates[0].click, fates[0].conversion), (Some(EventTime(20)), Some(EventTime(30))));
    assert_eq!((counts.corrections, counts.clicks.orphan, fates.len()), (1, 1, 5));
}

#[test]
fn a_flush_closes_the_windows_and_keeps_the_clicks() {
    let mut lone = Lone::open(RULES, &MemoryShelf::empty());
    [shown(0), click(5, 1)].into_iter().for_each(|event| lone.push(event));
    lone.flush();
    assert_eq!((lone.outputs.len(), lone.join.pending(), lone.join.clicked()), (1, [0; 3], 1));
    lone.push(conversion(900, 1));
    lone.flush();
    assert!(matches!(lone.outputs[1].1, Output::Correction { hold: 0, .. }));
}

#[test]
fn state_past_the_budget_is_on_the_shelf_and_goes_when_it_expires() {
    let shelf = MemoryShelf::empty();
    let mut lone = Lone::open(config::Join { window: Span(1 << 40), memory: Size(200_000), ..RULES }, &shelf);
    for at in 0..20_000i64 {
        let key = at.to_be_bytes();
        lone.push(Event {
            time: EventTime(at),
            stream: Stream::Exposure,
            body: Body::of([&key, &key, &key, &[]]),
        });
        assert!(lone.join.bytes() < 200_000);
    }
    assert!(shelf.count(keys::OPEN_PAGES) > 250 && shelf.count(keys::SCRATCH) > 30_000);
    lone.flush();
    lone.join.save(&mut Changes::default()).unwrap();
    assert_eq!((lone.outputs.len(), shelf.count(keys::SCRATCH)), (20_000, 0));
    assert!(shelf.count(keys::OPEN_PAGES) <= 1);
}

/// With most of the state on the shelf, a search that walked a key's history would read all of it each time.
#[test]
fn one_hot_key_costs_no_more_reads_than_there_are_pages() {
    let (shelf, long) = (MemoryShelf::empty(), Span(1 << 40));
    let rules = config::Join { window: long, attribution: long, skew: Span(5000), memory: Size(1), ..RULES };
    let mut lone = Lone::open(rules, &shelf);
    (0..20_000)
        .flat_map(|at| [shown(at), click(at, 1), conversion(at, 1)])
        .for_each(|event| lone.push(event));
    lone.flush();
    assert_eq!((lone.counts.clicks.used, lone.counts.conversions.used), (20_000, 20_000));
    assert!(shelf.reads() < 3000, "{}", shelf.reads());
}
