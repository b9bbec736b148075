//! `init` finds settings that join the same pages, whatever shape their events have.

use serde_json::{Value, json};

use crate::files::csv;
use crate::init::guess_and_train;
use crate::support::pages::{Page, by_item, by_page, draw, joined, plain, totals};
use crate::support::{Shop, assert_says};

/// Checks that the guessed settings join every event of the pages, and reject none. Returns the settings.
#[track_caller]
fn joins_all(shop: &Shop) -> Value {
    let (guess, settings, summary) = guess_and_train(shop, "logs", "");
    let rejected =
        ["exposures", "clicks", "conversions"].map(|stream| summary[stream]["rejected"].as_u64().unwrap());
    assert_eq!((joined(&summary), rejected), (totals(), [0; 3]), "{}", guess["config"].as_str().unwrap());
    settings
}

/// A shop whose exposures are whole pages, and whose feedback is plain.
fn paged(event: impl Fn(&Page) -> Value) -> Shop {
    let with_common = |page: &Page| {
        with(event(page), json!({ "ts": page.time, "request": page.request, "user": page.user }))
    };
    Shop::with_streams([by_page(0, with_common), plain(1), plain(2)])
}

pub fn with(mut event: Value, more: Value) -> Value {
    event.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    event
}

fn tagged(stream: usize, fields: Value) -> Vec<Value> {
    plain(stream).into_iter().map(|event| with(event, fields.clone())).collect()
}

