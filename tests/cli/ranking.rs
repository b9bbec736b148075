//! The worth of rankings, `/v1/rank` and explanations.

use serde_json::{Value, json};

use crate::serving::{SERVE, head, post, reply, send, served};
use crate::support::pages::draw;
use crate::support::{Shop, assert_says, lines};

const EVALUATE: &str = "evaluate --checkpoint c test.jsonl --bootstrap 0 --request page --position slot";

fn rate(item: usize, slot: usize) -> f64 {
    (0.1 + 0.02 * item as f64) / (1 + slot) as f64
}

/// Pages of three of 20 items, in a random order or else by their numbers. Every click converts, for the item's number.
fn pages(numbers: std::ops::Range<usize>, is_shuffled: bool) -> Vec<Value> {
    let page = |page: usize| {
        let mut items = [0, 1, 2].map(|at| (draw([page, 0], 20) + at * (1 + draw([page, 1], 9))) % 20);
        items.sort_by_key(|item| if is_shuffled { draw([page, 100 + item], 1000) } else { *item });
        (0..3).map(move |slot| {
            let (item, chance) = (items[slot], if is_shuffled { 1.0 / 3.0 } else { 1.0 });
            let click = (draw([page, 2 + slot], 10_000) as f64) < 10_000.0 * rate(item, slot);
            json!({ "page": page, "slot": slot, "item": item, "chance": chance, "click": click, "conversion": click, "amount": item })
        })
    };
    let mut rows: Vec<_> = numbers.flat_map(page).collect();
    rows.sort_by_key(|row| {
        draw([row["page"].as_u64().unwrap() as usize, 50 + row["slot"].as_u64().unwrap() as usize], 1 << 20)
    });
    rows
}

fn shop_of_pages() -> Shop {
    let shop = Shop::empty();
    let features = "[features]\nitem = \"id\"\nslot = { kind = \"id\", confounder = true }";
    shop.write("postclick.toml", format!("edition = 3\njoined.value = \"amount\"\n{features}"));
    shop.write_rows("rows.jsonl", &pages(0..10_000, true));
    shop.ok("replay --config postclick.toml --joined rows.jsonl --flush --checkpoint c");
    shop
}

#[test]
fn the_worth_of_an_order_is_near_the_truth_with_and_without_propensities() {
    let (shop, mut rows) = (shop_of_pages(), pages(10_000..40_000, true));
    shop.write_rows("test.jsonl", &rows);
    let item = |row: &Value| row["item"].as_u64().unwrap() as usize;
    rows.sort_by_key(|row| (row["page"].as_u64(), std::cmp::Reverse(item(row))));
    let best = |worth: fn(usize) -> f64| {
        (0..).zip(&rows).map(|(at, row)| worth(item(row)) * rate(item(row), at % 3)).sum::<f64>() / 30_000.0
    };
    for flags in ["", "--propensity chance"] {
        let result = shop.json(&format!("{EVALUATE} --rank item --rank ctcvr*value --rank -item {flags}"));
        assert_eq!((&result["requests"], &result["caveats"]), (&json!(30_000), &json!([])));
        for (ranking, measure, truth) in
            [(0, "clicks", best(|_| 1.0)), (1, "value", best(|item| item as f64))]
        {
            let found = result["rankings"][ranking][measure]["estimate"].as_f64().unwrap();
            assert!((found / truth - 1.0).abs() < 0.04, "{flags} {measure}: {found}, {truth}");
        }
        assert!(result["rankings"][2]["conversions"]["lift"][1].as_f64().unwrap() < 0.0);
    }
}

#[test]
fn an_item_that_is_always_free_leaves_the_other_predictions_sound() {
    let shop = shop_of_pages();
    shop.write_rows("test.jsonl", &[0, 12].map(|item| json!({ "item": item, "slot": 0 })));
    for (row, item) in lines(&shop.predictions("c")).iter().zip([0, 12]) {
        let [ctr, value] = ["ctr", "value"].map(|output| row[output].as_f64().unwrap());
        assert!((ctr - rate(item, 0)).abs() < 0.04 && (value - item as f64).abs() < 0.6, "{row}");
    }
}

#[test]
fn a_log_that_cannot_tell_says_so_and_wrong_fields_are_refused() {
    let shop = shop_of_pages();
    shop.write_rows("test.jsonl", &pages(10_000..12_000, false));
    for flags in ["", "--propensity chance"] {
        assert_says(
            &shop.ok(&format!("{EVALUATE} --rank item {flags}")).stdout,
            &["cannot tell", "never varied"],
        );
    }
    assert_says(&shop.fails(2, &format!("{EVALUATE} --rank ctcvr*vlaue")), &["vlaue"]);
    assert_says(&shop.fails(2, &format!("{EVALUATE} --rank ctcvr*")), &["at the end"]);
    assert_says(&shop.fails(1, &format!("{EVALUATE} --propensity item")), &["in the request", "propensity"]);
}

