//! Logs in the shapes that companies have them, and rows in the formats that they want.

use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::files::{csv, gzip};
use crate::support::{LOGS, Running, STREAMS, Shop, assert_says, counts, lines};

#[test]
fn directories_and_globs_are_read_with_their_partitions_and_without_their_markers() {
    let shop = Shop::with(2000);
    shop.replay("clean", "");
    for (at, mut row) in shop.rows("exposures.jsonl").into_iter().enumerate() {
        let device = row.as_object_mut().unwrap().remove("device").unwrap().to_string().replace('"', "");
        fs::create_dir_all(shop.path(&format!("lake/device={device}"))).unwrap();
        let part = shop.path(&format!("lake/device={device}/part-{}", at % 2));
        writeln!(fs::File::options().create(true).append(true).open(part).unwrap(), "{row}").unwrap();
    }
    ["lake/_SUCCESS", "lake/.part-0.crc"].iter().for_each(|marker| shop.write(marker, "junk"));
    for (checkpoint, path) in [("directory", "lake"), ("glob", "lake/*/part-?"), ("deep", "lake/**/*")] {
        shop.ok(&format!(
            "replay {} --flush --checkpoint {checkpoint}",
            LOGS.replace("exposures.jsonl", path)
        ));
        shop.assert_same("clean", checkpoint);
    }
    assert_says(&shop.fails(1, &format!("replay {LOGS} lake/*.csv")), &["lake/*.csv has no files"]);
}

#[test]
fn what_join_and_predict_write_in_any_format_reads_back_the_same() {
    let shop = Shop::with(2000);
    for ending in ["jsonl", "parquet", "csv", "tsv.gz", "jsonl.zst"] {
        shop.ok(&format!("join {LOGS} --output joined.{ending}"));
        shop.ok(&format!(
            "replay --config postclick.toml --joined joined.{ending} --flush --checkpoint {ending}"
        ));
        shop.assert_same("jsonl", ending);
    }
    let table = shop.ok("predict --checkpoint csv test.jsonl --format csv").stdout;
    let row = |row: &Value| format!("{},{},{}\n", row["ctr"], row["cvr"], row["ctcvr"]);
    assert_eq!(
        table,
        format!("ctr,cvr,ctcvr\n{}", lines(&shop.predictions("csv")).iter().map(row).collect::<String>())
    );
}

#[test]
fn text_that_a_spreadsheet_would_run_is_written_as_text() {
    let shop = Shop::with(1);
    let mut rows = shop.rows("exposures.jsonl");
    rows[0]["brand"] = json!("=1+1");
    shop.write_rows("exposures.jsonl", &rows);
    assert_says(&shop.ok(&format!("join {LOGS} --format csv")).stdout, &["\n'=1+1,"]);
}

fn with_logs(settings: &str, logs: [Value; 3]) -> Shop {
    let shop = Shop::empty();
    shop.write("postclick.toml", settings);
    STREAMS
        .iter()
        .zip(logs)
        .for_each(|(stream, rows)| shop.write(&format!("{stream}.jsonl"), rows.to_string()));
    shop
}

#[test]
fn a_result_page_and_an_order_are_unrolled_with_their_positions() {
    let shop = with_logs(
        r#"exposure = { time = "ts", unroll = "results" }
        click = { time = "ts", key = ["user", "item"] }
        conversion = { time = "ts", key = ["user", "item"], unroll = "skus", rename = { skus = "item" } }"#,
        [
            json!([{ "ts": 1_700_000_000, "user": 1, "results": [{ "item": "a" }, { "item": "b" }, { "item": "c" }] }]),
            json!([{ "ts": 1_700_000_001, "user": 1, "item": "a" }, { "ts": 1_700_000_002, "user": 1, "item": "c" }]),
            json!([{ "ts": 1_700_000_003, "user": 1, "skus": ["c", "b"] }]),
        ],
    );
    let rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    let rows: Vec<_> = rows
        .iter()
        .map(|row| json!([row["item"], row["position"], row["click"], row["conversion"]]))
        .collect();
    assert_eq!(json!(rows), json!([["a", 1, 1, 0], ["b", 2, 0, 0], ["c", 3, 1, 1]]));
}

