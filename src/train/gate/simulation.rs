//! A seeded simulation of a shop's months, which drives the real join, censor, model and gate.

use std::sync::Arc;

use super::CheckpointEvaluator;
use crate::comm::Communicator;
use crate::config::Settings;
use crate::model::Predictor;
use crate::state::{MemoryStore, StateStore};
use crate::train::goal_join::GoalJoin;
use crate::train::learner::{Learner, StoredModel};
use crate::types::{Event, EventBody, EventTime, RngKey, Span, Stream};

const DAYS: usize = 30;
/// A checkpoint is written after each tick.
const TICKS_PER_HOUR: usize = 4;
const TICKS: usize = DAYS * 24 * TICKS_PER_HOUR;
const USERS: u64 = 200;
const ITEMS: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Happening {
    Sale,
    /// Visitors without a user id, who click less.
    Campaign,
    Crawler,
    /// Clicks that no exposure has led to.
    OrphanBot,
    ClickBot,
    BrokenClickKey,
    BrokenOrderKey,
    NoClicks,
    NoOrders,
    AllClicked,
    MissingItem,
}

const HARMLESS: &[Happening] =
    &[Happening::Sale, Happening::Campaign, Happening::Crawler, Happening::OrphanBot];
const FAULTS: &[Happening] = &[
    Happening::BrokenClickKey,
    Happening::BrokenOrderKey,
    Happening::NoClicks,
    Happening::NoOrders,
    Happening::AllClicked,
    Happening::MissingItem,
];

/// A happening, with its first and last hour and a strength between 0 and 1.
#[derive(Clone, Copy, Debug)]
struct Episode {
    kind: Happening,
    hours: [f64; 2],
    strength: f64,
}

impl Episode {
    /// Each of these kinds happens so many `times`, at any hour from the third day on.
    fn schedule(kinds: &[Happening], times: usize, rng: RngKey) -> Vec<Self> {
        let drawn = |(at, kind): (u64, &Happening)| {
            let [shortest, longest] = match kind {
                Happening::Sale | Happening::Campaign => [6.0, 48.0],
                Happening::Crawler | Happening::ClickBot | Happening::OrphanBot => [0.02, 0.25],
                _ => [0.5, 6.0],
            };
            let draw = |part| rng.at(at).at(part).uniform();
            let begins = 24.0 * (2.0 + (DAYS - 3) as f64 * draw(0));
            Self {
                kind: *kind,
                hours: [begins, begins + shortest + (longest - shortest) * draw(1)],
                strength: draw(2),
            }
        };
        (0..).zip(kinds.iter().cycle().take(times * kinds.len())).map(drawn).collect()
    }

    /// The share of events that a bad release reaches. It rolls out over the first half of the episode.
    fn reach(&self, hour: f64) -> f64 {
        let [begins, ends] = self.hours;
        (0.2 + 0.8 * self.strength) * (2.0 * (hour - begins) / (ends - begins)).min(1.0)
    }
}

#[derive(Clone, Debug)]
struct MonthOfShop {
    seed: u64,
    /// The exposures of an hour at noon, and the mean rates.
    peak: f64,
    ctr: f64,
    cvr: f64,
    /// Orders are uploaded every so many ticks.
    upload_ticks: usize,
    episodes: Vec<Episode>,
}

/// What a month came to.
struct MonthServed {
    /// The mean CTR and CVR that the served model gives the probe, after each tick.
    rates: Vec<[f64; 2]>,
    held: usize,
    censored: u64,
    exposures: u64,
}

fn features(user: Option<u8>, item: Option<u8>) -> Vec<u8> {
    [item, user].into_iter().flat_map(|id| id.map_or(vec![0], |id| vec![1, id])).collect()
}

impl MonthOfShop {
    fn drawn(seed: u64) -> Self {
        let rng = RngKey::seeded(seed).named("shop");
        let pick = |at, choices: &[f64]| choices[rng.at(at).below(choices.len() as u64) as usize];
        Self {
            seed,
            peak: pick(0, &[2000.0, 5000.0]),
            ctr: pick(1, &[0.05, 0.1, 0.2]),
            cvr: pick(2, &[0.1, 0.25]),
            upload_ticks: [1, TICKS_PER_HOUR, 24 * TICKS_PER_HOUR][seed as usize % 3],
            episodes: Episode::schedule(HARMLESS, 4, rng.named("ordinary")),
        }
    }

    fn with(&self, kinds: &[Happening], times: usize) -> Self {
        let more = Episode::schedule(kinds, times, RngKey::seeded(self.seed).named("more"));
        Self { episodes: [&self.episodes[..], &more].concat(), ..*self }
    }

    fn during(&self, kind: Happening, hour: f64) -> Option<&Episode> {
        self.episodes.iter().find(|one| one.kind == kind && (one.hours[0]..one.hours[1]).contains(&hour))
    }

