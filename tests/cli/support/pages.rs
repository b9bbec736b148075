//! Made-up result pages, which tests write in many shapes.

use serde_json::Value;

use super::{START, Shop};

/// A page of five items, of which some were clicked, and of those some bought.
pub struct Page {
    pub number: usize,
    pub request: String,
    pub time: i64,
    pub user: String,
    pub shown: Vec<String>,
    pub clicked: Vec<String>,
    pub bought: Vec<String>,
}

/// A number below `limit` that depends on the `seeds` alone.
pub fn draw(seeds: [usize; 2], limit: usize) -> usize {
    let mut bits = (seeds[0] as u64) << 20 ^ seeds[1] as u64;
    for _ in 0..3 {
        bits = (bits ^ bits >> 29).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    (bits >> 32) as usize % limit
}

/// Pages about four seconds apart, of 300 users and 100 items.
pub fn pages() -> impl Iterator<Item = Page> {
    (0..1500).map(|number| {
        let draw = |what, limit| draw([number, what], limit);
        let shown: Vec<_> =
            (0..5).map(|at| format!("p{}", (draw(0, 100) + at * (1 + draw(1, 19))) % 100)).collect();
        let picked = |test: &dyn Fn(usize) -> bool| {
            (0..5).filter(|at| test(*at)).map(|at| shown[at].clone()).collect()
        };
        Page {
            number,
            request: format!("q{:x}", number * 7919 + draw(2, 7919)),
            time: START + (4000 * number + draw(3, 3000)) as i64,
            user: format!("u{}", draw(4, 300)),
            clicked: picked(&|at| draw(10 + at, 100) < 15),
            bought: picked(&|at| draw(10 + at, 100) < 5),
            shown,
        }
    })
}

impl Page {
    /// The items of the exposures, the clicks or the conversions, by the stream's index.
    pub fn items(&self, stream: usize) -> &[String] {
        [&self.shown, &self.clicked, &self.bought][stream]
    }

    /// The time of the page's events of a stream.
    pub fn time_of(&self, stream: usize) -> i64 {
        self.time + (9000 * stream + stream.min(1) * draw([self.number, 30 + stream], 7000)) as i64
    }

    pub fn position(&self, item: &str) -> usize {
        1 + self.shown.iter().position(|shown| shown == item).unwrap()
    }
}

/// How many exposures, clicks and conversions the pages have.
pub fn totals() -> [usize; 3] {
    [0, 1, 2].map(|stream| pages().map(|page| page.items(stream).len()).sum())
}

/// An event for each page that has items of the stream.
pub fn by_page(stream: usize, event: impl Fn(&Page) -> Value) -> Vec<Value> {
    pages().filter(|page| !page.items(stream).is_empty()).map(|page| event(&page)).collect()
}

/// An event for each item of the stream.
pub fn by_item(stream: usize, event: impl Fn(&Page, &str) -> Value) -> Vec<Value> {
    pages()
        .flat_map(|page| page.items(stream).iter().map(|item| event(&page, item)).collect::<Vec<_>>())
        .collect()
}

/// Events with a time, a request, a user and an item.
pub fn plain(stream: usize) -> Vec<Value> {
    by_item(
        stream,
        |page, item| serde_json::json!({ "ts": page.time_of(stream), "request": page.request, "user": page.user, "item": item }),
    )
}

impl Shop {
    /// A shop with these files under `logs`.
    pub fn with_files<const N: usize>(files: [(&str, Vec<Value>); N]) -> Self {
        let shop = Self::empty();
        std::fs::create_dir(shop.path("logs")).unwrap();
        files.iter().for_each(|(name, rows)| shop.write_rows(&format!("logs/{name}.jsonl"), rows));
        shop
    }

    pub fn with_streams([exposures, clicks, orders]: [Vec<Value>; 3]) -> Self {
        Self::with_files([("exposures", exposures), ("clicks", clicks), ("orders", orders)])
    }
}

/// The exposures that a run trained on, and the clicks and conversions that it joined.
pub fn joined(summary: &Value) -> [usize; 3] {
    [("exposures", "trained"), ("clicks", "joined"), ("conversions", "joined")]
        .map(|(stream, count)| summary[stream][count].as_u64().unwrap() as usize)
}
