//! A checkpoint of every released format opens whole. `tests/fixtures/README.md` describes the fixtures.

use std::fs;
use std::ops::Range;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::Value;

use crate::features::assert_near;
use crate::support::{Broker, LOGS, STREAMS, Shop, TIMEOUT, counts, lines, repository, tree};

/// The fixtures were stopped at this time.
const STOP: &str = "2025-01-01T00:00:35Z";

/// What the fixture `multitask` has beyond the features of `companions.toml`.
const MULTITASK_FEATURES: &str = "--set features.price=number";

/// A scratch directory with the contents of these directories of `tests/fixtures`.
fn copy_of(fixtures: &[&str]) -> Shop {
    let shop = Shop::empty();
    for fixture in fixtures.iter().map(|name| repository("tests/fixtures").join(name)) {
        for (path, bytes) in tree(&fixture) {
            let name = path.strip_prefix(&fixture).unwrap().to_str().unwrap();
            fs::create_dir_all(shop.path(name).parent().unwrap()).unwrap();
            shop.write(name, bytes);
        }
    }
    shop
}

/// For each format up to the one that is written today: its checkpoints, with the logs that they were trained on, and whether it is
/// today's.
fn every_format() -> impl Iterator<Item = (Shop, bool)> {
    let current = Shop::with(10);
    current.replay("c", "");
    let newest = current.json("inspect --checkpoint c")["format"].as_u64().unwrap();
    (1..=newest).map(move |format| (copy_of(&[&format!("format-{format}"), "shop"]), format == newest))
}

/// The fixtures may have been trained on another CPU, which rounds differently.
#[track_caller]
fn assert_close(found: &str, expected: &str, tolerance: f64) {
    assert_eq!(found.lines().count(), expected.lines().count());
    for (found, expected) in lines(found).iter().zip(lines(expected)) {
        for task in expected.as_object().unwrap().keys() {
            let [one, other] = [found, &expected].map(|row| row[task].as_f64().unwrap());
            assert!((one - other).abs() < tolerance * other.max(1.0), "{found} is not {expected}");
        }
    }
}

fn mean(predictions: &str, task: &str) -> f64 {
    let rows = lines(predictions);
    rows.iter().map(|row| row[task].as_f64().unwrap()).sum::<f64>() / rows.len() as f64
}

/// Releases train on other batches, which sends the rows of such small models apart. Their mean rates must stay near.
#[track_caller]
fn assert_same_means(found: &str, expected: &str) {
    for task in ["ctr", "cvr"] {
        assert_near(&mean(found, task).into(), mean(expected, task), 0.25);
    }
}

/// A summary's counts of events. Releases differ in the rows that they make of those.
fn event_counts(summary: &Value) -> Value {
    let mut counts = counts(summary);
    counts["steps"].take();
    counts
}

/// Checks that `resumed` has the counts and the predictions of the checkpoint `whole`, which an unbroken run wrote. Another
/// release has trained otherwise, so unless the fixture's format `is_current`, the predictions are only near.
#[track_caller]
fn assert_unbroken(shop: &Shop, resumed: &str, is_current: bool) {
    let inspect = |checkpoint| event_counts(&shop.json(&format!("inspect --checkpoint {checkpoint}")));
    assert_eq!(inspect(resumed), inspect("whole"));
    let [found, expected] = [resumed, "whole"].map(|checkpoint| shop.predictions(checkpoint));
    if is_current { assert_close(&found, &expected, 1e-4) } else { assert_same_means(&found, &expected) }
}

#[test]
fn every_fixture_predicts_as_it_did_and_reading_changes_no_file() {
    for (shop, _) in every_format() {
        for name in ["spilled", "sharded", "joined", "kafka"] {
            let before = tree(&shop.path(name));
            assert_close(&shop.predictions(name), &shop.read(&format!("{name}.jsonl")), 1e-5);
            counts(&shop.json(&format!("inspect --checkpoint {name}")));
            assert!(tree(&shop.path(name)) == before);
        }
    }
}

