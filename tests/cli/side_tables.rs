//! Side tables, from files and from topics.

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::{Value, json};

use crate::features::{assert_near, happens, predict, train};
use crate::support::{Broker, LOGS, START, Shop, TIMEOUT, assert_says};

const FEATURES: &str =
    "edition = 3\ntrain.batch = 128\njoined.time = \"ts\"\nfeatures.\"items.grade\" = \"id\"\n";
/// When items 0 and 1 trade their grades, in milliseconds after the start.
const SWAP: i64 = 10_000_000;

/// Rows whose CTR is that of their item's grade at the time: 0.1 for `low`, and 0.5 for `high`.
fn rows() -> impl Iterator<Item = Value> {
    (0..20_000).map(|at: usize| {
        let is_high = (at % 2 == 1) != (1000 * at as i64 >= SWAP);
        json!({ "ts": START + 1000 * at as i64, "item": at % 2, "click": happens(at, 0, if is_high { 500 } else { 100 }), "conversion": 0 })
    })
}

fn versions() -> [Value; 5] {
    [(0, 0, "low"), (1, 0, "high"), (0, SWAP, "high"), (1, SWAP, "low"), (2, 0, "high")]
        .map(|(item, from, grade)| json!({ "item": item, "since": START + from, "grade": grade }))
}

/// Checks that each grade has its own rate, which it has only if every row was trained with the version of its time.
#[track_caller]
fn assert_graded(shop: &Shop) {
    let asked = [
        json!({ "item": 0 }),
        json!({ "item": 1 }),
        json!({ "item": 2 }),
        json!({ "item": 0, "ts": START + SWAP - 1 }),
    ];
    for (scores, ctr) in predict(shop, &asked).iter().zip([0.5, 0.1, 0.5, 0.1]) {
        assert_near(&scores["ctr"], ctr, 0.12);
    }
}

#[test]
fn a_row_gets_the_version_of_its_time_and_a_request_the_newest() {
    let shop = Shop::empty();
    shop.write_rows("items.jsonl", versions().iter().rev());
    train(
        &shop,
        &format!("{FEATURES}tables.items = {{ path = \"items.jsonl\", key = \"item\", time = \"since\" }}"),
        rows(),
    );
    std::fs::remove_file(shop.path("items.jsonl")).unwrap();
    assert_graded(&shop);
}

#[test]
fn a_file_that_has_changed_replaces_the_table_when_training_resumes() {
    let (shop, settings) =
        (Shop::empty(), format!("{FEATURES}tables.items = {{ path = \"items.csv\", key = \"item\" }}"));
    shop.write("items.csv", "item,grade\n0,low\n1,high\n");
    train(&shop, &settings, rows().take(10_000));
    let asked = [0, 1, 7].map(|item| json!({ "item": item }));
    let before = predict(&shop, &asked);
    shop.write("items.csv", "Item;Grade\r\n7.0;high\r\n0;low\r\n");
    train(&shop, &settings, rows().take(10_000));
    assert_eq!(predict(&shop, &asked), [0, 2, 1].map(|at| before[at].clone()));
}

#[test]
fn a_table_that_cannot_be_used_is_refused_with_its_place() {
    let cases = [
        (
            "item,grade\n0,a\n1,b\n0.0,c\n",
            1,
            "items.csv, line 4: the key [\"0\"] is repeated from items.csv, line 2",
        ),
        ("item,grade\n0,a\n,b\n", 1, "items.csv, line 3: `item` is missing"),
        ("item,rank\n0,a\n", 2, "features.items.grade: `grade` is missing from all 1 rows of [tables.items]"),
    ];
    for (table, code, cause) in cases {
        let shop = Shop::empty();
        shop.write(
            "postclick.toml",
            format!("{FEATURES}tables.items = {{ path = \"items.csv\", key = \"item\" }}"),
        );
        shop.write_rows("rows.jsonl", &rows().take(5).collect::<Vec<_>>());
        let replay = "replay --config postclick.toml --joined rows.jsonl";
        assert_says(&shop.fails(1, replay), &["tables.items.path", "items.csv"]);
        shop.write("items.csv", table);
        assert_says(&shop.fails(code, replay), &[cause]);
    }
}

#[test]
fn a_topics_rows_are_versions_and_its_tombstones_delete() {
    let broker = Broker::shared();
    let producer: BaseProducer = broker.config().create().unwrap();
    for (topic, time) in [("grades.own", ", time = \"since\""), ("grades.stamped", "")] {
        broker.create_compacted(topic, 2);
        let send = |item: &Value, payload: Option<String>, stamp: i64| {
            let key = item.to_string();
            let record = BaseRecord::<str, str> { payload: payload.as_deref(), ..BaseRecord::to(topic) };
            producer.send(record.key(key.as_str()).timestamp(stamp)).unwrap();
            producer.flush(TIMEOUT).unwrap();
        };
        versions()
            .iter()
            .for_each(|row| send(&row["item"], Some(row.to_string()), row["since"].as_i64().unwrap()));
        send(&json!(5), Some("{".into()), START);
        let shop = Shop::empty();
        let table = format!("tables.items = {{ topic = \"{topic}\", key = \"item\"{time} }}");
        let settings = format!("{FEATURES}{table}\nkafka.\"bootstrap.servers\" = \"{}\"", broker.address());
        assert_says(&train(&shop, &settings, rows()), &[topic, "offset", "not valid JSON"]);
        assert_graded(&shop);
        send(&json!(2), None, START + 2 * SWAP);
        assert!(!train(&shop, &settings, rows()).contains("not valid JSON"));
        let scores = predict(&shop, &[json!({ "item": 2 }), json!({ "item": 99 })]);
        assert_eq!(scores[0], scores[1]);
    }
}

