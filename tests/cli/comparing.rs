//! `compare`, and what `evaluate` says beyond the plain figures.

use serde_json::{Value, json};

use crate::support::{ESTIMATORS, LOGS, Running, Shop, assert_says, lines, wait_until};

fn number(json: &Value, pointer: &str) -> f64 {
    json.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {pointer} in {json}"))
}

#[test]
fn the_estimates_over_all_exposures_are_nearer_the_truth_than_the_clicked_figure() {
    let shop = Shop::empty();
    shop.ok("simulate --output . --exposures 300000 --test-rows 200000");
    for estimator in ["base", "multi-dr"] {
        shop.replay(estimator, &format!("--set model.estimator={estimator}"));
    }
    let both = shop.json("evaluate --checkpoint base --checkpoint multi-dr test.jsonl --bootstrap 80")["checkpoints"].take();
    for model in both.as_array().unwrap() {
        let error = |pointer| (number(model, pointer) - number(model, "/truth/logloss")).abs();
        assert!(
            error("/debiased/ipw_logloss").max(error("/debiased/dr_logloss")) < error("/cvr/logloss") / 4.0,
            "{model}"
        );
    }
    // Clicked rows favour the biased model. The truth does not, and the paired interval shows it.
    assert!(number(&both, "/0/cvr/logloss") < number(&both, "/1/cvr/logloss"));
    assert!(number(&both, "/0/truth/logloss") > number(&both, "/1/truth/logloss"));
    assert!(number(&both, "/1/difference/dr_logloss/1") < 0.0);
}

#[test]
fn intervals_hold_the_figure_and_have_the_width_that_theory_gives() {
    let shop = Shop::with(5000);
    shop.replay("c", "");
    shop.ok("simulate --output more --exposures 0 --test-rows 4000 --ctr 0.3 --cvr 0.3 --ids 5000");
    let evaluation = shop.json("evaluate --checkpoint c more/test.jsonl --bootstrap 2000");
    for figure in ["ctr/auc", "cvr/auc", "ctcvr/logloss"] {
        let [low, high] = [0, 1].map(|end| number(&evaluation, &format!("/intervals/{figure}/{end}")));
        assert!((low..high).contains(&number(&evaluation, &format!("/{figure}"))), "{figure}");
    }
    let scores = lines(&shop.ok("predict --checkpoint c more/test.jsonl").stdout);
    let loss =
        |(row, score): (&Value, &Value)| -(1.0 - number(row, "/click") - number(score, "/ctr")).abs().ln();
    let squares: f64 = shop
        .rows("more/test.jsonl")
        .iter()
        .zip(&scores)
        .map(|pair| (loss(pair) - number(&evaluation, "/ctr/logloss")).powi(2))
        .sum();
    let width =
        number(&evaluation, "/intervals/ctr/logloss/1") - number(&evaluation, "/intervals/ctr/logloss/0");
    assert!((width / (2.0 * 1.96 * squares.sqrt() / 4000.0) - 1.0).abs() < 0.1, "{width}");
}

#[test]
fn a_slice_has_the_figures_of_its_rows_alone() {
    let shop = Shop::with(5000);
    shop.replay("c", "");
    let mut rows = shop.rows("test.jsonl");
    rows.iter_mut().take(40).for_each(|row| row["device"] = Value::Null);
    shop.write_rows("test.jsonl", &rows);
    let slices = shop.json("evaluate --checkpoint c test.jsonl --slice-by device")["slices"].take();
    assert_eq!(slices.as_array().unwrap().len(), 4);
    for slice in slices.as_array().unwrap() {
        shop.write_rows("slice.jsonl", rows.iter().filter(|row| row["device"] == slice["value"]));
        let alone = shop.json("evaluate --checkpoint c slice.jsonl");
        ["rows", "clicks", "ctr", "cvr", "ctcvr"].iter().for_each(|key| assert_eq!(slice[key], alone[key]));
    }
}

#[test]
fn checkpoints_with_other_features_are_compared_on_the_rows_that_all_can_read() {
    let shop = Shop::with(2000);
    shop.replay("with-price", "");
    shop.replay("price-as-id", "--set features.price=id");
    let mut rows = shop.rows("test.jsonl");
    rows[5]["price"] = json!("dear");
    shop.write_rows("test.jsonl", &rows);
    let both = shop.json("evaluate --checkpoint price-as-id --checkpoint with-price test.jsonl");
    both["checkpoints"]
        .as_array()
        .unwrap()
        .iter()
        .for_each(|model| assert!(model["rows"] == 299 && model["rejected"] == 1));
}

#[test]
fn follow_evaluates_each_new_checkpoint() {
    let shop = Shop::with(6000);
    let mut follower = shop.spawn("evaluate --checkpoint c test.jsonl --follow --json");
    follower.wait_for_log("waiting for a checkpoint");
    let mut steps = Vec::new();
    for minutes in [3, 4, 5] {
        steps.push(
            shop.json(&format!("replay {LOGS} --checkpoint c --until 2025-01-01T00:0{minutes}:00Z"))["steps"]
                .take(),
        );
        wait_until("it is evaluated", || follower.stdout().matches('\n').count() == steps.len());
    }
    let evaluations = lines(&follower.signal("INT").finish(0).stdout);
    assert!(evaluations.iter().map(|evaluation| &evaluation["steps"]).eq(&steps));
    assert_eq!(evaluations[2], shop.json("evaluate --checkpoint c test.jsonl"));
}

