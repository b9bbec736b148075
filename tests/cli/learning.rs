//! What the model learns.

use serde_json::json;

use crate::support::{ESTIMATORS, LOGS, Shop, lines};

/// The demo's shop has a million exposures, and half of its conversions come after the window.
#[test]
fn in_the_demo_multi_dr_is_within_5_percent_of_the_truth_and_base_is_over_25_off() {
    let shop = Shop::empty();
    let errors = shop.json("demo");
    assert!(errors["base"]["error"].as_f64().unwrap() > 0.25, "{errors}");
    assert!(errors["multi-dr"]["error"].as_f64().unwrap().abs() < 0.05, "{errors}");
}

#[test]
fn the_simulator_is_seeded_and_has_the_rates_and_delays_asked_for() {
    let shop = Shop::empty();
    let simulate = |seed| {
        shop.json(&format!("simulate --output . --seed {seed} --exposures 100000 --test-rows 20000 --ctr 0.2 --cvr 0.3 --late 0.7"))
    };
    let (other, written) = (simulate(2), simulate(1));
    assert!(written != other && written == simulate(1));
    assert!(
        (written["true_ctr"].as_f64().unwrap() - 0.2).abs() < 0.01
            && (written["true_cvr"].as_f64().unwrap() - 0.3).abs() < 0.01
    );
    let conversions = &shop.json(&format!("join {LOGS} --output joined.jsonl"))["conversions"];
    assert_eq!(conversions["joined"], written["conversions"]);
    assert!(
        (conversions["corrections"].as_f64().unwrap() / conversions["joined"].as_f64().unwrap() - 0.7).abs()
            < 0.04,
        "{conversions}"
    );
}

#[test]
fn every_estimator_learns_to_rank_alike_on_both_backends() {
    let shop = Shop::with(40_000);
    shop.ok("simulate --output more --exposures 0 --test-rows 10000 --ctr 0.3 --cvr 0.3 --ids 5000");
    for estimator in ESTIMATORS {
        let [fused, candle] = ["fused", "candle"].map(|backend| {
            shop.replay(
                &format!("{estimator}-{backend}"),
                &format!("--set model.estimator={estimator} --set train.backend={backend}"),
            );
            shop.json(&format!("evaluate --checkpoint {estimator}-{backend} more/test.jsonl --bootstrap 0"))
        });
        for task in ["ctr", "cvr", "ctcvr"] {
            let [fused, candle] =
                [&fused, &candle].map(|evaluation| evaluation[task]["auc"].as_f64().unwrap());
            assert!(fused > 0.6 && (fused - candle).abs() < 0.02, "{estimator} {task}: {fused} and {candle}");
        }
    }
}

#[test]
fn numbers_and_weights_of_any_size_leave_the_model_finite() {
    let shop = Shop::with(0);
    let values = [
        json!(1e38),
        json!(-5),
        json!("NaN"),
        json!(-1.7e308),
        json!("Infinity"),
        json!(1e-320),
        json!(null),
    ];
    let mut rows = shop.rows("test.jsonl");
    for (row, value) in rows.iter_mut().zip(values.iter().cycle()) {
        (row["price"], row["tags"]) = (value.clone(), json!({ "a": value }));
    }
    shop.write_rows("test.jsonl", &rows);
    let summary = shop.json(
        "replay --config postclick.toml --joined test.jsonl --set train.epochs=20 --flush --checkpoint c",
    );
    assert_eq!((&summary["exposures"]["trained"], &summary["skipped_steps"]), (&json!(300), &json!(0)));
    assert!(lines(&shop.predictions("c")).iter().all(|scores| scores["ctcvr"].is_f64()));
}

#[test]
fn max_wait_ends_a_batch_at_each_boundary_of_event_time() {
    let shop = Shop::with(2000);
    shop.write("conversions.jsonl", "");
    // Samples fall due from 65 s to 165 s, which has parts in eleven periods.
    assert_eq!(shop.replay("c", "--set train.batch=10000 --set train.max_wait=10s")["steps"], 11);
}

#[test]
fn sampled_negatives_take_fewer_steps_and_keep_the_counts_the_rates_and_the_bits() {
    let shop = Shop::with(150_000);
    let (all, sampled) = (shop.replay("all", ""), shop.replay("sampled", "--set train.negatives=0.1"));
    assert_eq!(all["exposures"], sampled["exposures"]);
    assert!(sampled["steps"].as_f64() < all["steps"].as_f64().map(|steps| 0.7 * steps));
    let mean = |checkpoint, rate: &str| {
        crate::support::lines(&shop.predictions(checkpoint))
            .iter()
            .map(|row| row[rate].as_f64().unwrap())
            .sum::<f64>()
    };
    for rate in ["ctr", "cvr"] {
        let ratio = mean("sampled", rate) / mean("all", rate);
        assert!((ratio - 1.0).abs() < 0.06, "{rate}: {ratio}");
    }
    let until = crate::support::START + 3_000_000;
    shop.ok(&format!(
        "replay {} --checkpoint resumed --set train.negatives=0.1 --until {until}",
        crate::support::LOGS
    ));
    shop.replay("resumed", "--set train.negatives=0.1");
    shop.assert_same("sampled", "resumed");
}

#[test]
fn the_doctor_trains_on_each_backend_and_finds_them_alike() {
    let report = Shop::empty().json("doctor --steps 10");
    let devices = report["devices"].as_array().unwrap();
    assert!(
        report["ok"] == true && devices.iter().all(|device| device["rows_per_second"].as_f64() > Some(0.0))
    );
    assert!(devices.iter().any(|device| device["size"] == "production" && device["steps"] == 2));
    let candle = devices.iter().find(|device| device["device"] == "the CPU, through candle").unwrap();
    assert!(candle["gap"].as_f64().is_some_and(|gap| gap > 0.0 && gap < 1e-3), "{report}");
}
