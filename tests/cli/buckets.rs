//! Checkpoints and logs in object storage.

use std::fs;

use serde_json::{Value, json};

use crate::disks::shop_of_ids;
use crate::serving::post;
use crate::support::{LOGS, Minio, Running, START, STREAMS, Shop, assert_says, lines, tree, wait_until};

/// Trains until it is stopped.
const ENDLESS: &str = "replay --config postclick.toml --joined test.jsonl --set train.epochs=1000 --set train.batch=1 \
    --set checkpoint.every=300ms --set gate.enabled=false";

/// Trains on the first `seconds` of the logs, and goes on to the bucket.
fn train_until(shop: &Shop, directory: &str, url: &str, seconds: i64) -> Value {
    shop.json(&format!(
        "replay {LOGS} --checkpoint {directory} --set checkpoint.remote={url} --until {}",
        START + 1000 * seconds
    ))
}

fn numbers(shop: &Shop, url: &str, list: &str) -> Vec<u64> {
    let listed = shop.json(&format!("checkpoints --checkpoint {url}"));
    listed[list]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["name"].as_str().unwrap()[5..].parse().unwrap())
        .collect()
}

fn wait_for_step(server: &mut Running, step: &Value) {
    wait_until("the step is served", || server.metric("postclick_serve_step") == step.as_f64());
}

#[test]
fn a_trainer_with_an_empty_disk_resumes_exactly_once_and_every_reader_takes_the_url() {
    let (minio, mut shop) = (Minio::shared(), Shop::with(8000));
    minio.serve(&mut shop);
    shop.replay("unbroken", "");
    for (name, url) in [
        ("s3", "s3://postclick/resume".into()),
        ("file", format!("file://{}", shop.path("bucket").display())),
    ] {
        let first = train_until(&shop, &format!("{name}-1"), &url, 150)["remote"].take();
        assert_eq!(first, format!("{url}/ckpt-0000000001"));
        train_until(&shop, &format!("{name}-2"), &url, 250);
        // The first disk has fallen behind the bucket.
        let last =
            shop.ok(&format!("replay {LOGS} --flush --checkpoint {name}-1 --set checkpoint.remote={url}"));
        assert_says(&last.stderr, &["fetching the newest checkpoint", "ckpt-0000000002"]);
        shop.assert_same("unbroken", &url);
        shop.assert_same(&format!("{name}-1/ckpt-0000000001"), first.as_str().unwrap());
        assert_eq!(
            shop.json(&format!("evaluate --checkpoint {url} test.jsonl"))["checkpoint"],
            format!("{url}/ckpt-0000000003")
        );
        shop.ok(&format!("export --checkpoint {url} --output {name}-export"));
        assert_eq!(shop.replay(&url, "")["remote"], format!("{url}/ckpt-0000000003"));

        let refusal =
            shop.fails(2, &format!("replay {LOGS} --checkpoint unbroken --set checkpoint.remote={url}"));
        assert_says(&refusal, &["different runs"]);
    }
    let holds_secret = |bytes: &[u8]| memchr::memmem::find(bytes, Minio::SECRET.as_bytes()).is_some();
    assert!(tree(&shop.path("")).iter().all(|(_, bytes)| !holds_secret(bytes)));
}

#[test]
fn pins_retention_verdicts_and_rollback_work_in_a_bucket_and_a_server_follows() {
    let (minio, mut shop, url) = (Minio::shared(), Shop::with(30_000), "s3://postclick/marks");
    minio.serve(&mut shop);
    let mut server = shop.spawn(&format!("serve --listen 127.0.0.1:0 --checkpoint {url}"));
    let first = train_until(&shop, "c", url, 400);
    shop.ok(&format!("checkpoints --checkpoint {url} --pin 1"));
    let steps = [550, 700, 850, 1000].map(|seconds| train_until(&shop, "c", url, seconds)["steps"].take());
    assert_eq!(numbers(&shop, url, "checkpoints"), [1, 3, 4, 5]);
    wait_for_step(&mut server, &steps[3]);

    shop.break_click_keys(1000);
    let unhealthy = shop.json(&format!("replay {LOGS} --checkpoint c --set checkpoint.remote={url}"));
    assert_eq!(unhealthy["verdict"], "unhealthy");
    wait_until("it is held back", || server.metric("postclick_serve_holding_back") == Some(1.0));
    assert_eq!(shop.json(&format!("inspect --checkpoint {url}"))["served_instead"], "ckpt-0000000005");
    shop.ok(&format!("checkpoints --checkpoint {url} --accept 6"));
    wait_for_step(&mut server, &unhealthy["steps"]);

    shop.ok(&format!("rollback --checkpoint {url} --to 1"));
    wait_for_step(&mut server, &first["steps"]);
    assert_eq!(numbers(&shop, url, "set_aside"), [4, 5, 6]);
    // The trainer's own disk still has the later checkpoints, and must not bring them back.
    shop.replay("c", &format!("--set checkpoint.remote={url}"));
    shop.replay("unbroken", "");
    shop.assert_same("unbroken", url);
    assert_eq!(numbers(&shop, url, "checkpoints"), [1, 7]);
}

