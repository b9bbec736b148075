//! Runs that go on from where others stopped.

use crate::support::{LOGS, STREAMS, Shop, assert_says, counts, lines};

/// 1000 seconds of logs, and the model of one replay of them.
fn shop() -> Shop {
    let shop = Shop::with(20_000);
    shop.replay("whole", "");
    shop
}

#[test]
fn without_a_flush_open_windows_wait_for_the_next_run() {
    let shop = shop();
    let run = shop.ok(&format!("replay {LOGS} --checkpoint c"));
    let pending = counts(&shop.json("inspect --checkpoint c"))["exposures"]["pending"].as_u64().unwrap();
    // The window, the disorder and the skew are 95 s, and a batch may be partly full.
    assert!((1900..1900 + 130).contains(&pending), "{pending}");
    assert_says(&run.stdout, &["exposures wait in the checkpoint"]);
    shop.replay("c", "");
    shop.assert_same("whole", "c");
}

#[test]
fn replays_day_by_day_equal_one_replay_however_the_days_are_cut() {
    let shop = shop();
    type Cut = fn(&str) -> (f64, f64);
    // Where the first day ends, and where the second begins.
    let cuts: [(&str, Cut); 4] = [
        ("clean", |_| (400.0, 400.0)),
        ("overlapping", |_| (400.0, 100.0)),
        ("labels-run-on", |stream| if stream == "exposures" { (400.0, 400.0) } else { (900.0, 900.0) }),
        ("labels-lag", |stream| if stream == "exposures" { (400.0, 400.0) } else { (380.0, 380.0) }),
    ];
    for (name, cut) in cuts {
        shop.ok(&format!(
            "replay {} --checkpoint {name}",
            shop.part("1", |stream, time| time < cut(stream).0)
        ));
        shop.ok(&format!(
            "replay {} --checkpoint {name} --flush",
            shop.part("2", |stream, time| time >= cut(stream).1)
        ));
        shop.assert_same("whole", name);
    }
}

#[test]
fn replaying_the_same_files_again_trains_nothing_and_says_so() {
    let shop = Shop::with(3000);
    shop.append("clicks.jsonl", "junk\n");
    // Two identical events at the very end must each be known once.
    let last = shop.read("clicks.jsonl").lines().rev().nth(1).unwrap().to_owned();
    shop.append("clicks.jsonl", &last);
    let (first, predictions) = (shop.replay("c", ""), shop.predictions("c"));
    let again = shop.ok(&format!("replay {LOGS} --flush --checkpoint c --json"));
    assert_says(&again.stderr, &["events were skipped: an earlier run already took them"]);
    assert_eq!(counts(&again.json()), counts(&first));
    STREAMS.iter().for_each(|stream| assert_eq!(again.json()[stream]["skipped"], first[stream]["read"]));
    assert!(shop.predictions("c") == predictions);
}

#[test]
fn from_and_until_bound_a_replay_by_event_time() {
    let shop = shop();
    shop.ok(&format!(
        "replay {} --flush --checkpoint cut",
        shop.part("cut", |_, time| (120.0..600.0).contains(&time))
    ));
    shop.replay("bounded", "--from 2025-01-01T00:02:00Z --until 1735690200");
    shop.assert_same("cut", "bounded");
    shop.ok(&format!("replay {LOGS} --checkpoint c --until 2025-01-01T00:10:00Z"));
    shop.replay("c", "--from 2025-01-01T00:10:00Z");
    shop.assert_same("whole", "c");
}

#[test]
fn training_goes_on_after_a_flush_and_corrects_what_it_flushed() {
    let shop = shop();
    shop.replay("c", "--until 2025-01-01T00:10:00Z");
    let (resumed, whole) = (counts(&shop.replay("c", "")), shop.json("inspect --checkpoint whole"));
    assert_eq!(resumed["exposures"], counts(&whole)["exposures"]);
    // Only the clicks on the windows that were closed early are lost, with their conversions.
    let lost = |stream: &str| {
        whole[stream]["joined"].as_u64().unwrap() - resumed[stream]["joined"].as_u64().unwrap()
    };
    assert!((1..150).contains(&lost("clicks")) && lost("conversions") < lost("clicks"), "{resumed}");
}

#[test]
fn joined_files_are_known_by_their_digest_and_epochs_can_be_added() {
    let shop = Shop::with(3000);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    let replay = |checkpoint: &str, more: &str| {
        shop.json(&format!("replay --config postclick.toml --checkpoint {checkpoint} --joined {more}"))
    };
    let three = replay("three", "joined.jsonl --set train.epochs=3 --flush");
    assert!(three["steps"] == 9000_u64.div_ceil(128) && counts(&three)["exposures"]["trained"] == 3000);
    replay("stepwise", "joined.jsonl --set train.epochs=2");
    shop.write("copy.jsonl", shop.read("joined.jsonl"));
    assert_eq!(replay("stepwise", "copy.jsonl --set train.epochs=3 --flush")["exposures"]["skipped"], 3000);
    shop.assert_same("three", "stepwise");

    replay("both", "joined.jsonl test.jsonl --flush");
    replay("in-turn", "joined.jsonl");
    replay("in-turn", "test.jsonl joined.jsonl --flush");
    shop.assert_same("both", "in-turn");
}

