use std::collections::BTreeMap;

use proptest::prelude::*;

use super::test_events::{RULES, TimedOutputs, any_events, any_rules, click, conversion, run_join, shown};
use super::*;
use crate::config::ByteSize;
use crate::seeded;
use crate::state::MemoryStore;
use crate::types::Event;

/// What became of one exposure.
#[derive(Debug, PartialEq)]
struct FinalLabels {
    body: EventBody,
    click: Option<EventTime>,
    conversion: Option<EventTime>,
    /// Whether the conversion came before the sample.
    labelled: bool,
}

/// A join that takes events one by one.
struct SingleJoin {
    join: Join,
    outputs: TimedOutputs,
    counts: EventCounts,
}

impl SingleJoin {
    fn open(settings: &JoinSettings, store: &Arc<MemoryStore>) -> Self {
        let join =
            Join::open(settings, Routing::ByClickKey, &(store.clone() as _), &Communicator::SINGLE).unwrap();
        Self { join, outputs: Vec::new(), counts: EventCounts::default() }
    }

    fn push(&mut self, event: Event) {
        self.join.advance(vec![event.clone()], event.time, &mut self.counts, &mut self.outputs).unwrap();
    }

    fn finish(&mut self) {
        self.join.advance(Vec::new(), EventTime::MAX, &mut self.counts, &mut self.outputs).unwrap();
    }
}

fn run(settings: &JoinSettings, events: &[Event], restarts: usize) -> (TimedOutputs, EventCounts) {
    run_join(settings, Routing::ByClickKey, events, restarts)
}

/// Also checks that a click's expiry comes last, and agrees with its conversions.
fn final_labels(outputs: Vec<(EventTime, JoinOutput)>) -> Vec<FinalLabels> {
    let (mut labels, mut rows, mut conversions) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    for (_, output) in outputs {
        match output {
            JoinOutput::Sample { body, click, .. } => {
                rows.extend(click.map(|click_id| (click_id, labels.len())));
                let labelled = click.is_some_and(|click_id| conversions.contains_key(&click_id));
                labels.push(FinalLabels { body: body.unwrap(), click: None, conversion: None, labelled });
            }
            JoinOutput::Censored { .. } => unreachable!("only the censor makes these"),
            JoinOutput::Conversion(change) => {
                assert!(conversions.insert(change.click_id, change.time).is_none())
            }
            JoinOutput::Expiry { click_id, click, conversion, .. } => {
                let at = rows.remove(&click_id).unwrap();
                assert_eq!(conversions.remove(&click_id), conversion);
                labels[at].click = Some(click);
                labels[at].conversion = conversion;
            }
        }
    }
    assert!(conversions.is_empty());
    labels
}

/// The rules of `docs/join.md`, word for word, on sorted events.
fn naive(settings: &JoinSettings, events: &[Event]) -> (Vec<FinalLabels>, EventCounts) {
    let of = |stream| events.iter().filter(move |event| event.stream == stream);
    let choose = |candidates: Vec<(usize, EventTime)>, time: EventTime, reach| {
        let older = candidates.iter().rfind(|(_, other)| (time - reach..=time).contains(other));
        older
            .or(candidates.iter().find(|(_, other)| (time..=time + settings.skew).contains(other)))
            .map(|(at, _)| *at)
    };
    let mut counts = EventCounts::default();
    let mut kept = Vec::<&Event>::new();
    for event in of(Stream::Exposure) {
        let id = event.body.part(BodyPart::Id);
        if !id.is_empty()
            && kept.iter().any(|other| {
                other.body.part(BodyPart::Id) == id && event.time <= other.time + settings.window
            })
        {
            counts[Stream::Exposure].duplicate += 1;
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
            None => counts[Stream::Click].orphan += 1,
            Some(at) if labels[at].click.is_some() => counts[Stream::Click].duplicate += 1,
            Some(at) => {
                labels[at].click = Some(click.time);
                clicked.push((at, click.time));
                counts[Stream::Click].used += 1;
            }
        }
    }
    for conversion in of(Stream::Conversion) {
        let same = clicked.iter().filter(|(at, _)| {
            kept[*at].body.part(BodyPart::ConversionKey) == conversion.body.part(BodyPart::ConversionKey)
        });
        match choose(same.copied().collect(), conversion.time, settings.attribution) {
            None => counts[Stream::Conversion].orphan += 1,
            Some(at) if labels[at].conversion.is_some() => counts[Stream::Conversion].duplicate += 1,
            Some(at) => {
                labels[at].conversion = Some(conversion.time);
                labels[at].labelled = conversion.time <= kept[at].time + settings.window;
                counts[Stream::Conversion].used += 1;
                counts[Stream::Conversion].corrections += u64::from(!labels[at].labelled);
            }
        }
    }
    (labels, counts)
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn the_join_agrees_with_the_naive_rules(settings in any_rules(), mut events in any_events(60, 4, 150), restarts in 0..3usize) {
        events.sort();
        let (outputs, counts) = run(&settings, &events, restarts);
        prop_assert_eq!((final_labels(outputs), counts), naive(&settings, &events));
    }


    #[test]
    fn late_events_are_all_accounted_for(settings in any_rules(), events in any_events(60, 4, 150), restarts in 0..3usize) {
        let (outputs, counts) = run(&settings, &events, restarts);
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
        let spilling = JoinSettings { memory: ByteSize(1), ..settings.clone() };
        prop_assert!(run(&spilling, &events, restarts) == run(&settings, &events, 0));
    }
}

fn outcomes(events: &[Event], stream: Stream) -> [u64; 3] {
    let counts = run(&RULES, events, 0).1[stream];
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
fn a_late_event_is_joined_if_its_partner_is_still_there() {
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
    let (outputs, counts) = run(&RULES, &events, 0);
    let labels = final_labels(outputs);
    assert_eq!((labels[0].click, labels[0].conversion), (Some(EventTime(20)), Some(EventTime(30))));
    assert_eq!(
        (counts[Stream::Conversion].corrections, counts[Stream::Click].orphan, labels.len()),
        (1, 1, 5)
    );
}

#[test]
fn state_past_the_budget_is_in_the_store_and_goes_when_it_expires() {
    let store = MemoryStore::empty();
    let mut single =
        SingleJoin::open(&JoinSettings { window: Span(1 << 40), memory: ByteSize(200_000), ..RULES }, &store);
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
    single.finish();
    single.join.save(&mut WriteBatch::default()).unwrap();
    assert_eq!((single.outputs.len(), store.count(keys::SCRATCH)), (20_000, 0));
    assert!(store.count(keys::OPEN_PAGES) <= 1);
}

/// With most of the state spilled, a search that walked a key's history would read all of it each time.
#[test]
fn one_hot_key_costs_no_more_reads_than_there_are_pages() {
    let store = MemoryStore::empty();
    let long = Span(1 << 40);
    let settings =
        JoinSettings { window: long, attribution: long, skew: Span(5000), memory: ByteSize(1), ..RULES };
    let mut single = SingleJoin::open(&settings, &store);
    (0..20_000)
        .flat_map(|at| [shown(at), click(at, 1), conversion(at, 1)])
        .for_each(|event| single.push(event));
    single.finish();
    assert_eq!((single.counts[Stream::Click].used, single.counts[Stream::Conversion].used), (20_000, 20_000));
    assert!(store.reads() < 3000, "{}", store.reads());
}
