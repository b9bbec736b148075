//! What is wrong is named, with its place and its fix.

use std::io::Write;

use serde_json::json;

use crate::support::{LOGS, Shop, assert_says, counts, tree};

#[test]
fn a_malformed_event_is_counted_reported_kept_and_skipped() {
    let shop = Shop::with(1000);
    shop.replay("clean", "");
    let long = format!("{{\"x\":\"{}\"}}\n", "a".repeat(3 << 20));
    let bad = [
        b"{\"ts\": \n\xff\xfe caf\xe9\n{\"ts\":4102444800,\"request_id\":1,\"item_id\":1}\n",
        long.as_bytes(),
        &b"junk\n".repeat(500),
    ]
    .concat();
    let exposures = shop.read("exposures.jsonl");
    let (first, rest) = exposures.split_once('\n').unwrap();
    shop.write("exposures.jsonl", [first.as_bytes(), b"\n", &bad, rest.as_bytes()].concat());
    let run = shop
        .ok(&format!("replay {LOGS} --flush --checkpoint dirty --set rejected.file=rejected.jsonl --json"));
    assert_eq!(counts(&run.json())["exposures"]["rejected"], 504);
    let causes = [
        "exposures.jsonl, line 2: exposure rejected: it is not valid JSON",
        "line 3",
        "not UTF-8",
        "2100-01-01",
        "line 5",
        "1 MiB",
        "line 6",
    ];
    assert_says(&run.stderr, &causes);
    assert!(run.stderr.lines().count() < 12, "{}", run.stderr);
    assert!(shop.predictions("clean") == shop.predictions("dirty"));
    let kept = shop.rows("rejected.jsonl");
    assert_eq!(
        (kept.len(), &kept[0]["event"], &kept[1]["event_base64"]),
        (504, &json!("{\"ts\": "), &json!("//4gY2Fm6Q=="))
    );
    assert_eq!(
        (&kept[0]["place"], &kept[0]["stream"]),
        (&json!("exposures.jsonl, line 2"), &json!("exposure"))
    );
}

#[test]
fn a_run_that_can_use_no_exposure_fails_and_writes_no_checkpoint() {
    let shop = Shop::with(100);
    let error = shop.fails(1, &format!("replay {LOGS} --checkpoint c --set exposure.time=time"));
    assert_says(
        &error,
        &[
            "no exposure could be used",
            "exposures.jsonl, line 1",
            "`time` is missing, and exposure.time needs it",
        ],
    );
    assert!(shop.checkpoints("c").is_empty());
    assert_says(
        &shop.ok(&format!("replay {LOGS} --checkpoint c --set exposure.where.page=none")).stderr,
        &["no exposure was read"],
    );
}

#[test]
fn a_run_that_joins_no_click_names_the_likely_cause() {
    let shop = Shop::with(1000);
    let clicks = shop.rows("clicks.jsonl");
    type Change = fn(i64) -> serde_json::Value;
    let changes: [(&str, Change, &str); 5] = [
        ("request_id", |id| json!(id + 5000), "their keys match no exposure's"),
        (
            "request_id",
            |id| json!(format!("req-{id}")),
            "differ from the exposures' in a prefix or suffix, like [\"req-",
        ),
        ("ts", |ms| json!(ms + 420_000), "the window is too short; raise join.window from 1m"),
        ("ts", |ms| json!(ms - 3_600_000), "a time zone offset of 1h: check click.timezone"),
        ("ts", |ms| json!(ms / 10_000), "time units seem to differ; set click.time_format"),
    ];
    for (at, (field, change, cause)) in changes.into_iter().enumerate() {
        let mut clicks = clicks.clone();
        clicks.iter_mut().for_each(|click| click[field] = change(click[field].as_i64().unwrap()));
        shop.write_rows("clicks.jsonl", &clicks);
        let warning = format!("none of {} clicks were joined", clicks.len());
        assert_says(
            &shop.ok(&format!("replay {LOGS} --flush --checkpoint c{at}")).stderr,
            &[&warning, cause],
        );
    }
}

