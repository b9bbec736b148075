//! A seeded simulation of the ways in which conversions are reported, which drives the real join, batches and model.

use std::sync::Arc;

use strum::VariantArray;

use super::goal_join::GoalJoin;
use super::learner::Learner;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::state::{MemoryStore, StateStore};
use crate::types::{Event, EventBody, EventTime, RngKey, Span, Stream};

const HOUR: Span = Span::seconds(3600);
const DAY: Span = Span::seconds(86_400);
const ITEMS: u8 = 100;
const CTR: f64 = 0.4;

/// How long conversions take.
#[derive(Clone, Copy, Debug, VariantArray)]
enum Delays {
    Prompt,
    Exponential,
    HeavyTail,
    /// A relay holds every order for half of the longest delay or more.
    HeldBack,
    TwoHumps,
}

/// When the log has an order, and which time it gives it.
#[derive(Clone, Copy, Debug, PartialEq, VariantArray)]
enum Reporting {
    Live,
    DailyUpload,
    /// The orders bear the time of the upload.
    StampedDaily,
    StampedHourly,
    /// Three orders in ten come with the next day's logs.
    NextDayStragglers,
    /// Three orders in ten come up to twelve hours late.
    RandomStragglers,
}

#[derive(Clone, Copy, Debug, VariantArray)]
enum TrafficShape {
    Steady,
    Nights,
    /// Five times the usual on the second half of each third day.
    Peaks,
}

#[derive(Clone, Copy, Debug)]
struct ReportingShop {
    seed: u64,
    edition: u32,
    delays: Delays,
    /// The longest delay, in hours.
    longest: f64,
    schedule: Reporting,
    /// All times are rounded down to a multiple of this.
    grain: Span,
    traffic: TrafficShape,
    exposures_per_hour: f64,
    cvr: f64,
}

fn floor(time: EventTime, step: Span) -> EventTime {
    EventTime(time.0 - time.0.rem_euclid(step.0))
}

fn hours(count: f64) -> Span {
    Span::from_seconds(3600.0 * count)
}

fn features(item: u8) -> [u8; 2] {
    [1, item]
}

impl ReportingShop {
    fn drawn(seed: u64) -> Self {
        fn pick<T: Copy>(rng: RngKey, choices: &[T]) -> T {
            choices[rng.below(choices.len() as u64) as usize]
        }
        let rng = RngKey::seeded(seed).named("shop");
        let schedule = Reporting::VARIANTS[seed as usize % Reporting::VARIANTS.len()];
        Self {
            seed,
            edition: pick(rng.at(0), &[1, 2, 3]),
            // Thirty seeds in a row have every pair of these two.
            delays: Delays::VARIANTS[seed as usize % Delays::VARIANTS.len()],
            schedule,
            longest: pick(rng.at(1), &[10.0, 23.0, 46.0]),
            grain: pick(rng.at(2), &[Span(1), Span::seconds(60), HOUR]),
            // A peak late in the day changes how long the day's clicks have had by the upload, which no level can know.
            traffic: pick(
                rng.at(3),
                &TrafficShape::VARIANTS[..if schedule == Reporting::StampedDaily { 2 } else { 3 }],
            ),
            exposures_per_hour: pick(rng.at(4), &[1000.0, 2000.0]),
            cvr: pick(rng.at(5), &[0.1, 0.2, 0.4]),
        }
    }

    fn attribution(&self) -> Span {
        hours(self.longest + 2.0) + if self.schedule == Reporting::StampedDaily { DAY } else { Span::ZERO }
    }

    fn cvr_of(&self, item: u8) -> f64 {
        self.cvr * (1.0 + 0.7 * f64::from(item).sin())
    }

    fn delay(&self, rng: RngKey) -> Span {
        let draw = |rng: RngKey| match self.delays {
            Delays::Prompt => 0.0001,
            Delays::Exponential => -rng.uniform().ln() / 5.0,
            Delays::HeavyTail => 0.05 * (2.0 * rng.normal()).exp(),
            Delays::HeldBack => 0.5 + 0.5 * rng.uniform(),
            Delays::TwoHumps if rng.at(0).uniform() < 0.5 => 0.02 * rng.uniform(),
            Delays::TwoHumps => 0.7 + 0.2 * rng.uniform(),
        };
        hours(self.longest * (0..).map(|at| draw(rng.at(at))).find(|share| *share < 1.0).unwrap())
    }

    /// The time that the log gives an order, and when the log has it.
    fn report(&self, time: EventTime, rng: RngKey) -> [EventTime; 2] {
        let midnight = floor(time, DAY) + DAY;
        let is_straggler = rng.at(0).uniform() < 0.3;
        match self.schedule {
            Reporting::DailyUpload => [time, midnight + hours(3.0)],
            Reporting::StampedDaily => [midnight; 2],
            Reporting::StampedHourly => [floor(time, HOUR) + HOUR; 2],
            Reporting::NextDayStragglers if is_straggler => [time, midnight],
            Reporting::RandomStragglers if is_straggler => [time, time + hours(12.0 * rng.at(1).uniform())],
            _ => [time; 2],
        }
    }

