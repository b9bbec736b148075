//! Ordinary data that is easy to learn the wrong thing from.

use serde_json::{Value, json};

use crate::support::{START, Shop, assert_says, lines};

const JOINED: &str = "replay --config postclick.toml --joined rows.jsonl --flush --checkpoint";

/// A seeded number from 0 to 1, by SplitMix64's mixer.
fn uniform(row: u64, which: u64) -> f64 {
    let mut z = (row * 1000 + which + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    (z ^ (z >> 31)) as f64 / u64::MAX as f64
}

/// Rows of five items with CTR from 0.1 to 0.5, and CVR 0.3. `change` may add features, and returns the row's CTR.
fn rows(count: u64, change: impl Fn(u64, &mut Value, f64) -> f64) -> Vec<Value> {
    let row = |at| {
        let item = (5.0 * uniform(at, 0)) as u64;
        let mut row = json!({ "item": item });
        let click = uniform(at, 1) < change(at, &mut row, 0.1 + 0.1 * item as f64);
        (row["click"], row["conversion"]) = (json!(click), json!(click && uniform(at, 2) < 0.3));
        row
    };
    (0..count).map(row).collect()
}

/// A shop with these joined rows. `features` come after `item`, and the first 2000 rows are the test file.
fn shop(edition: u32, features: &str, rows: &[Value]) -> Shop {
    let shop = Shop::empty();
    shop.write("postclick.toml", format!("edition = {edition}\n[features]\nitem = 'id'\n{features}"));
    shop.write_rows("rows.jsonl", rows);
    shop.write_rows("test.jsonl", &rows[..2000]);
    shop
}

fn rates(shop: &Shop, checkpoint: &str, task: &str) -> Vec<f64> {
    lines(&shop.predictions(checkpoint)).iter().map(|scores| scores[task].as_f64().unwrap()).collect()
}

fn mean(rates: &[f64]) -> f64 {
    rates.iter().sum::<f64>() / rates.len() as f64
}

/// Checks that the five items have their own CTR and the common CVR.
#[track_caller]
fn assert_learned(shop: &Shop, checkpoint: &str) {
    shop.write_rows("test.jsonl", &Vec::from_iter((0..5).map(|item| json!({ "item": item }))));
    let (ctrs, cvrs) = (rates(shop, checkpoint, "ctr"), rates(shop, checkpoint, "cvr"));
    assert!((0..5).all(|item| (ctrs[item] - 0.1 - 0.1 * item as f64).abs() < 0.03), "{ctrs:?}");
    assert!((mean(&cvrs) - 0.3).abs() < 0.03, "{cvrs:?}");
}

#[test]
fn a_table_that_is_sorted_by_label_is_shuffled_and_still_trained_once() {
    let mut rows = rows(60_000, |_, _, ctr| ctr);
    rows.sort_by_key(|row| (row["click"] == false, row["conversion"] == false));
    for edition in [1, 2, 3] {
        let shop = shop(edition, "", &rows);
        for _ in 0..2 {
            assert_eq!(shop.json(&format!("{JOINED} c"))["exposures"]["trained"], 60_000);
        }
        assert_learned(&shop, "c");
    }
}

#[test]
fn rows_that_have_only_a_date_are_not_trained_in_the_order_of_their_features() {
    let rows = rows(60_000, |at, row, ctr| {
        row["day"] = json!(if at < 20_000 { "2025-03-01" } else { "2025-03-02" });
        ctr
    });
    for edition in [1, 2, 3] {
        let shop = shop(edition, "[joined]\ntime = 'day'", &rows);
        shop.ok(&format!("{JOINED} c --until 2025-03-02"));
        assert_eq!(shop.json(&format!("{JOINED} c"))["exposures"]["trained"], 60_000);
        assert_learned(&shop, "c");
    }
}

#[test]
fn long_lists_that_say_nothing_leave_the_rates_as_they_are() {
    let rows = rows(20_000, |at, row, ctr| {
        let length = 1 + (300.0 * uniform(at, 3)) as u64;
        row["history"] = (0..length).map(|place| 2000f64.powf(uniform(at, 4 + place)) as u64).collect();
        ctr
    });
    let shop = shop(2, "history = 'ids'", &rows);
    shop.ok(&format!("{JOINED} c"));
    assert!(rates(&shop, "c", "cvr").iter().all(|cvr| (cvr - 0.3).abs() < 0.1));
    // A list that is missing stands for the usual one.
    assert_learned(&shop, "c");
}

#[test]
fn a_number_in_a_narrow_range_is_learned_though_its_first_values_come_late() {
    let rows = rows(60_000, |at, row, _| {
        let place = uniform(at, 3);
        row["latitude"] = json!((at >= 3000).then_some(52.3 + 0.4 * place));
        if (0.3..0.6).contains(&place) { 0.5 } else { 0.1 }
    });
    let shop = shop(2, "latitude = 'number'", &rows);
    shop.ok(&format!("{JOINED} c"));
    shop.write_rows(
        "test.jsonl",
        &[52.35, 52.48, 52.62].map(|latitude| json!({ "item": 1, "latitude": latitude })),
    );
    let ctrs = rates(&shop, "c", "ctr");
    assert!(
        ctrs.iter().zip([0.1, 0.5, 0.1]).all(|(found, wanted)| (found - wanted).abs() < 0.05),
        "{ctrs:?}"
    );
}

#[test]
fn later_epochs_neither_learn_rare_ids_by_heart_nor_admit_them() {
    let with_users = |at, row: &mut Value, ctr| {
        row["user"] = json!(at % 10_000);
        ctr
    };
    let shop = shop(2, "user = 'id'", &rows(30_000, with_users));
    shop.write_rows("test.jsonl", &rows(50_000, with_users)[30_000..]);
    let [once, often] = [1, 6].map(|epochs| {
        shop.ok(&format!("{JOINED} c{epochs} --set train.epochs={epochs}"));
        shop.json(&format!("evaluate --checkpoint c{epochs} test.jsonl --bootstrap 0"))["cvr"]["logloss"]
            .as_f64()
            .unwrap()
    });
    assert!(often < once + 0.003, "{often} after six epochs, and {once} after one");
    shop.ok(&format!("{JOINED} admit --set edition=1 --set train.epochs=3 --set embedding.admit=4"));
    assert_eq!(shop.json("inspect --checkpoint admit")["embeddings"], json!({ "item": 5, "user": 0 }));
}

#[test]
fn a_missing_feature_gets_the_mean_rate_and_a_new_id_that_of_new_ids() {
    // Half of the rows are of users who come once, and click a third as often as the others.
    let rows = rows(100_000, |at, row, _| {
        let regular = (100.0 * uniform(at, 3)) as u64;
        row["user"] = json!(if at % 2 == 0 { regular } else { 100 + at });
        if at % 2 == 0 { [0.1, 0.5][regular as usize % 2] } else { 0.1 }
    });
    let shop = shop(2, "user = 'id'", &rows);
    shop.ok(&format!("{JOINED} c"));
    shop.write_rows("test.jsonl", &[json!({ "item": 1 }), json!({ "item": 1, "user": "new" })]);
    let ctrs = rates(&shop, "c", "ctr");
    assert!((ctrs[0] - 0.2).abs() < 0.015 && (ctrs[1] - 0.1).abs() < 0.015, "{ctrs:?}");
}

#[test]
fn evaluating_on_rows_from_before_the_end_of_training_is_warned_of() {
    let shop = Shop::with(4000);
    shop.replay("c", "");
    shop.ok(&format!("join {} --output joined.jsonl", crate::support::LOGS));
    let warnings = |file| shop.ok(&format!("evaluate --checkpoint c {file} --bootstrap 0")).stderr;
    assert_says(&warnings("joined.jsonl"), &["of the 4000 rows are from before", "evaluate on later rows"]);
    assert!(!warnings("test.jsonl").contains("later rows"));
}

#[test]
fn ids_that_lost_digits_as_floats_are_warned_of_and_others_are_not() {
    let shop = shop(2, "user = 'id'\nsize = 'number'", &rows(2000, |_, _, ctr| ctr));
    let warns = |user: &str| {
        shop.write("rows.csv", format!("item,user,size,click,conversion\n1,{user},1.5e+20,1,0\n"));
        let warnings =
            shop.ok(&format!("replay --config postclick.toml --joined rows.csv --checkpoint {user}")).stderr;
        assert!(!warnings.contains("`size`"));
        warnings.contains("`user` has ids like")
    };
    assert!(["1.2345678901234568e+17", "123456789012345680.0"].into_iter().all(warns));
    assert!(
        !["123456789012345678", "1234567.0", "1234e56", "+123456789012345678", "1.5", &START.to_string()]
            .into_iter()
            .any(warns)
    );
    shop.write(
        "rows.jsonl",
        r#"{"item": 1, "user": -1234567890123456789, "size": 1, "click": 1, "conversion": 0}"#,
    );
    assert!(!shop.ok(&format!("{JOINED} signed")).stderr.contains("ids like"));
}

#[test]
fn orders_that_outlast_the_exposures_leave_cvr_at_the_truth() {
    let rows = rows(150_000, |at, row, ctr| {
        (row["id"], row["ts"]) = (json!(at), json!(START + 1200 * at as i64));
        ctr
    });
    let streams = "[exposure]\ntime = 'ts'\n[click]\ntime = 'ts'\nkey = ['id']\n[conversion]\ntime = 'ts'\nkey = ['id']";
    let later = |label: &str, longest: f64| {
        let event = |row: &Value| {
            let delay = 2000 + (longest * uniform(row["id"].as_u64().unwrap(), 3).powi(3)) as i64;
            json!({ "id": row["id"], "ts": row["ts"].as_i64().unwrap() + delay })
        };
        Vec::from_iter(rows.iter().filter(|row| row[label] == true).map(event))
    };
    for edition in [1, 2, 3] {
        let shop = shop(edition, streams, &rows);
        shop.write_rows("exposures.jsonl", &rows);
        shop.write_rows("clicks.jsonl", &later("click", 0.0));
        shop.write_rows("conversions.jsonl", &later("conversion", 8e7));
        shop.replay("c", "");
        assert_learned(&shop, "c");
    }
}