#[test]
fn an_id_can_be_forgotten_in_every_format_and_training_goes_on() {
    for (shop, _) in every_format() {
        let (whole, user) = (shop.replay("whole", ""), shop.rows("exposures.jsonl")[0]["user_id"].take());
        for name in ["spilled", "sharded"] {
            let before = lines(&shop.predictions(name));
            let forget = || {
                shop.json(&format!("forget --checkpoint {name} --field user_id {user}"))["records"].as_u64()
            };
            assert!(forget() > Some(0) && forget() == Some(0));
            let (rows, after) = (shop.rows("test.jsonl"), lines(&shop.predictions(name)));
            assert!((0..rows.len()).all(|at| rows[at]["user_id"] == user || before[at] == after[at]));
            assert_eq!(shop.replay(name, "")["clicks"]["joined"], whole["clicks"]["joined"]);
        }
    }
}

#[test]
fn the_fixtures_of_edition_2_predict_as_they_did_and_train_on() {
    for (shop, is_current) in every_format().skip(1) {
        assert_close(&shop.predictions("factors"), &shop.read("factors.jsonl"), 1e-5);
        for checkpoint in ["factors", "whole"] {
            shop.replay(checkpoint, "--set edition=2");
        }
        assert_unbroken(&shop, "factors", is_current);
    }
}

#[test]
fn the_fixtures_with_companions_predict_as_they_did_and_train_on() {
    for (shop, is_current) in every_format().skip(1) {
        assert_close(&shop.predictions("companions"), &shop.read("companions.jsonl"), 1e-4);
        shop.write("postclick.toml", shop.read("companions.toml"));
        shop.replay("whole", "");
        fs::remove_file(shop.path("items.jsonl")).unwrap();
        shop.replay("companions", "");
        assert_unbroken(&shop, "companions", is_current);
    }
}

#[test]
fn the_fixtures_of_edition_3_predict_as_they_did_and_train_on() {
    for (shop, is_current) in every_format().skip(2) {
        assert_close(&shop.predictions("multitask"), &shop.read("multitask.jsonl"), 1e-4);
        shop.write("postclick.toml", shop.read("companions.toml"));
        for checkpoint in ["multitask", "whole"] {
            shop.replay(checkpoint, &format!("--set edition=3 {MULTITASK_FEATURES}"));
        }
        assert_unbroken(&shop, "multitask", is_current);
    }
}

#[test]
fn a_warm_start_takes_over_the_open_clicks_of_every_format() {
    for (shop, _) in every_format() {
        let joined = |summary: Value| counts(&summary)["conversions"]["joined"].as_u64().unwrap();
        let rest = joined(shop.replay("whole", "")) - joined(shop.json("inspect --checkpoint sharded"));
        assert_eq!(
            joined(shop.replay("warm", "--warm-start sharded --keep-positions --set features.item_id=id")),
            rest
        );
    }
}

#[test]
fn training_on_from_spilled_state_or_from_two_workers_equals_an_unbroken_run() {
    for (shop, is_current) in every_format() {
        shop.replay("whole", "");
        let pending = &shop.json("inspect --checkpoint spilled");
        assert!(STREAMS.iter().all(|stream| pending[stream]["pending"].as_u64() > Some(0)), "{pending}");
        shop.replay("spilled", "--set join.memory=1kB --set embedding.memory=5kB");
        assert_unbroken(&shop, "spilled", is_current);
        shop.replay("sharded", "");
        assert_unbroken(&shop, "sharded", is_current);
    }
}

#[cfg(feature = "mpi")]
#[test]
fn two_workers_train_on_from_their_own_parts() {
    for (shop, is_current) in every_format() {
        shop.replay("whole", "");
        shop.on(2, &format!("replay {LOGS} --flush --checkpoint sharded"));
        assert_unbroken(&shop, "sharded", is_current);
    }
}