/// Writes a record to a table's topic, and waits until the broker has it.
fn send(broker: &Broker, topic: &str, key: &str, payload: Option<&str>) {
    let producer: BaseProducer = broker.config().create().unwrap();
    producer.send(BaseRecord::<str, str> { payload, ..BaseRecord::to(topic) }.key(key)).unwrap();
    producer.flush(TIMEOUT).unwrap();
}

/// Whether each of these items has a row in the table. One that has none scores as an unknown item does.
fn have_rows<const N: usize>(shop: &Shop, items: [u32; N]) -> [bool; N] {
    items.map(|item| {
        let scores = predict(shop, &[json!({ "item": item }), json!({ "item": 99 })]);
        scores[0] != scores[1]
    })
}

#[test]
fn a_row_whose_tombstone_was_removed_before_it_was_read_is_deleted_all_the_same() {
    let (broker, shop, topic) = (Broker::shared(), Shop::empty(), "grades.expired");
    broker.create(topic, 1);
    let write = |item: u32| {
        send(&broker, topic, &item.to_string(), Some(&json!({ "item": item, "grade": "high" }).to_string()))
    };
    let table = format!("tables.items = {{ topic = \"{topic}\", key = \"item\" }}");
    let settings = format!("{FEATURES}{table}\nkafka.\"bootstrap.servers\" = \"{}\"", broker.address());
    write(0);
    write(1);
    train(&shop, &settings, rows().take(2000));
    assert_eq!(have_rows(&shop, [0, 1]), [true, true]);

    // This leaves what compaction would: item 1's newest record, and no trace of item 0.
    send(&broker, topic, "0", None);
    write(1);
    broker.remove_before(topic, 3);
    assert_says(&train(&shop, &settings, rows().take(2000)), &["tables.items: 1 rows have left the topic"]);
    assert_eq!(have_rows(&shop, [0, 1]), [false, true]);
}

#[test]
fn kafka_connects_wrapped_keys_delete_rows_and_its_decimals_are_numbers() {
    let (broker, shop, topic) = (Broker::shared(), Shop::empty(), "grades.wrapped");
    broker.create_compacted(topic, 1);
    let item = r#"{"type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"0"},"field":"item"}"#;
    let wrapped =
        |payload: &str| format!(r#"{{"schema":{{"type":"struct","fields":[{item}]}},"payload":{payload}}}"#);
    // These are 0, 1 and 2.
    for id in ["AA==", "AQ==", "Ag=="] {
        let row = wrapped(&format!(r#"{{"item":"{id}","grade":"high"}}"#));
        send(&broker, topic, &wrapped(&format!(r#"{{"item":"{id}"}}"#)), Some(&row));
    }
    send(&broker, topic, &wrapped(r#"{"item":"AA=="}"#), None);
    send(&broker, topic, r#"{"schema":{"type":"int32"},"payload":2}"#, None);
    let rename = r#"rename = { "payload.item" = "item", "payload.grade" = "grade" }"#;
    let table = format!("tables.items = {{ topic = \"{topic}\", key = \"item\", {rename} }}");
    let settings = format!("{FEATURES}{table}\nkafka.\"bootstrap.servers\" = \"{}\"", broker.address());
    assert!(!train(&shop, &settings, rows().take(2000)).contains("tombstone"));
    assert_eq!(have_rows(&shop, [0, 1, 2]), [false, true, false]);
}

#[test]
fn the_client_of_a_table_with_no_new_records_is_served_too() {
    let broker = Broker::shared();
    let mut shop = crate::kafka::shop(&broker, "served", 100);
    shop.ok(&format!("produce {LOGS}"));
    broker.create_compacted("served.items", 1);
    shop.environment.push(("POSTCLICK_LOG".into(), "debug".into()));
    let mut run = shop.spawn(
        "train --config postclick.toml --set kafka.debug=metadata --set tables.items.topic=served.items \
         --set tables.items.key=item_id --set features.items.grade=id",
    );
    // A client's logs wait in the same queue as its requests for a new token.
    run.wait_for_log("Topic served.items with 1 partitions");
}

#[test]
fn a_table_in_which_no_exposure_finds_a_row_is_reported_with_a_key_from_each_side() {
    let shop = Shop::empty();
    shop.write("items.csv", "item,grade\nsku0,low\nsku1,high\n");
    let logged = train(
        &shop,
        &format!("{FEATURES}tables.items = {{ path = \"items.csv\", key = \"item\" }}"),
        rows().take(50),
    );
    assert_says(&logged, &["one has the key [\"0\"], but its own keys are like [\"sku0\"]"]);
    assert_says(
        &shop.fails(2, "evaluate --checkpoint m rows.jsonl --slice items.grade"),
        &["is in a side table"],
    );
}