    /// The events that come in each of so many hours.
    fn events(&self, count: i64) -> Vec<Vec<Event>> {
        let mut events = vec![Vec::new(); count as usize];
        let mut id = 0_u64;
        let mut log = |[time, arrival]: [EventTime; 2], stream, body| {
            if let Some(hour) = events.get_mut((arrival.0 / HOUR.0) as usize) {
                hour.push(Event { time: floor(time, self.grain), stream, body });
            }
        };
        for hour in 0..count {
            let factor = match self.traffic {
                TrafficShape::Nights if hour % 24 < 8 => 0.05,
                TrafficShape::Peaks if hour % 72 >= 60 => 5.0,
                _ => 1.0,
            };
            for _ in 0..(factor * self.exposures_per_hour) as u64 {
                id += 1;
                let rng = RngKey::seeded(self.seed).at(id);
                let key = id.to_be_bytes();
                let time = EventTime(0) + hours(hour as f64 + rng.at(0).uniform());
                let item = rng.at(1).below(ITEMS.into()) as u8;
                let clicked = time + Span::seconds(2);
                log([time; 2], Stream::Exposure, EventBody::of([&[], &key, &key, &features(item)]));
                if rng.at(2).uniform() < CTR {
                    log([clicked; 2], Stream::Click, EventBody::of([&[], &key]));
                    if rng.at(3).uniform() < self.cvr_of(item) {
                        let times = self.report(clicked + self.delay(rng.at(4)), rng.at(5));
                        log(times, Stream::Conversion, EventBody::of([&[], &[], &key]));
                    }
                }
            }
        }
        events.iter_mut().for_each(|hour| hour.sort());
        events
    }

    /// The mean CVR over the truth, at each hour at which the model is older than its attribution window and has seen 3,000
    /// conversions. A model's age counts from its first conversion.
    fn ratios(&self) -> Vec<f64> {
        let overrides = [
            format!("edition={}", self.edition),
            format!("join.attribution={}", self.attribution()),
            "model.dim=4".into(),
            "model.hidden=[8]".into(),
            "train.batch=512".into(),
        ];
        let settings = Settings::with(&overrides.each_ref().map(String::as_str));
        let store: Arc<dyn StateStore> = MemoryStore::empty();
        let comm = Communicator::SINGLE;
        let mut learners = Learner::open_all(&settings, &store, &comm).unwrap();
        let mut joins = GoalJoin::open_all(&settings, &store, &comm).unwrap();
        let probe: Vec<_> = (0..ITEMS).map(features).collect();
        let probe: Vec<_> = probe.iter().map(|row| &row[..]).collect();
        let truth: f64 = (0..ITEMS).map(|item| self.cvr_of(item)).sum();

        // These two deliver a part of the first day's orders with the second's, so the schedule shows only in the third.
        let is_slow = matches!(self.schedule, Reporting::NextDayStragglers | Reporting::StampedDaily);
        let reporting = if is_slow { DAY + DAY } else { Span::ZERO };
        let (mut ratios, mut born) = (Vec::new(), EventTime::MAX);
        for (hour, events) in (1..).zip(self.events(self.attribution().0 / HOUR.0 + 144)) {
            let now = EventTime(hour * HOUR.0);
            GoalJoin::process(&mut joins, events, now, &mut learners).unwrap();
            let conversions = learners[0].counts[Stream::Conversion].used;
            born = born.min(if conversions > 0 { now } else { EventTime::MAX });
            if now > born + self.attribution() + reporting && conversions >= 3000 {
                let columns = learners[0].models[0].batcher.borrow_mut().columns(&probe).unwrap();
                let predicted = learners[0].models[0].runner.with_model(|model| {
                    model.read_until(now);
                    model.predict_published(columns, probe.len())
                });
                ratios.push(predicted.unwrap().unwrap()[1].iter().sum::<f64>() / truth);
            }
        }
        ratios
    }
}

/// `DELAY_SEEDS=100..400` tries other shops, and `--nocapture` shows those that leave the tenth at any hour.
#[test]
fn cvr_is_within_a_tenth_in_99_hours_of_100_and_never_far_off_however_conversions_are_reported() {
    let seeds = std::env::var("DELAY_SEEDS").unwrap_or("0..30".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut errors = Vec::new();
    for shop in (first.parse().unwrap()..end.parse().unwrap()).map(ReportingShop::drawn) {
        let own: Vec<_> = shop.ratios().iter().map(|ratio| (ratio - 1.0).abs()).collect();
        let worst = own.iter().copied().reduce(f64::max).unwrap();
        if worst > 0.1 {
            println!("{:.1}% in {shop:?}", 100.0 * worst);
        }
        errors.extend(own);
    }
    let outside = errors.iter().filter(|error| **error > 0.1).count();
    println!("{outside} of {} hours are off by over a tenth", errors.len());
    assert!(100 * outside <= errors.len() && errors.iter().all(|error| *error < 0.15));
}