    /// The events that come in each tick.
    fn events(&self) -> Vec<Vec<Event>> {
        let mut events = vec![Vec::new(); TICKS];
        let mut log = |hour: f64, stream, body| {
            let every = if stream == Stream::Conversion { self.upload_ticks } else { 1 };
            let tick = (hour * TICKS_PER_HOUR as f64) as usize;
            if let Some(own) = events.get_mut(tick / every * every + every - 1) {
                own.push(Event { time: EventTime(0) + Span::from_seconds(3600.0 * hour), stream, body });
            }
        };
        for tick in 0..TICKS {
            let begins = tick as f64 / TICKS_PER_HOUR as f64;
            let rng = RngKey::seeded(self.seed).at(tick as u64);
            let sale = if self.during(Happening::Sale, begins).is_some() { 2.0 } else { 1.0 };
            let visits = self.peak * sale * (0.05 + 0.95 * daylight(begins)) / TICKS_PER_HOUR as f64;
            for rng in (0..visits as u64).map(|visit| rng.at(visit)) {
                self.visit(begins + rng.uniform() / TICKS_PER_HOUR as f64, rng, &mut log);
            }
        }
        for (number, episode) in (0..).zip(&self.episodes) {
            self.bot(episode, USERS as u8 + number, &mut log);
        }
        events.iter_mut().for_each(|tick| tick.sort());
        events
    }

    /// Logs one person's exposure, and what comes of it.
    fn visit(&self, hour: f64, rng: RngKey, log: &mut impl FnMut(f64, Stream, EventBody)) {
        let draw = |part| rng.at(part).uniform();
        let key = rng.bits().to_be_bytes();
        let strength = |kind| self.during(kind, hour).map(|episode| episode.strength);
        let is_guest = strength(Happening::Campaign).is_some_and(|strength| draw(0) < 0.2 + 0.3 * strength);
        let user = rng.at(1).below(USERS) as u8;
        let item = rng.at(2).below(ITEMS) as u8;
        let shown =
            features((!is_guest).then_some(user), strength(Happening::MissingItem).is_none().then_some(item));
        log(hour, Stream::Exposure, EventBody::of([&[], &key, &key, &shown]));

        let of_user = if is_guest { 0.5 } else { 1.0 + 0.5 * f64::from(user).sin() };
        let of_sale =
            strength(Happening::Sale).map_or([1.0; 2], |strength| [1.0 + 0.4 * strength, 1.3 + strength]);
        let ctr = self.ctr * of_user * (1.0 + 0.5 * f64::from(item).cos()) * (0.85 + 0.3 * daylight(hour));
        let key_of = |fault, at: f64, part| match self.during(fault, at) {
            Some(episode) if draw(part) < episode.reach(at) => rng.at(part).bits().to_be_bytes(),
            _ => key,
        };
        let is_clicked = draw(3) < ctr * of_sale[0];
        if (is_clicked || strength(Happening::AllClicked).is_some())
            && strength(Happening::NoClicks).is_none()
        {
            log(
                hour + 0.001,
                Stream::Click,
                EventBody::of([&[], &key_of(Happening::BrokenClickKey, hour, 4)]),
            );
        }
        let ordered = hour + 0.002 + (0.2 * (1.5 * rng.at(5).normal()).exp()).min(20.0);
        if is_clicked
            && draw(6) < self.cvr * of_sale[1] * (1.0 + 0.6 * f64::from(item).sin())
            && self.during(Happening::NoOrders, ordered).is_none()
        {
            log(
                ordered,
                Stream::Conversion,
                EventBody::of([&[], &[], &key_of(Happening::BrokenOrderKey, ordered, 7)]),
            );
        }
    }

    /// Logs the events of an episode's bot, if it has one. They are as many as the exposures of one to five hours at noon.
    fn bot(&self, episode: &Episode, user: u8, log: &mut impl FnMut(f64, Stream, EventBody)) {
        let (is_shown, clicks) = match episode.kind {
            Happening::Crawler => (true, false),
            Happening::ClickBot => (true, true),
            Happening::OrphanBot => (false, true),
            _ => return,
        };
        let rng = RngKey::seeded(self.seed).named("bot").at(user.into());
        for rng in (0..(self.peak * (1.0 + 4.0 * episode.strength)) as u64).map(|event| rng.at(event)) {
            let [begins, ends] = episode.hours;
            let key = rng.bits().to_be_bytes();
            let hour = begins + (ends - begins) * rng.at(0).uniform();
            if is_shown {
                let shown = features(Some(user), Some(rng.at(1).below(ITEMS) as u8));
                log(hour, Stream::Exposure, EventBody::of([&[], &key, &key, &shown]));
            }
            if clicks {
                log(hour + 0.0002, Stream::Click, EventBody::of([&[], &key]));
            }
        }
    }

