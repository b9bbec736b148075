//! Conversions that come late, out of order or more than once, or are taken back.

use std::fs::File;

use parquet::file::reader::SerializedFileReader;
use parquet::record::RowAccessor;
use serde_json::{Value, json};

use crate::features::{assert_near, happens};
use crate::support::pages::draw;
use crate::support::{LOGS, START, Shop, assert_says, counts, lines};

const HOUR: i64 = 3_600_000;
const SETTINGS: &str = r#"edition = 3
exposure = { time = "ts" }
click = { time = "ts", key = ["id"] }
conversion = { time = "ts", key = ["id"] }
joined = { time = "ts" }
train = { batch = 256 }
[features]
item = "id"
"#;

/// An exposure every four seconds, of which half are clicked. `orders` gives the events that follow a click.
fn shop_with(hours: i64, orders: impl Fn(usize, i64) -> Vec<Value>) -> Shop {
    let (shop, count, time) = (Shop::empty(), hours as usize * 900, |id: usize| START + 4000 * id as i64);
    let exposure = |id| json!({ "id": id, "ts": time(id), "item": id % 10, "device": id % 3 });
    let clicked = || (0..count).filter(|id| happens(*id, 0, 500));
    let mut orders: Vec<_> = clicked().flat_map(|id| orders(id, time(id) + 1000)).collect();
    orders.retain(|order| order["ts"].as_i64() < Some(time(count)));
    shop.write("postclick.toml", SETTINGS);
    shop.write_rows("exposures.jsonl", &(0..count).map(exposure).collect::<Vec<_>>());
    shop.write_rows(
        "clicks.jsonl",
        &clicked().map(|id| json!({ "id": id, "ts": time(id) + 1000 })).collect::<Vec<_>>(),
    );
    shop.write_rows("conversions.jsonl", &orders);
    shop.write_rows("test.jsonl", &(0..30).map(exposure).collect::<Vec<_>>());
    shop
}

/// Three clicks in ten convert, evenly over the next twelve hours.
fn slow_orders(id: usize, clicked: i64) -> Vec<Value> {
    let order = json!({ "id": id, "ts": clicked + draw([id, 2], 12 * HOUR as usize) as i64 });
    happens(id, 1, 300).then_some(order).into_iter().collect()
}

/// The mean of an output over the items that `picks` chooses.
fn mean(shop: &Shop, checkpoint: &str, output: &str, picks: fn(usize) -> bool) -> Value {
    let scores = lines(&shop.predictions(checkpoint));
    let picked: Vec<_> = (0..)
        .zip(&scores)
        .filter(|(at, _)| picks(*at))
        .map(|(_, row)| row[output].as_f64().unwrap())
        .collect();
    json!(picked.iter().sum::<f64>() / picked.len() as f64)
}

#[test]
fn join_writes_what_stands_after_further_orders_and_refunds() {
    let shop = Shop::empty();
    let event = |id: usize, seconds: i64| json!({ "id": id, "ts": START + 1000 * seconds });
    let order = |id, seconds: i64, kind: &str, order: &str, worth: Value| json!({ "id": id, "ts": START + 1000 * seconds, "type": kind, "order": order, "worth": worth });
    shop.write("postclick.toml", SETTINGS);
    shop.write_rows(
        "exposures.jsonl",
        &(0..6).map(|id| event(id, id as i64)).chain([event(5, 2000)]).collect::<Vec<_>>(),
    );
    shop.write_rows(
        "clicks.jsonl",
        &(0..6).map(|id| event(id, 10)).chain([event(5, 2001)]).collect::<Vec<_>>(),
    );
    let orders = [
        // Two orders, one of them logged twice.
        order(0, 20, "order", "a", json!(10)),
        order(0, 20, "order", "a", json!(10)),
        order(0, 900, "order", "b", json!(5)),
        // A partial refund, whose sign plays no part.
        order(1, 20, "order", "c", json!(10)),
        order(1, 900, "refund", "c", json!(-4)),
        // The first of two orders is taken back.
        order(2, 20, "order", "d", json!(10)),
        order(2, 30, "order", "e", json!(7)),
        order(2, 900, "refund", "d", Value::Null),
        // Partial refunds add up to the whole, and one more finds nothing.
        order(3, 20, "order", "f", json!(50)),
        order(3, 30, "refund", "f", json!(20.1)),
        order(3, 40, "refund", "f", json!(29.9)),
        order(3, 50, "refund", "f", json!(1)),
        // A refund past the attribution window is too late.
        order(4, 20, "order", "g", json!(3)),
        order(4, 90_000, "refund", "g", json!(3)),
        // The refund finds its order, though the key has a later click.
        order(5, 20, "order", "h", json!(3)),
        order(5, 3000, "refund", "h", json!(3)),
    ];
    shop.write_rows("conversions.jsonl", &orders);
    let flags = "--set conversion.where.type=order --set conversion.undo.type=refund --set conversion.id=order --set conversion.value=worth";
    let summary = shop.json(&format!("join {LOGS} {flags} --output rows.jsonl"));
    let stands = |row: &Value| {
        (row["conversion_time"].as_i64().map(|time| (time - START) / 1000), row["conversion_value"].as_f64())
    };
    let (none, order) = ((None, None), |seconds, worth| (Some(seconds), Some(worth)));
    assert_eq!(
        shop.rows("rows.jsonl").iter().map(stands).collect::<Vec<_>>(),
        [order(20, 15.0), order(20, 6.0), order(30, 7.0), none, order(20, 3.0), none, none]
    );
    let conversions = &counts(&summary)["conversions"];
    assert_eq!(
        ["joined", "undone", "duplicate", "orphan"].map(|count| &conversions[count]),
        [13, 5, 1, 2].map(Value::from).each_ref()
    );
    assert_says(
        &shop.fails(2, &format!("join {LOGS} {flags} --set conversion.undo.type=order")),
        &["conversion.undo", "`where`"],
    );
}