#[test]
fn a_second_trainer_is_refused_and_one_that_froze_is_replaced_and_writes_no_more() {
    let (minio, mut shop, url) = (Minio::shared(), Shop::with(100), "s3://postclick/lease");
    minio.serve(&mut shop);
    let train = |directory| format!("{ENDLESS} --checkpoint {directory} --set checkpoint.remote={url}");
    let mut first = shop.spawn(&train("a"));
    first.wait_for_log("uploaded");
    let first = first.signal("STOP");
    let mut second = shop.spawn(&train("b"));
    second.wait_for_log("uploaded");
    // Another thread uploads, so this line may come before that one or after it.
    second.wait_for_log("resuming from");
    assert_says(&second.stderr(), &["another trainer holds"]);
    // A copy of the running trainer's directory is another trainer too.
    fs::create_dir(shop.path("c"))
        .and_then(|()| fs::copy(shop.path("b/.remote"), shop.path("c/.remote")))
        .unwrap();
    assert_says(&shop.fails(1, &train("c")), &["another trainer is using"]);
    assert_says(
        &shop.fails(1, &format!("rollback --checkpoint {url} --to 1")),
        &["another trainer is using"],
    );
    assert_says(&first.signal("CONT").finish(1).stderr, &["has taken the bucket over"]);
    second.signal("TERM").finish(0);
    shop.assert_same("b", url);
}