#[test]
fn a_warm_start_with_a_new_feature_keeps_all_that_was_learned() {
    let shop = shop();
    let (none, added) =
        (shop.part("none", |_, _| false), "--set features.colour=id --set features.request_id=number");
    let started = shop.json(&format!("replay {none} --checkpoint warm --warm-start whole {added}"));
    assert!(started["steps"] == 0 && started["exposures"]["read"] == 0);
    for (warm, old) in lines(&shop.predictions("warm")).iter().zip(lines(&shop.predictions("whole"))) {
        ["ctr", "cvr"].iter().for_each(|task| {
            assert!((warm[task].as_f64().unwrap() - old[task].as_f64().unwrap()).abs() < 1e-6)
        });
    }
    shop.replay("warm", &format!("--warm-start whole {added}"));
    let run = shop.ok(&format!("replay {LOGS} --flush --checkpoint warm --warm-start whole {added}"));
    assert_says(&run.stderr, &["--warm-start applies only to a new directory"]);
    assert!(shop.json("inspect --checkpoint warm")["embeddings"]["request_id"].as_u64() > Some(10));
    assert_says(
        &shop.fails(2, &format!("replay {none} --checkpoint other --warm-start whole --set model.dim=5")),
        &["model.dim must be as it was: 4"],
    );
}

#[test]
fn in_edition_2_a_warm_start_may_change_the_estimator_and_the_optimizer() {
    let shop = Shop::with(20_000);
    shop.use_edition(2);
    shop.replay("whole", "");
    let none = shop.part("none", |_, _| false);
    shop.ok(&format!("replay {none} --checkpoint warm --warm-start whole --set model.estimator=base --set train.embedding_optimizer=adam"));
    // `base` has no imputation tower to take `ctcvr` from.
    let as_product = shop.ok("predict --checkpoint whole test.jsonl --set model.imputed_ctcvr=false");
    assert!(shop.predictions("warm") == as_product.stdout);
}

#[test]
fn a_warm_start_from_one_that_has_taken_no_step_keeps_the_towers() {
    let shop = shop();
    let none = shop.part("none", |_, _| false);
    shop.ok(&format!("replay {none} --checkpoint first --warm-start whole"));
    shop.ok(&format!("replay {none} --checkpoint second --warm-start first"));
    assert!(shop.predictions("second") == shop.predictions("whole"));
}

#[test]
fn raising_the_disorder_between_runs_trains_nothing_twice() {
    let shop = shop();
    assert_eq!(
        counts(&shop.json("inspect --checkpoint whole")),
        counts(&shop.replay("whole", "--set join.disorder=20m"))
    );
}

#[test]
fn a_conversion_dated_far_ahead_does_not_make_the_next_day_late() {
    let shop = shop();
    let first = shop.part("1", |_, time| time < 400.0);
    shop.append("conversions.1", "{\"ts\":\"2025-02-01\",\"request_id\":1,\"item_id\":0}\n");
    shop.ok(&format!("replay {first} --checkpoint c"));
    shop.ok(&format!("replay {} --checkpoint c --flush", shop.part("2", |_, time| time >= 400.0)));
    assert!(shop.predictions("c") == shop.predictions("whole"));
}

#[test]
fn flushed_days_lose_no_conversion_that_runs_into_the_next() {
    let shop = shop();
    for day in [0, 1] {
        for stream in STREAMS {
            let rows = shop.rows(&format!("{stream}.jsonl"));
            shop.write_rows(
                &format!("{stream}.day"),
                rows.iter().filter(|row| row["request_id"].as_u64().unwrap() / 10_000 == day),
            );
        }
        shop.ok(&format!("replay {} --checkpoint c --flush", LOGS.replace("jsonl", "day")));
    }
    let (days, whole) = (shop.json("inspect --checkpoint c"), shop.json("inspect --checkpoint whole"));
    assert!(days["skipped"] == 0 && days["conversions"]["read"] == whole["conversions"]["read"], "{days}");
}

#[test]
fn timed_joined_rows_and_logs_of_the_same_time_are_not_both_trained() {
    let shop = Shop::with(1000);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    let untimed = "--config postclick.toml --joined joined.jsonl";
    let timed = &format!("{untimed} --set joined.time=ts");
    for (at, runs) in [[LOGS, timed], [timed, LOGS], [timed, untimed], [untimed, timed]].iter().enumerate() {
        let summaries = runs.map(|input| shop.json(&format!("replay {input} --flush --checkpoint c{at}")));
        assert!(
            summaries[1]["exposures"]["trained"] == 1000 && summaries[1]["exposures"]["skipped"] == 1000,
            "{runs:?}"
        );
    }
}

#[test]
fn after_a_flush_the_model_is_trained_until_the_last_event_and_no_further() {
    let shop = Shop::with(2000);
    shop.replay("c", "");
    let times = STREAMS
        .iter()
        .flat_map(|stream| shop.rows(&format!("{stream}.jsonl")))
        .map(|event| event["ts"].as_i64().unwrap());
    assert_eq!(shop.json("inspect --checkpoint c")["trained_until"], times.max().unwrap());
}