#[test]
fn a_goal_has_its_own_window_refunds_and_orders() {
    let shop = shop_with(48, |id, clicked| {
        let event = |after: i64, kind, order| json!({ "id": id, "ts": clicked + after, "type": kind, "order": order, "worth": 20 });
        let mut events = vec![event(1000, "order", 0)];
        if happens(id, 1, 400) {
            events.extend([event(3 * HOUR, "trial", 1), event(4 * HOUR, "trial", 2)]);
            // Odd items lose one of their two orders, and half of them the other too.
            events.extend((id % 2 == 1).then(|| event(5 * HOUR, "cancel", 1)));
            events.extend((id % 2 == 1 && happens(id, 2, 500)).then(|| event(6 * HOUR, "cancel", 2)));
        }
        events
    });
    let goal = "time = \"ts\"\nkey = \"id\"\nid = \"order\"\nvalue = \"worth\"\nwhere.type = \"trial\"\nundo.type = \"cancel\"";
    shop.append("postclick.toml", &format!("[goals.trial]\n{goal}\nattribution = \"7h\"\n"));
    let summary = shop.replay("m", "--set conversion.where.type=order --set join.attribution=1h");
    assert!(
        summary["goals"]["trial"]["orphan"] == 0 && summary["goals"]["trial"]["undone"].as_u64() > Some(1000),
        "{summary}"
    );
    assert_near(&mean(&shop, "m", "cvr_trial", |at| at % 2 == 0), 0.4, 0.1);
    assert_near(&mean(&shop, "m", "cvr_trial", |at| at % 2 == 1), 0.2, 0.15);
    assert_near(&mean(&shop, "m", "value_trial", |at| at % 2 == 0), 40.0, 0.1);
    assert_near(&mean(&shop, "m", "value_trial", |at| at % 2 == 1), 20.0, 0.15);
}

#[test]
fn a_straggler_in_a_later_file_is_taken_once() {
    let shop = shop_with(6, |id, clicked| vec![json!({ "id": id, "ts": clicked + 1000 })]);
    let all = shop.rows("conversions.jsonl");
    shop.write_rows("conversions.jsonl", all.iter().step_by(2));
    shop.replay("m", "");
    shop.write_rows("conversions.jsonl", &all);
    for _ in 0..2 {
        let conversions = counts(&shop.replay("m", ""))["conversions"].take();
        assert!(conversions["read"] == all.len() && conversions["joined"] == all.len(), "{conversions}");
    }
}

#[test]
fn a_young_model_says_how_much_of_its_level_is_extrapolated() {
    let shop = shop_with(30, slow_orders);
    let young = shop.ok(&format!("replay {LOGS} --checkpoint m --until {}", START + 5 * HOUR));
    assert_says(&young.stdout, &["of CVR's level is extrapolated", "seen up to 2h"]);
    let extrapolated = shop.json("inspect --checkpoint m")["delays"]["extrapolated"].as_f64().unwrap();
    assert!((0.4..0.9).contains(&extrapolated), "{extrapolated}");
    let mut server = shop.spawn("serve --listen 127.0.0.1:0 --checkpoint m");
    server.wait_for_log("ckpt-");
    assert_says(&server.get("/v1/model"), &["\"extrapolated\":0."]);
    assert_near(&json!(server.metric("postclick_serve_cvr_extrapolated_ratio")), extrapolated, 1e-6);
    assert_eq!(shop.replay("m", "")["delays"]["extrapolated"], 0.0);
}

