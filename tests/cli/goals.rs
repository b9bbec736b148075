//! Several goals, and the worth of a conversion.

use serde_json::{Value, json};

use crate::features::{assert_near, happens, predict, train};
use crate::support::pages::draw;
use crate::support::{LOGS, START, Shop, assert_says, counts, lines};

#[test]
fn in_edition_2_a_goal_is_learned_exactly_as_the_first_conversion_would_be_and_changes_no_other_output() {
    let shop = Shop::with_everything(6000);
    shop.use_edition(2);
    let both = shop.replay("both", "");
    let settings = shop.read("postclick.toml");
    let (start, end) = (settings.find("value = ").unwrap(), settings.find("[tables").unwrap());
    shop.write("postclick.toml", [&settings[..start], &settings[end..]].concat());
    assert_eq!(counts(&shop.replay("orders", "")), counts(&both));
    let carts = shop.replay("carts", "--set conversion.where.type=cart");
    assert!(
        carts["conversions"] == both["goals"]["cart"]
            && carts["conversions"]["corrections"].as_u64() > Some(100),
        "{both}"
    );
    let [both, orders, carts] = ["both", "orders", "carts"].map(|model| lines(&shop.predictions(model)));
    for ((both, orders), carts) in both.iter().zip(&orders).zip(&carts) {
        assert_eq!(
            [&both["ctr"], &both["cvr"], &both["cvr_cart"]],
            [&orders["ctr"], &orders["cvr"], &carts["cvr"]]
        );
    }
}

#[test]
fn the_value_is_the_mean_of_a_heavy_tail_and_not_its_median() {
    // One order in a hundred is worth a hundred times the others, and so is half of the revenue.
    let (shop, row) = (Shop::empty(), |at: usize| {
        let worth = [2000.0, 9000.0][at % 2] * if happens(at, 0, 10) { 101.0 } else { 1.0 };
        json!({ "item": at % 2, "user": draw([at, 1], 3000), "click": 1, "conversion": 1, "cents": worth })
    });
    train(&shop, "joined.value = \"cents\"\n[features]\nitem = \"id\"\nuser = \"id\"", (0..200_000).map(row));
    shop.write_rows("test.jsonl", &(200_000..400_000).map(row).collect::<Vec<_>>());
    let value = shop.json("evaluate --checkpoint m --bootstrap 0 test.jsonl")["value"].take();
    assert_near(&value["mean"], value["observed"].as_f64().unwrap(), 0.1);
    let scores = predict(&shop, &(0..200).map(row).collect::<Vec<_>>());
    let sum = |item: usize| {
        scores.iter().skip(item).step_by(2).map(|scores| scores["value"].as_f64().unwrap()).sum::<f64>()
    };
    assert_near(&json!(sum(1) / sum(0)), 4.5, 0.2);
}

#[test]
fn an_order_that_comes_twice_counts_once_and_one_without_a_usable_amount_is_still_a_conversion() {
    let shop = Shop::empty();
    let event =
        |id: usize, delay: i64| json!({ "id": id, "item": 1, "ts": START + 1000 * id as i64 + delay });
    let order = |id: usize, delay, amount: Value| {
        crate::init_shapes::with(event(id, delay), json!({ "amount": amount }))
    };
    let orders = (0..3000).flat_map(|id| match id % 4 {
        0 => vec![order(id, 5000, json!(30)), order(id, 5000, json!(30)), order(id, 9000, json!(500))],
        1 => vec![order(id, 700_000, json!("30.00"))],
        2 => vec![order(id, 5000, json!("n/a"))],
        _ => vec![order(id, 5000, json!(-80))],
    });
    shop.write_rows("exposures.jsonl", &(0..3000).map(|id| event(id, 0)).collect::<Vec<_>>());
    shop.write_rows("clicks.jsonl", &(0..3000).map(|id| event(id, 1000)).collect::<Vec<_>>());
    shop.write_rows("conversions.jsonl", &orders.collect::<Vec<_>>());
    let streams = "exposure.time = \"ts\"\nclick = { time = \"ts\", key = \"id\" }\nfeatures.item = \"id\"\n";
    shop.write(
        "postclick.toml",
        format!("{streams}conversion = {{ time = \"ts\", key = \"id\", value = \"amount\" }}"),
    );
    let run = shop.ok(&format!("replay {LOGS} --flush --checkpoint m --json"));
    assert_says(&run.stderr, &["some amounts are negative, like -80"]);
    assert_eq!([&run.json()["conversions"]["joined"], &run.json()["conversions"]["duplicate"]], [3000, 1500]);
    assert_near(&predict(&shop, &[json!({ "item": 1 })])[0]["value"], 30.0, 0.01);
    let rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    assert_eq!(
        json!(rows[..4].iter().map(|row| &row["conversion_value"]).collect::<Vec<_>>()),
        json!([30.0, 30.0, null, null])
    );
}

#[test]
fn join_writes_the_goals_labels_and_those_rows_train_and_evaluate() {
    let shop = Shop::with_everything(4000);
    let streamed = shop.replay("streamed", "");
    shop.ok(&format!("join {LOGS} --output rows.parquet"));
    let joined = shop.json(
        "replay --config postclick.toml --joined rows.parquet --set joined.time=ts --flush --checkpoint m",
    );
    assert_eq!(joined["goals"]["cart"]["joined"], streamed["goals"]["cart"]["joined"]);
    let figures = shop.json("evaluate --checkpoint m --bootstrap 0 rows.parquet");
    assert_eq!(
        [&figures["cvr_cart"]["rows"], &figures["value"]["rows"]],
        [&figures["clicks"], &figures["conversions"]]
    );
    for output in ["cvr_cart", "value"] {
        assert_near(&figures[output]["mean"], figures[output]["observed"].as_f64().unwrap(), 0.15);
    }
    assert_says(
        &shop.ok("predict --checkpoint m test.jsonl --format csv").stdout,
        &["ctr,cvr,ctcvr,value,cvr_cart\n"],
    );
    assert_says(
        &shop.fails(2, &format!("replay {LOGS} --checkpoint streamed --set goals.cart.value=ts")),
        &["value_cart", "--warm-start"],
    );
}

