use proptest::prelude::*;

use super::*;
use crate::seeded;

const ALL: [EstimatorName; 4] =
    [EstimatorName::Base, EstimatorName::Esmm, EstimatorName::MultiIpw, EstimatorName::MultiDr];

fn logits([ctr, cvr, imputation]: [f64; 3]) -> Logits {
    Logits { ctr, cvr, imputation }
}

fn total(loss: Loss) -> f64 {
    loss.value.iter().sum()
}

fn any_sample() -> impl Strategy<Value = Sample> {
    (0..3, 0.01..1.0, 0.0..1.0, 1.0..20.0).prop_map(|(outcome, p, m, kept)| Sample {
        o: f64::from(outcome > 0),
        r: f64::from(outcome > 1),
        p,
        m,
        kept: if outcome > 0 { 1.0 } else { kept },
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_gradient_matches_finite_differences(sample in any_sample(), z in prop::array::uniform3(-8.0..8.0f64)) {
        for (name, tower) in ALL.into_iter().flat_map(|name| (0..3).map(move |tower| (name, tower))) {
            let losses: [&dyn Fn([f64; 3]) -> Loss; 2] =
                [&|z| named(name).sample(sample, logits(z)), &|z| named(name).correction(1.0 / sample.p, logits(z))];
            for loss in losses {
                let moved = |by: f64| total(loss(std::array::from_fn(|at| z[at] + if at == tower { by } else { 0.0 })));
                let slope = (moved(1e-5) - moved(-1e-5)) / 2e-5;
                prop_assert!((slope - loss(z).gradient[tower]).abs() < 1e-6, "{name}, tower {tower}");
            }
        }
    }

    #[test]
    fn a_correction_is_the_difference_of_the_two_losses(sample in any_sample(), z in prop::array::uniform3(-8.0..8.0f64)) {
        for name in ALL {
            let loss = |r| total(named(name).sample(Sample { o: 1.0, r, kept: 1.0, ..sample }, logits(z)));
            prop_assert!((loss(1.0) - loss(0.0) - total(named(name).correction(1.0 / sample.p, logits(z)))).abs() < 1e-9, "{name}");
        }
    }

    #[test]
    fn extreme_logits_give_a_finite_loss(sample in any_sample(), z in prop::array::uniform3(prop::sample::select(vec![-1e4, 0.0, 1e4]))) {
        for loss in ALL.into_iter().flat_map(|name| [named(name).sample(sample, logits(z)), named(name).correction(9.0, logits(z))]) {
            prop_assert!(loss.value.iter().chain(&loss.gradient).all(|number| number.is_finite()));
        }
    }
}

#[test]
fn the_losses_are_the_papers_formulas() {
    let (z, sample) = ([0.3, -1.2, -0.4], Sample { o: 1.0, r: 1.0, p: 0.25, m: 0.4, kept: 1.0 });
    let [p, q, m] = z.map(sigmoid);
    let ce = |t: f64, q: f64| -t * q.ln() - (1.0 - t) * (1.0 - q).ln();
    let (e, imputed) = (ce(1.0, q), ce(0.4, q));
    let expected = [e, ce(1.0, p * q), e / 0.25, imputed + (e - imputed) / 0.25 + ce(1.0, m)];
    for (name, expected) in ALL.into_iter().zip(expected) {
        assert!(
            (total(named(name).sample(sample, logits(z))) - ce(1.0, p) - expected).abs() < 1e-12,
            "{name}"
        );
    }
}

/// The CVR at which the expected gradient is zero, for two equal groups with CTR 0.5 and 0.05 and CVR 0.1 and
/// 0.5, if the CVR tower cannot tell them apart and the others say `p` and `m`.
fn two_group_limit(name: EstimatorName, p: [f64; 2], m: [f64; 2]) -> f64 {
    let gradient = |cvr: f64| -> f64 {
        let group = |((ctr, rate), (p, m)): ((f64, f64), (f64, f64))| -> f64 {
            let outcomes = [(0.0, 0.0, 1.0 - ctr), (1.0, 0.0, ctr * (1.0 - rate)), (1.0, 1.0, ctr * rate)];
            let z = Logits { ctr: (p / (1.0 - p)).ln(), cvr, imputation: 0.0 };
            outcomes
                .iter()
                .map(|&(o, r, chance)| {
                    chance * named(name).sample(Sample { o, r, p, m, kept: 1.0 }, z).gradient[1]
                })
                .sum()
        };
        [(0.5, 0.1), (0.05, 0.5)].into_iter().zip(p.into_iter().zip(m)).map(group).sum()
    };
    sigmoid((0..20_000).fold(0.0, |cvr, _| cvr - gradient(cvr)))
}

#[test]
fn multi_dr_is_right_if_the_propensity_or_the_imputation_is() {
    let (right_p, wrong_p, right_m, wrong_m) = ([0.5, 0.05], [0.275; 2], [0.1, 0.5], [0.136; 2]);
    let limits = [
        (EstimatorName::Base, right_p, right_m, 0.136),
        (EstimatorName::MultiIpw, right_p, wrong_m, 0.3),
        (EstimatorName::MultiIpw, wrong_p, right_m, 0.136),
        (EstimatorName::MultiDr, right_p, right_m, 0.3),
        (EstimatorName::MultiDr, wrong_p, right_m, 0.3),
        (EstimatorName::MultiDr, right_p, wrong_m, 0.3),
        (EstimatorName::MultiDr, wrong_p, wrong_m, 0.136),
    ];
    for (name, p, m, limit) in limits {
        assert!((two_group_limit(name, p, m) - limit).abs() < 1e-3, "{name} with p {p:?} and m {m:?}");
    }
}
