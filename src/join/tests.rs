use proptest::prelude::*;

use super::*;
use crate::config::Size;
use crate::seeded;
use crate::shelf::MemoryShelf;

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

/// Runs the join to the end. After the events at `restarts`, it is saved and opened again.
fn run(rules: config::Join, events: &[Event], restarts: &[usize]) -> (Vec<(EventTime, Output)>, Counts) {
    let (mut shelf, mut outputs, mut counts) = (MemoryShelf::empty(), Vec::new(), Counts::default());
    let mut join = Join::open(rules, &(shelf.clone() as _)).unwrap();
    for (at, event) in events.iter().enumerate() {
        join.push(event.clone(), &mut counts, &mut outputs).unwrap();
        if restarts.contains(&at) {
            let mut changes = Changes::default();
            join.save(&mut changes).and_then(|()| shelf.write(&mut changes)).unwrap();
            shelf = shelf.snapshot();
            join = Join::open(rules, &(shelf.clone() as _)).unwrap();
        }
    }
    join.advance(EventTime::MAX, &mut counts, &mut outputs).unwrap();
    assert_eq!((join.pending(), join.clicked()), ([0; 3], 0));
    (outputs, counts)
}

/// Also checks that a hold's sample, correction and expiry come in that order.
fn fates(outputs: Vec<(EventTime, Output)>) -> Vec<Fate> {
    let (mut fates, mut holds) = (Vec::new(), std::collections::BTreeMap::new());
    for (_, output) in outputs {
        match output {
            Output::Sample { body, click, converted } => {
                holds.extend(click.map(|hold| (hold, (fates.len(), converted))));
                fates.push(Fate { body, click: None, conversion: None, labelled: converted });
            }
            Output::Correction { hold, body } => {
                let (at, converted) = holds.get_mut(&hold).unwrap();
                assert!(!std::mem::replace(converted, true) && fates[*at].body == body);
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
    fn the_join_agrees_with_the_naive_rules(rules in any_rules(), mut events in any_events(60, 4, 150), restart in 0..60usize) {
        events.sort();
        let (outputs, counts) = run(rules, &events, &[restart]);
        prop_assert_eq!((fates(outputs), counts), naive(rules, &events));
    }

    #[test]
    fn late_events_are_all_accounted_for(rules in any_rules(), events in any_events(60, 4, 150), restart in 0..60usize) {
        let (outputs, counts) = run(rules, &events, &[restart]);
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
    fn spilling_and_restarting_change_no_output(mut events in any_events(6000, 250, 3000), restart in 0..3000usize) {
        events.sort();
        let rules = config::Join { window: Span(700), ..RULES };
        let spilling = config::Join { memory: Size(1), ..rules };
        prop_assert!(run(spilling, &events, &[restart]) == run(rules, &events, &[]));
    }
}

fn outcomes(events: &[Event], stream: Stream) -> [u64; 3] {
    let counts = run(RULES, events, &[]).1[stream];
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
    let (outputs, counts) = run(RULES, &events, &[]);
    let fates = fates(outputs);
    assert_eq!((fates[0].click, fates[0].conversion), (Some(EventTime(20)), Some(EventTime(30))));
    assert_eq!((counts.corrections, counts.clicks.orphan, fates.len()), (1, 1, 5));
}

#[test]
fn a_flush_closes_the_windows_and_keeps_the_clicks() {
    let (mut outputs, mut counts) = (Vec::new(), Counts::default());
    let mut join = Join::open(RULES, &(MemoryShelf::empty() as _)).unwrap();
    [shown(0), click(5, 1)]
        .into_iter()
        .for_each(|event| join.push(event, &mut counts, &mut outputs).unwrap());
    join.flush(&mut counts, &mut outputs).unwrap();
    assert_eq!((outputs.len(), join.pending(), join.clicked()), (1, [0; 3], 1));
    join.push(conversion(900, 1), &mut counts, &mut outputs)
        .and_then(|()| join.flush(&mut counts, &mut outputs))
        .unwrap();
    assert!(matches!(outputs[1].1, Output::Correction { hold: 0, .. }));
}

#[test]
fn state_past_the_budget_is_on_the_shelf_and_goes_when_it_expires() {
    let (shelf, mut outputs, mut counts) = (MemoryShelf::empty(), Vec::new(), Counts::default());
    let rules = config::Join { window: Span(1 << 40), memory: Size(200_000), ..RULES };
    let mut join = Join::open(rules, &(shelf.clone() as _)).unwrap();
    for at in 0..20_000i64 {
        let key = at.to_be_bytes();
        let event =
            Event { time: EventTime(at), stream: Stream::Exposure, body: Body::of([&key, &key, &key, &[]]) };
        join.push(event, &mut counts, &mut outputs).unwrap();
        assert!(join.bytes() < 200_000);
    }
    assert!(shelf.count(keys::OPEN_PAGES) > 250 && shelf.count(keys::SCRATCH) > 30_000);
    join.flush(&mut counts, &mut outputs).and_then(|()| join.save(&mut Changes::default())).unwrap();
    assert_eq!((outputs.len(), shelf.count(keys::SCRATCH)), (20_000, 0));
    assert!(shelf.count(keys::OPEN_PAGES) <= 1);
}

/// With most of the state on the shelf, a search that walked a key's history would read all of it each time.
#[test]
fn one_hot_key_costs_no_more_reads_than_there_are_pages() {
    let (shelf, mut outputs, mut counts) = (MemoryShelf::empty(), Vec::new(), Counts::default());
    let rules = config::Join {
        window: Span(1 << 40),
        attribution: Span(1 << 40),
        skew: Span(5000),
        memory: Size(1),
        ..RULES
    };
    let mut join = Join::open(rules, &(shelf.clone() as _)).unwrap();
    for event in (0..20_000).flat_map(|at| [shown(at), click(at, 1), conversion(at, 1)]) {
        join.push(event, &mut counts, &mut outputs).unwrap();
    }
    join.flush(&mut counts, &mut outputs).unwrap();
    assert_eq!((counts.clicks.used, counts.conversions.used), (20_000, 20_000));
    assert!(shelf.reads() < 2000, "{}", shelf.reads());
}