#[test]
fn a_feature_that_no_event_has_is_reported() {
    let run = Shop::with(100).ok(&format!("replay {LOGS} --flush --set features.colour=id"));
    assert_says(&run.stderr, &["`colour` is missing from all 100 events"]);
}

#[test]
fn wrong_settings_and_usage_exit_with_2_before_any_work() {
    let shop = Shop::with(100);
    let faults = [
        ("--set join.windw=1m", "did you mean `window`?"),
        ("--set features.conversion=id", "`conversion` is a label"),
        ("--set train.epochs=2", "needs `replay --joined`"),
        ("--set click.key=[]", "click.key"),
        ("--set click.timezone=Mars/Olympus", "click.timezone"),
        ("--set exposure.time_format=%H", "exposure.time_format"),
        ("--set train.device=cuda:99", "train.device: cuda:99 is not available"),
        ("--from 2025-02-01 --until 2025-01-01", "--from must be before --until"),
        ("--from soon", "write it like"),
        ("--joined test.jsonl", "cannot be used with"),
    ];
    for (flags, message) in faults {
        assert_says(&shop.fails(2, &format!("replay {LOGS} --checkpoint c {flags}")), &[message]);
    }
    assert_says(
        &shop.fails(2, "replay --config postclick.toml --exposures exposures.jsonl"),
        &["--clicks is missing"],
    );
    let error =
        shop.fails(2, "train --config postclick.toml --checkpoint c --set kafka.sasl.pasword=hunter2");
    assert!(error.contains("kafka.sasl.pasword") && !error.contains("hunter2"), "{error}");
    assert!(!shop.path("c").exists());
}

#[test]
fn a_file_that_cannot_be_read_whole_stops_the_run_with_its_name() {
    let shop = Shop::with(2000);
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let packed =
        packed.write_all(shop.read("clicks.jsonl").as_bytes()).and_then(|()| packed.finish()).unwrap();
    let files: [(&[u8], &str); 5] = [
        (&packed[..packed.len() / 2], "cut off or damaged"),
        (b"PAR1....", "cut off or damaged"),
        (b"PK\x03\x04", "a zip archive or a workbook"),
        (
            b"ts,request,item_id\n1,2,3\n",
            "no column `request_id`, which click.key needs; did you mean \"request\"?",
        ),
        (b"1,2,3\n", "name its columns in click.columns"),
    ];
    for (contents, message) in files {
        shop.write("odd", contents);
        assert_says(
            &shop.fails(1, &format!("replay {} --checkpoint c", LOGS.replace("clicks.jsonl", "odd"))),
            &["odd", message],
        );
    }
    assert_says(&shop.fails(1, &format!("replay {LOGS} absent.jsonl")), &["cannot read absent.jsonl"]);
    assert_says(
        &shop.fails(1, &format!("replay {LOGS} /dev/zero --set conversion.format=json")),
        &["longer than 256 MiB"],
    );
    assert!(shop.checkpoints("c").is_empty());
}

#[test]
fn resuming_with_another_shape_is_refused_and_leaves_the_checkpoint_untouched() {
    let shop = Shop::with(1000);
    shop.replay("c", "");
    let before = tree(&shop.path("c"));
    let changes = [
        ("features.colour=id", "features.colour was absent"),
        ("features.price=id", "features.price was number"),
        ("features.brand.confounder=true", "features.brand"),
        ("model.dim=8", "model.dim was 4, and is now 8"),
        ("model.hidden=[4]", "model.hidden"),
        ("model.estimator=esmm", "model.estimator"),
        ("train.embedding_optimizer=adam", "train.embedding_optimizer"),
        ("click.key=request_id", "click.key"),
    ];
    for (setting, message) in changes {
        assert_says(
            &shop.fails(2, &format!("replay {LOGS} --checkpoint c --set {setting}")),
            &[message, "--warm-start"],
        );
    }
    assert!(tree(&shop.path("c")) == before);
}

#[test]
fn logs_can_be_json_lines() {
    let error = Shop::empty().fails(1, "inspect --checkpoint nowhere --log-format json");
    assert_eq!(crate::support::lines(&error)[0]["level"], "ERROR");
}
