//! A checkpoint of every released format opens whole. `tests/fixtures/README.md` describes the fixtures.

use std::fs;
use std::ops::Range;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use crate::support::{Broker, LOGS, STREAMS, Shop, TIMEOUT, counts, lines, repository, tree};

/// The fixtures were stopped at this time.
const STOP: &str = "2025-01-01T00:00:35Z";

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

/// For each format up to the one that is written today: its checkpoints, with the logs that they were trained on.
fn every_format() -> impl Iterator<Item = Shop> {
    let current = Shop::with(10);
    current.replay("c", "");
    let newest = current.json("inspect --checkpoint c")["format"].as_u64().unwrap();
    (1..=newest).map(|format| {
        let shop = copy_of(&[&format!("format-{format}"), "shop"]);
        // These fixtures were trained without follow-ups, so only a run without them can equal theirs.
        shop.write(
            "postclick.toml",
            shop.read("postclick.toml").replace("[model]", "[model]\nfollow_ups = false"),
        );
        shop
    })
}

/// The fixtures may have been trained on another CPU, which rounds differently.
#[track_caller]
fn assert_close(found: &str, expected: &str, tolerance: f64) {
    assert_eq!(found.lines().count(), expected.lines().count());
    for (found, expected) in lines(found).iter().zip(lines(expected)) {
        for task in expected.as_object().unwrap().keys() {
            let gap = (found[task].as_f64().unwrap() - expected[task].as_f64().unwrap()).abs();
            assert!(gap < tolerance, "{found} is not {expected}");
        }
    }
}

/// Checks that `resumed` has the counts and the predictions of the checkpoint `whole`, which an unbroken run wrote.
/// If this CPU rounds as the fixture's did, `exact` is true and the predictions must be equal to the bit.
#[track_caller]
fn assert_unbroken(shop: &Shop, resumed: &str, exact: bool) {
    let inspect = |checkpoint| counts(&shop.json(&format!("inspect --checkpoint {checkpoint}")));
    assert_eq!(inspect(resumed), inspect("whole"));
    assert_close(&shop.predictions(resumed), &shop.predictions("whole"), 1e-5);
    assert!(
        !exact || shop.predictions(resumed) == shop.predictions("whole"),
        "{resumed} differs in its last bits"
    );
}

/// Whether this binary, on this CPU, trains the fixture `spilled` to the bit.
fn rounds_as_the_fixtures(shop: &Shop) -> bool {
    shop.ok(&format!("replay {LOGS} --checkpoint again --until {STOP}"));
    shop.predictions("again") == shop.predictions("spilled")
}

#[test]
fn every_fixture_predicts_as_it_did_and_reading_changes_no_file() {
    for shop in every_format() {
        for name in ["spilled", "sharded", "joined", "kafka"] {
            let before = tree(&shop.path(name));
            assert_close(&shop.predictions(name), &shop.read(&format!("{name}.jsonl")), 1e-5);
            counts(&shop.json(&format!("inspect --checkpoint {name}")));
            assert!(tree(&shop.path(name)) == before);
        }
    }
}

#[test]
fn the_fixture_of_edition_2_predicts_as_it_did_and_trains_on() {
    let shop = copy_of(&["format-2", "shop"]);
    assert_close(&shop.predictions("factors"), &shop.read("factors.jsonl"), 1e-5);
    for checkpoint in ["factors", "whole"] {
        shop.replay(checkpoint, "--set edition=2");
    }
    assert_unbroken(&shop, "factors", false);
}

#[test]
fn the_fixture_with_companions_predicts_as_it_did_and_trains_on() {
    let shop = copy_of(&["format-2", "shop"]);
    assert_close(&shop.predictions("companions"), &shop.read("companions.jsonl"), 1e-4);
    shop.write("postclick.toml", shop.read("companions.toml"));
    shop.replay("whole", "");
    fs::remove_file(shop.path("items.jsonl")).unwrap();
    shop.replay("companions", "");
    assert_close(&shop.predictions("companions"), &shop.predictions("whole"), 1e-4);
}

/// The first release's open samples were trained without follow-ups, so none may be postponed at first.
#[test]
fn with_follow_ups_an_older_fixture_trains_on_nearly_as_without() {
    let shop = copy_of(&["format-1", "shop"]);
    shop.replay("spilled", "");
    shop.replay("whole", "--set model.follow_ups=false");
    assert_close(&shop.predictions("spilled"), &shop.predictions("whole"), 0.03);
}

#[test]
fn training_on_from_spilled_state_or_from_two_workers_equals_an_unbroken_run() {
    for shop in every_format() {
        let exact = rounds_as_the_fixtures(&shop);
        shop.replay("whole", "");
        let pending = &shop.json("inspect --checkpoint spilled");
        assert!(STREAMS.iter().all(|stream| pending[stream]["pending"].as_u64() > Some(0)), "{pending}");
        shop.replay("spilled", "--set join.memory=1kB --set embedding.memory=5kB");
        assert_unbroken(&shop, "spilled", exact);
        shop.replay("sharded", "");
        assert_unbroken(&shop, "sharded", false);
    }
}

#[cfg(feature = "mpi")]
#[test]
fn two_workers_train_on_from_their_own_parts() {
    for shop in every_format() {
        shop.replay("whole", "");
        shop.on(2, &format!("replay {LOGS} --flush --checkpoint sharded"));
        assert_unbroken(&shop, "sharded", false);
    }
}

#[test]
fn training_on_from_joined_rows_equals_an_unbroken_run() {
    for shop in every_format() {
        let exact = rounds_as_the_fixtures(&shop);
        shop.ok(&format!("join {LOGS} --output rows.jsonl"));
        let replay = "replay --config postclick.toml --joined rows.jsonl --checkpoint";
        let before = counts(&shop.json("inspect --checkpoint joined"));
        assert_eq!(counts(&shop.json(&format!("{replay} joined --until {STOP}"))), before);
        shop.ok(&format!("{replay} whole --flush"));
        shop.ok(&format!("{replay} joined --flush"));
        assert_unbroken(&shop, "joined", exact);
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
    for shop in every_format() {
        let exact = rounds_as_the_fixtures(&shop);
        shop.replay("whole", "");
        let skipped = shop.json("inspect --checkpoint kafka")["skipped"].clone();
        let train =
            format!("train --config postclick.toml --brokers {} --stop-at-end --flush", broker.address());
        // Had the positions been lost, the topics would be read from their start, and more events skipped.
        assert_eq!(shop.json(&format!("{train} --checkpoint kafka"))["skipped"], skipped);
        assert_unbroken(&shop, "kafka", exact);
    }
}

#[test]
fn the_first_fixtures_of_format_1_resume_as_their_own_release_resumed_them() {
    let shop = copy_of(&["format-1"]);
    for checkpoint in ["checkpoint", "workers"] {
        assert_close(&shop.predictions(checkpoint), &shop.read("predictions.jsonl"), 1e-5);
        let resumed = shop.json(&format!("replay {LOGS} --flush --checkpoint {checkpoint}"));
        let (found, released) = (counts(&resumed), counts(&shop.rows("resumed.json")[0]));
        assert_eq!(found["steps"], released["steps"]);
        // Later releases have more counts.
        for stream in STREAMS {
            for (count, value) in released[stream].as_object().unwrap() {
                assert_eq!(&found[stream][count], value, "{stream}.{count}");
            }
        }
        assert_close(&shop.predictions(checkpoint), &shop.read("resumed.jsonl"), 1e-4);
    }
}
