//! The further fields of a hotel search, and what they do to its rates: ratios, thresholds, and effects that another field gates.
//! Many of the fields repeat another, or mean nothing.

use super::shop::SimulatedExposure;
use crate::model::sigmoid;
use crate::types::RngKey;

pub const NUMBERS: [&str; 18] = [
    "rival_price",
    "usual_spend",
    "stars",
    "review_score",
    "reviews",
    "distance_km",
    "days_ahead",
    "nights",
    "rooms_left",
    "hour",
    "total_price",
    "review_score_last_year",
    "distance_miles",
    "latitude",
    "photos",
    "page_load_ms",
    "screen_width",
    "account_days",
];

pub const IDS: [&str; 8] =
    ["party", "free_cancellation", "member", "country", "browser", "language", "experiment", "server"];

/// The values of [`NUMBERS`] and then of [`IDS`]. NaN is a missing one.
pub fn draw(shop: RngKey, rng: RngKey, visit: RngKey, exposure: &SimulatedExposure) -> Vec<f64> {
    let hotel = shop.named("hotel").at(exposure.item);
    let user = shop.named("guest").at(exposure.user);
    let price = exposure.price;
    let visit = visit.named("search");
    let rng = rng.named("offer");
    let unless = |is_missing: bool, value: f64| if is_missing { f64::NAN } else { value };
    let log_normal = |rng: RngKey, mean: f64, deviation: f64| (mean + deviation * rng.normal()).exp();
    let stars = (3.0 + 0.8 * (price.ln() - 3.0) + 0.7 * hotel.at(0).normal()).round().clamp(1.0, 5.0);
    let reviews = log_normal(hotel.at(1), 3.5, 1.8).floor();
    let score = (7.8 + 0.2 * (stars - 3.0) + 0.9 * hotel.at(2).normal()).clamp(2.0, 10.0);
    let distance = log_normal(rng.at(0), 0.8, 1.0);
    let nights = log_normal(visit.at(0), 0.8, 0.7).ceil();
    let country = user.at(1).below(6) * user.at(2).below(6);
    vec![
        unless(rng.at(1).uniform() < 0.25, price * log_normal(rng.at(2), 0.0, 0.15)),
        unless(user.at(3).uniform() < 0.4, log_normal(user.at(0), 3.0, 0.6)),
        stars,
        if reviews == 0.0 { 0.0 } else { score },
        reviews,
        distance,
        log_normal(visit.at(1), 2.5, 1.3).floor(),
        nights,
        1.0 + rng.at(3).below(20) as f64,
        visit.at(2).below(24) as f64,
        price * nights,
        (score + 0.4 * hotel.at(3).normal()).min(10.0),
        distance / 1.609,
        48.0 + 0.5 * hotel.at(4).uniform(),
        log_normal(hotel.at(5), 2.5, 0.8).floor(),
        log_normal(rng.at(4), 6.0, 0.5).round(),
        [390.0, 820.0, 1440.0][exposure.device] + 30.0 * user.at(4).below(4) as f64,
        log_normal(user.at(5), 5.0, 1.5).floor(),
        visit.at(3).below(4) as f64,
        rng.at(5).below(2) as f64,
        f64::from(user.at(6).uniform() < 0.3),
        country as f64,
        user.at(7).below(8) as f64,
        (country / 2) as f64,
        visit.at(4).below(50) as f64,
        rng.at(6).below(200) as f64,
    ]
}

/// What the fields add to the logits of a click and of a conversion.
pub fn logits(exposure: &SimulatedExposure) -> [f64; 2] {
    let Some(&[rival, spend, stars, score, reviews, distance, ahead, nights, rooms, hour]) =
        exposure.fields.first_chunk()
    else {
        return [0.0; 2];
    };
    let [party, cancellation, member] = [0, 1, 2].map(|at| exposure.fields[NUMBERS.len() + at]);
    let is = f64::from;
    let or_zero = |value: f64| if value.is_nan() { 0.0 } else { value };
    let bargain = or_zero((8.0 * (rival / exposure.price).ln()).tanh());
    let too_dear = or_zero((exposure.price / spend).ln().abs() - 0.7);
    // A score is believed only if enough guests gave it.
    let reputation = (score - 7.8).clamp(-2.0, 2.0) * sigmoid((reviews - 30.0) / 8.0) * is(reviews > 0.0);
    let is_family = party == 3.0;
    let is_business = party == 0.0;
    let is_far = distance > if nights <= 2.0 { 2.0 } else { 8.0 };
    let is_urgent = rooms <= 3.0 && ahead < 7.0;
    [
        0.3 * bargain - 0.6 * too_dear + 0.4 * reputation - 0.6 * is(is_far)
            + 0.6 * is(is_business && stars >= 4.0)
            + 0.6 * is(is_urgent)
            + 0.25
                * (hour * std::f64::consts::TAU / 24.0).sin()
                * if exposure.device == 0 { 1.0 } else { -1.0 },
        0.7 * bargain * (1.0 - 0.7 * member) - 0.4 * too_dear + 0.25 * reputation
            - 0.4 * is(is_far && !is_family)
            + 0.9 * is(is_urgent)
            + (0.9 * cancellation - 0.7) * is(ahead > 30.0)
            - 0.7 * is(exposure.price * nights > 150.0 && !is_business)
            + 0.4 * member,
    ]
}
