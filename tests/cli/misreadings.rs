//! Data that would be learned wrongly in silence gets a warning that names the cause, and sound data gets none.

use serde_json::{Value, json};

use crate::support::{LOGS, START, Shop, assert_says};

/// The log of a replay of joined rows.
fn replay_log(shop: &Shop, settings: &str, rows: impl Iterator<Item = Value>) -> String {
    shop.write("joined.toml", format!("edition = 3\n{settings}"));
    shop.write_rows("rows.jsonl", &rows.collect::<Vec<_>>());
    _ = std::fs::remove_dir_all(shop.path("c"));
    shop.ok("replay --config joined.toml --joined rows.jsonl --flush --checkpoint c").stderr
}

#[test]
fn counters_of_rows_that_are_sorted_by_label_within_each_id_are_reported() {
    let settings = "[features]\npast = { kind = \"counters\", of = [\"user\"] }";
    let log = |is_clicked: fn(u64, u64) -> bool| {
        let row = |at: u64| json!({ "user": at / 10, "click": u8::from(is_clicked(at / 10, at % 10)), "conversion": 0 });
        replay_log(&Shop::empty(), settings, (0..20_000).map(row))
    };
    assert_says(
        &log(|user, row| row < user % 5),
        &["features.past", "sorted by their labels", "train.shuffle"],
    );
    assert!(!log(|user, row| (row + user / 5) % 10 < user % 5).contains("sorted"));
}

#[test]
fn a_side_table_in_which_nearly_all_lookups_miss_is_reported() {
    let (shop, table) = (Shop::empty(), "[tables.items]\npath = \"items.csv\"\nkey = [\"item\"]");
    let log = |listed: u64| {
        shop.write(
            "items.csv",
            (0..listed).fold("item,kind\n".to_owned(), |text, item| text + &format!("{item},a\n")),
        );
        let rows = (0..2000).map(|at| json!({ "item": at % 200, "click": at % 3 / 2, "conversion": 0 }));
        replay_log(&shop, &format!("{table}\n[features]\n\"items.kind\" = \"id\""), rows)
    };
    assert_says(&log(3), &["only 30 of 2000 exposures have found a row in tables.items"]);
    assert!(!log(100).contains("found a row"));
}

#[test]
fn the_hour_that_comes_twice_and_day_numbers_are_reported() {
    let log = |zone: &str, time: fn(u64) -> Value| {
        let rows =
            (0..600).map(|at| json!({ "ts": time(at), "item": 1, "click": at % 3 / 2, "conversion": 0 }));
        replay_log(
            &Shop::empty(),
            &format!("joined = {{ time = \"ts\", timezone = \"{zone}\" }}\n[features]\nitem = \"id\""),
            rows,
        )
    };
    let night = |at: u64| json!(format!("2024-10-27 {:02}:{:02}:00", at / 60, at % 60));
    assert_says(&log("Europe/Berlin", night), &["2024-10-27T02:00:00 comes twice", "UTC"]);
    assert!(!log("Asia/Tokyo", night).contains("twice"));
    assert_says(
        &log("UTC", |at| json!(45_658.0 + at as f64 / 24.0)),
        &["day numbers", "time_format = \"excel\""],
    );
    assert!(!log("UTC", |at| json!(75 * at)).contains("day numbers"));
}

#[test]
fn clicks_that_start_later_than_the_exposures_are_reported() {
    let shop = Shop::with(8000);
    let log = |logs: &str, name: &str| {
        shop.ok(&format!("replay {logs} --checkpoint {name} --set join.window=30s")).stderr
    };
    let late = shop.part("late", |stream, second| stream == "exposures" || second > 150.0);
    assert_says(&log(&late, "late"), &["the clicks start at 2025-01-01T00:02:3", "--from"]);
    assert!(!log(LOGS, "whole").contains("start at"));
}

#[test]
fn a_model_that_has_taken_no_step_is_not_served() {
    let shop = Shop::with(3000);
    shop.ok(&format!("replay {LOGS} --checkpoint c --until {}", START + 1000));
    assert_eq!(shop.json("checkpoints --checkpoint c")["served"], Value::Null);
    assert_eq!(shop.replay("c", "")["verdict"], "healthy");
}