#[test]
fn training_on_from_joined_rows_takes_each_row_once() {
    for (shop, is_current) in every_format() {
        shop.ok(&format!("join {LOGS} --output rows.jsonl"));
        let replay = "replay --config postclick.toml --joined rows.jsonl --checkpoint";
        let before = counts(&shop.json("inspect --checkpoint joined"));
        assert_eq!(counts(&shop.json(&format!("{replay} joined --until {STOP}"))), before);
        // Labels that came after a run's end are not learned from its rows, so the other run must stop where the fixture did.
        for until in ["2025-01-01T00:00:10Z", STOP].iter().filter(|_| is_current) {
            shop.ok(&format!("{replay} whole --until {until}"));
        }
        shop.ok(&format!("{replay} whole --flush"));
        shop.ok(&format!("{replay} joined --flush"));
        assert_unbroken(&shop, "joined", is_current);
    }
}

/// Writes the events of these epoch milliseconds, exactly as `tests/fixtures/shop/load_topics.py` does.
fn load_topics(broker: &Broker, shop: &Shop, times: Range<i64>) {
    let producer: BaseProducer = broker.config().set("enable.idempotence", "true").create().unwrap();
    for stream in STREAMS {
        let (topic, log) = (format!("fixture.{stream}"), shop.read(&format!("{stream}.jsonl")));
        for ((number, line), event) in (0..).zip(log.lines()).zip(lines(&log)) {
            let time = event["ts"].as_i64().unwrap();
            if times.contains(&time) {
                producer
                    .send(
                        BaseRecord::<(), str>::to(&topic).partition(number % 2).timestamp(time).payload(line),
                    )
                    .unwrap();
            }
        }
    }
    producer.flush(TIMEOUT).unwrap();
}

#[test]
fn training_on_from_kafka_positions_equals_an_unbroken_run() {
    let (broker, shop) = (Broker::shared(), copy_of(&["shop"]));
    STREAMS.iter().for_each(|stream| broker.create(&format!("fixture.{stream}"), 2));
    let loaded_until = 1_735_689_635_800;
    load_topics(&broker, &shop, 0..loaded_until);
    load_topics(&broker, &shop, loaded_until..i64::MAX);
    for (shop, is_current) in every_format() {
        shop.replay("whole", "");
        let skipped = shop.json("inspect --checkpoint kafka")["skipped"].clone();
        let train =
            format!("train --config postclick.toml --brokers {} --stop-at-end --flush", broker.address());
        // Had the positions been lost, the topics would be read from their start, and more events skipped.
        assert_eq!(shop.json(&format!("{train} --checkpoint kafka"))["skipped"], skipped);
        assert_unbroken(&shop, "kafka", is_current);
    }
}

#[test]
fn the_first_fixtures_of_format_1_resume_with_the_counts_that_their_own_release_gave() {
    let shop = copy_of(&["format-1"]);
    for checkpoint in ["checkpoint", "workers"] {
        assert_close(&shop.predictions(checkpoint), &shop.read("predictions.jsonl"), 1e-5);
        let resumed = shop.json(&format!("replay {LOGS} --flush --checkpoint {checkpoint}"));
        let (found, released) = (counts(&resumed), counts(&shop.rows("resumed.json")[0]));
        // Later releases have more counts.
        for stream in STREAMS {
            for (count, value) in released[stream].as_object().unwrap() {
                assert_eq!(&found[stream][count], value, "{stream}.{count}");
            }
        }
        // That release had barely begun to learn these few conversions, whose rate among the clicks is 0.73.
        let [found, released] = [shop.predictions(checkpoint), shop.read("resumed.jsonl")];
        assert_near(&mean(&found, "ctr").into(), mean(&released, "ctr"), 0.1);
        assert!((mean(&released, "cvr")..0.73).contains(&mean(&found, "cvr")));
    }
}
