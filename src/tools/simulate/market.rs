//! A harder shop, for the presets. Like the plain one, it is all hashes of the seed.
//!
//! Most of its users and items are rare. An exposure's *appeal* moves both rates, and no feature records it: it comes
//! from the user, the item, and how their tastes match. So clicks select for conversions even within one slot.

use super::shop::{DEVICES, PAGES, POSITIONS, SimulatedExposure, TrueRates, intercepts};
use super::{START, Shop, WINDOW, rules, travel};
use crate::model::sigmoid;
use crate::types::RngKey;

const HOUR: f64 = 3_600_000.0;
const DAY: f64 = 24.0 * HOUR;

/// The traffic in each hour of the day. The night has a twentieth of the evening's.
const TRAFFIC: [f64; 24] = [
    6., 3., 1., 1., 1., 2., 5., 9., 12., 13., 14., 14., 15., 14., 13., 13., 14., 16., 18., 20., 20., 18.,
    14., 10.,
];

const USERS: u64 = 300_000;
const ITEMS: u64 = 100_000;
/// How many exposures in a row one user gets.
const PER_VISIT: u64 = 4;
/// The length of the vectors of taste.
const TASTES: u64 = 10;
/// In a moving market, how long an item is on sale, and after how long the moving part of an effect is wholly new.
const ITEM_LIFE: f64 = 14.0 * DAY;
const DRIFT: f64 = 12.0 * DAY;

/// The effects of the usual ten fields are this much weaker in the presets that are about something else.
const TASTES_IN_TABLES: f64 = 0.4;

/// The markets of `simulate --preset`.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Preset {
    /// A week of 2 million exposures, with CTR 15% and CVR 15%
    Common,
    /// A week of 4 million exposures, with CTR 4% and CVR 1%
    Rare,
    /// 30 days of 3 million exposures, with CTR 8% and CVR 6%, drift, and items that come and go
    Moving,
    /// A week of a million hotel searches with 36 fields, whose truth has ratios, thresholds and gates
    Travel,
    /// A week of a million exposures with 40 fields, whose truth is a sum of random rules
    Rules,
    /// A week of a million exposures, in which the slot decides both rates, and differently for each item
    Slots,
}

impl Preset {
    pub fn exposures(self) -> u64 {
        match self {
            Self::Common => 2_000_000,
            Self::Rare => 4_000_000,
            Self::Moving => 3_000_000,
            Self::Travel | Self::Rules | Self::Slots => 1_000_000,
        }
    }

    /// The names of the numbers and of the ids that the preset has beside the usual ten fields.
    pub fn fields(self) -> [&'static [&'static str]; 2] {
        match self {
            Self::Travel => [&travel::NUMBERS, &travel::IDS],
            Self::Rules => [&rules::NUMBERS, &rules::IDS],
            _ => [&[], &[]],
        }
    }

    fn rates(self) -> TrueRates {
        match self {
            Self::Common => TrueRates { ctr: 0.15, cvr: 0.15 },
            Self::Rare => TrueRates { ctr: 0.04, cvr: 0.01 },
            Self::Moving => TrueRates { ctr: 0.08, cvr: 0.06 },
            Self::Travel | Self::Slots => TrueRates { ctr: 0.12, cvr: 0.15 },
            Self::Rules => TrueRates { ctr: 0.2, cvr: 0.08 },
        }
    }

    fn days(self) -> f64 {
        if self == Self::Moving { 30.0 } else { 7.0 }
    }
}

/// Draws the exposures of a preset, and knows their true rates.
pub struct Market {
    rng: RngKey,
    preset: Preset,
    exposures: u64,
    test_rows: u64,
    intercepts: [f64; 2],
}

impl Market {
    /// The longest that a conversion takes, in milliseconds.
    pub const ATTRIBUTION: u64 = DAY as u64;

    pub fn new(seed: u64, preset: Preset, exposures: u64, test_rows: u64) -> Self {
        let rng = RngKey::seeded(seed).named("market");
        let mut market = Self { rng, preset, exposures, test_rows, intercepts: [0.0; 2] };
        let logits = |at: u64| {
            let rng = rng.named("calibration").at(at);
            let time = rng.at(9).uniform() * preset.days() * DAY;
            market.logits(&market.draw(rng, rng.at(8), time), time)
        };
        market.intercepts = intercepts(&(0..50_000).map(logits).collect::<Vec<_>>(), preset.rates());
        market
    }

