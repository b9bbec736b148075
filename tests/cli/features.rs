//! Weights, crosses, histories and counters, alone and together with everything else.

use serde_json::{Value, json};

use crate::support::pages::draw;
use crate::support::{LOGS, START, Shop, assert_says, counts, lines};

/// Trains the checkpoint `m` on joined rows, and returns what the run logged.
#[track_caller]
pub fn train(shop: &Shop, settings: &str, rows: impl Iterator<Item = Value>) -> String {
    shop.write("postclick.toml", settings);
    shop.write_rows("rows.jsonl", &rows.collect::<Vec<_>>());
    shop.ok("replay --config postclick.toml --joined rows.jsonl --checkpoint m --flush").stderr
}

pub fn predict(shop: &Shop, rows: &[Value]) -> Vec<Value> {
    shop.write_rows("asked.jsonl", rows);
    lines(&shop.ok("predict --checkpoint m asked.jsonl").stdout)
}

#[track_caller]
pub fn assert_near(got: &Value, expected: f64, share: f64) {
    assert!((got.as_f64().unwrap() / expected - 1.0).abs() < share, "{got} for {expected}");
}

/// Whether something happens that has this many chances in a thousand.
pub fn happens(at: usize, what: usize, chances: usize) -> bool {
    draw([at, what], 1000) < chances
}

#[test]
fn a_downsampled_log_with_weights_gives_the_rates_of_the_whole_log() {
    for edition in [1, 2, 3] {
        let (shop, row) = (Shop::empty(), |at: usize| {
            let click = happens(at, 0, [50, 200][at % 2]);
            let row = json!({ "item": at % 2, "click": click, "conversion": click && happens(at, 1, 300), "w": if click { 1 } else { 10 } });
            (click || happens(at, 2, 100)).then_some(row)
        });
        let settings =
            format!("edition = {edition}\njoined.weight = \"w\"\ntrain.batch = 256\nfeatures.item = \"id\"");
        train(&shop, &settings, (0..500_000).filter_map(row));
        for (scores, ctr) in
            predict(&shop, &[json!({ "item": 0 }), json!({ "item": 1 })]).iter().zip([0.05, 0.2])
        {
            assert_near(&scores["ctr"], ctr, 0.06);
            assert_near(&scores["cvr"], 0.3, 0.06);
        }
    }
}

#[test]
fn every_metric_takes_a_weighted_row_for_so_many_rows() {
    let shop = Shop::with(3000);
    shop.replay("m", "");
    let mut rows = shop.rows("test.jsonl");
    rows.iter_mut().enumerate().for_each(|(at, row)| row["w"] = json!(at % 4));
    shop.write_rows("weighted.jsonl", &rows);
    shop.write_rows(
        "repeated.jsonl",
        rows.iter().enumerate().flat_map(|(at, row)| std::iter::repeat_n(row, at % 4)),
    );
    let [weighted, repeated] = ["weighted.jsonl --set joined.weight=w", "repeated.jsonl"]
        .map(|rows| shop.json(&format!("evaluate --checkpoint m --bootstrap 0 --group-by device {rows}")));
    for section in ["ctr", "cvr", "ctcvr", "debiased", "truth"] {
        for (name, figure) in repeated[section].as_object().unwrap() {
            assert_near(&weighted[section][name], figure.as_f64().unwrap(), 1e-9);
        }
    }
}

#[test]
fn a_bad_value_is_rejected_with_its_line_and_its_cause() {
    let settings = r#"joined.weight = "w"
        [features]
        item = "id"
        seen = { kind = "ids", attend = "item" }
        pair = { kind = "cross", of = ["a", "b"] }"#;
    let ids = |count: usize| json!((0..count).collect::<Vec<_>>());
    let cases = [
        (json!({ "w": -1 }), "is not a weight"),
        (json!({ "w": "inf" }), "`w`"),
        (json!({ "w": "NaN" }), "is not a weight"),
        (json!({ "seen": ids(1001) }), "limit of 1000 ids"),
        (json!({ "a": ids(40), "b": ids(30) }), "`pair` has 1200 combinations"),
    ];
    for (bad, cause) in cases {
        let good = json!({ "item": 1, "seen": [1], "a": 1, "b": 2, "click": 0, "conversion": 0, "w": 2 });
        let rows = [good.clone(), crate::init_shapes::with(good, bad)];
        assert_says(&train(&Shop::empty(), settings, rows.into_iter()), &["rows.jsonl, line 2", cause]);
    }
}

