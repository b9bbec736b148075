//! Ranks rows greedily or by Thompson sampling, with the exact chance of each placement.
//!
//! An exploring request draws every row's outputs [`DRAWS`] times, ranks the rows in each draw, and picks one of those rankings at
//! random. So the chance that a row got its place is the share of the draws in which it has that place.

use std::sync::LazyLock;

use crate::types::RngKey;

pub const DRAWS: usize = 32;
/// How many different sequences of noise there are for rows to take.
const SEQUENCES: u64 = 4096;

/// The means of the upper half of a standard normal's [`DRAWS`] slices of equal chance.
const SLICE_MEANS: [f32; DRAWS / 2] = [
    0.039, 0.118, 0.197, 0.278, 0.360, 0.445, 0.534, 0.626, 0.725, 0.831, 0.947, 1.078, 1.231, 1.421, 1.683,
    2.252,
];

/// Each sequence has every slice once, in a random order. Propensities thus vary less than with independent draws.
static NOISE: LazyLock<Vec<[f32; DRAWS]>> = LazyLock::new(|| {
    let sequence = |number| {
        let mut order: [usize; DRAWS] = std::array::from_fn(|at| at);
        order.sort_by_key(|at| RngKey::seeded(number).at(*at as u64).bits());
        order.map(|at| if at % 2 == 0 { SLICE_MEANS[at / 2] } else { -SLICE_MEANS[at / 2] })
    };
    (0..SEQUENCES).map(sequence).collect()
});

/// The draws of a factor whose logarithm has this standard deviation.
#[inline]
pub fn draw_factors(deviation: f32, rng: RngKey) -> [f32; DRAWS] {
    // This is the limit that defines the exponential, cut short. Unlike a call of `exp`, it compiles to SIMD.
    let mut factors = NOISE[rng.below(SEQUENCES) as usize]
        .map(|noise| 1.0 + (deviation * noise).clamp(-20.0, 20.0) / 256.0);
    for _ in 0..8 {
        factors = factors.map(|factor| factor * factor);
    }
    factors
}

/// The draws of a rate whose logit has this standard deviation.
#[inline]
pub fn draw_rates(rate: f32, deviation: f32, rng: RngKey) -> [f32; DRAWS] {
    draw_factors(deviation, rng).map(|factor| rate * factor / (1.0 - rate + rate * factor))
}

/// A row in its place.
#[derive(Debug, PartialEq)]
pub struct Placement {
    pub row: usize,
    pub score: f32,
    pub propensity: f32,
}

/// The first `top` places of the draw with the index `choice`. `scores` has every row's score in each draw in turn. Ties go to the earlier row.
pub fn place(scores: &[f64], rows: usize, choice: usize, top: usize) -> Vec<Placement> {
    let draws = scores.chunks_exact(rows.max(1));
    let mut order = Vec::new();
    let Some(chosen) = draws.clone().nth(choice) else { return Vec::new() };
    let share = 1.0 / draws.len() as f32;
    rank(chosen, top, &mut order);
    let mut placements: Vec<_> = order
        .iter()
        .map(|(_, row)| Placement { row: *row, score: chosen[*row] as f32, propensity: share })
        .collect();
    for (_, draw) in draws.enumerate().filter(|(draw, _)| *draw != choice) {
        rank(draw, top, &mut order);
        for (placement, (_, row)) in placements.iter_mut().zip(&order) {
            placement.propensity += if placement.row == *row { share } else { 0.0 };
        }
    }
    placements
}

/// Leaves the `top` rows in `order`, best first, each after a key that sorts so. A missing score comes last.
fn rank(scores: &[f64], top: usize, order: &mut Vec<(u64, usize)>) {
    let key = |score: f64| match (score + 0.0).to_bits() {
        _ if score.is_nan() => u64::MAX,
        bits if score >= 0.0 => !bits ^ (1 << 63),
        bits => bits,
    };
    order.clear();
    order.extend(scores.iter().map(|score| key(*score)).zip(0..));
    if top < order.len() {
        order.select_nth_unstable(top);
        order.truncate(top);
    }
    order.sort_unstable();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_ranked_by_score_and_ties_go_to_the_earlier() {
        let placed = place(&[-1.0, f64::NAN, 0.0, 2.5, -0.0, -7.0, 1e300], 7, 0, 7);
        assert_eq!(placed.iter().map(|one| one.row).collect::<Vec<_>>(), [6, 3, 2, 4, 0, 5, 1]);
        assert!(placed.iter().all(|one| one.propensity == 1.0));
        assert_eq!(place(&[], 0, 0, 3), []);
    }

    #[test]
    fn a_propensity_is_the_share_of_the_choices_that_give_the_row_its_place() {
        let scores: Vec<_> = (0..5 * DRAWS as u64).map(|at| RngKey::seeded(at).uniform()).collect();
        let all: Vec<_> = (0..DRAWS).map(|chosen| place(&scores, 5, chosen, 3)).collect();
        for (at, placement) in all.iter().flat_map(|ranking| ranking.iter().enumerate()) {
            let count = all.iter().filter(|other| other[at].row == placement.row).count();
            assert_eq!(placement.propensity, count as f32 / DRAWS as f32);
        }
    }

    #[test]
    fn the_draws_have_the_deviation_that_is_asked_for() {
        let logarithms = draw_factors(0.7, RngKey::seeded(1)).map(f32::ln);
        let [mean, square] =
            [1, 2].map(|power| logarithms.iter().map(|x| x.powi(power)).sum::<f32>() / DRAWS as f32);
        assert!(mean.abs() < 0.005 && (square.sqrt() - 0.7).abs() < 0.01, "{mean}, {square}");
    }
}
