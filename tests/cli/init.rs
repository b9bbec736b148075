//! From unknown logs to a trained model in two commands.

use serde_json::{Value, json};

use crate::files::csv;
use crate::kafka::shop;
use crate::support::{Broker, LOGS, Shop, assert_says, lines};

/// Runs `init`, and then the command that it suggests. Returns the guess, the settings and the summary.
pub fn guess_and_train(shop: &Shop, sources: &str, more: &str) -> (Value, Value, Value) {
    let guess = shop.json(&format!("init {sources} --output guessed.toml"));
    let command: Vec<_> =
        guess["command"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect();
    let summary =
        shop.json(&format!("{} --config guessed.toml --checkpoint guessed {more}", command.join(" ")));
    (guess, shop.json("inspect --checkpoint guessed")["settings"].take(), summary)
}

#[test]
fn init_finds_the_roles_times_keys_and_features_of_logs_with_other_names() {
    let shop = Shop::with(20_000);
    let known = shop.replay("known", "");
    let mut joined = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    for (at, row) in joined.iter_mut().enumerate() {
        let fields = row.as_object_mut().unwrap();
        fields.insert("scrolled".into(), json!(if fields["click"] == 1 { 1 + at % 9 } else { 0 }));
        fields.insert("nonce".into(), json!(format!("n{at}")));
        fields.retain(|name, _| !name.starts_with("click") && !name.starts_with("conversion"));
    }
    shop.write_rows("a.json", &joined);
    shop.write("b.csv", csv(&shop.rows("clicks.jsonl"), ",").replacen("request_id", "req", 1));
    shop.write("c.json", shop.read("conversions.jsonl").replace("\"ts\"", "\"paid_at\""));

    let (guess, settings, summary) = guess_and_train(&shop, "c.json a.json b.csv", "");
    assert_eq!(
        (&settings["conversion"]["time"], &settings["click"]["rename"]),
        (&json!("paid_at"), &json!({ "req": "request_id" }))
    );
    let kinds = ["user_id", "tags", "price", "scrolled", "nonce", "request_id"]
        .map(|name| &settings["features"][name]["kind"]);
    assert_eq!(json!(kinds), json!(["id", "ids", "number", null, null, null]));
    assert_says(
        &shop.read("guessed.toml"),
        &["epoch milliseconds", "gives the click away", "unique to each event", "Expect about"],
    );
    for stream in ["clicks", "conversions"] {
        let joined = |summary: &Value| summary[stream]["joined"].as_f64().unwrap();
        assert!(
            joined(&summary) >= 0.99 * joined(&known) && guess["join_rate"][stream].as_f64() > Some(0.95),
            "{guess}"
        );
    }
    let both = shop.ok(r#"init a.json b.csv c.json --set rename={price="cost"}"#).stdout;
    assert_says(&both, &[r#"rename = { price = "cost", req = "request_id" }"#, r#"cost = "number""#]);
    assert_says(&shop.fails(2, "init a.json b.csv --output guessed.toml"), &["exists"]);
}

#[test]
fn init_knows_rows_that_carry_their_labels() {
    let shop = Shop::with(5000);
    shop.ok(&format!("join {LOGS} --output rows.parquet"));
    let (_, settings, summary) = guess_and_train(&shop, "rows.parquet", "");
    assert_eq!(summary["exposures"]["trained"], 5000);
    assert!(settings["features"]["click_time"].is_null() && settings["features"]["item_id"].is_object());
}

#[test]
fn init_tells_the_kinds_of_event_in_one_file_apart() {
    let shop = Shop::with(5000);
    let tagged = |(stream, kind): (&str, &str)| {
        shop.read(&format!("{stream}.jsonl")).replace("{\"ts\"", &format!("{{\"event\":\"{kind}\",\"ts\""))
    };
    shop.write(
        "events.jsonl",
        [("exposures", "view_item_list"), ("clicks", "select_item"), ("conversions", "purchase")]
            .map(tagged)
            .concat(),
    );
    let (_, settings, summary) = guess_and_train(&shop, "events.jsonl", "");
    assert_eq!(settings["conversion"]["where"], json!({ "event": ["purchase"] }));
    assert!(summary["exposures"]["trained"] == 5000 && summary["conversions"]["joined"].as_u64() > Some(100));
}

/// Changes each event of a log, given its number.
fn rewrite(shop: &Shop, log: &str, change: impl Fn(usize, &Value) -> Value) {
    let rows: Vec<_> = shop.rows(log).iter().enumerate().map(|(at, row)| change(at, row)).collect();
    shop.write_rows(log, &rows);
}

const FILES: &str = "exposures.jsonl clicks.jsonl conversions.jsonl";

#[test]
fn init_joins_the_lines_of_an_order_by_their_items_and_knows_resent_exposures() {
    let shop = Shop::with(5000);
    let (known, exposures) = (shop.replay("known", ""), shop.rows("exposures.jsonl"));
    rewrite(&shop, "conversions.jsonl", |at, row| {
        let items = json!([{ "item_id": format!("other-{at}") }, { "item_id": row["item_id"] }]);
        json!({ "ts": row["ts"], "request_id": row["request_id"], "items": items })
    });
    for mut again in exposures.into_iter().take(500) {
        again["ts"] = json!(again["ts"].as_u64().unwrap() + 1000);
        shop.append("exposures.jsonl", &format!("{again}\n"));
    }
    let (_, settings, summary) = guess_and_train(&shop, FILES, "");
    assert_eq!(settings["conversion"]["key"], json!(["item_id", "request_id"]));
    assert_eq!(summary["conversions"]["joined"], known["conversions"]["joined"]);
    assert_eq!(summary["exposures"]["duplicate"], 500);
}

#[test]
fn init_says_what_is_doubtful_and_takes_options_for_one_log() {
    let shop = Shop::with(5000);
    let exposures = shop.rows("exposures.jsonl");
    rewrite(&shop, "conversions.jsonl", |_, row| {
        let user = &exposures[row["request_id"].as_u64().unwrap() as usize]["user_id"];
        let days = 25_569.0 + (row["ts"].as_f64().unwrap() + 8.0 * 3.6e6) / 8.64e7;
        json!({ "ts": days, "user_id": format!("U{user}"), "item_id": row["item_id"] })
    });
    rewrite(&shop, "exposures.jsonl", |at, row| {
        let mut row = row.clone();
        (row["price"], row["dt"]) =
            (json!(format!("1,{:03}.55", at % 300)), json!(format!("2025-01-0{}", 1 + at / 3000)));
        row
    });
    let doubt = shop.fails(1, &format!("init {FILES}"));
    assert_says(&doubt, &["`user_id` is not in the key", "--set 'conversion.key=[\"item_id\"]'"]);
    let doubt = shop.fails(1, &format!("init {FILES} --set conversion.key=item_id"));
    assert_says(&doubt, &["--set 'conversion.timezone="]);
    let zoned = "--set conversion.key=item_id --set conversion.timezone=+08:00 --set time=ts";
    let zoned = shop.ok(&format!("init {FILES} {zoned}")).stdout;
    assert_says(&zoned, &["time_format = \"excel\"", "price = \"number\"", "`dt` is left out"]);
    assert_eq!(zoned.matches("timezone").count(), 1, "{zoned}");
    let twice = shop.ok("init --exposures exposures.jsonl --clicks exposures.jsonl").stdout;
    assert_says(&twice, &["--set 'click.where="]);
}

#[test]
fn init_samples_topics() {
    let broker = Broker::shared();
    let shop = shop(&broker, "init", 5000);
    shop.ok(&format!("produce {LOGS}"));
    let topics =
        format!("--brokers {} --topics init.clicks,init.exposures,init.conversions", broker.address());
    let (_, _, summary) = guess_and_train(&shop, &topics, "--stop-at-end --flush");
    assert!(summary["exposures"]["trained"] == 5000 && summary["clicks"]["joined"].as_u64() > Some(1000));
}
