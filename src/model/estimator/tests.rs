use proptest::prelude::*;

use strum::VariantArray;

use super::loss::sigmoid;
use super::*;
use crate::config::EstimatorName::*;
use crate::seeded;

const ALL: &[EstimatorName] = EstimatorName::VARIANTS;

fn logits(z: [f64; 3]) -> Logits {
    Logits::from_array(z)
}

fn total(loss: Loss) -> f64 {
    loss.value.values().sum()
}

fn any_sample() -> impl Strategy<Value = Sample> {
    (0..3, 0.01..1.0, 0.0..1.0, -3.0..3.0, 1.0..20.0).prop_map(|(outcome, p, m, cvr, sampling_weight)| {
        Sample {
            o: f64::from(outcome > 0),
            r: f64::from(outcome > 1),
            p,
            m,
            cvr_logit: cvr,
            sampling_weight: if outcome > 0 { 1.0 } else { sampling_weight },
        }
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_gradient_matches_finite_differences(sample in any_sample(), z in prop::array::uniform3(-8.0..8.0f64)) {
        for (name, tower) in ALL.iter().copied().flat_map(|name| (0..3).map(move |tower| (name, tower))) {
            let losses: [&dyn Fn([f64; 3]) -> Loss; 2] =
                [&|z| named(name).loss(sample, logits(z)), &|z| named(name).conversion_loss(Sample { o: 1.0, sampling_weight: 1.0, ..sample }, logits(z))];
            for loss in losses {
                let moved = |by: f64| total(loss(std::array::from_fn(|at| z[at] + if at == tower { by } else { 0.0 })));
                let slope = (moved(1e-5) - moved(-1e-5)) / 2e-5;
                prop_assert!((slope - loss(z).gradient.as_slice()[tower]).abs() < 1e-6, "{name}, tower {tower}");
            }
        }
    }

    #[test]
    fn what_a_conversion_adds_has_its_closed_form(sample in any_sample(), z in prop::array::uniform3(-8.0..8.0f64)) {
        let (w, product) = (1.0 / sample.p, sigmoid(z[0]) * sigmoid(z[1]));
        let expected = [(Base, -z[1]), (MultiIpw, -w * z[1]), (MultiDr, -w * z[1] - z[2]), (Esmm, -(product / (1.0 - product)).ln())];
        for (name, expected) in expected {
            prop_assert!((total(named(name).conversion_loss(Sample { o: 1.0, sampling_weight: 1.0, ..sample }, logits(z))) - expected).abs() < 1e-9, "{name}");
        }
        for name in ALL.iter().copied() {
            let reaches_ctr = named(name).conversion_loss(Sample { o: 1.0, sampling_weight: 1.0, ..sample }, logits(z)).gradient[Tower::Ctr] != 0.0;
            prop_assert_eq!(reaches_ctr, named(name).design().conversions_reach_ctr);
        }
    }

    #[test]
    fn extreme_logits_give_a_finite_loss(sample in any_sample(), z in prop::array::uniform3(prop::sample::select(vec![-1e4, 0.0, 1e4]))) {
        for loss in ALL.iter().copied().flat_map(|name| [named(name).loss(sample, logits(z)), named(name).conversion_loss(Sample { o: 1.0, ..sample }, logits(z))]) {
            prop_assert!(loss.value.values().chain(loss.gradient.values()).all(|number| number.is_finite()));
        }
    }
}

#[test]
fn the_losses_are_the_papers_formulas() {
    let z = [0.3, -1.2, -0.4];
    let sample = Sample { o: 1.0, r: 1.0, p: 0.25, m: 0.4, cvr_logit: -1.2, sampling_weight: 1.0 };
    let [p, q, m] = z.map(sigmoid);
    let ce = |t: f64, q: f64| -t * q.ln() - (1.0 - t) * (1.0 - q).ln();
    let e = ce(1.0, q);
    let imputed = ce(0.4, q);
    let dr = imputed + (e - imputed) / 0.25;
    let error = (1.0 + z[2].exp()).ln();
    let expected = [
        (Base, e),
        (Oversampling, 5.0 * e),
        (EsmmNs, ce(1.0, p * q)),
        (Esmm, ce(1.0, p * q)),
        (NaiveImputation, e),
        (NaiveIpw, e / 0.25),
        (JointDr, dr + ce(1.0, m) / 0.25),
        (HeuristicDr, dr),
        (MultiIpw, e / 0.25),
        (MultiDr, dr + ce(1.0, m)),
        (MultiDrError, (e + (e - error).powi(2)) / 0.25),
    ];
    assert_eq!(expected.map(|(name, _)| name), ALL);
    for (name, expected) in expected {
        assert!((total(named(name).loss(sample, logits(z))) - ce(1.0, p) - expected).abs() < 1e-12, "{name}");
    }
}

/// The CVR at which the expected gradient is zero, for two equal groups with CTR 0.5 and 0.05 and CVR 0.1 and
/// 0.5, if the CVR tower cannot tell them apart and the others say `p` and `m`.
fn two_group_limit(name: EstimatorName, p: [f64; 2], m: [f64; 2]) -> f64 {
    let gradient = |cvr: f64| -> f64 {
        let group = |((ctr, rate), (p, m)): ((f64, f64), (f64, f64))| -> f64 {
            let outcomes = [(0.0, 0.0, 1.0 - ctr), (1.0, 0.0, ctr * (1.0 - rate)), (1.0, 1.0, ctr * rate)];
            let z = logits([(p / (1.0 - p)).ln(), cvr, 0.0]);
            outcomes
                .iter()
                .map(|&(o, r, chance)| {
                    chance
                        * named(name)
                            .loss(Sample { o, r, p, m, cvr_logit: cvr, sampling_weight: 1.0 }, z)
                            .gradient[Tower::Cvr]
                })
                .sum()
        };
        [(0.5, 0.1), (0.05, 0.5)].into_iter().zip(p.into_iter().zip(m)).map(group).sum()
    };
    sigmoid((0..20_000).fold(0.0, |cvr, _| cvr - gradient(cvr)))
}

#[test]
fn multi_dr_is_right_if_the_propensity_or_the_imputation_is() {
    let right_p = [0.5, 0.05];
    let wrong_p = [0.275; 2];
    let right_m = [0.1, 0.5];
    let wrong_m = [0.136; 2];
    let limits = [
        (Base, right_p, right_m, 0.136),
        (MultiIpw, right_p, wrong_m, 0.3),
        (MultiIpw, wrong_p, right_m, 0.136),
        (MultiDr, right_p, right_m, 0.3),
        (MultiDr, wrong_p, right_m, 0.3),
        (MultiDr, right_p, wrong_m, 0.3),
        (MultiDr, wrong_p, wrong_m, 0.136),
    ];
    for (name, p, m, limit) in limits {
        assert!((two_group_limit(name, p, m) - limit).abs() < 1e-3, "{name} with p {p:?} and m {m:?}");
    }
}
