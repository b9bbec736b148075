//! Trouble in other systems does not reach the model, and there is a way back. `docs/upstream.md` states the rules.

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::Value;

use crate::kafka::{TO_END, TRAIN, shop};
use crate::support::{Broker, LOGS, START, Shop, TIMEOUT, assert_says, counts, lines, wait_until};

fn mean_rates(shop: &Shop, checkpoint: &str) -> [f64; 2] {
    let rows = lines(&shop.predictions(checkpoint));
    ["ctr", "cvr"]
        .map(|rate| rows.iter().map(|row| row[rate].as_f64().unwrap()).sum::<f64>() / rows.len() as f64)
}

/// The event time, in milliseconds, so many seconds after the shop opened.
fn at(seconds: i64) -> i64 {
    START + 1000 * seconds
}

/// Rewrites the events of one log between two times.
fn edit_log(shop: &Shop, log: &str, seconds: std::ops::Range<i64>, edit: impl Fn(&mut Value)) {
    let (mut rows, times) = (shop.rows(log), at(seconds.start)..at(seconds.end));
    rows.iter_mut().filter(|row| times.contains(&row["ts"].as_i64().unwrap())).for_each(edit);
    shop.write_rows(log, &rows);
}

#[test]
fn a_gap_in_files_is_censored_named_and_leaves_the_rates_as_they_were() {
    let shop = Shop::with(200_000);
    let until = format!("--until {}", at(10_000));
    shop.ok(&format!("replay {LOGS} --checkpoint whole {until}"));
    for (missing, count) in [("clicks", "censored"), ("conversions", "unlabelled")] {
        let logs = shop.part(missing, |stream, time| stream != missing || !(6500.0..9500.0).contains(&time));
        let run = shop.ok(&format!("replay {logs} --checkpoint {missing} {until} --json"));
        assert_says(&run.stderr, &[&format!("next to no {missing}"), "2025-01-01T01:4"]);
        let affected = counts(&run.json())["exposures"][count].as_u64().unwrap();
        assert!((58_000..64_000).contains(&affected), "{missing}: {affected}");
        let [rates, calm] = [missing, "whole"].map(|checkpoint| mean_rates(&shop, checkpoint));
        assert!(
            (0..2).all(|task| (rates[task] / calm[task] - 1.0).abs() < 0.1),
            "{missing}: {rates:?}, {calm:?}"
        );
    }
}

#[test]
fn gaps_give_the_same_model_from_kafka_from_files_and_after_a_restart_in_them() {
    let (broker, shop) = (Broker::shared(), Shop::with(60_000));
    broker.serve(&shop, "gaps");
    let logs = shop.part("gaps", |stream, time| match stream {
        "clicks" => !(1000.0..1400.0).contains(&time),
        _ => stream == "exposures" || !(2000.0..2600.0).contains(&time),
    });
    let summary = shop.json(&format!("replay {logs} --flush --checkpoint files"));
    assert!(["censored", "unlabelled"].iter().all(|count| summary["exposures"][count].as_u64() > Some(7000)));
    for stop in [1010, 1200, 2300] {
        shop.ok(&format!("replay {logs} --checkpoint resumed --until {}", at(stop)));
    }
    shop.ok(&format!("replay {logs} --flush --checkpoint resumed"));
    shop.assert_same("files", "resumed");
    shop.ok(&format!("produce {logs}"));
    shop.ok(&format!("{TO_END} topics"));
    shop.assert_same("files", "topics");
}

