//! A shop whose settings use weights, every kind of feature, a side table, a goal and values.

use std::fs;

use serde_json::{Value, json};

use super::pages::draw;
use super::{Shop, repository};

impl Shop {
    /// The simulated shop with the settings of `examples/everything.toml`, and the fields and files that those read.
    pub fn with_everything(exposures: u64) -> Self {
        let shop = Self::with(exposures);
        let enrich = |name: &str| {
            let mut rows = shop.rows(name);
            for (at, row) in rows.iter_mut().enumerate() {
                let (item, before) = (row["item_id"].clone(), at.saturating_sub(3)..at);
                row["weight"] = json!(1 + at % 2);
                row["look"] = json!([0, 1, 2, 3].map(|index| draw([at, index], 200) as f64 / 100.0 - 1.0));
                row["seen"] =
                    before.map(|at| json!(draw([at, 9], 40))).chain((at % 4 == 0).then_some(item)).collect();
            }
            shop.write_rows(name, &rows);
        };
        ["exposures.jsonl", "test.jsonl"].into_iter().for_each(enrich);
        let mut events = Vec::new();
        for (at, mut order) in shop.rows("conversions.jsonl").into_iter().enumerate() {
            (order["type"], order["revenue"]) = (json!("order"), json!(5 + draw([at, 0], 90)));
            events.push(order);
        }
        for (at, mut cart) in shop.rows("clicks.jsonl").into_iter().enumerate().step_by(2) {
            (cart["type"], cart["ts"]) =
                (json!("cart"), json!(cart["ts"].as_i64().unwrap() + draw([at, 1], 200_000) as i64));
            events.push(cart);
        }
        events.sort_by_key(|event: &Value| event["ts"].as_i64());
        shop.write_rows("conversions.jsonl", &events);
        let items: String = (0..3000).map(|item| format!("{item},b{},{}.5\n", item % 9, item % 70)).collect();
        shop.write("items.csv", format!("item_id,brand,cost\n{items}"));
        let settings = fs::read_to_string(repository("examples/everything.toml")).unwrap();
        shop.write("postclick.toml", settings + "[model]\ndim = 4\nhidden = [16]\n[train]\nbatch = 128\n");
        shop
    }
}
