//! Where the sample does not decide a setting, `init` writes nothing, and gives flags that do decide it.

use std::process::Command;

use serde_json::{Value, json};

use crate::init_shapes::{table, with};
use crate::support::pages::{by_item, by_page, draw, plain};
use crate::support::{Running, Shop, assert_says};

/// Checks that `init` stops with these phrases. Returns the settings that each candidate's flags give in a shell.
#[track_caller]
fn stops(shop: &Shop, phrases: &[&str]) -> Vec<String> {
    let message = shop.fails(1, "init logs --output guessed.toml");
    assert_says(&message, phrases);
    assert!(!shop.path("guessed.toml").exists());
    let run = |flags: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("\"$0\" init logs {flags}"), env!("CARGO_BIN_EXE_postclick")])
            .current_dir(shop.path(""));
        Running::start(shell).finish(0).stdout
    };
    message.lines().filter(|line| line.starts_with("  --set")).map(run).collect()
}

fn changed(events: Vec<Value>, change: impl Fn(usize, &Value) -> Value) -> Vec<Value> {
    events.into_iter().enumerate().map(|(at, event)| with(event.clone(), change(at, &event))).collect()
}

#[test]
fn numbers_that_match_by_chance_are_no_key() {
    let exposures =
        changed(plain(0), |at, _| json!({ "slot": 1 + at % 5, "row": at, "price": draw([at, 0], 50) }));
    let orders = plain(2).into_iter().enumerate().map(|(at, order)| {
        json!({ "ts": order["ts"], "order_no": at, "quantity": 1 + at % 3, "price": draw([at, 1], 50) })
    });
    let candidates = stops(
        &Shop::with_streams([exposures, plain(1), orders.collect()]),
        &["no key ties the conversions", "chance"],
    );
    assert!(candidates.iter().all(|settings| !settings.contains("\"quantity\"")));
}

#[test]
fn a_click_that_names_only_its_page_has_no_key() {
    let clicks = by_item(1, |page, _| json!({ "ts": page.time_of(1), "request": page.request }));
    let candidates = stops(&Shop::with_streams([plain(0), clicks, plain(2)]), &["each fits many exposures"]);
    assert_says(&candidates[0], &["key = [\"request\"]"]);
}

#[test]
fn two_keys_that_disagree_are_both_offered() {
    let exposures = changed(plain(0), |at, _| json!({ "view": format!("v{at:x}") }));
    let clicks = by_item(1, |page, item| {
        let at = 5 * page.number + page.position(item) - 1;
        json!({ "ts": page.time_of(1), "a": format!("v{at:x}"), "b": format!("v{:x}", at.saturating_sub(5)) })
    });
    let candidates = stops(&Shop::with_streams([exposures, clicks, plain(2)]), &["two keys"]);
    assert!(candidates.len() == 2 && candidates.iter().any(|settings| settings.contains("{ a = \"view\" }")));
}

#[test]
fn two_lists_that_both_have_the_items_are_both_offered() {
    let exposures = by_page(0, |page| {
        let reversed: Vec<_> = page.shown.iter().rev().collect();
        json!({ "ts": page.time, "request": page.request, "first": page.shown, "second": reversed })
    });
    let candidates = stops(&Shop::with_streams([exposures, plain(1), plain(2)]), &["more than one list"]);
    assert_says(&candidates[1], &["unroll = [\"second\"]", "Expect about 100% of the clicks"]);
}

#[test]
fn two_times_are_both_offered() {
    let orders = plain(2).into_iter().map(|mut order| {
        let time = order["ts"].take().as_i64().unwrap();
        with(order, json!({ "opened_at": time, "closed_at": time + 600_000 }))
    });
    assert_eq!(
        stops(&Shop::with_streams([plain(0), plain(1), orders.collect()]), &["may be the time"]).len(),
        2
    );
}

#[test]
fn a_time_zone_is_worked_out_but_not_assumed() {
    let clicks = changed(plain(1), |_, click| {
        let seconds = click["ts"].as_i64().unwrap() / 1000 % 86_400 + 8 * 3600;
        json!({ "ts": format!("2025-01-01 {:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60) })
    });
    let candidates =
        stops(&Shop::with_streams([plain(0), clicks, plain(2)]), &["--set 'click.timezone=\"+08:00\"'"]);
    assert_says(&candidates[0], &["window = \"1m\"", "Expect about 100% of the clicks"]);
}

#[test]
fn kinds_that_are_codes_are_offered_by_their_counts() {
    let events =
        [0, 1, 2].map(|stream| changed(plain(stream), |_, _| json!({ "behavior_type": 3 - stream })));
    let candidates =
        stops(&Shop::with_files([("log", events.concat())]), &["`behavior_type` is the kind of event"]);
    assert_says(
        &candidates[0],
        &["where = { behavior_type = [\"1\"] }", "Expect about 100% of the conversions"],
    );
}

#[test]
fn a_label_that_may_be_either_is_offered_as_both() {
    let candidates =
        stops(&Shop::with_files([("rows", table(["label", ""], false))]), &["only CTR", "only CVR"]);
    assert_says(&candidates[0], &["click = \"label\"", "conversion = \"\""]);
    assert_says(&candidates[1], &["click = \"\"", "conversion = \"label\""]);
}

#[test]
fn ids_that_differ_only_in_letter_case_are_pointed_out() {
    let shouted = |every: usize| {
        changed(plain(1), |at, click| {
            let upper = |name: &str| click[name].as_str().unwrap().to_uppercase();
            if at % every == 0 {
                json!({ "request": upper("request"), "user": upper("user") })
            } else {
                json!({})
            }
        })
    };
    stops(&Shop::with_streams([plain(0), shouted(1), plain(2)]), &["`request` differ only in letter case"]);
    let exposures = changed(plain(0), |at, _| json!({ "country": if at % 3 == 0 { "no" } else { "NO" } }));
    let guessed = Shop::with_streams([exposures, shouted(4), plain(2)]).ok("init logs").stdout;
    assert_says(
        &guessed,
        &["`request` differ only in letter case", "`country` has values that differ only in letter case"],
    );
}

#[test]
fn a_user_that_few_events_name_is_not_replaced_by_their_attributes() {
    let events = |stream| {
        by_item(stream, |page, item| {
            let user = (stream == 2 || page.number % 3 == 0).then_some(&page.user);
            let request = (stream < 2).then_some(&page.request);
            json!({ "ts": page.time_of(stream), "request": request, "user": user, "item": item, "country": page.user.len() })
        })
    };
    let candidates = stops(&Shop::with_streams([0, 1, 2].map(events)), &["only some events name their user"]);
    assert_says(&candidates[0], &["key = [\"item\", \"user\"]"]);
}

#[test]
fn a_kind_with_an_unknown_name_is_offered_as_the_conversions() {
    let events = [(0, "shown"), (1, "click"), (2, "enroll")]
        .map(|(stream, kind)| changed(plain(stream), |_, _| json!({ "event": kind })));
    let candidates = stops(&Shop::with_files([("log", events.concat())]), &["named like the conversions"]);
    assert_says(&candidates[0], &["Expect about 100% of the conversions"]);
    assert_says(&candidates[1], &["There are no conversions"]);
}
