//! A checkpoint that a newer postclick wrote is not damaged. It is refused, and left exactly as it is.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{LOGS, Shop, assert_says, tree, wait_until};

fn edit_manifest(checkpoint: &Path, edit: impl FnOnce(&mut Value)) {
    let path = checkpoint.join("postclick.json");
    let mut manifest = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    edit(&mut manifest);
    fs::write(path, manifest.to_string()).unwrap();
}

fn raise_the_format(checkpoint: &Path) {
    edit_manifest(checkpoint, |manifest| manifest["format"] = 99.into());
}

/// Changes the stored settings, and leaves a checkpoint whose checksums are right.
fn edit_settings(checkpoint: &Path, edit: fn(&mut Value)) {
    let database = rocksdb::DB::open_default(checkpoint).unwrap();
    let mut settings = serde_json::from_slice(&database.get("m/settings").unwrap().unwrap()).unwrap();
    edit(&mut settings);
    database.put("m/settings", settings.to_string()).and_then(|()| database.flush()).unwrap();
    drop(database);
    let files = tree(checkpoint).into_iter().filter(|(path, _)| !path.ends_with("postclick.json")).map(
        |(path, bytes)| {
            let checksum = json!({ "bytes": bytes.len(), "xxh3": format!("{:016x}", xxh3_64(&bytes)) });
            (path.file_name().unwrap().to_str().unwrap().to_owned(), checksum)
        },
    );
    edit_manifest(checkpoint, |manifest| manifest["files"] = files.collect());
}

/// Makes a checkpoint look as a newer release might have written it.
type Upgrade = fn(&Path);

/// Each kind of change, with what the refusal must name.
const UPGRADES: [(Upgrade, &str); 4] = [
    (raise_the_format, "format 99"),
    (|path| edit_settings(path, |settings| settings["train"]["patience"] = 3.into()), "patience"),
    (|path| edit_settings(path, |settings| settings["alerts"] = json!({})), "alerts"),
    (
        |path| edit_settings(path, |settings| settings["model"]["estimator"] = "multi-tmle".into()),
        "model.estimator",
    ),
];

#[test]
fn every_command_refuses_it_and_touches_nothing() {
    let shop = Shop::with(2000);
    for (number, (upgrade, cause)) in UPGRADES.into_iter().enumerate() {
        let directory = format!("c{number}");
        shop.ok(&format!("replay {LOGS} --checkpoint {directory} --until 2025-01-01T00:00:50Z"));
        shop.ok(&format!("replay {LOGS} --flush --checkpoint {directory}"));
        upgrade(&shop.checkpoints(&directory)[1]);
        let before = tree(&shop.path(&directory));
        let commands = [
            format!("replay {LOGS} --flush --checkpoint"),
            format!("replay {LOGS} --checkpoint other --warm-start"),
            "predict test.jsonl --checkpoint".into(),
            "evaluate test.jsonl --checkpoint".into(),
            "inspect --checkpoint".into(),
            "export --output exported --checkpoint".into(),
            "serve --listen 127.0.0.1:0 --checkpoint".into(),
        ];
        for command in commands {
            let stderr = shop.fails(1, &format!("{command} {directory}"));
            assert_says(&stderr, &["newer postclick", "ckpt-0000000002", cause]);
            assert!(
                !stderr.contains("damaged") && tree(&shop.path(&directory)) == before,
                "{command}: {stderr}"
            );
        }
    }
}

#[test]
fn serve_keeps_its_model_and_says_why() {
    let shop = Shop::with(2000);
    shop.replay("c", "");
    let mut server = shop.spawn("serve --listen 127.0.0.1:0 --checkpoint c");
    server.wait_for_log("ckpt-0000000001");
    for (number, (upgrade, cause)) in (2..).zip(UPGRADES) {
        shop.replay("other", "");
        let newer = shop.checkpoints("other").remove(0);
        upgrade(&newer);
        fs::rename(newer, shop.path(&format!("c/ckpt-{number:010}"))).unwrap();
        server.wait_for_log(cause);
        wait_until("it is counted", || {
            server.metric("postclick_serve_swap_failures_total") == Some(f64::from(number - 1))
        });
        assert_says(&server.get("/v1/model"), &["ckpt-0000000001"]);
    }
    assert_says(&server.stderr(), &["newer postclick", "the model that is served stays"]);
}