#[test]
fn training_waits_for_a_stalled_producer_and_goes_on_to_the_bit() {
    let broker = Broker::shared();
    let shop = shop(&broker, "stalled", 20_000);
    let is_held = |stream: &str, time: f64| stream == "clicks" && time >= 500.0;
    shop.ok(&format!("produce {} --partitions 1", shop.part("sent", |stream, time| !is_held(stream, time))));
    let mut run = shop.spawn(&format!("{TRAIN} --checkpoint c --metrics 127.0.0.1:0 --set source.quiet=0s"));
    wait_until("the stall has lasted", || {
        run.metric("postclick_stalled_seconds{stream=\"clicks\"}") > Some(6.0)
    });
    assert!(run.metric("postclick_watermark_seconds").unwrap() < at(500) as f64 / 1000.0);
    shop.ok(&format!("produce {}", shop.part("held", is_held)));
    run.wait_for_count("clicks", "read", shop.rows("clicks.jsonl").len());
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn an_open_transaction_holds_the_watermark_until_it_commits() {
    let broker = Broker::shared();
    let shop = shop(&broker, "open", 10_000);
    shop.ok(&format!("produce {} --partitions 1", shop.part("plain", |stream, _| stream != "clicks")));
    let producer: BaseProducer = broker.config().set("transactional.id", "open").create().unwrap();
    producer.init_transactions(TIMEOUT).and_then(|()| producer.begin_transaction()).unwrap();
    for click in shop.read("clicks.jsonl").lines() {
        producer.send(BaseRecord::<(), str>::to("open.clicks").payload(click)).unwrap();
    }
    producer.flush(TIMEOUT).unwrap();
    let mut run = shop.spawn(&format!("{TRAIN} --checkpoint c --metrics 127.0.0.1:0"));
    wait_until("the stall has lasted", || {
        run.metric("postclick_stalled_seconds{stream=\"clicks\"}") > Some(6.0)
    });
    producer.commit_transaction(TIMEOUT).unwrap();
    run.wait_for_count("clicks", "read", shop.rows("clicks.jsonl").len());
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn a_wrong_clock_in_a_backlog_costs_only_its_own_events() {
    let broker = Broker::shared();
    let shop = shop(&broker, "clock", 20_000);
    shop.ok(&format!("produce {} --partitions 1", shop.part("early", |_, time| time < 300.0)));
    let ahead = format!(r#"{{"ts":{},"request_id":-1,"item_id":1}}"#, at(12 * 3600));
    broker.send("clock.exposures", 0, &[Some(ahead.as_bytes()); 100]);
    shop.ok(&format!("produce {}", shop.part("late", |_, time| time >= 300.0)));
    let summary = shop.json(&format!("{TO_END} c"));
    assert_eq!(summary["clicks"], shop.json("inspect --checkpoint whole")["clicks"]);
}

#[test]
#[expect(clippy::disallowed_methods, reason = "the future is judged by the wall clock")]
fn a_checkpoint_whose_watermark_is_in_the_future_recovers() {
    let broker = Broker::shared();
    let shop = shop(&broker, "future", 20_000);
    let run_shifted = |shift: i64| {
        for log in ["exposures.jsonl", "clicks.jsonl", "conversions.jsonl"] {
            edit_log(&shop, log, 0..1 << 40, |row| row["ts"] = (row["ts"].as_i64().unwrap() + shift).into());
        }
        shop.ok(&format!("produce {LOGS} --partitions 1"));
        shop.ok(&format!("{TO_END} c --json"))
    };
    let joined = |summary: Value| summary["clicks"]["joined"].as_f64().unwrap();
    let before = joined(run_shifted(jiff::Timestamp::now().as_millisecond() + 43_200_000 - START).json());
    let run = run_shifted(-86_400_000);
    assert_says(&run.stderr, &["in the future", "going back"]);
    assert!(joined(run.json()) > 1.9 * before, "{}", run.stdout);
}

#[test]
fn serve_holds_an_unhealthy_checkpoint_back_until_it_is_accepted_and_follows_a_rollback() {
    let shop = Shop::with(40_000);
    shop.break_click_keys(1000);
    let replay = |seconds| {
        shop.json(&format!("replay {LOGS} --checkpoint c --set checkpoint.keep=1 --until {}", at(seconds)))
    };
    assert_eq!(replay(1000)["verdict"], "healthy");
    let healthy = shop.predictions("c");
    let mut server = shop.spawn("serve --listen 127.0.0.1:0 --checkpoint c");
    for seconds in [1500, 1800] {
        assert_eq!(replay(seconds)["verdict"], "unhealthy");
    }
    wait_until("the newest is held back", || server.get("/v1/model").contains("ckpt-0000000003"));
    assert_says(&server.get("/v1/model"), &["ckpt-0000000001", "clicks that are joined", "served model"]);
    assert_eq!(server.metric("postclick_serve_holding_back"), Some(1.0));
    assert_says(&shop.ok("inspect --checkpoint c").stdout, &["unhealthy", "clicks that are joined"]);

    let list = shop.json("checkpoints --checkpoint c --pin ckpt-0000000001 --accept ckpt-0000000003");
    assert_eq!(
        (&list["served"], &list["checkpoints"][0]["pinned"]),
        (&"ckpt-0000000003".into(), &true.into())
    );
    wait_until("it is served", || !server.get("/v1/model").contains("ckpt-0000000001"));
    assert_eq!(replay(2000)["verdict"], "healthy");

    assert_eq!(shop.json("rollback --checkpoint c --to ckpt-0000000001")["set_aside"][0], "ckpt-0000000004");
    wait_until("the rollback is served", || server.get("/v1/model").contains("ckpt-0000000001"));
    assert!(shop.predictions("c") == healthy);
    shop.ok("rollback --checkpoint c --to ckpt-0000000004");
    wait_until("the rollback is undone", || server.get("/v1/model").contains("ckpt-0000000004"));
    assert_says(
        &shop.spawn("rollback --checkpoint c --to ckpt-0000000099").finish(2).stderr,
        &["ckpt-0000000099"],
    );
}

#[test]
fn a_feature_that_goes_missing_is_named_and_holds_nothing_back() {
    let shop = Shop::with(40_000);
    edit_log(&shop, "exposures.jsonl", 1000..2000, |row| _ = row.as_object_mut().unwrap().remove("brand"));
    shop.ok(&format!("replay {LOGS} --checkpoint c --until {}", at(1000)));
    let run = shop.ok(&format!("replay {LOGS} --checkpoint c --json"));
    assert_eq!(run.json()["verdict"], "healthy");
    assert_says(&run.stderr, &["rows with", "brand", "mend the source"]);
}

#[test]
fn a_rollback_with_the_bad_period_excluded_gives_the_model_that_never_saw_it() {
    let shop = Shop::with(20_000);
    let exclude = format!("--set join.exclude=[{{from={},until={}}}]", at(300), at(600));
    shop.ok(&format!("replay {LOGS} --checkpoint c --until {}", at(300)));
    shop.replay("c", "");
    shop.ok(&format!("rollback --checkpoint c --to {}", at(310)));
    assert_eq!(shop.replay("c", &exclude)["exposures"]["censored"], 300 * 20);
    shop.replay("clean", &exclude);
    shop.assert_same("c", "clean");
}

#[test]
fn a_resumed_run_that_reads_only_tombstones_succeeds() {
    let broker = Broker::shared();
    let shop = shop(&broker, "tombstones", 100);
    shop.ok(&format!("produce {LOGS}"));
    shop.ok(&format!("{TO_END} c"));
    broker.send("tombstones.exposures", 0, &[None; 3]);
    assert_eq!(shop.json(&format!("{TO_END} c"))["exposures"]["rejected"], 3);
}

#[test]
fn a_closed_pipe_for_rejected_events_is_a_failure() {
    let shop = Shop::with(100);
    shop.append("clicks.jsonl", &"not an event\n".repeat(10));
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = shop.command(&format!("replay {LOGS} --checkpoint c --set rejected.file=/dev/stdout"));
    let child = command.stdout(writer).stderr(std::process::Stdio::piped()).spawn().unwrap();
    drop(reader);
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&output.stderr), &["/dev/stdout"]);
}
