//! `forget` leaves no trace of an id in any file, and changes nothing else.

use std::fs;

use serde_json::{Value, json};

use crate::serving::{SERVE, post};
use crate::support::{LOGS, START, Shop, assert_says, counts, tree, wait_until};

/// Every seventh request is of this user, who is also in the key of a goal and of a side table.
const SHOPPER: &str = "shopper|7f3a9c51e0";
const FORGET: &str = "forget --field user_id --checkpoint";

fn shop() -> Shop {
    let shop = Shop::with(6000);
    let is_own = |row: &Value| row["request_id"].to_string().bytes().map(usize::from).sum::<usize>() % 7 == 0;
    for log in ["exposures.jsonl", "clicks.jsonl", "conversions.jsonl"] {
        let mut rows = shop.rows(log);
        for row in &mut rows {
            row["user_id"] = if is_own(row) {
                json!(SHOPPER)
            } else {
                json!(format!("u{}", row["request_id"].to_string().len()))
            };
        }
        shop.write_rows(log, &rows);
    }
    shop.write("users.csv", format!("user_id,town\n{SHOPPER},Ulm\nu3,Gent\nu4,Graz\n"));
    let features = "[features]\npair = { kind = \"cross\", of = [\"item_id\", \"user_id\"] }\n\
        past = { kind = \"counters\", of = [\"user_id\"] }\n\"users.town\" = \"id\"\n";
    shop.write("postclick.toml", shop.read("postclick.toml").replace("[features]\n", features));
    shop.append(
        "postclick.toml",
        "[tables.users]\npath = \"users.csv\"\nkey = [\"user_id\"]\n[goals.again]\ntime = \"ts\"\nkey = [\"user_id\", \"item_id\"]\n",
    );
    shop
}

/// Trains until three times, each of which leaves events in every stage.
fn train(shop: &Shop, flags: &str) {
    for seconds in [100, 160, 220] {
        shop.ok(&format!("replay {LOGS} --set join.window=30s --until {} {flags}", START + 1000 * seconds));
    }
}

/// RocksDB leaves out the start that a key shares with the one before, so this looks for the id's end.
fn has_shopper(shop: &Shop, directory: &str) -> bool {
    let end = &SHOPPER.as_bytes()[10..];
    tree(&shop.path(directory)).iter().any(|(_, bytes)| bytes.windows(end.len()).any(|window| window == end))
}

#[test]
fn an_id_is_erased_from_every_checkpoint_and_from_a_running_server_and_training_goes_on() {
    let shop = shop();
    train(&shop, "--checkpoint c");
    shop.ok("rollback --checkpoint c --to 2");
    fs::create_dir_all(shop.path("c/.work")).unwrap();
    shop.write("c/.work/left-by-a-kill", SHOPPER);
    let (listed, scores) = (shop.json("checkpoints --checkpoint c"), shop.predictions("c"));
    let before = counts(&shop.json("inspect --checkpoint c"));
    let mut server = shop.spawn(&format!("{SERVE} --set gate.enabled=false"));
    let request =
        json!({ "context": { "item_id": 1 }, "rows": [{ "user_id": SHOPPER }, { "user_id": "stranger" }] })
            .to_string();
    let mut is_stranger = || {
        let (_, reply) = post(&server.address(), &request);
        reply["predictions"][0] == reply["predictions"][1]
    };
    assert!(has_shopper(&shop, "c/set-aside") && !is_stranger());

    shop.write("ids.txt", format!("\u{feff}nobody\r\n\r\n {SHOPPER}\r\n"));
    let done = shop.json(&format!("{FORGET} c --file ids.txt"));
    assert!(
        done["values"] == 2
            && done["checkpoints"].as_array().unwrap().len() == 3
            && done["records"].as_u64() > Some(100)
    );
    assert!(!has_shopper(&shop, "c"));
    assert_eq!((listed, scores), (shop.json("checkpoints --checkpoint c"), shop.predictions("c")));
    assert_eq!(before, counts(&shop.json("inspect --checkpoint c")));
    wait_until("the server has taken the change", is_stranger);
    let exposures = counts(&shop.replay("c", "--set join.window=30s"))["exposures"].take();
    assert_eq!([&exposures["read"], &exposures["trained"]], [6000; 2]);
}

#[cfg(feature = "mpi")]
#[test]
fn the_bucket_of_several_workers_is_rewritten_with_their_directory_or_alone() {
    for (target, is_local) in [("c", true), ("URL", false)] {
        let shop = shop();
        let url = format!("file://{}", shop.path("bucket").display());
        let replay =
            format!("replay {LOGS} --checkpoint c --set join.window=30s --set checkpoint.remote={url}");
        for (workers, seconds) in [(1, 100), (2, 200)] {
            shop.on(workers, &format!("{replay} --until {}", START + 1000 * seconds));
        }
        let scores = shop.predictions(&url);
        assert!(has_shopper(&shop, "bucket"));
        shop.ok(&format!("{FORGET} {} {SHOPPER}", target.replace("URL", &url)));
        assert_eq!([has_shopper(&shop, "bucket"), has_shopper(&shop, "c")], [false, !is_local]);
        assert!(shop.predictions(&url) == scores);
        shop.write("users.csv", "user_id,town\nu3,Gent\n");
        shop.ok(&format!("{replay} --until {}", START + 1000 * 200));
        assert!(!has_shopper(&shop, "bucket"));
        assert_eq!(shop.json(&format!("{replay} --flush"))["exposures"]["trained"], 6000);
    }
}

#[test]
fn a_wrong_field_a_running_trainer_and_a_damaged_checkpoint_are_named() {
    let shop = shop();
    train(&shop, "--checkpoint c");
    assert_says(&shop.fails(2, "forget --checkpoint c --field user 7"), &["no ids of", "user_id"]);
    let lock = fs::File::open(shop.path("c/.lock")).unwrap();
    lock.lock().unwrap();
    assert_says(&shop.fails(1, &format!("{FORGET} c 7")), &["another trainer", "stop it"]);
    lock.unlock().unwrap();
    shop.write("c/ckpt-0000000001/CURRENT", "");
    assert_says(
        &shop.fails(1, &format!("{FORGET} c {SHOPPER}")),
        &["ckpt-0000000001 is damaged", "delete it"],
    );
    assert!(!has_shopper(&shop, "c/ckpt-0000000003"));
}
