//! Computed and text features are alike in training, `predict` and `serve`, whatever the format.

use serde_json::{Value, json};

use crate::serving::{SERVE, post};
use crate::support::pages::draw;
use crate::support::{LOGS, Shop, assert_says, lines};

const REPLAY: &str = "replay --config postclick.toml --joined rows.jsonl --flush --checkpoint c";
const WORDS: [&str; 4] = ["red", "größe", "sofa", "usb"];

/// A shop whose clicks follow the price over the budget, the match of query and title, and one word of the query.
fn shop() -> Shop {
    let shop = Shop::empty();
    shop.write(
        "postclick.toml",
        r#"
        edition = 3
        joined.conversion = ""
        tables.items = { path = "items.csv", key = ["item"] }
        [features]
        query = "text"
        dear = { kind = "id", expr = "items.price > budget" }
        match = { kind = "number", expr = "overlap(query, items.title)" }
        night = { kind = "id", expr = "hour(at, '+02:00') < 6" }
        both = { kind = "cross", of = ["dear", "night"] }
        "items.title" = "text"
        "#,
    );
    let item =
        |item: usize| format!("{item};{item},5;Big {}!\n", WORDS[item % 4].to_uppercase().replace("SS", "ß"));
    shop.write("items.csv", format!("item;price;title\n{}", (0..40).map(item).collect::<String>()));
    let row = |at: usize| {
        let [item, budget, word, hour, luck] =
            [(0, 40), (1, 40), (2, 4), (3, 24), (4, 100)].map(|(what, limit)| draw([at, what], limit));
        let chance = 5
            + 30 * usize::from(item < budget)
            + 30 * usize::from(item % 4 == word)
            + 20 * usize::from((hour + 2) % 24 < 6);
        json!({ "item": item, "budget": budget, "query": WORDS[word], "at": format!("2025-01-01T{hour:02}:10:00Z"), "click": luck < chance })
    };
    shop.write_rows("rows.jsonl", &(0..30_000).map(row).collect::<Vec<_>>());
    shop.ok(REPLAY);
    shop
}

fn assert_near(rows: &Value, expected: &[f64], tolerance: f64) {
    let rates: Vec<_> = rows.as_array().unwrap().iter().map(|row| row["ctr"].as_f64().unwrap()).collect();
    assert!(
        rates.len() == expected.len() && rates.iter().zip(expected).all(|(a, b)| (a - b).abs() < tolerance),
        "{rates:?}, {expected:?}"
    );
}

