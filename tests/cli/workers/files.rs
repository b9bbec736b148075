//! Several workers replay files.

use std::fs;

use serde_json::json;

use crate::support::{LOGS, START, Shop, assert_says, counts};

/// The sums of a step differ in their last bits, and later steps magnify that.
const ROUNDING: f64 = 2e-3;

#[test]
fn one_step_on_any_number_of_workers_is_the_step_of_one_process() {
    let shop = Shop::with(1500);
    let apart = "--set edition=2 --set model.estimator=joint-dr --set model.share=0.5";
    for (name, settings) in [("dr", ""), ("apart", apart)] {
        let settings = format!("--set train.batch=4096 --set train.embedding_learning_rate=1 {settings}");
        assert_eq!(shop.replay(name, &settings)["steps"], 1);
        for workers in [2, 3] {
            shop.on(workers, &format!("replay {LOGS} --flush --checkpoint {name}{workers} {settings}"));
            shop.assert_alike(name, &format!("{name}{workers}"), 2e-6);
        }
    }
}

#[test]
fn workers_on_a_gpus_backend_learn_as_one_process_does_even_with_no_rows_of_their_own() {
    let shop = Shop::with(1281);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    // The last batch has one row.
    let replay = "replay --config postclick.toml --joined joined.jsonl --flush --set train.epochs=2";
    shop.ok(&format!("{replay} --checkpoint fused"));
    shop.on(3, &format!("{replay} --checkpoint candle --set train.backend=candle"));
    shop.assert_alike("fused", "candle", ROUNDING);
}

#[test]
fn any_number_of_workers_joins_and_learns_alike_whatever_the_keys() {
    let shop = Shop::with(8000);
    shop.append("exposures.jsonl", "not an event\n");
    let keys = ["", "--set exposure.id=user_id", "--set exposure.id=[] --set click.key=item_id"];
    for (name, keys) in ["a", "b", "c"].into_iter().zip(keys) {
        shop.replay(name, keys);
        for workers in 1..=3 {
            shop.on(workers, &format!("replay {LOGS} --flush --checkpoint {name}{workers} {keys}"));
            shop.assert_alike(name, &format!("{name}{workers}"), if workers == 1 { 0.0 } else { ROUNDING });
        }
    }
}

