//! Kills, signals, damage and full disks.

use std::fs;
use std::process::Command;

use crate::support::{LOGS, Running, Shop, assert_says, counts, wait_until};

/// Runs a command again and again until it gets to its end, and kills it after a different number of checkpoints each
/// time. It writes them one right after another, so most kills come in the middle of one.
pub fn kill_until_done(shop: &Shop, command: &str) {
    for kills in 0.. {
        let mut run = shop.spawn(&format!("{command} --set checkpoint.every=10ms"));
        let checkpoints = 1 + kills % 3 + kills / 4;
        wait_until("it has written checkpoints", || {
            run.stderr().matches("wrote").count() >= checkpoints || run.has_exited()
        });
        if run.has_exited() {
            run.finish(0);
            return assert!(kills >= 3, "the input is too short to be interrupted");
        }
    }
}

#[test]
fn a_replay_that_is_killed_and_resumed_equals_an_unbroken_one() {
    let shop = Shop::with(150_000);
    shop.append("exposures.jsonl", "junk\n");
    shop.replay("whole", "");
    kill_until_done(
        &shop,
        &format!("replay {LOGS} --flush --checkpoint killed --set embedding.memory=300kB"),
    );
    shop.assert_same("whole", "killed");
    let mut names: Vec<_> =
        fs::read_dir(shop.path("killed")).unwrap().map(|entry| entry.unwrap().path()).collect();
    names.sort();
    assert_eq!(names[1..], shop.checkpoints("killed"));
    assert!(names.len() == 4 && names[0].ends_with(".lock"));
}

#[test]
fn epochs_over_joined_rows_survive_kills_too() {
    let shop = Shop::with(30_000);
    shop.ok(&format!("join {LOGS} --output joined.jsonl"));
    let replay =
        "replay --config postclick.toml --joined joined.jsonl --set train.epochs=5 --flush --checkpoint";
    shop.ok(&format!("{replay} whole"));
    kill_until_done(&shop, &format!("{replay} killed"));
    shop.assert_same("whole", "killed");
}

#[test]
fn a_signal_writes_a_checkpoint_and_a_second_trainer_is_refused() {
    let shop = Shop::with(0);
    let endless =
        "replay --config postclick.toml --joined test.jsonl --set train.epochs=100000 --checkpoint c";
    for (runs, signal) in [(1, "INT"), (2, "TERM")] {
        let mut run = shop.spawn(&format!("{endless} --metrics 127.0.0.1:0 --json"));
        wait_until("it trains", || run.metric("postclick_steps_total") > Some(0.0));
        assert_says(&shop.fails(1, endless), &["another trainer is using c"]);
        let summary = run.signal(signal).finish(0).json();
        assert_eq!(counts(&summary), counts(&shop.json("inspect --checkpoint c")));
        assert_eq!(shop.checkpoints("c").len(), runs);
    }
}

#[test]
fn a_damaged_newest_checkpoint_is_named_and_the_last_whole_one_is_used() {
    let shop = Shop::with(10_000);
    shop.replay("whole", "");
    type Damage = fn(Vec<u8>) -> Option<Vec<u8>>;
    let flip: Damage = |mut bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        Some(bytes)
    };
    let damages: [(&str, Damage); 4] = [
        (".sst", flip),
        (".sst", |_| None),
        ("MANIFEST", |bytes| Some(bytes[..9].into())),
        (".json", |_| Some(Vec::new())),
    ];
    for (at, (kind, damage)) in damages.into_iter().enumerate() {
        let directory = format!("c{at}");
        shop.ok(&format!("replay {LOGS} --checkpoint {directory} --until 2025-01-01T00:04:00Z"));
        let older = shop.predictions(&directory);
        shop.ok(&format!("replay {LOGS} --checkpoint {directory}"));
        let files =
            fs::read_dir(&shop.checkpoints(&directory)[1]).unwrap().map(|entry| entry.unwrap().path());
        for file in files.filter(|file| file.to_str().unwrap().contains(kind)) {
            damage(fs::read(&file).unwrap())
                .map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes))
                .unwrap();
        }
        assert!(shop.predictions(&directory) == older);
        assert_says(
            &shop.fails(1, &format!("inspect --checkpoint {directory}/ckpt-0000000002")),
            &["is damaged", kind],
        );
        let run = shop.ok(&format!("replay {LOGS} --checkpoint {directory} --flush"));
        assert_says(&run.stderr, &["ckpt-0000000002 is damaged", "falling back to", "ckpt-0000000001"]);
        shop.assert_same("whole", &directory);
    }
}

#[test]
fn with_no_whole_checkpoint_training_stops_rather_than_starts_over() {
    let shop = Shop::with(100);
    shop.replay("c", "");
    shop.write("c/ckpt-0000000001/CURRENT", "");
    assert_says(&shop.fails(1, &format!("replay {LOGS} --checkpoint c")), &["no whole one to fall back to"]);
}

/// A limit on the size of files fails writes as a full disk does, and needs no privileges.
#[test]
fn a_full_disk_gives_a_clear_message_and_loses_nothing() {
    let shop = Shop::with(3000);
    let wide = "--set model.hidden=[512,256]";
    shop.replay("whole", wide);
    shop.ok(&format!("replay {LOGS} --checkpoint c --until 2025-01-01T00:02:00Z {wide}"));
    let older = shop.predictions("c");
    let mut limited = Command::new("bash");
    limited.args([
        "-fc",
        &format!("trap '' XFSZ; ulimit -f 1000; exec \"$0\" replay {LOGS} --flush --checkpoint c {wide}"),
    ]);
    limited.arg(env!("CARGO_BIN_EXE_postclick")).current_dir(shop.path(""));
    assert_says(
        &Running::start(limited).finish(1).stderr,
        &["File too large", "If the disk is full", "last whole checkpoint"],
    );
    assert!(shop.predictions("c") == older);
    shop.replay("c", wide);
    shop.assert_same("whole", "c");
}

#[test]
fn a_replay_with_goals_tables_and_counters_that_is_killed_and_resumed_equals_an_unbroken_one() {
    let shop = Shop::with_everything(50_000);
    let whole = shop.replay("whole", "");
    kill_until_done(&shop, &format!("replay {LOGS} --flush --checkpoint killed"));
    shop.assert_same("whole", "killed");
    assert_eq!(
        shop.json("inspect --checkpoint killed")["goals"]["cart"]["joined"],
        whole["goals"]["cart"]["joined"]
    );
}
