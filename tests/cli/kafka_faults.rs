//! Brokers and topics that change under a trainer.

use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

use crate::kafka::{TO_END, TRAIN, shop};
use crate::support::{Broker, LOGS, Running, STREAMS, Shop, assert_says, counts, wait_until};

const WATCHED: &str = "--checkpoint c --metrics 127.0.0.1:0";
const ALLOW: &str = "--set source.allow_data_loss=true";

#[test]
fn training_waits_out_an_outage_says_so_and_loses_nothing() {
    let broker = Broker::private();
    let shop = shop(&broker, "outage", 10_000);
    shop.ok(&format!("produce {}", shop.part("early", |_, time| time < 200.0)));
    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED} --set source.quiet=1h"));
    let mut impatient =
        shop.spawn(&format!("{TRAIN} --checkpoint other --metrics 127.0.0.1:0 --set source.quiet=0s"));
    run.wait_for_count("exposures", "read", 4000);
    impatient.wait_for_count("exposures", "read", 4000);

    broker.script("stop");
    run.wait_for_log("Kafka is unreachable");
    impatient.wait_for_log("Kafka is unreachable");
    wait_until("it is not ready", || run.get("/readyz").contains("503"));
    assert_says(&run.get("/healthz"), &["200"]);
    // An outage is not idleness, so it does not move the watermark.
    wait_until("it is not ready", || impatient.get("/readyz").contains("503"));
    let [watermark, delay] = ["postclick_watermark_seconds", "postclick_watermark_delay_seconds"];
    let (stood_at, behind) = (impatient.metric(watermark).unwrap(), impatient.metric(delay).unwrap());
    wait_until("the watermark falls behind the clock", || impatient.metric(delay) > Some(behind + 3.0));
    assert_eq!(impatient.metric(watermark), Some(stood_at));
    // A stop needs no broker.
    assert_eq!(impatient.signal("TERM").finish(0).stdout.matches("Checkpoint:").count(), 1);

    broker.script("start");
    run.wait_for_log("Kafka is back");
    shop.ok(&format!("produce {}", shop.part("late", |_, time| time >= 200.0)));
    wait_until("it reads on", || {
        run.metric("postclick_events_read_total{stream=\"exposures\"}") > Some(9000.0)
    });
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn training_goes_on_after_the_last_broker_has_left_while_records_were_unread() {
    let broker = Broker::private();
    let mut shop = shop(&broker, "left", 20_000);
    // The clicks are far ahead of the other streams, so most of them wait in the consumer's queue.
    let early = shop.part("early", |stream, time| stream == "clicks" || time < 200.0);
    shop.ok(&format!("produce {early} --partitions 1"));
    shop.environment.push(("POSTCLICK_LOG".into(), "debug".into()));
    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED} --set source.idle=1h --set kafka.debug=metadata"));
    shop.environment.clear();
    wait_until("it trains", || run.metric("postclick_steps_total") > Some(0.0));
    broker.unregister();
    run.wait_for_log(" 0 brokers, 3 topics");
    run.wait_for_log("Kafka is unreachable");
    broker.script("kill");
    broker.script("start");
    run.wait_for_log("Kafka is back");
    shop.ok(&format!("produce {}", shop.part("late", |stream, time| stream != "clicks" && time >= 200.0)));
    wait_until("it reads on", || {
        run.metric("postclick_events_read_total{stream=\"exposures\"}") > Some(15_000.0)
    });
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

/// A trainer that has read the first half of a shop's events from librdkafka's mock broker, whose answers can be spoiled.
fn trainer_on_a_mock_broker() -> (MockCluster<'static, DefaultProducerContext>, Shop, Running) {
    let (broker, shop) = (MockCluster::new(1).unwrap(), Shop::with(2000));
    for stream in STREAMS {
        broker.create_topic(stream, 1, 1).unwrap();
    }
    shop.append(
        "postclick.toml",
        &format!("[kafka]\nbootstrap.servers = \"{}\"\n", broker.bootstrap_servers()),
    );
    shop.replay("whole", "");
    shop.ok(&format!("produce {}", shop.part("early", |_, time| time < 50.0)));
    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED} --set source.quiet=1h"));
    run.wait_for_count("exposures", "read", 1000);
    (broker, shop, run)
}

