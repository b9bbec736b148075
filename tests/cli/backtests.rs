//! `backtest` gives what cutting the logs by hand gives, and tells better settings from worse.

use serde_json::{Value, json};

use crate::support::{LOGS, START, Shop, assert_says, counts};

fn at(seconds: i64) -> i64 {
    START + 1000 * seconds
}

fn assert_close(found: &Value, expected: &Value, paths: &[&str]) {
    for path in paths {
        let [found, expected] = [found, expected].map(|json| json.pointer(path).unwrap().as_f64().unwrap());
        assert!((found - expected).abs() < 1e-9, "{path}: {found}, {expected}");
    }
}

#[test]
fn a_period_has_the_figures_of_replay_until_its_start_and_of_evaluate_on_what_join_gives() {
    let shop = Shop::with(24_000);
    let flags = "--group-by user_id --slice-by price --request request_id --position position";
    let result = shop.json(&format!("backtest {LOGS} --every 5m {flags} --set join.attribution=1m"));
    let periods = result["periods"].as_array().unwrap();
    let of_each = |key: &str| periods.iter().map(|period| period[key].clone()).collect::<Value>();
    assert_eq!(
        (of_each("from"), of_each("rows")),
        (json!([at(300), at(600), at(900)]), json!([6000, 6000, 6000]))
    );
    assert_eq!((&periods[1]["incomplete"], &result["overall"]["rows"]), (&json!(false), &json!(18_000)));

    let logs = format!("{LOGS} --set join.attribution=1m");
    shop.ok(&format!("replay {logs} --checkpoint c --until {}", at(600)));
    let written =
        shop.json(&format!("join {logs} --from {} --until {} --output day.jsonl", at(600), at(900)));
    assert_eq!(counts(&written)["exposures"]["trained"], 6000);
    let by_hand = shop.json(&format!("evaluate --checkpoint c day.jsonl {flags}"));
    let paths = [
        "/steps",
        "/conversions",
        "/ctr/logloss",
        "/ctr/gauc",
        "/debiased/dr_logloss",
        "/slices/3/ctr/auc",
        "/logged/clicks",
    ];
    assert_close(&periods[1], &by_hand, &paths);
    assert!((8..=10).contains(&by_hand["slices"].as_array().unwrap().len()));
    assert_says(by_hand["slices"][0]["value"].as_str().unwrap(), &[" to "]);
}

#[test]
fn settings_without_a_useful_feature_are_found_worse_on_logs_and_on_joined_rows_with_tied_times() {
    let shop = Shop::with(24_000);
    shop.write("same.toml", shop.read("postclick.toml"));
    shop.write("blind.toml", shop.read("postclick.toml").replace("position = ", "# "));
    shop.ok(&format!("join {LOGS} --output rows.jsonl"));
    let mut rows = shop.rows("rows.jsonl");
    rows.iter_mut().for_each(|row| row["ts"] = (row["ts"].as_i64().unwrap() / 60_000 * 60_000).into());
    shop.write_rows("rows.jsonl", &rows);
    for input in [LOGS, "--config postclick.toml --joined rows.jsonl --set joined.time=ts"] {
        let result = shop.json(&format!(
            "backtest {input} --every 10m --against same.toml --against blind.toml --report r.html"
        ));
        let difference = |at: usize| &result["against"][at]["overall"]["difference"]["ctr"]["logloss"];
        assert_eq!(*difference(0), json!([0.0, 0.0]));
        assert!(difference(1)[0].as_f64().unwrap() > 0.0, "{}", difference(1));
        assert_eq!(
            (&result["overall"]["rows"], &result["overall"]["incomplete"]),
            (&json!(12_000), &json!(true))
        );
        assert_says(&shop.read("r.html"), &["Period by period", "<svg", "blind.toml", "no clear difference"]);
    }
}

#[test]
fn a_backtest_that_cannot_be_made_is_refused_with_the_reason() {
    let shop = Shop::with(2000);
    for (flags, reason) in
        [("", "nothing to score"), ("--every 1ms", "limit of 2000"), ("--every 0s", "above zero")]
    {
        assert_says(&shop.fails(2, &format!("backtest {LOGS} {flags}")), &[reason]);
    }
    assert_says(&shop.fails(2, "backtest --config postclick.toml --joined test.jsonl"), &["joined.time"]);
}

#[test]
fn compare_gives_ctrs_log_loss_and_paired_intervals() {
    let shop = Shop::with(8000);
    let result = shop.json(&format!("compare {LOGS} --sweep train.batch=128,4000 --seeds 2"));
    let [quick, slow] = [0, 1].map(|at| &result["variants"][at]);
    let less = slow["ctr_logloss"]["mean"].as_f64().unwrap() - quick["ctr_logloss"]["mean"].as_f64().unwrap();
    let [low, high] = [0, 1].map(|end| slow["difference"]["ctr"]["logloss"][end].as_f64().unwrap());
    assert!(0.0 < low && low < less && less < high, "{low}, {less}, {high}");
}

#[test]
fn objects_and_lists_of_objects_keep_their_shape_in_parquet() {
    let shop = Shop::with(500);
    let mut rows = shop.rows("exposures.jsonl");
    let nested =
        |at: usize| json!({ "arm": at % 2, "flags": { "new": true }, "seen": [{ "id": 1.5 }, { "id": at }] });
    rows.iter_mut()
        .enumerate()
        .for_each(|(at, row)| row["test"] = if at == 1 { Value::Null } else { nested(at) });
    shop.write_rows("exposures.jsonl", &rows);
    shop.replay("c", "");
    shop.ok(&format!("join {LOGS} --output rows.parquet"));
    let kept = crate::support::lines(
        &shop.ok("predict --checkpoint c rows.parquet --keep test.flags --keep test.seen.0.id").stdout,
    );
    assert_eq!((&kept[0]["test.flags"], &kept[0]["test.seen.0.id"]), (&json!({ "new": true }), &json!(1.5)));
    assert_eq!(kept[1]["test.flags"], Value::Null);
}
