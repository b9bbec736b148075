//! The watermark on a simulated clock.

use super::*;
use crate::types::Event;

const START: EventTime = EventTime::from_millis(1_700_000_000_000);
/// The partitions: two of exposures, and one each of clicks and conversions.
const STREAMS: [Stream; 4] = [Stream::Exposure, Stream::Exposure, Stream::Click, Stream::Conversion];

/// A consumer that keeps up with its partitions.
struct SimulatedConsumer {
    settings: Settings,
    tracker: FrontierTracker,
    partitions: Vec<PartitionState>,
    exposures: u64,
    second: i64,
}

impl SimulatedConsumer {
    /// A consumer that has seen five calm minutes with so many events a second in each partition.
    fn after(rates: [i64; 4]) -> Self {
        let settings = Settings::default();
        let tracker =
            FrontierTracker::new(&settings, ReadPlan { bounds: TimeRange::ALL, stop_at_end: false });
        let partition = |stream| PartitionState {
            stream,
            stop: i64::MAX,
            last_event_at: START,
            ..PartitionState::default()
        };
        let mut consumer =
            Self { settings, tracker, partitions: STREAMS.map(partition).into(), exposures: 0, second: 0 };
        consumer.run(300, rates);
        consumer
    }

    fn now(&self) -> EventTime {
        START + Span::seconds(self.second)
    }

    fn deliver(&mut self, at: usize, time: EventTime) {
        let event = Event { time, stream: STREAMS[at], body: postcard::from_bytes(&[0]).unwrap() };
        let now = self.now();
        self.partitions[at].observe(&event, now, now, self.settings.join.disorder);
        self.exposures += u64::from(event.stream == Stream::Exposure);
    }

    /// Lets `seconds` pass, and returns the second that the frontier is then at, if it is at one.
    fn run(&mut self, seconds: i64, rates: [i64; 4]) -> Option<i64> {
        let mut frontier = Frontier::Ended;
        for _ in 0..seconds {
            self.second += 1;
            let now = self.now();
            for (at, rate) in rates.into_iter().enumerate() {
                (0..rate).for_each(|_| self.deliver(at, now));
                self.partitions[at].settle(true, now, &self.settings.source, self.settings.join.disorder);
            }
            let traffic = FrontierTracker::traffic(&self.partitions, self.exposures, now);
            frontier = self.tracker.frontier(&mut self.partitions, &traffic);
        }
        let Frontier::At(time) = frontier else { return None };
        Some((time - START).0 / 1_000_000)
    }
}

const BUSY: [i64; 4] = [50, 50, 20, 5];

#[test]
fn any_partition_that_stalls_holds_the_frontier_until_it_has_caught_up() {
    for stalled in 0..4 {
        let mut consumer = SimulatedConsumer::after(BUSY);
        let mut rates = BUSY;
        rates[stalled] = 0;
        assert_eq!(consumer.run(600, rates), Some(300), "{stalled}");
        for second in 301..=900 {
            (0..BUSY[stalled]).for_each(|_| consumer.deliver(stalled, START + Span::seconds(second)));
        }
        assert_eq!(consumer.run(1, BUSY), Some(901));
    }
}

#[test]
fn a_stall_holds_the_frontier_no_longer_than_max_stall() {
    let mut consumer = SimulatedConsumer::after(BUSY);
    let no_clicks = [5, 5, 0, 0];
    assert_eq!(consumer.run(3599, no_clicks), Some(300));
    assert_eq!(consumer.run(2, no_clicks), Some(3901));
}

#[test]
fn when_all_fall_silent_no_window_closes_even_if_exposures_come_back_first() {
    let mut consumer = SimulatedConsumer::after(BUSY);
    assert_eq!(consumer.run(600, [0; 4]), Some(300));
    for (second, at) in (301..=900).flat_map(|second| [(second, 0), (second, 1)]) {
        (0..50).for_each(|_| consumer.deliver(at, START + Span::seconds(second)));
    }
    assert_eq!(consumer.run(60, [50, 50, 0, 0]), Some(300));
}

#[test]
fn a_thin_stream_holds_nothing_up() {
    let mut consumer = SimulatedConsumer::after([50, 50, 20, 0]);
    let rates = [50, 50, 20, 0];
    for _ in 0..40 {
        consumer.deliver(3, consumer.now());
        assert_eq!(consumer.run(200, rates), Some(consumer.second));
    }
}

#[test]
fn a_night_holds_nothing_up_for_long() {
    let mut consumer = SimulatedConsumer::after(BUSY);
    for _ in 0..100 {
        consumer.run(1, [5, 5, 2, 1]);
        consumer.run(19, [0; 4]);
    }
    assert!(consumer.run(1, [1, 1, 0, 0]) > Some(consumer.second - 30));
}

#[test]
fn an_open_transaction_is_not_idleness() {
    let mut consumer = SimulatedConsumer::after([50, 50, 0, 0]);
    let rates = [50, 50, 0, 0];
    consumer.deliver(2, consumer.now());
    consumer.partitions[2].open_since = Some(consumer.now());
    assert_eq!(consumer.run(120, rates), Some(300));
}

#[test]
fn a_wrong_clock_does_not_move_time() {
    for hours in [-12, 5, 12] {
        let mut consumer = SimulatedConsumer::after(BUSY);
        for (at, _) in (0..4).flat_map(|at| (0..100).map(move |event| (at, event))) {
            consumer.deliver(at, consumer.now() + Span::seconds(3600 * hours));
        }
        assert_eq!(consumer.run(10, BUSY), Some(310), "{hours}");
    }
}

#[test]
fn one_event_ahead_in_a_backlog_does_not_move_time() {
    let mut consumer = SimulatedConsumer::after(BUSY);
    consumer.second += 6 * 3600;
    consumer.deliver(0, START + Span::seconds(5 * 3600));
    consumer.deliver(0, START + Span::seconds(301));
    assert_eq!(consumer.partitions[0].position.newest, START + Span::seconds(301));
}
