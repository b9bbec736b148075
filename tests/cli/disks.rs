//! Disks that refuse links or deletions, and what a run leaves on its disk.

use std::fmt::Write;
use std::process::Command;

use serde_json::json;

use crate::serving::post;
use crate::support::{LOGS, Running, START, Shop, lines, tree};

/// A library for `LD_PRELOAD`. Like an object-store mount it refuses hard links, and like NFS with a reader it keeps tables that are
/// deleted below `.work`, and so their directories.
const STUBBORN_DISK: &str = r#"
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
int link(const char *from, const char *to) { errno = EPERM; return -1; }
int linkat(int a, const char *from, int b, const char *to, int flags) { return link(from, to); }
int unlinkat(int directory, const char *path, int flags) {
    if (strstr(path, ".sst") && (strstr(path, "/pruned/") || !strchr(path, '/'))) { errno = EBUSY; return -1; }
    return syscall(SYS_unlinkat, directory, path, flags);
}
int unlink(const char *path) { return unlinkat(AT_FDCWD, path, 0); }
"#;

/// A shop of `rows` exposures, ten a second, in which `id` gives each its item.
pub fn shop_of_ids(rows: i64, id: impl Fn(i64) -> i64, settings: &str) -> Shop {
    let (shop, mut exposures, mut clicks) = (Shop::empty(), String::new(), String::new());
    for (row, time) in (0..rows).map(|row| (row, START + 100 * row)) {
        writeln!(exposures, r#"{{"ts":{time},"item":{}}}"#, id(row)).unwrap();
        if row % 10 == 0 {
            writeln!(clicks, r#"{{"ts":{time}}}"#).unwrap();
        }
    }
    shop.write("exposures.jsonl", exposures);
    shop.write("clicks.jsonl", clicks);
    shop.write("conversions.jsonl", "");
    shop.write(
        "test.jsonl",
        (0..300).map(|row| format!("{{\"item\":{}}}\n", id(row * (rows / 300)))).collect::<String>(),
    );
    let streams = "exposure.time = 'ts'\nclick = { time = 'ts', key = 'ts' }\nconversion = { time = 'ts', key = 'ts' }\n";
    shop.write(
        "postclick.toml",
        format!("{streams}features.item = 'id'\nmodel.hidden = [4]\njoin.attribution = '1m'\n{settings}"),
    );
    shop
}

#[test]
fn a_disk_that_refuses_links_and_deletions_trains_prunes_and_resumes() {
    let mut shop = shop_of_ids(60_000, |row| row, "checkpoint.keep = 1");
    shop.replay("unbroken", "");
    shop.write("disk.c", STUBBORN_DISK);
    let built = Command::new("cc")
        .args(["-shared", "-fPIC", "-w", "-o", "disk.so", "disk.c"])
        .current_dir(shop.path(""))
        .status();
    assert!(built.unwrap().success());
    shop.environment.push(("LD_PRELOAD".into(), shop.path("disk.so").display().to_string()));
    let remote = format!("file://{}", shop.path("bucket").display());
    let flags = format!("--set checkpoint.every=20ms --set checkpoint.remote={remote}");
    shop.ok(&format!("replay {LOGS} --checkpoint c {flags} --until {}", START + 3_000_000));
    shop.replay("c", &flags);
    assert!(tree(&shop.path("c/.work")).iter().any(|(path, _)| path.to_str().unwrap().contains("/pruned/")));
    assert!(shop.checkpoints("c").len() <= 2);
    shop.assert_same("unbroken", "c");
    shop.assert_same("unbroken", &remote);
}

#[test]
fn a_run_that_changes_nothing_writes_no_checkpoint() {
    let shop = Shop::with(2000);
    let first = shop.replay("c", "");
    assert_eq!(shop.replay("c", "--set checkpoint.every=1ms")["checkpoint"], first["checkpoint"]);
    assert_eq!(shop.checkpoints("c").len(), 1);
    // A checkpoint stores its settings.
    assert_ne!(shop.replay("c", "--set train.learning_rate=0.01")["checkpoint"], first["checkpoint"]);
}

#[test]
fn expired_rows_give_their_space_back() {
    let size = |shop: &Shop| shop.json("inspect --checkpoint c")["bytes"].as_u64().unwrap();
    // The second half of the log has few ids, so it overwrites next to nothing of the first.
    let id = |row| if row < 100_000 { row } else { row % 10_000 };
    let shop = shop_of_ids(200_000, id, "embedding.ttl = '1h'");
    shop.ok(&format!("replay {LOGS} --checkpoint c --set embedding.ttl=10d --until {}", START + 10_700_000));
    let before = size(&shop);
    shop.replay("c", "--set embedding.memory=4MB");
    let live = shop_of_ids(20_000, |row| row % 10_000, "");
    live.replay("c", "");
    assert!(
        before > 5 * size(&live) && size(&shop) < 2 * size(&live),
        "{before}, {}, {}",
        size(&shop),
        size(&live)
    );
}

#[test]
fn a_checkpoint_of_more_tables_than_may_be_open_is_written_and_served_after_its_pruning() {
    let shop =
        shop_of_ids(150_000, |row| row, "model.dim = 512\nembedding.memory = '100MB'\ncheckpoint.keep = 1");
    let limited = |arguments: &str| {
        let mut command = Command::new("sh");
        command.args(["-c", "ulimit -n 64 && exec \"$@\"", "sh", env!("CARGO_BIN_EXE_postclick")]);
        command.args(arguments.split_whitespace()).current_dir(shop.path(""));
        Running::start(command)
    };
    limited(&format!("replay {LOGS} --flush --checkpoint c")).finish(0);
    let checkpoint = shop.checkpoints("c").pop().unwrap();
    let tables = std::fs::read_dir(&checkpoint)
        .unwrap()
        .filter(|file| file.as_ref().unwrap().path().extension().is_some_and(|it| it == "sst"));
    assert!(tables.count() > 16);
    let (expected, mut server) =
        (lines(&shop.predictions("c")), limited("serve --listen 127.0.0.1:0 --checkpoint c"));
    crate::support::wait_until("it serves", || server.metric("postclick_serve_swaps_total").is_some());
    std::fs::remove_dir_all(checkpoint).unwrap();
    let body = json!({ "rows": shop.rows("test.jsonl") }).to_string();
    assert_eq!(post(&server.address(), &body).1["predictions"], json!(expected));
}