fn features(settings: &Value) -> Vec<&str> {
    settings["features"].as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn the_items_shown_are_told_from_the_lists_beside_them() {
    let others = |page: &Page, count, what: usize| {
        (0..count).map(|at| format!("p{}", draw([page.number, what + at], 100))).collect::<Vec<_>>()
    };
    let settings = joins_all(&paged(|page| {
        let prices: Vec<_> = page.shown.iter().map(|item| item[1..].parse::<f64>().unwrap() + 0.5).collect();
        let vector: Vec<_> =
            (0..5).map(|at| draw([page.number, 90 + at], 1000) as f64 / 999.0 - 0.5).collect();
        let candidates = [others(page, 10, 70), page.shown.clone()].concat();
        json!({ "a": others(page, 20, 40), "b": candidates, "c": page.shown, "d": prices, "e": vector })
    }));
    assert_eq!(settings["exposure"]["unroll"], json!(["c", "d"]));
    let kinds = ["a", "c", "d", "e"].map(|name| &settings["features"][name]["kind"]);
    assert_eq!(json!(kinds), json!(["ids", "id", "number", "vector"]));
}

#[test]
fn lists_within_lists_are_unrolled() {
    let sections = joins_all(&paged(|page| {
        let section = |(at, ids): (usize, &[String])| json!({ "title": format!("row {at}"), "cards": ids.iter().map(|id| json!({ "id": id })).collect::<Vec<_>>() });
        json!({ "sections": page.shown.chunks(3).enumerate().map(section).collect::<Vec<_>>() })
    }));
    assert_eq!(features(&sections), ["id", "position", "title", "user"]);
    let grid = joins_all(&paged(|page| json!({ "grid": page.shown.chunks(2).collect::<Vec<_>>() })));
    assert_eq!(grid["exposure"]["unroll"], json!(["grid.*"]));
}

#[test]
fn items_in_one_cell_are_unrolled_in_every_log() {
    for separator in ["|", " "] {
        let shop = Shop::with_files([]);
        for (stream, name) in ["exposures", "clicks", "orders"].into_iter().enumerate() {
            let row = |page: &Page| json!({ "ts": page.time_of(stream), "request": page.request, "skus": page.items(stream).join(separator) });
            shop.write(&format!("logs/{name}.csv"), csv(&by_page(stream, row), ","));
        }
        assert_eq!(joins_all(&shop)["click"]["separator"], separator);
    }
}

#[test]
fn fields_that_an_item_hides_stay_reachable() {
    let exposures = by_page(0, |page| {
        let items: Vec<_> =
            page.shown.iter().map(|id| json!({ "id": id, "type": id.len(), "ts": 1_600_000_000 })).collect();
        json!({ "type": "impression", "id": page.request, "ts": page.time, "items": items })
    });
    let feedback = |stream, kind| {
        by_item(
            stream,
            |page, item| json!({ "type": kind, "ts": page.time_of(stream), "ref": page.request, "on": item }),
        )
    };
    let settings = joins_all(&Shop::with_files([(
        "events",
        [exposures, feedback(1, "click"), feedback(2, "order")].concat(),
    )]));
    assert_eq!(
        (&settings["click"]["key"], &settings["exposure"]["time"]),
        (&json!(["$event.id", "id"]), &json!("$event.ts"))
    );
}

#[test]
fn a_click_may_give_just_a_position() {
    for first in [0, 1] {
        let feedback = |stream| {
            by_item(
                stream,
                |page, item| json!({ "ts": page.time_of(stream), "request": page.request, "rank": page.position(item) + first - 1 }),
            )
        };
        let exposures =
            by_page(0, |page| json!({ "ts": page.time, "request": page.request, "results": page.shown }));
        joins_all(&Shop::with_streams([exposures, feedback(1), feedback(2)]));
    }
}

#[test]
fn an_items_name_and_tags_are_not_the_items() {
    let event = |stream| {
        by_page(stream, move |page| {
            let item = |id: &String| json!({ "sku": id, "label": format!("Red {id} coat"), "tags": [format!("t{id}"), "new"] });
            json!({ "ts": page.time_of(stream), "user": page.user, "items": page.items(stream).iter().map(item).collect::<Vec<_>>() })
        })
    };
    assert_eq!(joins_all(&Shop::with_streams([0, 1, 2].map(event)))["click"]["unroll"], json!(["items"]));
}

#[test]
fn a_visit_may_list_its_events() {
    let visits = by_page(0, |page| {
        let kinds = ["impression", "click", "order"].into_iter().enumerate();
        let events = kinds.flat_map(|(stream, kind)| {
            page.items(stream)
                .iter()
                .map(move |item| json!({ "aid": item, "ts": page.time_of(stream), "type": kind }))
        });
        json!({ "session": page.request, "events": events.collect::<Vec<_>>() })
    });
    assert_eq!(features(&joins_all(&Shop::with_files([("visits", visits)]))), ["aid"]);
}

#[test]
fn logs_without_headers_are_joined() {
    let shop = Shop::with_files([]);
    for (stream, name) in ["exposures", "clicks", "orders"].into_iter().enumerate() {
        shop.write(&format!("logs/{name}.csv"), csv(&plain(stream), ",").split_once('\n').unwrap().1);
    }
    joins_all(&shop);
}

#[test]
fn a_list_that_clicks_repeat_is_a_feature() {
    let event = |stream| {
        by_item(stream, move |page, item| {
            let tags = [1, 2, 3].map(|at| format!("t{}", at * item[1..].parse::<usize>().unwrap() % 31));
            json!({ "ts": page.time_of(stream), "view": format!("{}-{item}", page.request), "things": tags })
        })
    };
    assert_eq!(joins_all(&Shop::with_streams([0, 1, 2].map(event)))["features"]["things"]["kind"], "ids");
}

#[test]
fn feedback_may_name_its_exposure_by_the_time() {
    // Every user sees the same item twice, and only the repeated time tells which was clicked.
    let exposure =
        |page: &Page, item: &str, later| json!({ "ts": page.time + later, "user": page.user, "item": item });
    let exposures = [
        by_item(0, |page, item| exposure(page, item, 0)),
        by_item(0, |page, item| exposure(page, item, 500)),
    ]
    .concat();
    let feedback = |stream| {
        by_item(
            stream,
            |page, item| json!({ "ts": page.time_of(stream), "shown_at": page.time, "user": page.user, "item": item }),
        )
    };
    let shop = Shop::with_streams([exposures, feedback(1), feedback(2)]);
    let (_, settings, summary) = guess_and_train(&shop, "logs", "");
    assert_eq!(joined(&summary)[1..], totals()[1..]);
    assert!(settings["click"]["key"].as_array().unwrap().contains(&json!("ts")), "{settings}");
    assert_eq!(settings["click"]["rename"], json!({ "shown_at": "ts", "ts": "click_ts" }));
}

#[test]
fn ids_that_count_each_logs_own_rows_are_no_key() {
    let numbered = |stream| {
        let number = |(at, mut event): (usize, Value)| {
            event.as_object_mut().unwrap().remove("request");
            with(event, json!({ "event_id": format!("e{at}"), "quantity": 1 + at % 3 }))
        };
        plain(stream).into_iter().enumerate().map(number).collect()
    };
    assert_eq!(
        joins_all(&Shop::with_streams([0, 1, 2].map(numbered)))["click"]["key"],
        json!(["item", "user"])
    );
}

#[test]
fn kinds_are_found_in_two_fields_and_where_the_field_is_absent() {
    let noise = |fields: Value| {
        by_page(0, |page| with(json!({ "ts": page.time + 1, "user": page.user }), fields.clone()))
    };
    let two_fields = [
        tagged(0, json!({ "type": "impression" })),
        tagged(1, json!({ "type": "track", "event": "click" })),
        tagged(2, json!({ "type": "track", "event": "order" })),
        noise(json!({ "type": "track", "event": "page_view" })),
        noise(json!({ "type": "track", "event": "order_cancelled" })),
        noise(json!({ "type": "track", "event": "logo_click" })),
    ];
    joins_all(&Shop::with_files([("events", two_fields.concat())]));
    let absent = [
        plain(0),
        tagged(1, json!({ "action": "tap" })),
        tagged(2, json!({ "action": "buy" })),
        noise(json!({ "action": "view" })),
    ];
    assert_eq!(
        joins_all(&Shop::with_files([("events", absent.concat())]))["exposure"]["where"],
        json!({ "action": [""] })
    );
}

#[test]
fn features_whose_values_sound_like_events_split_no_log() {
    let kinds = ["display", "click", "sale"];
    let exposures = plain(0)
        .into_iter()
        .enumerate()
        .map(|(at, event)| with(event, json!({ "type": kinds[draw([at, 0], 3)] })));
    assert_eq!(
        features(&joins_all(&Shop::with_streams([exposures.collect(), plain(1), plain(2)]))),
        ["item", "type", "user"]
    );
}

#[test]
fn exposures_may_say_whether_they_were_clicked() {
    let exposures = by_item(
        0,
        |page, item| json!({ "ts": page.time, "request": page.request, "user": page.user, "item": item, "clicked": page.clicked.contains(&item.into()) }),
    );
    let catalogue = (0..100).map(|at| json!({ "item": format!("p{at}"), "brand": at % 7 })).collect();
    let shop = Shop::with_files([("impressions", exposures), ("orders", plain(2)), ("catalogue", catalogue)]);
    assert_eq!(features(&joins_all(&shop)), ["item", "user"]);
}

#[test]
fn events_may_come_in_batches() {
    let event = |stream: usize| {
        let kind = ["view", "click", "conversion"][stream];
        by_page(
            stream,
            move |page| json!({ "eventType": kind, "timestamp": page.time_of(stream), "userToken": page.user, "objectIDs": page.items(stream) }),
        )
    };
    let batches = [0, 1, 2].map(event).concat().chunks(7).map(|events| json!({ "events": events })).collect();
    assert_eq!(
        features(&joins_all(&Shop::with_files([("insights", batches)]))),
        ["objectIDs", "position", "userToken"]
    );
}

#[test]
fn a_change_log_counts_each_order_once_at_its_own_time() {
    let changes = plain(2).into_iter().flat_map(|mut row| {
        // The connector runs an hour late, and the rows that it finds at its start are `r`.
        let (created, op) = (row["ts"].take().as_i64().unwrap(), if row["user"] == "u7" { "r" } else { "c" });
        let row = with(row, json!({ "created_at": created, "updated_at": created + 600_000 }));
        let change = |op, before: &Value, after: &Value| json!({ "payload": { "op": op, "before": before, "after": after, "ts_ms": created + 3_600_000 } });
        [change(op, &Value::Null, &row), change("u", &row, &row), change("d", &row, &Value::Null)]
    });
    let settings = joins_all(&Shop::with_streams([plain(0), plain(1), changes.collect()]));
    assert_eq!(settings["conversion"]["time"], "payload.after.created_at");
}

#[test]
fn a_page_may_carry_its_labels() {
    let rows = by_page(0, |page| {
        let item = |id: &String| json!({ "id": id, "clicked": page.clicked.contains(id), "bought": page.bought.contains(id) });
        json!({ "user": page.user, "items": page.shown.iter().map(item).collect::<Vec<_>>() })
    });
    let (_, _, summary) =
        guess_and_train(&Shop::with_files([("pages", rows)]), "logs", "--set train.epochs=1");
    assert_eq!(joined(&summary), totals());
}

/// A table with a user, an item, and these names for the labels. An empty name leaves the label out.
pub fn table(labels: [&str; 2], only_clicks: bool) -> Vec<Value> {
    by_item(usize::from(only_clicks), |page, item| {
        let mut row = json!({ "user": page.user, "item": item, "mobile": draw([page.number, 5], 2) });
        for (stream, name) in (1..).zip(labels).filter(|(_, name)| !name.is_empty()) {
            row[name] = json!(u8::from(page.items(stream).contains(&item.into())));
        }
        row
    })
}

#[test]
fn labels_are_found_by_any_name_and_a_missing_one_gives_null_outputs() {
    let cases: [([&str; 2], bool, &[&str]); 4] = [
        (["visit", "subscribed"], false, &["ctcvr", "ctr", "cvr"]),
        (["opened", "purchase"], false, &["ctcvr", "ctr", "cvr"]),
        (["is_click", ""], false, &["ctr"]),
        (["", "converted"], true, &["cvr"]),
    ];
    for (labels, only_clicks, outputs) in cases {
        let shop = Shop::with_files([("rows", table(labels, only_clicks))]);
        let (_, settings, _) = guess_and_train(&shop, "logs", "");
        assert_eq!(json!([settings["joined"]["click"], settings["joined"]["conversion"]]), json!(labels));
        assert_eq!(features(&settings), ["item", "mobile", "user"]);
        let scores = crate::support::lines(&shop.ok("predict --checkpoint guessed logs").stdout);
        let known = scores[0].as_object().unwrap().iter().filter(|(_, score)| score.is_number());
        assert_eq!(known.map(|(task, _)| task).collect::<Vec<_>>(), outputs);
        let report = shop.json("evaluate --checkpoint guessed --bootstrap 0 logs");
        for task in ["ctr", "cvr"] {
            assert_eq!(report[task]["auc"].is_number(), outputs.contains(&task), "{report}");
        }
    }
}

#[test]
fn a_header_of_numbers_is_told_from_a_first_row() {
    let rows = csv(&table(["click", "purchase"], false), ",").replace(['p', 'u'], "");
    let (shop, rows) = (Shop::empty(), rows.split_once('\n').unwrap().1);
    shop.write("named.csv", format!("click,205,101,purchase,301\n{rows}"));
    assert_says(&shop.ok("init named.csv").stdout, &["all 7,500 events", "205 = \"id\""]);
    shop.write("bare.csv", rows);
    assert_says(
        &shop.ok("init bare.csv").stdout,
        &["all 7,500 events", "click = \"column_1\"", "conversion = \"column_4\""],
    );
}

#[test]
fn the_data_decides_which_fields_are_known_when_ranking() {
    let exposures = by_item(0, |page, item| {
        let (user, is) =
            (page.user[1..].parse::<usize>().unwrap(), |stream| page.items(stream).contains(&item.into()));
        json!({
            "ts": page.time, "request": page.request, "item": item,
            "viewer_session_id": user, "event_id": user % 90, "revenue_last_30d": user as f64 / 4.0,
            "harmless": if is(2) { 9.5 } else { 0.0 }, "followed": is(1) && page.number % 9 == 0,
            "session_id": page.number / 10,
        })
    });
    let settings = joins_all(&Shop::with_streams([exposures, plain(1), plain(2)]));
    assert_eq!(features(&settings), ["event_id", "item", "revenue_last_30d", "viewer_session_id"]);
}

#[test]
fn views_that_follow_the_clicks_are_not_their_exposures() {
    let views = plain(1).into_iter().map(|view| {
        with(view.clone(), json!({ "event": "view_item", "ts": view["ts"].as_i64().unwrap() + 300 }))
    });
    let pages = by_page(0, |page| json!({ "event": "page_view", "ts": page.time, "user": page.user }));
    let events = [
        pages,
        views.collect(),
        tagged(1, json!({ "event": "select_item" })),
        tagged(2, json!({ "event": "purchase" })),
    ];
    let (guess, _, summary) = guess_and_train(&Shop::with_files([("events", events.concat())]), "logs", "");
    assert_says(
        guess["config"].as_str().unwrap(),
        &["There are no exposures", "\"page_view\", \"view_item\""],
    );
    assert_eq!(summary["conversions"]["joined"], totals()[2]);
}

#[test]
fn a_weight_is_found_and_values_goals_tables_and_attention_are_proposed() {
    let exposures = by_item(0, |page, item| {
        let own = json!({ "type": "impression", "w": if page.clicked.contains(&item.into()) { 1 } else { 10 }, "item_weight": item.len() });
        with(
            own,
            json!({ "ts": page.time, "request": page.request, "item": item, "seen": [format!("p{}", page.number % 100), "p3"] }),
        )
    });
    let events = [
        exposures,
        tagged(1, json!({ "type": "click" })),
        tagged(1, json!({ "type": "add_to_cart" })),
        tagged(2, json!({ "type": "order", "revenue": 9.5 })),
    ];
    let catalogue = (0..100).map(|at| json!({ "item": format!("p{at}"), "brand": at % 7 })).collect();
    let shop = Shop::with_files([("events", events.concat()), ("catalogue", catalogue)]);
    let settings = joins_all(&shop);
    assert_eq!(
        (&settings["exposure"]["weight"], features(&settings)),
        (&json!("w"), vec!["item", "item_weight", "seen"])
    );
    assert_says(
        &shop.read("guessed.toml"),
        &["value = \"revenue\"", "type = \"add_to_cart\"", "key = \"item\"", "attend = \"item\""],
    );
}