#[test]
fn compare_reads_the_logs_once_and_gives_what_replay_and_evaluate_give() {
    let shop = Shop::with(3000);
    // A pipe can be read only once.
    let mut piped = std::process::Command::new("bash");
    let logs = LOGS.replace("exposures.jsonl", "<(cat exposures.jsonl)");
    piped.args([
        "-c",
        &format!("\"$0\" compare {logs} --test test.jsonl --estimators all --seeds 2 --json"),
        env!("CARGO_BIN_EXE_postclick"),
    ]);
    piped.current_dir(shop.path(""));
    let variants = Running::start(piped).finish(0).json()["variants"].take();
    assert!(variants.as_array().unwrap().iter().map(|variant| &variant["name"]).eq(ESTIMATORS));
    let esmm = &variants[3];
    let [first, second] = [0, 1].map(|seed| {
        shop.replay(&seed.to_string(), &format!("--set model.estimator=esmm --set train.seed={seed}"));
        number(&shop.json(&format!("evaluate --checkpoint {seed} test.jsonl")), "/cvr/auc")
    });
    assert!((number(esmm, "/cvr_auc/mean") - (first + second) / 2.0).abs() < 1e-12);
    assert!((number(esmm, "/cvr_auc/deviation") - (first - second).abs() / 2f64.sqrt()).abs() < 1e-12);
    // Ten vectors of eight numbers, and two inputs for the price, go to two towers of 16 hidden units.
    assert_eq!(esmm["runs"][0]["dense_parameters"], 2 * (83 * 16 + 17));
    // An id has those eight numbers, and a weight for each of three heads.
    let ids = shop.json("inspect --checkpoint 0")["embeddings"].take();
    let ids: f64 = ids.as_object().unwrap().values().map(|count| count.as_f64().unwrap()).sum();
    assert_eq!(number(esmm, "/runs/0/embedding_parameters"), 11.0 * ids);
}

#[test]
fn any_setting_can_be_swept_on_rows_that_are_held_out() {
    let shop = Shop::with(5000);
    let sweeps = "--sweep model.hidden=[4],[8,4] --sweep join.window=5s,1m --sweep features.price.dim=2";
    let variants = shop.json(&format!("compare {LOGS} --seeds 1 {sweeps}"))["variants"].take();
    let names: Vec<_> = variants.as_array().unwrap().iter().map(|variant| &variant["name"]).collect();
    assert_eq!(
        names,
        [
            "model.hidden=[4]",
            "model.hidden=[8,4]",
            "join.window=5s",
            "join.window=1m",
            "features.price.dim=2"
        ]
    );
    let clicks =
        shop.rows("clicks.jsonl").iter().filter(|click| number(click, "/request_id") >= 4000.0).count();
    variants.as_array().unwrap().iter().for_each(|variant| {
        assert!(variant["runs"][0]["rows"] == 1000 && variant["runs"][0]["clicks"] == clicks)
    });
    assert!(number(&variants, "/2/runs/0/ctr/mean") < number(&variants, "/3/runs/0/ctr/mean") / 2.0);

    let text = shop.ok("compare --config postclick.toml --joined test.jsonl --holdout 0.5").stdout;
    assert_says(&text, &["over 3 seeds, on 150 rows", "multi-ipw", " ± ", "seconds", "parameters"]);
    let decoded_anew = format!("compare {LOGS} --seeds 1 --sweep features.price=id,number");
    assert_says(&shop.fails(2, &decoded_anew), &["give --test"]);
    let variants = shop.json(&format!("{decoded_anew} --test test.jsonl"));
    assert!(
        number(&variants, "/variants/0/parameters/mean") > number(&variants, "/variants/1/parameters/mean")
    );
    assert_says(&shop.fails(2, &format!("compare {LOGS} --sweep model.lambda=2,0")), &["model.lambda"]);
    assert_says(&shop.fails(2, &format!("compare {LOGS} --estimators esm")), &["did you mean `esmm`?"]);
}

#[test]
fn without_corrections_late_conversions_are_not_learned() {
    let shop = Shop::with(60_000);
    let variants = shop
        .json(&format!("compare {LOGS} --test test.jsonl --seeds 1 --sweep model.corrections=true,false"));
    let share =
        number(&variants, "/variants/1/true_ratio/mean") / number(&variants, "/variants/0/true_ratio/mean");
    assert!((0.4..0.65).contains(&share), "{share}");
}

#[test]
fn estimates_whose_propensities_do_not_fit_the_rows_are_flagged() {
    let shop = Shop::with(3000);
    shop.replay("c", "");
    shop.ok("simulate --output other --exposures 0 --test-rows 1000 --ctr 0.8");
    for command in
        ["evaluate --checkpoint c".into(), format!("compare {LOGS} --seeds 1 --estimators base --test")]
    {
        assert_says(&shop.ok(&format!("{command} other/test.jsonl")).stdout, &["Distrust the estimates"]);
    }
}