#[test]
fn clicks_and_conversions_alone_train_cvr_and_say_that_nothing_is_debiased() {
    let shop = Shop::with(30_000);
    let joined = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    let clicks: Vec<_> = joined.iter().filter(|row| row["click"] == 1).collect();
    shop.write_rows("rich.jsonl", clicks.iter().copied());
    let run = shop.ok("replay --config postclick.toml --clicks rich.jsonl --conversions conversions.jsonl --flush --checkpoint c --json");
    assert_says(&run.stderr, &["nothing can be debiased"]);
    assert_eq!(counts(&run.json())["clicks"]["joined"], clicks.len());
    let (prediction, figures) =
        (&lines(&shop.predictions("c"))[0], shop.json("evaluate --checkpoint c rich.jsonl"));
    assert!(prediction["ctr"].is_null() && prediction["ctcvr"].is_null() && figures["ctr"]["auc"].is_null());
    assert!(figures["cvr"]["auc"].as_f64() > Some(0.65), "{figures}");
}

/// Tab-separated with no header, as an ad bidder logs.
#[test]
fn a_bidders_logs_are_read_by_settings_alone() {
    let section = r#"time = "time", columns = ["bid", "time", "user", "tags"], null = "null""#;
    let shop = Shop::empty();
    let settings = |more: &str| {
        let [exposure, keyed] =
            [format!("{{ {section}{more} }}"), format!("{{ {section}{more}, key = \"bid\" }}")];
        format!(
            "exposure = {exposure}\nclick = {keyed}\nconversion = {keyed}\nfeatures = {{ user = \"id\", tags = \"ids\" }}"
        )
    };
    let shown = "a\t20130606000110312\tnull\t1,2,3\nb\t20130606000111000\tu\n";
    shop.write("exposures.jsonl", shown.repeat(2));
    shop.write("clicks.jsonl", "a\t20130606000112000\tnull\tnull\n");
    shop.write("conversions.jsonl", "a\t20130606050000000\tnull\tnull\nb\t20130606050000000\tnull\tnull\n");

    shop.write("postclick.toml", settings(""));
    assert_says(&shop.fails(1, &format!("replay {LOGS}")), &["exposures.jsonl, line 1", "time_format"]);

    shop.write("postclick.toml", settings(r#", time_format = "yyyyMMddHHmmssSSS""#));
    let run = shop.ok(&format!("replay {LOGS} --flush --checkpoint twice --json"));
    assert_says(&run.stderr, &["exposures.jsonl, line 2", "lacks its last cells"]);
    assert_eq!(run.json()["exposures"]["trained"], 4);
    let once = shop.replay("once", "--set exposure.id=bid");
    assert_eq!((&once["exposures"]["trained"], &once["exposures"]["duplicate"]), (&json!(2), &json!(2)));
    assert_eq!((&once["conversions"]["corrections"], &once["conversions"]["orphan"]), (&json!(1), &json!(1)));
    assert_eq!(shop.json("inspect --checkpoint once")["embeddings"], json!({ "tags": 3, "user": 1 }));
    assert_eq!(lines(&shop.ok(&format!("join {LOGS}")).stdout)[1]["click_time"], 1_370_476_872_000_i64);
}

#[test]
fn a_windows_code_page_and_any_spelling_of_a_label_give_the_clean_result() {
    let shop = Shop::empty();
    shop.write("postclick.toml", "[features]\ncity = \"id\"");
    let train = |name: &str, yes: Value, no: Value, encode: fn(String) -> Vec<u8>| {
        let cities = ["Zürich", "Besançon", "São Paulo", "Málaga"].iter().cycle().take(40).zip(0..);
        let label = |truth: bool| if truth { &yes } else { &no };
        let rows: Vec<_> = cities.map(|(city, at)| json!({ "city": city, "click": label(at % 2 == 0), "conversion": label(at % 4 == 0) })).collect();
        shop.write_rows("test.jsonl", &rows);
        shop.write("rows", encode(csv(&rows, ",")));
        shop.ok(&format!("replay --config postclick.toml --joined rows --flush --checkpoint {name}"));
        shop.assert_same("clean", name);
    };
    train("clean", json!(1), json!(0), String::into_bytes);
    train("floats", json!(1.0), json!(0.0), |text| encoding_rs::WINDOWS_1252.encode(&text).0.into());
    train("words", json!("True"), json!("FALSE"), String::into_bytes);
}

#[test]
fn a_bomb_or_an_endless_line_is_refused_under_a_memory_cap() {
    let shop = Shop::with(10);
    shop.replay("c", "");
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    // Each unpacks to 16 GiB.
    let bomb = |pack: &dyn Fn(&[u8]) -> Vec<u8>, start: &str, unit: &str| {
        [pack(start.as_bytes()), pack(unit.repeat((16 << 20) / unit.len()).as_bytes()).repeat(1024)].concat()
    };
    shop.write("line.gz", bomb(&gzip, "{\"brand\":\"", "a"));
    shop.write("array.zst", bomb(&zstd, "[{\"tags\":[", "1,"));
    shop.write("cell.zst", bomb(&zstd, "brand,price\n1,\"", "a"));
    shop.write("junk.zst", bomb(&zstd, "{\"price\":\"x\"}\n", "{\"\n"));
    let refusals = [
        ("line.gz", "256 MiB"),
        ("array.zst", "larger than 1 MiB"),
        ("cell.zst", "256 MiB"),
        ("junk.zst", "reading stops"),
        ("/dev/zero", "neither JSON Lines nor a table"),
    ];
    for (file, refusal) in refusals {
        let mut capped = Command::new("bash");
        capped.args(["-c", &format!("ulimit -d 1500000; exec \"$0\" predict --checkpoint c {file} --output /dev/null --set train.threads=2")]);
        capped.arg(env!("CARGO_BIN_EXE_postclick")).current_dir(shop.path(""));
        assert_says(&Running::start(capped).finish(1).stderr, &[file, refusal]);
    }
}

#[test]
fn other_separators_and_json_layouts_give_the_model_of_the_clean_rows() {
    let shop = Shop::with(2000);
    let mut rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    rows.iter_mut().for_each(|row| {
        row.as_object_mut().unwrap().retain(|name, _| name != "tags" && !name.ends_with("_time"))
    });
    let adjoining: String = rows.iter().map(Value::to_string).collect();
    let files = [
        ("clean", adjoining.replace("}{", "}\n{")),
        ("adjoining", adjoining),
        ("spaces", csv(&rows, " ")),
        ("control", csv(&rows, "\u{1}")),
        ("wrapped", format!("{:#}", json!({ "count": rows.len(), "data": rows }))),
        ("deep", json!({ "links": [{ "rel": "next" }], "result": { "hits": rows } }).to_string()),
        ("batches", rows.chunks(300).map(|rows| format!("{}\n", json!({ "batch": rows }))).collect()),
    ];
    for (name, text) in files {
        shop.write("rows", text);
        let summary =
            shop.json(&format!("replay --config postclick.toml --joined rows --flush --checkpoint {name}"));
        assert_eq!(summary["exposures"]["trained"], 2000, "{name}");
        shop.assert_same("clean", name);
    }
}

#[test]
fn a_number_that_is_not_available_is_missing_and_costs_no_row() {
    let shop = Shop::with(2000);
    let mut rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    for (name, missing) in [("clean", Value::Null), ("words", json!("n/a")), ("spreadsheet", json!("#N/A"))] {
        rows.iter_mut().step_by(3).for_each(|row| row["price"] = missing.clone());
        shop.write_rows("rows", &rows);
        shop.ok(&format!("replay --config postclick.toml --joined rows --flush --checkpoint {name}"));
        shop.assert_same("clean", name);
    }
}

#[test]
fn a_vector_is_the_same_in_a_list_and_in_text_and_its_size_is_checked() {
    let shop = Shop::with(2000);
    let mut rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    let replay =
        "replay --config postclick.toml --joined rows --flush --set features.look={kind=\"vector\",size=3}";
    for name in ["list", "text"] {
        for row in &mut rows {
            let look = json!([row["price"], -0.25, 1e-3]);
            row["look"] = if name == "list" { look } else { json!(look.to_string().replace(',', " ")) };
        }
        shop.write_rows("rows", &rows);
        shop.ok(&format!("{replay} --checkpoint {name}"));
        let scores = |model| shop.ok(&format!("predict --checkpoint {model} rows")).stdout;
        assert_eq!(scores("list"), scores(name));
    }
    rows[6]["look"] = json!([1.5, 2.5]);
    shop.write_rows("rows", &rows);
    assert_says(
        &shop.ok(&format!("{replay} --checkpoint short")).stderr,
        &["line 7", "2 numbers, but its `size` is 3"],
    );
    assert_says(&shop.fails(2, &format!("{replay} --set features.look.size=5000")), &["4096"]);
}