    fn draw(&self, rng: RngKey, visit: RngKey, time: f64) -> SimulatedExposure {
        let user = long_tailed(visit.at(0), USERS, 10.0);
        let mut item = long_tailed(rng.at(1), ITEMS, 5.0);
        if self.preset == Preset::Moving {
            // Each rank of popularity is held by one item after another.
            item += ITEMS * (time / ITEM_LIFE + self.rng.named("launch").at(item).uniform()) as u64;
        }
        let of_user = self.rng.named("user").at(user);
        let of_item = self.rng.named("item").at(item);
        let category = long_tailed(of_item.at(0), 80, 8.0);
        let dearness = 0.6 * self.rng.named("price").at(category).normal() + 0.6 * of_item.at(4).normal();
        let mut exposure = SimulatedExposure {
            user,
            item,
            segment: of_user.at(0).below(16),
            device: of_user.at(1).below(DEVICES.len() as u64) as usize,
            category,
            brand: long_tailed(of_item.at(1), 1500, 5.0),
            tags: [of_item.at(2).below(20), 20 + of_item.at(3).below(20)],
            price: ((3.0 + dearness).exp() * 100.0).round() / 100.0,
            position: 1 + rng.at(2).below(POSITIONS),
            page: visit.at(1).below(PAGES.len() as u64) as usize,
            extras: Vec::new(),
            fields: Vec::new(),
        };
        match self.preset {
            Preset::Travel => exposure.fields = travel::draw(self.rng, rng, visit, &exposure),
            Preset::Rules => exposure.fields = rules::draw(rng),
            // The shop shows some items near the top, and others far down.
            Preset::Slots => {
                let depth = sigmoid(1.2 * of_item.at(5).normal() + 1.2 * rng.at(3).normal());
                exposure.position = (1 + (depth * POSITIONS as f64) as u64).min(POSITIONS);
            }
            _ => {}
        }
        exposure
    }

    /// An id's effect, with unit variance. In a moving market, this share of the variance drifts.
    fn effect(&self, name: &str, id: u64, drifting: f64, time: f64) -> f64 {
        let rng = self.rng.named(name).at(id);
        if self.preset != Preset::Moving {
            return rng.at(0).normal();
        }
        let periods = time / DRIFT + rng.at(1).uniform();
        let (sin, cos) = (periods.fract() * std::f64::consts::FRAC_PI_2).sin_cos();
        let [last, next] = [2, 3].map(|first| rng.at(first + periods as u64).normal());
        (1.0 - drifting).sqrt() * rng.at(0).normal() + drifting.sqrt() * (cos * last + sin * next)
    }

    /// How well the user's tastes match the item, with unit variance. Each side has a part in common with its like.
    fn affinity(&self, exposure: &SimulatedExposure) -> f64 {
        let sides = [
            ("segment", exposure.segment),
            ("user", exposure.user),
            ("category", exposure.category),
            ("brand", exposure.brand),
            ("item", exposure.item),
        ];
        let sides = sides.map(|(name, id)| self.rng.named("taste").named(name).at(id));
        let product = |taste: u64| {
            let [segment, user, category, brand, item] =
                sides.map(|rng| f64::from(rng.at(taste).uniform_within(1.732)));
            (0.6 * segment + 0.8 * user) * (0.7 * category + 0.4 * brand + 0.59 * item)
        };
        (0..TASTES).map(product).sum::<f64>() / (TASTES as f64).sqrt()
    }

    fn logits(&self, exposure: &SimulatedExposure, time: f64) -> [f64; 2] {
        let [click, conversion] = self.logits_of_tastes(exposure, time);
        let (tastes, [more_click, more_conversion]) = match self.preset {
            Preset::Travel => (TASTES_IN_TABLES, travel::logits(exposure)),
            Preset::Rules => (TASTES_IN_TABLES, rules::logits(self.rng, &exposure.fields)),
            Preset::Slots => {
                // Some items sell on impulse, near the top. Others sell to those who have looked far down the list.
                let impulse = 0.5
                    + 0.7 * self.effect("impulse", exposure.category, 0.0, time)
                    + 0.5 * self.effect("item impulse", exposure.item, 0.0, time);
                let height = 1.5 - (exposure.position as f64).ln();
                (TASTES_IN_TABLES, [height, impulse * height])
            }
            _ => (1.0, [0.0; 2]),
        };
        [tastes * click + more_click, tastes * conversion + more_conversion]
    }