#[test]
fn a_goal_may_have_files_and_a_key_of_its_own() {
    let shop = Shop::with(3000);
    let exposures = shop.rows("exposures.jsonl");
    let signup = |click: &Value| json!({ "at": click["ts"].as_i64().unwrap() + 1, "user_id": exposures[click["request_id"].as_u64().unwrap() as usize]["user_id"] });
    shop.write_rows(
        "signups.jsonl",
        &shop.rows("clicks.jsonl").iter().take(50).map(signup).collect::<Vec<_>>(),
    );
    let summary = shop.replay("m", r#"--set goals.signup={time="at",key="user_id",path="signups.jsonl"}"#);
    assert_eq!([&summary["goals"]["signup"]["read"], &summary["goals"]["signup"]["joined"]], [50, 50]);
    assert_eq!(shop.json("inspect --checkpoint m")["goals"], summary["goals"]);
}

#[test]
fn topics_give_the_model_of_the_files_with_a_goal_in_a_topic_of_its_own() {
    let (broker, shop) = (crate::support::Broker::shared(), Shop::with_everything(4000));
    shop.replay("whole", "");
    for (name, cart) in [("shared", "shared.conversions"), ("apart", "apart.carts")] {
        let topics = ["exposure", "click", "conversion"]
            .map(|stream| format!("--set {stream}.topic={name}.{stream}s"));
        let flags =
            format!("--brokers {} {} --set goals.cart.topic={cart}", broker.address(), topics.join(" "));
        shop.ok(&format!("produce {LOGS} {flags} --partitions 2"));
        shop.ok(&format!("{} {name} {flags}", crate::kafka::TO_END));
        shop.assert_same("whole", name);
    }
}

#[test]
fn a_huge_order_or_mostly_free_ones_do_not_make_the_value_diverge() {
    type Amount = fn(usize) -> f64;
    let cases: [Amount; 3] = [
        |at| if at == 2400 { 1e5 } else { 60.0 },
        |at| if at == 1200 { 1e7 } else { 60.0 },
        |at| if at > 100 && happens(at, 0, 100) { 600.0 } else { 0.0 },
    ];
    for amount in cases {
        let (shop, row) = (Shop::empty(), |at: usize| {
            let ids = (0..10).map(|field| (format!("f{field}"), json!(draw([at, field + 1], 3 << field))));
            Value::from_iter(
                ids.chain(
                    [("click", 1.0), ("conversion", 1.0), ("y", amount(at))]
                        .map(|(name, value)| (name.into(), json!(value))),
                ),
            )
        });
        let features: String = (0..10).map(|field| format!("f{field} = \"id\"\n")).collect();
        train(&shop, &format!("joined.value = \"y\"\n[features]\n{features}"), (0..2500).map(row));
        for scores in predict(&shop, &(3000..3300).map(row).collect::<Vec<_>>()) {
            assert!((6.0..600.0).contains(&scores["value"].as_f64().unwrap()), "{scores}");
        }
    }
}

#[test]
fn a_value_that_has_seen_no_amount_is_null() {
    let shop = Shop::empty();
    let logged = train(
        &shop,
        "joined.value = \"y\"\nfeatures.item = \"id\"",
        (0..9).map(|at| json!({ "item": at, "click": 1, "conversion": 1 })),
    );
    assert_says(&logged, &["`y` is missing from all"]);
    assert_eq!(predict(&shop, &[json!({ "item": 1 })])[0].get("value"), Some(&Value::Null));
}

#[test]
fn in_joined_rows_a_goal_reaches_the_counters_at_its_own_time() {
    let settings =
        "joined.time = \"ts\"\ngoals.cart = {}\nfeatures.past = { kind = \"counters\", of = [\"item\"] }";
    let row = |at: i64| {
        let labels = json!({ "click": 1, "conversion": 1, "conversion_time": START + 1000 * at, "conversion_cart": 1 });
        crate::init_shapes::with(
            labels,
            json!({ "ts": START + 1000 * at, "item": 1, "conversion_cart_time": START + 9_000_000 }),
        )
    };
    let [own, later] = [0, 1000].map(|change| {
        let shop = Shop::empty();
        let rows = (0..3000).map(row).map(|row| {
            crate::init_shapes::with(
                row.clone(),
                json!({ "conversion_time": row["ts"].as_i64().unwrap() + 1000 * change }),
            )
        });
        train(&shop, settings, rows);
        predict(&shop, &[json!({ "item": 1 })]).remove(0)
    });
    assert!(own["cvr_cart"] == later["cvr_cart"] && own["cvr"] != later["cvr"], "{own} {later}");
}

#[test]
fn a_goal_whose_events_also_count_as_conversions_gets_a_warning() {
    let shop = Shop::with(100);
    let goal = r#"--set goals.cart={time="ts",key=["request_id","item_id"],where={type="cart"}}"#;
    let warns = |flags: &str| {
        shop.ok(&format!("replay {LOGS} {goal} {flags}")).stderr.contains("also count as conversions")
    };
    assert!(warns("--checkpoint all"));
    assert!(!warns(r#"--checkpoint orders --set conversion.where={type=""}"#));
}