#[test]
fn joined_rows_with_conversion_times_are_incomplete_at_their_end_and_leak_nothing_past_until() {
    let shop = shop_with(30, slow_orders);
    shop.ok(&format!("join {LOGS} --output rows.jsonl"));
    let (replay, mut rows) =
        ("replay --config postclick.toml --flush --joined rows.jsonl", shop.rows("rows.jsonl"));
    assert!(!shop.ok(&format!("{replay} --checkpoint all")).stderr.contains("may lack"));
    assert_near(&mean(&shop, "all", "cvr", |_| true), 0.3, 0.07);
    let within = |row: &&Value| {
        row["conversion_time"].as_i64().is_some_and(|time| time <= row["click_time"].as_i64().unwrap() + HOUR)
    };
    let limited = shop.json(&format!("{replay} --checkpoint hour --set join.attribution=1h"));
    assert_eq!(limited["conversions"]["joined"], rows.iter().filter(within).count());

    let until = START + 20 * HOUR;
    let early = format!("{replay} --until {until} --set train.epochs=2 --checkpoint");
    shop.ok(&format!("{early} early"));
    for row in rows.iter_mut().filter(|row| row["conversion_time"].as_i64() >= Some(until)) {
        (row["conversion"], row["conversion_time"]) = (json!(0), Value::Null);
    }
    shop.write_rows("rows.jsonl", &rows);
    shop.ok(&format!("{early} blind"));
    shop.assert_same("early", "blind");

    rows.iter_mut().for_each(|row| row["conversion_time"] = Value::Null);
    shop.write_rows("rows.jsonl", &rows);
    assert_says(
        &shop.ok(&format!("{replay} --checkpoint undated")).stderr,
        &["`conversion_time`", "the newest may lack"],
    );
}

#[test]
fn a_warm_start_keeps_the_delays_and_the_clicks_before_its_first_event() {
    let (shop, cut) = (shop_with(42, slow_orders), START + 40 * HOUR);
    let joined = |summary: Value| counts(&summary)["conversions"]["joined"].as_u64().unwrap();
    let before = joined(shop.json(&format!("replay {LOGS} --checkpoint old --until {cut}")));
    let (all, added) = (joined(shop.replay("whole", "")), "--warm-start old --set features.device=id");
    for (checkpoint, start) in [("from", format!("--from {cut}")), ("positions", "--keep-positions".into())] {
        let summary = shop.replay(checkpoint, &format!("{added} {start}"));
        assert_eq!(summary["delays"]["extrapolated"], 0.0);
        assert_eq!(joined(summary), all - before);
        assert_near(&mean(&shop, checkpoint, "cvr", |_| true), 0.3, 0.1);
    }
    // A run that reads the old events again joins each of them once.
    assert_eq!(joined(shop.replay("again", added)), all);
    assert_near(&mean(&shop, "again", "cvr", |_| true), 0.3, 0.1);
    // A first run that has no event leaves the clicks for the next.
    shop.ok(&format!("replay {LOGS} --checkpoint later {added} --from {}", START + 99 * HOUR));
    assert_eq!(joined(shop.replay("later", &format!("{added} --from {cut}"))), all - before);
}

#[test]
fn counters_do_not_take_the_clicks_of_a_gap_for_unconverted() {
    // Orders are lost for three hours, in which only item 0 is shown.
    let is_lost = |id: usize| (2700..5400).contains(&id);
    let shop = shop_with(9, |id, clicked| {
        (happens(id, 1, 500) && !is_lost(id))
            .then(|| json!({ "id": id, "ts": clicked + 1000 }))
            .into_iter()
            .collect()
    });
    let mut exposures = shop.rows("exposures.jsonl");
    exposures[2700..5400].iter_mut().for_each(|row| row["item"] = json!(0));
    shop.write_rows("exposures.jsonl", &exposures);
    shop.append("postclick.toml", "past = { kind = \"counters\", of = [\"item\"] }\n");
    shop.replay("m", "");
    shop.ok("export --checkpoint m --output out");
    let lookups = SerializedFileReader::new(File::open(shop.path("out/lookups.parquet")).unwrap()).unwrap();
    let row = lookups.into_iter().flatten().find(|row| row.get_string(1).unwrap() == "0").unwrap();
    let item: Value = serde_json::from_str(row.get_string(2).unwrap()).unwrap();
    assert_near(&item["cvr"], 1.0, 0.15);
}