    /// What the usual ten fields add to the logits.
    fn logits_of_tastes(&self, exposure: &SimulatedExposure, time: f64) -> [f64; 2] {
        let SimulatedExposure { user, item, segment, category, brand, tags, .. } = *exposure;
        let sum = |effects: &[(&str, u64, f64, f64)]| -> f64 {
            effects
                .iter()
                .map(|(name, id, size, drifting)| size * self.effect(name, *id, *drifting, time))
                .sum()
        };
        let appeal = 0.65 * self.affinity(exposure)
            + sum(&[
                ("user appeal", user, 0.45, 0.3),
                ("item appeal", item, 0.45, 0.6),
                ("category appeal", category, 0.3, 0.6),
                ("brand appeal", brand, 0.25, 0.3),
            ]);
        let click = sum(&[
            ("user click", user, 0.3, 0.3),
            ("item click", item, 0.3, 0.6),
            ("segment click", segment, 0.3, 0.0),
            ("category click", category, 0.25, 0.6),
            ("device click", exposure.device as u64, 0.15, 0.0),
            ("tag click", tags[0], 0.15, 0.6),
            ("tag click", tags[1], 0.15, 0.6),
        ]);
        let conversion = sum(&[
            ("user purchase", user, 0.4, 0.3),
            ("item purchase", item, 0.35, 0.6),
            ("category purchase", category, 0.3, 0.3),
            ("brand purchase", brand, 0.2, 0.3),
            ("need", segment * 100 + category, 0.25, 0.3),
        ]);
        // Each segment has a budget, and shuns what costs more.
        let excess =
            (exposure.price.max(0.01).ln() - 3.0 - 0.7 * self.effect("budget", segment, 0.0, time)).max(0.0);
        let slot = (exposure.position as f64).ln();
        let intent = exposure.page as f64 / (PAGES.len() - 1) as f64;
        // A phone shows less of the list at once.
        let steepness = if exposure.device == 0 { 0.9 } else { 0.6 };
        [
            appeal + click - steepness * slot + 0.6 * intent - 0.25 * excess,
            0.75 * appeal + conversion - 0.15 * slot + 0.3 * intent - 0.6 * excess,
        ]
    }
}

impl Shop for Market {
    /// The logs cover the preset's days, and the test rows the 3% of all the time that follows.
    fn time(&self, request: u64) -> u64 {
        let logged = self.preset.days() * DAY;
        let Some(row) = request.checked_sub(self.exposures) else {
            let days = self.preset.days() * (request - request % PER_VISIT) as f64 / self.exposures as f64;
            let mut left = days.fract() * TRAFFIC.iter().sum::<f64>();
            let hours: f64 = TRAFFIC
                .iter()
                .map(|traffic| {
                    let share = (left / traffic).clamp(0.0, 1.0);
                    left -= traffic;
                    share
                })
                .sum();
            return START + (days.floor() * DAY + hours * HOUR) as u64;
        };
        START + (logged * (1.0 + 3.0 / 97.0 * row as f64 / self.test_rows.max(1) as f64)) as u64
    }

    fn exposure(&self, rng: RngKey, request: u64) -> (SimulatedExposure, TrueRates) {
        let time = (self.time(request) - START) as f64;
        let exposure = self.draw(rng, self.rng.named("visit").at(request / PER_VISIT), time);
        let [ctr, cvr] = self.logits(&exposure, time);
        (
            exposure,
            TrueRates { ctr: sigmoid(ctr + self.intercepts[0]), cvr: sigmoid(cvr + self.intercepts[1]) },
        )
    }

    /// Delays are log-normal, with a median of about half an hour. One that would be too long is drawn again.
    fn conversion_delay(&self, rng: RngKey, click_delay: u64) -> u64 {
        let mut delays = (4..).map(|at| (0.6 * HOUR * (2.0 * rng.at(at).normal()).exp()) as u64);
        click_delay + delays.find(|delay| *delay < Self::ATTRIBUTION - WINDOW).unwrap_or(0)
    }
}

/// Draws a number below `count`, with a chance close to inversely proportional to it plus `flatness`.
fn long_tailed(rng: RngKey, count: u64, flatness: f64) -> u64 {
    ((flatness * (1.0 + count as f64 / flatness).powf(rng.uniform()) - flatness) as u64).min(count - 1)
}