#[test]
fn workers_share_out_files_and_ids_and_repeat_themselves_to_the_bit() {
    let shop = Shop::with(8000);
    let rows = shop.rows("exposures.jsonl");
    fs::create_dir(shop.path("parts")).unwrap();
    (0..4)
        .for_each(|part| shop.write_rows(&format!("parts/{part}.jsonl"), rows.iter().skip(part).step_by(4)));
    let summary = shop.on(3, &format!("replay {LOGS} --flush --checkpoint one"));
    shop.on(3, &format!("replay {} --flush --checkpoint many", LOGS.replace("exposures.jsonl", "parts")));
    shop.assert_same("one", "many");

    let ids: Vec<_> = summary["workers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|worker| worker["resident_ids"].as_f64().unwrap())
        .collect();
    let alone = shop.replay("alone", "")["workers"][0]["resident_ids"].as_f64().unwrap();
    assert!(
        ids.len() == 3 && ids.iter().all(|ids| (ids / alone - 1.0 / 3.0).abs() < 0.05),
        "{ids:?} of {alone}"
    );
}

#[test]
fn a_checkpoint_resumes_on_any_number_of_workers() {
    let shop = Shop::with(8000);
    let settings = "--set join.window=20s --set embedding.admit=2 --set join.memory=20kB";
    shop.replay("unbroken", settings);
    for (workers, seconds) in [(1, 80), (3, 150), (3, 220), (2, 300)] {
        shop.on(
            workers,
            &format!("replay {LOGS} --checkpoint c {settings} --until {}", START + 1000 * seconds),
        );
        assert_eq!(shop.json("inspect --checkpoint c")["parts"], workers);
    }
    shop.replay("c", settings);
    shop.assert_alike("unbroken", "c", ROUNDING);
    assert_eq!(
        shop.on(2, &format!("replay {LOGS} --flush --checkpoint c {settings}"))["exposures"]["read"],
        8000
    );
}

#[test]
fn joined_rows_clicks_alone_and_warm_starts_are_trained_alike() {
    let shop = Shop::with(4000);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    let clicked = shop.rows("joined.jsonl").into_iter().filter(|row| row["click"] == 1).collect::<Vec<_>>();
    shop.write_rows("clicked.jsonl", &clicked);
    let jobs = [
        ("joined", "--config postclick.toml --joined joined.jsonl --set train.epochs=2".to_owned()),
        ("clicks", "--config postclick.toml --clicks clicked.jsonl --conversions conversions.jsonl".into()),
        ("warm", format!("{LOGS} --warm-start joined2")),
    ];
    for (name, flags) in jobs {
        shop.ok(&format!("replay {flags} --flush --checkpoint {name}"));
        shop.on(2, &format!("replay {flags} --flush --checkpoint {name}2"));
        shop.assert_alike(name, &format!("{name}2"), ROUNDING);
    }
}

#[test]
fn every_reader_opens_a_checkpoint_of_several_parts_and_none_a_mixed_one() {
    let shop = Shop::with(3000);
    shop.on(3, &format!("replay {LOGS} --checkpoint c --set join.window=20s"));
    let summary = shop.on(3, &format!("replay {LOGS} --flush --checkpoint c --set join.window=20s"));
    assert_eq!(counts(&shop.json("inspect --checkpoint c")), counts(&summary));
    // One process takes over all the state, and trains nothing.
    shop.ok("replay --config postclick.toml --joined /dev/null --checkpoint whole --warm-start c");
    assert!(shop.predictions("c") == shop.predictions("whole"));
    let exported =
        ["c", "whole"].map(|name| shop.json(&format!("export --checkpoint {name} --output {name}.out")));
    assert_eq!(exported[0]["embeddings"], exported[1]["embeddings"]);
    assert_eq!(shop.json("evaluate --checkpoint c test.jsonl")["rows"], json!(300));
    assert_says(&shop.spawn("serve --listen 127.0.0.1:0 --checkpoint c").get("/healthz"), &["200 OK"]);

    let [old, new] = &shop.checkpoints("c")[..] else { panic!("there should be two") };
    assert_says(
        &shop.fails(2, &format!("inspect --checkpoint {}/worker-1", new.display())),
        &["one worker's part"],
    );
    fs::remove_dir_all(new.join("worker-2")).unwrap();
    assert_says(&shop.ok("inspect --checkpoint c").stderr, &["worker-2", "missing", "falling back"]);
    fs::rename(old.join("worker-2"), new.join("worker-2")).unwrap();
    assert_says(&shop.fails(1, "inspect --checkpoint c"), &["worker-2", "does not match"]);
}

#[test]
fn a_worker_that_fails_ends_the_job_with_its_cause() {
    let shop = Shop::with(300);
    shop.write("cut.jsonl.gz", [0x1f, 0x8b, 8, 0]);
    let job = shop.launch(
        2,
        &format!("replay {} --checkpoint c", LOGS.replace("exposures.jsonl", "exposures.jsonl cut.jsonl.gz")),
    );
    assert_says(&job.0.finish(1).stderr, &["worker 1: ", "cut.jsonl.gz"]);
    assert!(shop.checkpoints("c").is_empty());
}

#[test]
fn workers_with_different_settings_are_refused() {
    let shop = Shop::with(300);
    shop.append("postclick.toml", "seed = ${OMPI_COMM_WORLD_RANK}\n");
    let job = shop.launch(2, &format!("replay {LOGS} --checkpoint c"));
    assert_says(&job.0.finish(2).stderr, &["train.seed is 1 on worker 1, but 0 on worker 0"]);
    assert!(!shop.path("c").exists());
}

#[test]
fn workers_learn_alike_with_weights_tables_counters_and_goals_and_may_change_in_number() {
    let shop = Shop::with_everything(6000);
    let alone = shop.replay("alone", "");
    shop.on(2, &format!("replay {LOGS} --checkpoint shared --until {}", START + 150_000));
    let shared = shop.on(3, &format!("replay {LOGS} --checkpoint shared --flush"));
    shop.assert_alike("alone", "shared", 5.0 * ROUNDING);
    assert_eq!(shared["goals"]["cart"]["joined"], alone["goals"]["cart"]["joined"]);
    let [alone, shared] = ["alone", "shared"].map(|model| crate::support::lines(&shop.predictions(model)));
    for (alone, shared) in alone.iter().zip(&shared) {
        for output in ["cvr_cart", "value"] {
            crate::features::assert_near(&shared[output], alone[output].as_f64().unwrap(), 0.03);
        }
    }
}

#[test]
fn a_step_makes_fewer_than_ten_all_to_alls_with_its_share_of_the_joins() {
    let summary = Shop::with(30_000).on(2, &format!("replay {LOGS} --flush --checkpoint c"));
    let per_step =
        summary["workers"][0]["all_to_alls"].as_f64().unwrap() / summary["steps"].as_f64().unwrap();
    assert!((3.0..10.0).contains(&per_step), "{per_step}");
}
