//! A checkpoint of every released format opens whole. `tests/fixtures/README.md` says how to add one.

use std::fs;

use crate::support::{LOGS, Shop, assert_says, counts, lines, repository, tree};

fn copy_of(format: u64) -> Shop {
    let (shop, fixture) = (Shop::empty(), repository(&format!("tests/fixtures/format-{format}")));
    for (path, bytes) in tree(&fixture) {
        let name = path.strip_prefix(&fixture).unwrap().to_str().unwrap();
        fs::create_dir_all(shop.path(name).parent().unwrap()).unwrap();
        shop.write(name, bytes);
    }
    shop
}

/// Another CPU may round differently.
#[track_caller]
fn assert_close(found: &str, expected: &str, tolerance: f64) {
    assert_eq!(found.lines().count(), expected.lines().count());
    for (found, expected) in lines(found).iter().zip(lines(expected)) {
        ["ctr", "cvr"].iter().for_each(|task| {
            assert!((found[task].as_f64().unwrap() - expected[task].as_f64().unwrap()).abs() < tolerance)
        });
    }
}

#[test]
fn a_checkpoint_of_every_format_predicts_and_resumes_as_it_did() {
    let current = Shop::with(10);
    current.replay("c", "");
    for format in 1..=current.json("inspect --checkpoint c")["format"].as_u64().unwrap() {
        let shop = copy_of(format);
        for checkpoint in ["checkpoint", "workers"] {
            assert_close(&shop.predictions(checkpoint), &shop.read("predictions.jsonl"), 1e-5);
            let resumed = shop.json(&format!("replay {LOGS} --flush --checkpoint {checkpoint}"));
            assert_eq!(counts(&resumed), counts(&shop.rows("resumed.json")[0]));
            assert_close(&shop.predictions(checkpoint), &shop.read("resumed.jsonl"), 1e-4);
        }
    }
}

#[test]
fn a_checkpoint_of_a_later_format_is_refused_not_replaced() {
    let shop = copy_of(1);
    let manifest = "checkpoint/ckpt-0000000001/postclick.json";
    shop.write(manifest, shop.read(manifest).replace("\"format\": 1", "\"format\": 99"));
    assert_says(&shop.fails(1, &format!("replay {LOGS} --checkpoint checkpoint")), &["format 99", "upgrade"]);
}