#[test]
fn expressions_over_rows_and_side_tables_are_learned_and_served_and_a_row_may_carry_a_new_item() {
    let shop = shop();
    let probe = "item;budget;query;at;items.price;items.title\n\
                 30;20,25;Sofa?;1735732800;;\n1;20,25;Sofa?;1735732800;99;Sofa\n2;20,25;Sofa?;1735732800;;\nnew;20,25;Sofa?;1735732800;2,5;big sofa\n";
    shop.write("probe.csv", probe);
    let predicted = lines(&shop.ok("predict --checkpoint c probe.csv").stdout);
    assert_near(&json!(predicted), &[0.35, 0.35, 0.65, 0.65], 0.07);

    let mut server = shop.spawn(SERVE);
    let rows = json!([{ "item": 30 }, { "item": 1 }, { "item": 2 }, { "item": "new", "items": { "price": 2.5, "title": "Big Sofa" } }]);
    let request = json!({ "context": { "budget": 20.25, "query": "sofa", "at": "2025-01-01T12:00:00Z" }, "rows": rows });
    let expected: Vec<_> = predicted.iter().map(|row| row["ctr"].as_f64().unwrap()).collect();
    assert_near(&post(&server.address(), &request.to_string()).1["predictions"], &expected, 1e-5);
    assert_says(&server.get("/v1/model"), &[r#""fields":["at","budget","item","query"]"#]);

    let (status, error) = post(&server.address(), r#"{"rows": [{"at": "soon"}]}"#);
    assert_eq!((status, &error["field"]), (400, &json!("at")));
    let changed = shop.fails(2, &format!("{REPLAY} --set features.night.expr=hour(at)"));
    assert_says(&changed, &["features.night", "--warm-start"]);
}

#[test]
fn a_wrong_expression_is_refused_before_any_row_is_read() {
    let shop = Shop::with(10);
    for (expr, cause) in [
        ("price/", "at the end"),
        ("click*2", "a label"),
        ("1+2", "no field"),
        ("lower(brand)", "gives text"),
    ] {
        let flags = format!("--set features.own.kind=number --set features.own.expr={expr}");
        assert_says(
            &shop.fails(2, &format!("replay {LOGS} --checkpoint c {flags}")),
            &["features.own", cause],
        );
    }
    let misspelt = format!(
        "replay {LOGS} --checkpoint c --set features.own.kind=number --set features.own.expr=prise*2"
    );
    assert_says(&shop.fails(2, &misspelt), &["features.own", "`prise` is missing from all"]);
}

#[test]
fn join_writes_the_side_tables_columns_and_a_checkpoint_with_waiting_expressions_can_forget() {
    let shop = Shop::with(2000);
    shop.write(
        "brands.csv",
        format!(
            "brand,tier,margin\n{}",
            (0..10).map(|id| format!("{id},t{},0.{id}\n", id % 2)).collect::<String>()
        ),
    );
    let features = "[tables.brands]\npath = \"brands.csv\"\nkey = [\"brand\"]\n[features]\n\"brands.tier\" = \"id\"\n\
                    profit = { kind = \"number\", expr = \"price * brands.margin + 0 * user_id\" }";
    shop.write("postclick.toml", shop.read("postclick.toml").replace("[features]", features));
    for row in lines(&shop.ok(&format!("join {LOGS}")).stdout) {
        let brand = row["brand"].as_u64().unwrap();
        assert_eq!(
            row["brands.tier"],
            if brand < 10 { json!(format!("t{}", brand % 2)) } else { Value::Null }
        );
    }
    shop.ok(&format!(
        "replay {LOGS} --checkpoint c --set join.disorder=1s --until {}",
        crate::support::START + 90_000
    ));
    shop.write("probe.jsonl", r#"{"brand": 3, "price": 20, "user_id": -1}"#);
    let before = shop.ok("predict --checkpoint c probe.jsonl").stdout;
    shop.ok(&format!(
        "forget --checkpoint c --field user_id {}",
        shop.rows("exposures.jsonl")[1799]["user_id"]
    ));
    assert_eq!(shop.ok("predict --checkpoint c probe.jsonl").stdout, before);
    assert_eq!(shop.replay("c", "")["exposures"]["trained"], 2000);
}

#[test]
fn init_reads_a_list_of_clicks_beside_what_was_shown_and_knows_titles_and_propensities() {
    let shop = Shop::empty();
    let page = |page: crate::support::pages::Page| {
        let draw = |what, limit| draw([page.number, what], limit);
        json!({
            "impression_time": page.time,
            "read_time": draw(25, 500),
            "user": page.user,
            "articles_in_view": page.shown,
            "articles_clicked": page.clicked,
            "title": format!("{} {} no. {}", WORDS[draw(20, 4)], WORDS[draw(21, 4)], draw(22, 30)),
            "propensity": 0.01 * (1 + draw(23, 90)) as f64,
            "experiment_arm": draw(24, 2),
        })
    };
    shop.write_rows("pages.jsonl", &crate::support::pages::pages().map(page).collect::<Vec<_>>());
    let (_, settings, summary) = crate::init::guess_and_train(&shop, "pages.jsonl", "");
    let clicks: usize = crate::support::pages::pages().map(|page| page.clicked.len()).sum();
    assert_eq!(
        (&summary["exposures"]["trained"], &summary["clicks"]["joined"]),
        (&json!(7500), &json!(clicks))
    );
    let features = &settings["features"];
    assert_eq!(features["title"]["kind"], "text");
    assert!(features["propensity"].is_null() && features["experiment_arm"].is_null(), "{features}");
}
