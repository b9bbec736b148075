//! What an edition selects, what the later ones gain, and warm starts between models that differ.

use serde_json::Value;

use crate::support::{LOGS, Shop, assert_says, lines};

/// A simulated shop with the default model, and enough test rows to compare models on.
fn shop(arguments: &str) -> Shop {
    let shop = Shop::empty();
    shop.ok(&format!("simulate --output . --test-rows 20000 {arguments}"));
    shop
}

fn evaluation(shop: &Shop, checkpoint: &str) -> Value {
    shop.json(&format!("evaluate --checkpoint {checkpoint} test.jsonl --bootstrap 0"))
}

#[test]
fn an_edition_selects_defaults_that_can_each_be_set_by_name() {
    let shop = Shop::with(3000);
    shop.replay("second", "--set edition=2");
    let by_name = [
        "edition=1",
        "model.factors=true",
        "model.selection_effect=true",
        "model.imputed_ctcvr=true",
        "model.pooling=mean",
        "model.fit_numbers=true",
        "model.cvr_gradient=0",
        "train.group_ids=true",
        "embedding.revisit=200",
    ];
    shop.replay("named", &by_name.map(|setting| format!("--set {setting} ")).concat());
    shop.assert_same("second", "named");
    let replay = format!("replay {LOGS} --checkpoint second");
    assert_says(
        &shop.fails(2, &format!("{replay} --set edition=1")),
        &["edition was 2, and is now 1", "--warm-start"],
    );
    assert_says(&shop.fails(2, &format!("{replay} --set edition=4")), &["edition: 4 is not between 1 and 3"]);
}

#[test]
fn on_a_hard_market_the_later_editions_are_nearer_the_truth_and_ctcvr_is_calibrated_in_each_slot() {
    let shop = shop("--preset common --exposures 400000");
    let [first, later @ ..] = [1, 2, 3].map(|edition| {
        shop.replay(&format!("c{edition}"), &format!("--set edition={edition}"));
        evaluation(&shop, &format!("c{edition}"))
    });
    let figure = |evaluation: &Value, pointer| evaluation.pointer(pointer).unwrap().as_f64().unwrap();
    for later in &later {
        for loss in ["/ctr/logloss", "/truth/logloss"] {
            assert!(figure(later, loss) < figure(&first, loss) - 0.002, "{loss}: {first} {later}");
        }
        assert!((figure(later, "/truth/ratio") - 1.0).abs() < (figure(&first, "/truth/ratio") - 1.0).abs());
    }

    let shop = self::shop("--exposures 400000");
    shop.replay("c", "");
    let (rows, scores) = (shop.rows("test.jsonl"), lines(&shop.predictions("c")));
    for position in [1, 10] {
        let of_slot = || rows.iter().zip(&scores).filter(|(row, _)| row["position"] == position);
        let truth: f64 = of_slot().map(|(row, _)| figure(row, "/true_ctr") * figure(row, "/true_cvr")).sum();
        let ratio = of_slot().map(|(_, scores)| figure(scores, "/ctcvr")).sum::<f64>() / truth;
        assert!((ratio - 1.0).abs() < 0.15, "slot {position}: {ratio}");
    }
}

#[test]
fn a_warm_start_keeps_what_was_learned_across_editions_and_estimators() {
    let shop = shop("--exposures 150000 --ctr 0.3 --cvr 0.3 --ids 2000");
    shop.write_rows("few.jsonl", &shop.rows("test.jsonl")[..2048]);
    let changes = [
        ("--set edition=1", "--set edition=2", &["ctr", "cvr"][..]),
        ("--set edition=2", "", &["ctr", "cvr"]),
        ("", "--set model.network=cross", &["ctr", "cvr"]),
        ("--set model.estimator=base", "", &["ctr", "cvr"]),
        ("", "--set model.estimator=joint-dr", &["ctr", "cvr"]),
        ("--set edition=1 --set model.estimator=base", "--set edition=1", &["cvr"]),
    ];
    for (at, (old, new, tasks)) in changes.into_iter().enumerate() {
        shop.replay(&format!("old{at}"), old);
        // The second run resumes with the widths that the first took over.
        for _ in 0..2 {
            shop.ok(&format!("replay --config postclick.toml --joined few.jsonl --flush --checkpoint new{at} --warm-start old{at} {new}"));
        }
        let [before, after] = ["old", "new"].map(|name| evaluation(&shop, &format!("{name}{at}")));
        for task in tasks {
            let [before, after] =
                [&before, &after].map(|evaluation| evaluation[task]["auc"].as_f64().unwrap());
            assert!(after > before - 0.015, "from `{old}` to `{new}`, {task}: {before} and {after}");
        }
    }
}

#[test]
fn many_features_and_large_batches_leave_the_model_stable() {
    let shop = shop("--exposures 60000 --features 60 --late 0");
    for batch in [64, 1024, 16_384] {
        assert_eq!(
            shop.replay(&format!("c{batch}"), &format!("--set train.batch={batch}"))["skipped_steps"],
            0
        );
        let ctr = &evaluation(&shop, &format!("c{batch}"))["ctr"];
        let rate = ctr["observed"].as_f64().unwrap();
        let of_constant = -rate * rate.ln() - (1.0 - rate) * (1.0 - rate).ln();
        assert!(ctr["logloss"].as_f64().unwrap() < of_constant, "batch {batch}: {ctr}");
    }
}