fn rank(address: &str, body: &Value) -> (u16, Value) {
    let body = body.to_string();
    reply(send(address, &(head(body.len(), "").replace("predict", "rank") + &body)))
}

#[test]
fn a_greedy_ranking_is_in_the_order_of_its_expression() {
    let (shop, mut server) = served("");
    let (rows, address) = (shop.rows("test.jsonl"), server.address());
    let predicted = post(&address, &json!({ "rows": rows }).to_string()).1["predictions"].take();
    let score =
        |row: usize| 2.0 * predicted[row]["ctcvr"].as_f64().unwrap() * rows[row]["price"].as_f64().unwrap();
    let mut order: Vec<_> = (0..rows.len()).collect();
    order.sort_by(|a, b| score(*b).total_cmp(&score(*a)));
    let ranking = rank(
        &address,
        &json!({ "context": { "boost": 2 }, "rows": rows, "by": "boost * ctcvr * price", "top": 5 }),
    )
    .1["ranking"]
        .take();
    assert_eq!(ranking.as_array().unwrap().len(), 5);
    for (placed, row) in ranking.as_array().unwrap().iter().zip(order) {
        assert_eq!(
            (&placed["row"], &placed["propensity"], &placed["cvr"]),
            (&json!(row), &json!(1.0), &predicted[row]["cvr"])
        );
        assert!((placed["score"].as_f64().unwrap() / score(row) - 1.0).abs() < 1e-6);
    }
    assert_eq!(rank(&address, &json!({ "rows": [], "explore": 1 })).1["ranking"], json!([]));
    for (key, value, cause) in [
        ("by", json!("ctr * margin"), "`margin` is missing"),
        ("by", json!("ctr *"), "`by`"),
        ("top", json!(0), "`top`"),
        ("explore", json!(-1), "`explore`"),
    ] {
        let (status, error) = rank(&address, &json!({ "rows": [{}], key: value }));
        assert_eq!(status, 400);
        assert_says(error["error"].as_str().unwrap(), &[cause]);
    }
    assert_eq!(post(&address, r#"{"rows": [], "top": 1}"#).0, 400);
}

#[test]
fn exploration_tries_a_new_item_and_its_propensities_undo_that() {
    let shop = shop_of_pages();
    let mut server = shop.spawn(SERVE);
    let request = |seed: usize| json!({ "rows": [{ "item": 12 }, { "item": "new" }, { "item": 0 }], "by": "ctr", "explore": 1, "seed": seed });
    let firsts: Vec<_> =
        (0..1000).map(|seed| rank(&server.address(), &request(seed)).1["ranking"][0].take()).collect();
    let of_row = |row: usize| firsts.iter().filter(move |first| first["row"] == row);
    assert!((100..600).contains(&of_row(1).count()) && of_row(2).count() == 0, "{}", of_row(1).count());
    for row in [0, 1] {
        let weights: f64 = of_row(row).map(|first| first["propensity"].as_f64().unwrap().recip()).sum();
        assert!((weights / 1000.0 - 1.0).abs() < 0.15, "{weights}");
    }
    assert_eq!(rank(&server.address(), &request(7)).1["ranking"][0], firsts[7]);
}

#[test]
fn an_explanation_adds_up_and_is_the_same_from_predict_and_from_the_server() {
    let (shop, mut server) = served("");
    let mut rows = shop.rows("test.jsonl")[..20].to_vec();
    rows.iter_mut().for_each(|row| (row["user_id"], row["brand"]) = (7.into(), Value::Null));
    shop.write_rows("few.jsonl", &rows);
    let predicted =
        lines(&shop.ok("predict --checkpoint c few.jsonl --explain --keep tags --keep item_id").stdout);
    rows.iter_mut().for_each(|row| _ = row.as_object_mut().unwrap().remove("user_id"));
    let request = json!({ "context": { "user_id": 7 }, "rows": rows, "explain": true });
    let served = post(&server.address(), &request.to_string()).1["predictions"].take();
    for (at, (line, output)) in predicted
        .iter()
        .enumerate()
        .flat_map(|(at, line)| ["ctr", "cvr", "ctcvr"].map(|output| (at, (line, output))))
    {
        assert_eq!((&line["tags"], &line["item_id"]), (&rows[at]["tags"], &rows[at]["item_id"]));
        let parts = line["explanation"][output]["features"].as_object().unwrap();
        let logit = line["explanation"][output]["base"].as_f64().unwrap()
            + parts.values().map(|part| part.as_f64().unwrap()).sum::<f64>();
        assert!((1.0 / (1.0 + (-logit).exp()) - line[output].as_f64().unwrap()).abs() < 1e-5);
        assert_eq!(parts["brand"], 0.0);
        for (name, part) in parts {
            let other = served[at]["explanation"][output]["features"][name].as_f64().unwrap();
            assert!((part.as_f64().unwrap() - other).abs() < 1e-4, "{name}");
        }
    }
    assert_says(&shop.fails(2, "predict --checkpoint c few.jsonl --keep ctr"), &["--keep", "ctr"]);
}