    fn run(&self, has_gate: bool) -> MonthServed {
        let mut settings: Settings =
            Settings::with(&["edition=3", "join.attribution=1d", "model.dim=4", "model.hidden=[8]"]);
        settings.features = toml::from_str("item = 'id'\nuser = 'id'").unwrap();
        settings.gate.enabled = has_gate;
        let memory = MemoryStore::empty();
        let comm = Communicator::SINGLE;
        let store: Arc<dyn StateStore> = memory.clone();
        let mut learners = Learner::open_all(&settings, &store, &comm).unwrap();
        let mut joins = GoalJoin::open_all(&settings, &store, &comm).unwrap();
        let mut evaluator = CheckpointEvaluator::open(&*store, learners[0].own_counts()).unwrap();
        let probe = (0..USERS as u8).map(|user| features(Some(user), Some(user % ITEMS as u8)));
        let probe: Vec<_> = probe.map(|row| EventBody::of_features(&row)).collect();

        let mut served: Option<Arc<dyn StateStore>> = None;
        let mut month = MonthServed { rates: Vec::new(), held: 0, censored: 0, exposures: 0 };
        for (tick, events) in (1..).zip(self.events()) {
            let now = EventTime(0) + Span::seconds(tick * 3600 / TICKS_PER_HOUR as i64);
            month.exposures += events.iter().filter(|event| event.stream == Stream::Exposure).count() as u64;
            GoalJoin::process(&mut joins, events, now, &mut learners).unwrap();
            let counts = learners[0].own_counts();
            let StoredModel { batcher, runner, .. } = &learners[0].models[0];
            let open = |store: &Option<_>| {
                store.as_ref().map(|store| Predictor::open(&settings, store, false)).transpose()
            };
            let reasons = runner.with_model(|model| {
                model.read_until(now);
                evaluator.evaluate(
                    &settings,
                    (model, &mut batcher.borrow_mut()),
                    || open(&served),
                    counts,
                    now,
                )
            });
            let reasons = reasons.unwrap().unwrap();
            let mut rates = month.rates.last().copied().unwrap_or([f64::NAN; 2]);
            if reasons.is_empty() {
                learners[0].save(&counts, now).unwrap();
                served = Some(memory.snapshot());
                let scores =
                    open(&served).unwrap().unwrap().predict_sharing(&probe, &[]).unwrap().by_output();
                rates = [0, 1].map(|output| scores[output].iter().sum::<f64>() / USERS as f64);
            } else if served.is_some() {
                month.held += 1;
            }
            month.rates.push(rates);
            month.censored = counts[Stream::Exposure].censored;
        }
        month
    }
}

/// 0 at midnight, and 1 at noon.
fn daylight(hour: f64) -> f64 {
    (1.0 - (hour * std::f64::consts::TAU / 24.0).cos()) / 2.0
}

/// The sums over some months of one kind.
#[derive(Default)]
struct MonthTotals {
    ticks: f64,
    held: f64,
    exposures: f64,
    censored: f64,
    /// For CTR and for CVR, the ticks at which the served rate was over a tenth off that of the calm month.
    off: [f64; 2],
}

impl MonthTotals {
    fn add(&mut self, month: &MonthServed, calm: &MonthServed) {
        self.ticks += TICKS as f64;
        self.held += month.held as f64;
        self.exposures += month.exposures as f64;
        self.censored += month.censored as f64;
        for (own, calm) in month.rates.iter().zip(&calm.rates) {
            for (off, (own, calm)) in self.off.iter_mut().zip(own.iter().zip(calm)) {
                *off += f64::from((own / calm - 1.0).abs() > 0.1);
            }
        }
    }

    /// In percent: the time held back, the exposures censored, and the time that CTR and CVR were off.
    fn percents(&self) -> [f64; 4] {
        [
            self.held / self.ticks,
            self.censored / self.exposures,
            self.off[0] / self.ticks,
            self.off[1] / self.ticks,
        ]
        .map(|share| 100.0 * share)
    }
}

/// `GATE_SEEDS=100..112` tries other shops, and `--nocapture` shows the figures.
#[test]
fn ordinary_months_are_hardly_held_back_and_faults_hardly_reach_the_served_rates() {
    let seeds = std::env::var("GATE_SEEDS").unwrap_or("0..2".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut totals: [MonthTotals; 4] = Default::default();
    for shop in (first.parse().unwrap()..end.parse().unwrap()).map(MonthOfShop::drawn) {
        let calm = shop.run(true);
        let faulty = shop.with(FAULTS, 2);
        let others = [shop.with(&[Happening::ClickBot], 4).run(true), faulty.run(true), faulty.run(false)];
        for (total, month) in totals.iter_mut().zip([&calm].into_iter().chain(&others)) {
            total.add(month, &calm);
        }
    }
    let [calm, click_bots, faults, ungated] = totals.map(|total| total.percents());
    println!("held back, censored, CTR off and CVR off, in percent");
    println!(
        "calm {calm:.2?}\nclick bots {click_bots:.2?}\nfaults {faults:.2?}\nfaults, no gate {ungated:.2?}"
    );
    assert!(calm[0] < 1.0 && calm[1] < 0.1);
    assert!(faults[2] < ungated[2] / 2.0 && faults[2] < 5.0 && faults[3] < 5.0);
}