#[test]
fn a_trainer_with_lag_that_reads_nothing_says_so_fails_its_health_check_and_connects_again() {
    let (broker, shop, mut run) = trainer_on_a_mock_broker();
    // librdkafka retries these without a word. Requests for offsets are still answered.
    let errors = vec![RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION; 100_000];
    broker.request_errors(RDKafkaApiKey::Fetch, &errors);
    shop.ok(&format!("produce {}", shop.part("late", |_, time| time >= 50.0)));
    run.wait_for_log("although Kafka has more records; connecting again");
    wait_until("it is unhealthy", || {
        run.get("/healthz").contains("503") && run.get("/readyz").contains("503")
    });

    broker.clear_request_errors(RDKafkaApiKey::Fetch);
    wait_until("it reads on", || {
        run.metric("postclick_events_read_total{stream=\"exposures\"}") > Some(1000.0)
    });
    wait_until("it is healthy", || run.get("/healthz").contains("200") && run.get("/readyz").contains("200"));
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn a_topic_that_the_brokers_do_not_list_counts_as_deleted_only_when_that_lasts() {
    let (broker, shop, mut run) = trainer_on_a_mock_broker();
    let unlist =
        || broker.topic_error("clicks", RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    unlist();
    run.wait_for_log("Kafka is unreachable");
    broker.topic_error("clicks", RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR).unwrap();
    run.wait_for_log("Kafka is back");
    run.signal("TERM").finish(0);

    unlist();
    let logged = shop.fails(1, &format!("{TO_END} c --set kafka.topic.metadata.propagation.max.ms=1000"));
    assert_says(&logged, &["do not list all partitions of clicks", "the topic was deleted"]);
}

#[test]
fn empty_and_quiet_partitions_hold_nothing_up_and_new_ones_are_read() {
    let broker = Broker::shared();
    let shop = shop(&broker, "quiet", 0);
    let quick = "--set join.window=2s --set join.disorder=1s --set join.skew=0s --set source.quiet=1s --set train.max_wait=1s";
    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED} {quick} --json"));
    run.wait_for_log("the topic quiet.exposures does not exist; waiting");
    STREAMS.iter().for_each(|stream| broker.create(&format!("quiet.{stream}"), 2));
    broker.send("quiet.exposures", 0, &[Some(br#"{"ts":1700000000,"request_id":1,"item_id":1}"#)]);
    run.wait_for_count("exposures", "trained", 1);
    // The watermark moved by the time that passed, not to today.
    assert!(run.metric("postclick_watermark_seconds").unwrap() < 1_700_000_200.0);

    broker.grow("quiet.exposures", 3);
    broker.send("quiet.exposures", 2, &[Some(br#"{"ts":1699999000,"request_id":2,"item_id":1}"#)]);
    run.wait_for_count("exposures", "trained", 2);
    assert_eq!(counts(&run.signal("INT").finish(0).json())["exposures"]["late"], 1);
}

#[test]
fn one_topic_far_ahead_of_the_others_is_not_read_ahead() {
    let broker = Broker::shared();
    let shop = shop(&broker, "ahead", 50_000);
    let mut clicks = shop.rows("exposures.jsonl");
    clicks.iter_mut().for_each(|click| click["ts"] = (click["ts"].as_i64().unwrap() + 86_400_000).into());
    shop.write_rows("clicks.jsonl", &clicks);
    shop.ok(&format!("produce {LOGS} --partitions 2"));
    shop.ok(&format!("{TO_END} c --set checkpoint.every=5ms --set checkpoint.keep=1000"));
    let summaries = shop
        .checkpoints("c")
        .into_iter()
        .map(|path| shop.json(&format!("inspect --checkpoint {}", path.display())));
    let pending: Vec<_> = summaries.map(|summary| summary["clicks"]["pending"].as_u64().unwrap()).collect();
    assert!(pending.len() > 1 && pending.iter().all(|pending| *pending < 3000), "{pending:?}");
}

#[test]
fn records_lost_to_retention_are_named_with_the_setting_that_goes_on() {
    let broker = Broker::shared();
    let shop = shop(&broker, "retained", 2000);
    shop.ok(&format!("produce {} --partitions 1", shop.part("early", |_, time| time < 50.0)));
    shop.ok(&format!("{TO_END} c"));
    shop.ok(&format!("produce {}", shop.part("late", |_, time| time >= 50.0)));
    broker.remove_before("retained.exposures", 1300);
    let loss = "retained.exposures, partition 0: retention removed offsets 1000 to 1299";
    assert_says(&shop.fails(1, &format!("{TO_END} c")), &[loss, "source.allow_data_loss=true"]);
    let run = shop.ok(&format!("{TO_END} c {ALLOW} --json"));
    assert_says(&run.stderr, &[loss]);
    assert_eq!(counts(&run.json())["exposures"]["trained"], 1700);
    assert_eq!(run.json()["exposures"]["lost"], 300);
}

#[test]
fn a_topic_that_was_created_again_is_detected_whatever_its_length() {
    let broker = Broker::shared();
    let shop = shop(&broker, "again", 3000);
    shop.ok(&format!("produce {} --partitions 1", shop.part("early", |_, time| time < 50.0)));
    shop.ok(&format!("{TO_END} c"));
    // The last topic has the events that were trained, too.
    for times in [50.0..60.0, 50.0..100.0, 0.0..150.0] {
        broker.delete("again.exposures");
        let flags = shop.part("late", |stream, time| stream == "exposures" && times.contains(&time));
        shop.ok(&format!("produce {flags} --partitions 1"));
        assert_says(
            &shop.fails(1, &format!("{TO_END} c")),
            &["again.exposures, partition 0", "created again"],
        );
    }
    let exposures = &shop.json(&format!("{TO_END} c {ALLOW}"))["exposures"];
    assert_eq!([&exposures["read"], &exposures["skipped"]], [3000, 1000]);

    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED}"));
    run.wait_for_count("exposures", "read", 3000);
    // One more record shows that the consumer has found the topic, and is fetching from it.
    broker.send("again.exposures", 0, &[Some(br#"{"ts":1735689750,"request_id":0,"item_id":1}"#)]);
    run.wait_for_count("exposures", "read", 3001);
    // The trainer is suspended during the change, and wakes to a topic that is longer than the old one.
    let run = run.signal("STOP");
    broker.delete("again.exposures");
    shop.ok(&format!("produce {LOGS} --partitions 1"));
    assert_says(&run.signal("CONT").finish(1).stderr, &["again.exposures", "created again"]);
}

#[test]
fn a_missing_topic_or_unusable_exposures_fail_a_bounded_run() {
    let broker = Broker::shared();
    let shop = shop(&broker, "wrong", 100);
    assert_says(&shop.fails(1, &format!("{TO_END} c")), &["the topic wrong.exposures does not exist"]);
    shop.ok(&format!("produce {LOGS}"));
    assert_says(
        &shop.fails(1, &format!("{TO_END} c --set exposure.time=at")),
        &["no exposure could be used", "wrong.exposures, partition"],
    );
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn wrong_settings_do_not_use_up_the_topics() {
    let broker = Broker::shared();
    let shop = shop(&broker, "mistyped", 2000);
    shop.ok(&format!("produce {}", shop.part("early", |_, time| time < 50.0)));
    shop.ok(&format!("{TRAIN} --stop-at-end --checkpoint c --set exposure.where.page=none"));
    shop.ok(&format!("{TRAIN} --stop-at-end --checkpoint c"));
    shop.ok(&format!("produce {}", shop.part("late", |_, time| time >= 50.0)));
    assert_says(
        &shop.fails(1, &format!("{TO_END} c --set exposure.time=at")),
        &["no exposure could be used", "set rejected.file"],
    );
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn a_trickle_of_other_records_does_not_hold_the_watermark() {
    let broker = Broker::shared();
    let shop = shop(&broker, "trickle", 2000);
    shop.ok(&format!("produce {LOGS} --partitions 1"));
    let mut run = shop.spawn(&format!("{TRAIN} {WATCHED} --set conversion.where.kind=buy"));
    wait_until("it trains", || {
        broker.send("trickle.conversions", 0, &[Some(br#"{"kind":"view"}"#), None]);
        run.metric("postclick_steps_total") > Some(0.0)
    });
}

#[test]
fn a_late_event_behind_the_until_is_not_taken_twice() {
    let broker = Broker::shared();
    let shop = shop(&broker, "until", 0);
    STREAMS.iter().for_each(|stream| broker.create(&format!("until.{stream}"), 1));
    let events = [900, 1025, 980, 1100]
        .map(|second| format!(r#"{{"ts":170000{second:04},"request_id":{second},"item_id":1}}"#));
    broker.send("until.exposures", 0, &events.each_ref().map(|event| Some(event.as_bytes())));
    assert_eq!(
        shop.json(&format!("{TRAIN} --stop-at-end --checkpoint c --until 1700001000"))["exposures"]["read"],
        2
    );
    assert_eq!(shop.json(&format!("{TO_END} c"))["exposures"]["read"], 4);
}
