//! A shop whose true rates are known. Everything in it is a hash of the seed, so it holds no tables.
//!
//! Shoppers' segments and items' categories and brands move both rates. So do two confounders: where an
//! item is shown, and on which page. Good slots draw clicks that also convert well, so the rate among
//! clicked rows is well above the rate over all exposures.

use super::{START, Shop, Simulation, WINDOW};
use crate::model::sigmoid;
use crate::types::RngKey;

/// The time between exposures, which gives twenty a second.
const INTERVAL: u64 = 50;

pub const POSITIONS: u64 = 10;
pub const PAGES: [&str; 4] = ["home", "category", "search", "cart"];
pub const DEVICES: [&str; 3] = ["phone", "tablet", "desktop"];
/// How many features every shop has.
pub const FEATURES: usize = 10;

/// What is logged of one exposure.
pub struct SimulatedExposure {
    pub user: u64,
    pub item: u64,
    pub segment: u64,
    pub device: usize,
    pub category: u64,
    pub brand: u64,
    pub tags: [u64; 2],
    pub price: f64,
    pub position: u64,
    pub page: usize,
    pub extras: Vec<u64>,
    /// The values of a preset's [further fields](super::Preset::fields). NaN is a missing one.
    pub fields: Vec<f64>,
}

/// The true chances of a click, and of a conversion given a click.
#[derive(Clone, Copy)]
pub struct TrueRates {
    pub ctr: f64,
    pub cvr: f64,
}

/// Draws exposures, and knows their true rates.
pub struct SimulatedShop {
    simulation: Simulation,
    rng: RngKey,
    users: u64,
    items: u64,
    extras: usize,
    /// The intercepts of the logits of CTR and CVR.
    intercepts: [f64; 2],
}

impl SimulatedShop {
    /// Makes a shop whose mean rates over exposures are close to the simulation's.
    pub fn new(simulation: Simulation) -> Self {
        let Simulation { seed, ids, features, rates, .. } = simulation;
        let rng = RngKey::seeded(seed).named("shop");
        let mut shop = Self {
            simulation,
            rng,
            users: (ids - ids / 5).max(1),
            items: (ids / 5).max(1),
            extras: features - FEATURES,
            intercepts: [0.0; 2],
        };
        let logits: Vec<_> =
            (0..20_000).map(|at| shop.logits(&shop.draw(rng.named("calibration").at(at)), 0.0)).collect();
        shop.intercepts = intercepts(&logits, rates);
        shop
    }

    fn draw(&self, rng: RngKey) -> SimulatedExposure {
        let user = zipf(rng.at(0), self.users);
        let item = zipf(rng.at(1), self.items);
        let of_user = self.rng.named("user").at(user);
        let of_item = self.rng.named("item").at(item);
        SimulatedExposure {
            user,
            item,
            segment: of_user.at(0).below(12),
            device: of_user.at(1).below(DEVICES.len() as u64) as usize,
            category: of_item.at(0).below(30),
            brand: zipf(of_item.at(1), 200),
            tags: [of_item.at(2).below(20), 20 + of_item.at(3).below(20)],
            price: ((3.0 + of_item.at(4).normal()).exp() * 100.0).round() / 100.0,
            position: 1 + rng.at(2).below(POSITIONS),
            page: rng.at(3).below(PAGES.len() as u64) as usize,
            extras: (0..self.extras as u64)
                .map(|extra| zipf(rng.at(4 + extra), 10u64.pow(1 + extra as u32 % 4)))
                .collect(),
            fields: Vec::new(),
        }
    }

    /// `drift_angle` says how far tastes have drifted, in radians.
    fn logits(&self, exposure: &SimulatedExposure, drift_angle: f64) -> [f64; 2] {
        let effects = [
            (exposure.user, 0.25),
            (exposure.item, 0.3),
            (exposure.segment, 0.3),
            (exposure.device as u64, 0.15),
            (exposure.category, 0.3),
            (exposure.brand, 0.2),
            (exposure.tags[0], 0.1),
            (exposure.tags[1], 0.1),
            (exposure.segment * 30 + exposure.category, 0.15),
        ];
        let extras = exposure.extras.iter().map(|id| (*id, 0.08));
        let slot = 0.5 - (exposure.position - 1) as f64 / (POSITIONS - 1) as f64;
        let intent = exposure.page as f64 / (PAGES.len() - 1) as f64 - 0.5;
        let dearness = exposure.price.max(0.01).ln() - 3.0;
        let mut logits =
            [1.8 * slot + 1.4 * intent - 0.1 * dearness, 1.4 * slot + 1.3 * intent - 0.3 * dearness];
        let (sin, cos) = drift_angle.sin_cos();
        for (feature, (id, size)) in (0..).zip(effects.into_iter().chain(extras)) {
            // Each effect is uniform with unit variance. The two rates share a part of it, as what draws
            // clicks tends to sell too.
            let effect = |which| f64::from(self.rng.at(feature).at(id).at(which).uniform_within(1.732));
            let [shared, own] = [0, 1].map(|which| cos * effect(which) + sin * effect(2 + which));
            logits = [logits[0] + size * shared, logits[1] + size * (0.5 * shared + 0.866 * own)];
        }
        logits
    }
}

impl Shop for SimulatedShop {
    fn time(&self, request: u64) -> u64 {
        START + request * INTERVAL
    }

    fn exposure(&self, rng: RngKey, request: u64) -> (SimulatedExposure, TrueRates) {
        let drift_angle = self.simulation.drift.map_or(0.0, |drift| {
            std::f64::consts::FRAC_PI_2 * (request * INTERVAL * 1000) as f64 / drift.0 as f64
        });
        let exposure = self.draw(rng);
        let [ctr, cvr] = self.logits(&exposure, drift_angle);
        (
            exposure,
            TrueRates { ctr: sigmoid(ctr + self.intercepts[0]), cvr: sigmoid(cvr + self.intercepts[1]) },
        )
    }

    fn conversion_delay(&self, rng: RngKey, click_delay: u64) -> u64 {
        if rng.at(3).uniform() >= self.simulation.late {
            return click_delay + rng.at(4).below(WINDOW - click_delay);
        }
        // Late ones thin out toward the end of the attribution window.
        let longest = (self.simulation.attribution.0 as u64 / 1000).saturating_sub(WINDOW + 1);
        WINDOW + 1 + (rng.at(4).uniform().powi(3) * longest as f64) as u64
    }
}

/// What must be added to these logits of CTR and CVR for their mean rates to be `rates`.
pub fn intercepts(logits: &[[f64; 2]], rates: TrueRates) -> [f64; 2] {
    [(0, rates.ctr), (1, rates.cvr)].map(|(which, target)| {
        let (mut low, mut high, mut intercept) = (-30.0, 30.0, 0.0);
        for _ in 0..30 {
            intercept = (low + high) / 2.0;
            let mean = logits.iter().map(|logits| sigmoid(logits[which] + intercept)).sum::<f64>()
                / logits.len() as f64;
            if mean < target {
                low = intercept;
            } else {
                high = intercept;
            }
        }
        intercept
    })
}

/// Draws a number from 1 to `count`, with a chance close to inversely proportional to it.
fn zipf(rng: RngKey, count: u64) -> u64 {
    (((count + 1) as f64).powf(rng.uniform()) as u64).clamp(1, count)
}