#[test]
fn settings_that_cannot_work_are_refused_with_their_key() {
    let shop = Shop::empty();
    shop.write("postclick.toml", "[features]\nitem = \"id\"\ntags = \"ids\"\n");
    shop.write_rows("rows.jsonl", &[json!({ "item": 1, "tags": [1], "click": 0, "conversion": 0 })]);
    let goals: String = (0..9).map(|at| format!("goals.g{at}.time=ts --set ")).collect();
    let cases = [
        (r#"features.x={kind="cross",of=["item"]}"#, "name 2 to 4 fields"),
        (r#"features.x={kind="cross",of=["item","usre"]}"#, "features.x: `usre` is missing from all 1 rows"),
        (r#"features.x={kind="cross",of=["item","click"]}"#, "`click` is a label"),
        (r#"features.x={kind="counters",of=["tags"]}"#, "not one id"),
        (r#"features.x={kind="counters",of=["item"]} --set train.epochs=2"#, "the row's own label"),
        ("features.tags.attend=iten", "did you mean `item`"),
        ("features.tags.attend=item --set features.tags.dim=3", "the same dim"),
        ("goals.time.time=ts", "`conversion_time` has another meaning"),
        (&format!("{goals}edition=2"), "at most 8"),
        ("tables.items.key=item", "either a `path` or a `topic`"),
    ];
    for (setting, cause) in cases {
        assert_says(
            &shop.fails(2, &format!("replay --config postclick.toml --joined rows.jsonl --set {setting}")),
            &[cause],
        );
    }
}

#[test]
fn a_cross_keeps_apart_what_a_joined_text_would_not_and_takes_lists() {
    let (shop, pairs) =
        (Shop::empty(), [("a|b", json!("c")), ("a", json!("b|c")), ("a", json!(["x", "y,z"]))]);
    let row = |at: usize| {
        let (one, other) = &pairs[at % 3];
        json!({ "one": one, "other": other, "click": happens(at, 0, [100, 500, 300][at % 3]), "conversion": 0 })
    };
    train(
        &shop,
        "train.batch = 128\nfeatures.pair = { kind = \"cross\", of = [\"one\", \"other\"] }",
        (0..30_000).map(row),
    );
    assert_eq!(shop.json("inspect --checkpoint m")["embeddings"]["pair"], 4);
    for (scores, ctr) in predict(&shop, &[0, 1, 2].map(row)).iter().zip([0.1, 0.5, 0.3]) {
        assert_near(&scores["ctr"], ctr, 0.12);
    }
}

#[test]
fn a_history_learns_what_its_items_have_in_common_with_the_candidate_in_the_candidates_table() {
    // People click on the items of a family that they have seen. The history never holds the candidate itself.
    let (shop, row) = (Shop::empty(), |at: usize| {
        let item = draw([at, 0], 40);
        let seen = [1, 2].map(|what| (item + 1 + draw([at, what], 39)) % 40);
        let is_related = seen.iter().any(|other| other % 4 == item % 4);
        json!({ "item": item, "seen": seen, "click": happens(at, 3, if is_related { 600 } else { 100 }), "conversion": 0 })
    });
    train(
        &shop,
        "train.batch = 256\n[features]\nitem = \"id\"\nseen = { kind = \"ids\", attend = \"item\" }",
        (0..100_000).map(row),
    );
    shop.write_rows("test.jsonl", &(100_000..104_000).map(row).collect::<Vec<_>>());
    assert!(
        shop.json("evaluate --checkpoint m --bootstrap 0 test.jsonl")["ctr"]["auc"].as_f64() > Some(0.75)
    );
    assert_eq!(shop.json("inspect --checkpoint m")["embeddings"], json!({ "item": 40, "seen": 1 }));
}

const COUNTERS: &str = r#"edition = 3
    exposure.time = "ts"
    click = { time = "ts", key = "id" }
    conversion = { time = "ts", key = "id" }
    join = { window = "1m", attribution = "1h" }
    train.batch = 256
    features.past = { kind = "counters", of = ["item"], half_life = "1d" }"#;

/// Logs in which each item is shown ten times, `gap` milliseconds apart. All exposures of an item share their fate, and half
/// of the conversions come after the window.
fn with_shared_fates(gap: i64) -> Shop {
    let (shop, mut logs) = (Shop::empty(), [Vec::new(), Vec::new(), Vec::new()]);
    for (item, turn) in (0..4000).flat_map(|item| (0..10).map(move |turn| (item, turn))) {
        let event = |delay: i64| json!({ "id": 10 * item + turn, "item": item, "ts": START + 5000 * item as i64 + gap * turn as i64 + delay });
        logs[0].push(event(0));
        logs[1].extend(happens(item, 0, 400).then(|| event(1)));
        logs[2]
            .extend((happens(item, 0, 400) && happens(item, 1, 500)).then(|| event([2, 200_000][item % 2])));
    }
    crate::support::STREAMS
        .iter()
        .zip(&logs)
        .for_each(|(name, events)| shop.write_rows(&format!("{name}.jsonl"), events));
    shop.write("postclick.toml", COUNTERS);
    shop
}

#[test]
fn counters_hold_what_was_known_at_the_exposure_and_no_label_that_came_later() {
    // When an item's exposures all fall within one window, none of their labels is known to any of them. If one leaked, the
    // model would meet counts above zero, and have embeddings for them.
    let shop = with_shared_fates(5000);
    let summary = shop.replay("m", "");
    assert!(summary["conversions"]["corrections"].as_u64() > Some(1000));
    let readings = shop.json("inspect --checkpoint m")["embeddings"]["past"].take();
    assert_eq!(readings, 3 + 2 * 2, "each count has its one knot at zero, and each rate its two around 1");

    // Ten minutes apart, the earlier labels are known, and tell the later ones. A request needs only the id.
    let shop = with_shared_fates(600_000);
    shop.replay("m", "");
    let items = 3500..3600;
    let scores = predict(&shop, &items.clone().map(|item| json!({ "item": item })).collect::<Vec<_>>());
    for (item, scores) in items.zip(scores) {
        assert_eq!(scores["ctr"].as_f64() > Some(0.5), happens(item, 0, 400));
        assert!(
            !happens(item, 0, 400) || (scores["cvr"].as_f64() > Some(0.5)) == happens(item, 1, 500),
            "{item} {scores}"
        );
    }
}

#[test]
fn everything_together_is_the_same_when_resumed_spilled_or_on_other_threads() {
    let shop = Shop::with_everything(8000);
    let whole = shop.replay("whole", "");
    let small = "--set embedding.memory=64KB --set join.memory=64KB --set tables.items.memory=8KB --set train.threads=1";
    shop.replay("spilled", small);
    shop.assert_same("whole", "spilled");
    for seconds in [100, 230] {
        shop.ok(&format!("replay {LOGS} --checkpoint resumed --until {}", START + 1000 * seconds));
    }
    std::fs::remove_file(shop.path("items.csv")).unwrap();
    let resumed = shop.replay("resumed", "");
    shop.assert_same("whole", "resumed");
    let goal = |summary: &Value| {
        ["read", "joined", "corrections", "pending"].map(|count| summary["goals"]["cart"][count].as_u64())
    };
    assert_eq!((counts(&resumed), goal(&resumed)), (counts(&whole), goal(&whole)));
}

#[test]
fn everything_together_runs_on_candle_is_warm_started_and_served() {
    let shop = Shop::with_everything(3000);
    shop.replay("m", "");
    shop.replay("candle", "--set train.backend=candle");
    std::fs::remove_file(shop.path("items.csv")).unwrap();
    shop.write("none.jsonl", "");
    shop.ok("replay --config postclick.toml --joined none.jsonl --checkpoint warm --warm-start m");
    let expected = lines(&shop.predictions("m"));
    for (other, tolerance) in [("candle", 0.02), ("warm", 1e-5)] {
        for (own, theirs) in expected.iter().zip(lines(&shop.predictions(other))) {
            ["ctr", "cvr", "cvr_cart", "value"]
                .iter()
                .for_each(|name| assert_near(&theirs[name], own[name].as_f64().unwrap(), tolerance));
        }
    }
    let mut server = shop.spawn("serve --checkpoint m --listen 127.0.0.1:0");
    assert_says(
        &server.get("/v1/model"),
        &[
            r#""outputs":["ctr","cvr","ctcvr","value","cvr_cart"]"#,
            r#""fields":["item_id","look","seen","user_id"]"#,
        ],
    );
    let (_, reply) =
        crate::serving::post(&server.address(), &json!({ "rows": shop.rows("test.jsonl")[..5] }).to_string());
    assert_eq!(reply["predictions"], json!(expected[..5]));
}

#[test]
fn importance_and_slices_are_in_the_figures_and_in_the_report() {
    // The rows are sorted by the feature that matters, so a shuffle within each batch would find nothing.
    let (shop, row) = (Shop::empty(), |at: usize, item: usize| {
        let click = happens(at, 0, [100, 500][item]);
        json!({ "item": item, "<noise>": draw([at, 2], 5), "click": click, "conversion": click && happens(at, 1, 300) })
    });
    train(
        &shop,
        "train.batch = 128\n[features]\nitem = \"id\"\n\"<noise>\" = \"id\"",
        (0..20_000).map(|at| row(at, at % 2)),
    );
    shop.write_rows("test.jsonl", &(0..8192).map(|at| row(20_000 + at, at / 4096)).collect::<Vec<_>>());
    let figures = shop.json("evaluate --checkpoint m test.jsonl --importance --slice item --report r.html");
    // Half of the rows get the other item's rate: ½ · ½ (KL(0.1 ‖ 0.5) + KL(0.5 ‖ 0.1)).
    assert_near(&figures["importance"]["item"]["ctr"], 0.22, 0.15);
    assert!(figures["importance"]["<noise>"]["ctr"].as_f64().unwrap().abs() < 0.002, "{figures}");
    let bins = figures["slices"][1]["calibration"]["ctr"].as_array().unwrap();
    assert_eq!(bins.iter().map(|bin| bin["rows"].as_u64().unwrap()).sum::<u64>(), 4096);
    assert_says(
        &shop.read("r.html"),
        &["shuffled among the rows", "&#60;noise&#62;", "Calibration by slice"],
    );
}