#[test]
fn an_outage_or_a_kill_during_an_upload_stops_neither_training_nor_serving_and_loses_nothing() {
    let (minio, mut shop, url) = (Minio::shared(), Shop::with(8000), "s3://postclick/outage");
    let link = minio.serve(&mut shop);
    let first = train_until(&shop, "c", url, 150);
    let mut server = shop.spawn(&format!("serve --listen 127.0.0.1:0 --checkpoint {url}"));
    wait_for_step(&mut server, &first["steps"]);
    let rest = format!("replay {LOGS} --flush --checkpoint c --set checkpoint.remote={url}");

    link.cut_after(100_000);
    let mut killed = shop.spawn(&rest);
    killed.wait_for_log("the upload is tried again");
    drop(killed);
    wait_until("the server notices", || server.metric("postclick_serve_bucket_unreachable") == Some(1.0));
    assert_eq!(post(&server.address(), r#"{"rows": [{}]}"#).1["step"], first["steps"]);
    assert_says(
        &shop.fails(1, &format!("replay {LOGS} --checkpoint empty --set checkpoint.remote={url}")),
        &["cannot read", url],
    );

    let mut cut_off = shop.spawn(&format!("{rest} --json"));
    cut_off.wait_for_log("training goes on from c");
    link.mend();
    wait_for_step(&mut server, &cut_off.finish(0).json()["steps"]);
    shop.replay("unbroken", "");
    shop.assert_same("unbroken", url);
    assert_eq!(server.metric("postclick_serve_swap_failures_total"), Some(0.0));
}

#[test]
fn an_object_that_is_cut_off_is_never_used_and_is_uploaded_again() {
    let shop = Shop::with(8000);
    let url = format!("file://{}", shop.path("bucket").display());
    train_until(&shop, "c", &url, 150);
    let before = tree(&shop.path("bucket/files"));
    train_until(&shop, "c", &url, 250);
    let new = tree(&shop.path("bucket/files")).into_iter().filter(|file| !before.contains(file));
    let (path, bytes) = new.max_by_key(|(_, bytes)| bytes.len()).unwrap();
    fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
    shop.write("bucket/catalog.json", "{\"layout\"");
    let fallen_back = shop.ok(&format!("inspect --checkpoint {url}")).stderr;
    assert_says(&fallen_back, &["ckpt-0000000002 is damaged", "falling back to", "ckpt-0000000001"]);
    train_until(&shop, "c", &url, 250);
    shop.assert_same("c", &url);

    // Pruning deletes every file that only old checkpoints had.
    shop.replay("c", &format!("--set checkpoint.remote={url} --set checkpoint.keep=1"));
    let contents = |directory| {
        let mut contents: Vec<_> = tree(&shop.path(directory)).into_iter().map(|(_, bytes)| bytes).collect();
        contents.sort();
        contents
    };
    assert!(contents("bucket/files") == contents("c/ckpt-0000000003"));
}

#[test]
fn a_trainer_that_starts_during_an_outage_takes_no_number_that_a_rollback_has_set_aside() {
    let (minio, mut shop, url) = (Minio::shared(), Shop::with(8000), "s3://postclick/numbers");
    let link = minio.serve(&mut shop);
    [150, 200, 250].into_iter().for_each(|seconds| _ = train_until(&shop, "a", url, seconds));
    shop.ok(&format!("rollback --checkpoint {url} --to 1"));
    assert_eq!(train_until(&shop, "b", url, 150)["checkpoint"], "b/ckpt-0000000001");
    link.cut_after(0);
    let mut cut_off =
        shop.spawn(&format!("replay {LOGS} --flush --checkpoint b --set checkpoint.remote={url}"));
    cut_off.wait_for_log("wrote b/ckpt-0000000004");
    link.mend();
    cut_off.finish(0);
    shop.assert_same("b", url);
}

#[test]
fn only_new_files_are_uploaded_and_fetched() {
    let (minio, mut shop, url) =
        (Minio::shared(), shop_of_ids(60_000, |row| row, "model.dim = 128"), "s3://postclick/delta");
    let link = minio.serve(&mut shop);
    train_until(&shop, "c", url, 5800);
    let mut server = shop.spawn(&format!("serve --listen 127.0.0.1:0 --checkpoint {url}"));
    wait_until("it serves", || server.metric("postclick_serve_swaps_total") == Some(1.0));
    let whole = link.traffic();
    link.mend();
    train_until(&shop, "c", url, 5950);
    wait_until("it swaps", || server.metric("postclick_serve_swaps_total") == Some(2.0));
    assert!(link.traffic() < whole / 10, "{} of {whole}", link.traffic());
    let body = json!({ "rows": shop.rows("test.jsonl") }).to_string();
    assert_eq!(post(&server.address(), &body).1["predictions"], json!(lines(&shop.predictions("c"))));
}

#[test]
fn logs_are_read_from_an_object_a_prefix_or_a_glob() {
    let (minio, mut shop) = (Minio::shared(), Shop::with(3000));
    minio.serve(&mut shop);
    shop.replay("local", "");
    shop.part("early", |_, seconds| seconds < 70.0);
    shop.part("late", |_, seconds| seconds >= 70.0);
    for stream in STREAMS {
        ["early", "late"].iter().for_each(|part| {
            minio.put(&format!("logs/{stream}/{part}/0.jsonl"), &shop.path(&format!("{stream}.{part}")))
        });
        minio.put(&format!("logs/{stream}/_SUCCESS"), &shop.path("postclick.toml"));
    }
    let logs = "--exposures s3://postclick/logs/exposures/ --clicks s3://postclick/logs/clicks/*/*.jsonl \
        --conversions s3://postclick/logs/conversions/late/0.jsonl s3://postclick/logs/conversions/early";
    shop.ok(&format!("replay --config postclick.toml {logs} --flush --checkpoint remote"));
    shop.assert_same("local", "remote");
    assert_says(
        &shop.fails(1, "predict --checkpoint local s3://postclick/logs/none"),
        &["logs/none has no files"],
    );
}

#[test]
fn wrong_credentials_and_a_missing_bucket_are_named_and_no_secret_is_logged() {
    let (minio, mut shop) = (Minio::shared(), Shop::with(100));
    minio.serve(&mut shop);
    let train = |url| format!("replay {LOGS} --checkpoint c --set checkpoint.remote={url}");
    assert_says(&shop.fails(1, &train("s3://absent/a")), &["NoSuchBucket"]);
    assert_says(&shop.fails(2, &train("models/a")), &["checkpoint.remote", "must be a URL"]);
    assert!(!shop.fails(2, &train("s3://me:hush@postclick/a")).contains("hush"));
    shop.environment.push(("AWS_SECRET_ACCESS_KEY".into(), "hush-hush".into()));
    let refusal = shop.fails(1, &train("s3://postclick/a"));
    assert_says(&refusal, &["SignatureDoesNotMatch", "check the credentials"]);
    assert!(!refusal.contains("hush"));
}

#[test]
fn a_bucket_in_another_region_is_no_outage() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    // S3 answers a request in the wrong region with a redirect that leads nowhere.
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            _ = std::io::Read::read(&mut stream, &mut [0; 8192]);
            let answer = b"HTTP/1.1 301 Moved Permanently\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
            _ = std::io::Write::write_all(&mut stream, answer);
        }
    });
    let mut shop = Shop::empty();
    let variables =
        [("AWS_ENDPOINT_URL", &*endpoint), ("AWS_ACCESS_KEY_ID", "key"), ("AWS_SECRET_ACCESS_KEY", "secret")];
    shop.environment = variables.map(|(name, value)| (name.into(), value.into())).into();
    assert_says(&shop.fails(1, "serve --listen 127.0.0.1:0 --checkpoint s3://models/shop"), &["AWS_REGION"]);
}
