//! Fits a level to each cohort: nearly constant, apart from jumps that the counts leave no doubt of. All of it is pure.

use std::ops::Range;

use crate::model::estimator::sigmoid;

/// The log likelihood that a jump must gain. By chance, one place in about a million does.
const JUMP_EVIDENCE: f64 = 12.0;
/// The prior variance of a jump, and of the first level.
const JUMP_VARIANCE: f64 = 1.0;
const FIRST_VARIANCE: f64 = 25.0;
/// Between jumps, a level rests on about this many conversions. That leaves it a noise of under 2%.
const MEMORY_CONVERSIONS: f64 = 2000.0;
/// With many conversions, the level's drift is bounded by this variance per day instead.
const DRIFT_PER_DAY: f64 = 0.01;
/// Each conversion pulls its level to zero with this precision. The model's own bias can move against the levels, and this keeps
/// the two from drifting apart without end.
const ANCHOR: f64 = 0.002;

const MAX_ITERATIONS: usize = 30;
const TOLERANCE: f64 = 1e-3;

/// The totals of one cohort. `level` is the last fit, which the next one starts from.
pub struct CohortTotals {
    pub trials: f64,
    pub conversions: f64,
    /// The logit of the mean rate that the model gives the cohort's clicks, without the level.
    pub logit: f64,
    /// The days since the cohort before.
    pub days: f64,
    pub level: f64,
}

/// Sets the level of each cohort.
pub fn fit_levels(cohorts: &mut [CohortTotals]) {
    let Some(reference) = cohorts.last().map(|newest| newest.level) else { return };
    let expected: Vec<_> =
        cohorts.iter().map(|own| [own.conversions, own.trials * sigmoid(own.logit + reference)]).collect();
    let mut variances = vec![0.0; cohorts.len()];
    for at in 1..cohorts.len() {
        let conversions = cohorts[at - 1].conversions.midpoint(cohorts[at].conversions);
        variances[at] = (conversions / MEMORY_CONVERSIONS.powi(2)).min(DRIFT_PER_DAY * cohorts[at].days);
    }
    mark_jumps(&expected, 0..cohorts.len(), &mut variances);
    for _ in 0..MAX_ITERATIONS {
        if newton_step(cohorts, &variances) < TOLERANCE {
            break;
        }
    }
}

/// Finds the jumps by binary segmentation. Each of the `counts` has a cohort's conversions, and how many one level would give it.
fn mark_jumps(counts: &[[f64; 2]], range: Range<usize>, variances: &mut [f64]) {
    let likelihood = |[found, expected]: [f64; 2]| {
        if found > 0.0 { found * libm::log(found / expected.max(f64::MIN_POSITIVE.sqrt())) } else { 0.0 }
    };
    let add = |sum: [f64; 2], own: &[f64; 2]| [sum[0] + own[0], sum[1] + own[1]];
    let total = counts[range.clone()].iter().fold([0.0; 2], add);
    let mut before = [0.0; 2];
    let mut best = likelihood(total) + JUMP_EVIDENCE;
    let mut jump = None;
    for at in range.clone().skip(1) {
        before = add(before, &counts[at - 1]);
        let after = [total[0] - before[0], total[1] - before[1]];
        let split = likelihood(before) + likelihood(after);
        if split > best {
            best = split;
            jump = Some(at);
        }
    }
    if let Some(at) = jump {
        variances[at] = JUMP_VARIANCE;
        mark_jumps(counts, range.start..at, variances);
        mark_jumps(counts, at..range.end, variances);
    }
}

/// Moves the levels to a Kalman smoother's, with the likelihood expanded around them, and returns the largest change. Each of
/// the `variances` is that of the change in level from the cohort before.
fn newton_step(cohorts: &mut [CohortTotals], variances: &[f64]) -> f64 {
    let (mut mean, mut variance) = (0.0, FIRST_VARIANCE);
    let mut filtered = Vec::with_capacity(cohorts.len());
    for (cohort, change) in cohorts.iter().zip(variances) {
        let rate = sigmoid(cohort.logit + cohort.level);
        let curvature = cohort.trials * rate * (1.0 - rate);
        let pull = cohort.conversions - cohort.trials * rate + curvature * cohort.level;
        let prior = variance + change;
        variance = 1.0 / (1.0 / prior + curvature + ANCHOR * cohort.conversions);
        mean = variance * (mean / prior + pull);
        filtered.push((mean, variance));
    }
    let (mut next_change, mut largest) = (0.0, 0.0_f64);
    for ((cohort, change), (own, variance)) in cohorts.iter_mut().zip(variances).zip(filtered).rev() {
        mean = own + variance / (variance + next_change) * (mean - own);
        next_change = *change;
        // The expansion holds only nearby.
        let step = (mean - cohort.level).clamp(-1.0, 1.0);
        cohort.level += step;
        largest = largest.max(step.abs());
    }
    largest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::RngKey;

    /// The newest rate over the true one, after hours with these trials and rates. The model's own rate is 0.1.
    fn fitted(seed: u64, hours: impl Iterator<Item = (u64, f64)>) -> f64 {
        let (mut cohorts, mut newest) = (Vec::new(), 0.0);
        for (hour, (trials, rate)) in (0..).zip(hours) {
            let conversions = (0..trials)
                .filter(|at| RngKey::seeded(seed).at(hour).at(*at).uniform() < rate)
                .count() as f64;
            cohorts.push(CohortTotals {
                trials: trials as f64,
                conversions,
                logit: -9f64.ln(),
                days: 1.0 / 24.0,
                level: 0.0,
            });
            newest = rate;
        }
        fit_levels(&mut cohorts);
        cohorts.last().map_or(0.0, |last| sigmoid(last.logit + last.level) / newest)
    }

    #[test]
    fn a_steady_rate_is_averaged_and_a_jump_is_followed_at_once() {
        for seed in 0..20 {
            assert!((fitted(seed, (0..90).map(|_| (1000, 0.05))) - 1.0).abs() < 0.05);
            let sale = |hour| if (48..72).contains(&hour) { (8000, 0.125) } else { (2000, 0.05) };
            assert!((fitted(seed, (0..50).map(sale)) - 1.0).abs() < 0.07);
            assert!((fitted(seed, (0..78).map(sale)) - 1.0).abs() < 0.12);
        }
    }
}
