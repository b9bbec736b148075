//! The same events give the same model, however they are saved.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::{LOGS, STREAMS, Shop, assert_says, counts, lines};

pub fn csv(rows: &[Value], delimiter: &str) -> String {
    let names: Vec<_> = rows[0].as_object().unwrap().keys().cloned().collect();
    let cell = |value: &Value| match value {
        Value::String(text) => text.clone(),
        Value::Array(_) => format!("\"{value}\""),
        Value::Number(number) if delimiter == ";" => number.to_string().replace('.', ","),
        other => other.to_string(),
    };
    let rows =
        rows.iter().map(|row| names.iter().map(|name| cell(&row[name])).collect::<Vec<_>>().join(delimiter));
    [names.join(delimiter)].into_iter().chain(rows).map(|line| line + "\n").collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(bytes).and_then(|()| packed.finish()).unwrap()
}

#[test]
fn any_order_format_and_packing_gives_the_model_of_the_clean_files() {
    let shop = Shop::with(5000);
    shop.replay("clean", "");
    let jsonl = |rows: &[Value]| rows.iter().map(|row| format!("{row}\n")).collect::<String>();
    let halves = |rows: &[Value], write: &dyn Fn(&[Value]) -> Vec<u8>| {
        rows.chunks(rows.len() / 2 + 1).flat_map(write).collect::<Vec<u8>>()
    };
    type Writer<'a> = &'a dyn Fn(&[Value]) -> Vec<u8>;
    let variants: [(&str, Writer<'_>); 12] = [
        ("array", &|rows| serde_json::to_vec(rows).unwrap()),
        ("indented", &|rows| serde_json::to_vec_pretty(rows).unwrap()),
        ("zstd-frames", &|rows| halves(rows, &|rows| zstd::encode_all(jsonl(rows).as_bytes(), 1).unwrap())),
        ("reversed", &|rows| jsonl(&rows.iter().rev().cloned().collect::<Vec<_>>()).into()),
        ("gzip-members", &|rows| halves(rows, &|rows| gzip(jsonl(rows).as_bytes()))),
        ("windows", &|rows| format!("\u{feff}{}", jsonl(rows).replace('\n', "\r\n\r\n").trim_end()).into()),
        ("csv.gz", &|rows| gzip(csv(rows, ",").as_bytes())),
        ("concatenated", &|rows| halves(rows, &|rows| csv(rows, ",").into())),
        ("old-mac", &|rows| csv(rows, ",").replace('\n', "\r").into()),
        ("unicode-text", &|rows| {
            format!("\u{feff}{}", csv(rows, "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect()
        }),
        ("spreadsheet", &|rows| {
            format!("Export of 1 January;;\n\n{};;\n", csv(rows, ";").replacen("item_id", " Item ID", 1))
                .into()
        }),
        ("pandas", &|rows| csv(rows, ",").replace('\n', ".0\n").replacen(".0\n", "\n", 1).into()),
    ];
    for (name, write) in variants {
        STREAMS.iter().for_each(|stream| {
            shop.write(&format!("{stream}.{name}"), write(&shop.rows(&format!("{stream}.jsonl"))))
        });
        shop.ok(&format!("replay {} --flush --checkpoint {name}", LOGS.replace("jsonl", name)));
        shop.assert_same("clean", name);
    }
}

#[test]
fn a_quoted_cell_may_span_lines_and_a_stray_quote_costs_one_row() {
    let shop = Shop::empty();
    shop.write("s.toml", "[features]\nitem = \"id\"");
    shop.write("rows.csv", "item,note,click,conversion\n1,\"a\n\"\"b\"\",\n\",1,0\n2,5\" disk,0,0\n3,\"open,0,0\n4,,1,1\n5,\n6,,x,0\n");
    let run = shop.ok("replay --config s.toml --joined rows.csv --flush --json");
    assert_eq!(
        (&run.json()["exposures"]["trained"], &run.json()["clicks"]["joined"]),
        (&json!(3), &json!(2))
    );
    assert_says(
        &run.stderr,
        &[
            "rows.csv, line 6: row rejected: a quoted cell is never closed",
            "line 8",
            "line 9: row rejected: `click`",
        ],
    );
}

#[test]
fn a_short_row_is_read_with_a_warning_and_a_cut_off_one_is_rejected() {
    let shop = Shop::empty();
    shop.write("s.toml", "[features]\nitem = \"id\"\ntags = \"ids\"\n[joined]\ncolumns = [\"click\", \"conversion\", \"item\", \"tags\"]\nnull = \"null\"");
    shop.write("rows.txt", "1\t0\ta\t1,2,3\n0\t0\tb\n0\t0\tc\tnull\n0\t0\td");
    let run = shop.ok("replay --config s.toml --joined rows.txt --flush --checkpoint c");
    assert_says(
        &run.stderr,
        &[
            "rows.txt, line 2: the row lacks its last cells",
            "line 4: row rejected: the file ends in the middle of it",
        ],
    );
    assert_eq!(shop.json("inspect --checkpoint c")["embeddings"], json!({ "item": 3, "tags": 3 }));
}

#[test]
fn join_writes_each_exposure_with_its_fields_and_final_labels() {
    let shop = Shop::with(0);
    let event = |seconds: i64, request: u32| json!({ "ts": 1_700_000_000 + seconds, "request_id": request, "item_id": 1 });
    let mut exposures = [event(0, 1), event(0, 1), event(1, 2), event(2, 3)];
    exposures[3]["unconfigured"] = json!({ "big": 9_007_199_254_740_993u64 });
    shop.write_rows("exposures.jsonl", &exposures);
    shop.write_rows("clicks.jsonl", &[event(5, 1), event(6, 1), event(61, 2), event(63, 3)]);
    shop.write_rows("conversions.jsonl", &[event(900, 1), event(70, 3)]);
    let labelled = |exposure: &Value, click: Option<i64>, conversion: Option<i64>| {
        let mut row = exposure.clone();
        for (name, time) in [("click", click), ("conversion", conversion)] {
            row[name] = u8::from(time.is_some()).into();
            row[format!("{name}_time")] = time.map(|seconds| (1_700_000_000 + seconds) * 1000).into();
        }
        row
    };
    let rows = lines(&shop.ok(&format!("join {LOGS}")).stdout);
    assert_eq!(
        rows,
        [
            labelled(&exposures[0], Some(5), Some(900)),
            labelled(&exposures[2], Some(61), None),
            labelled(&exposures[3], None, None)
        ]
    );
    let summary = counts(&shop.json(&format!("join {LOGS} --output joined.jsonl")));
    let figures = [
        "/exposures/duplicate",
        "/clicks/duplicate",
        "/clicks/orphan",
        "/conversions/orphan",
        "/conversions/corrections",
    ];
    assert_eq!(figures.map(|figure| summary.pointer(figure).unwrap().as_u64().unwrap()), [1; 5]);
}

#[test]
fn join_writes_in_exposure_order_whatever_its_budget() {
    let shop = Shop::with(10_000);
    let [roomy, tight] =
        ["1GB", "100kB"].map(|memory| shop.ok(&format!("join {LOGS} --set join.memory={memory}")).stdout);
    assert!(
        roomy == tight && lines(&roomy).iter().map(|row| row["request_id"].as_u64().unwrap()).eq(0..10_000)
    );
}

#[test]
fn joined_output_trains_and_evaluates_with_the_counts_of_the_logs() {
    let shop = Shop::with(5000);
    let (replayed, joined) =
        (shop.replay("logs", ""), shop.json(&format!("join {LOGS} --output joined.jsonl.gz")));
    STREAMS.iter().for_each(|stream| assert_eq!(replayed[stream], joined[stream]));
    let trained = counts(
        &shop.json("replay --config postclick.toml --joined joined.jsonl.gz --flush --checkpoint rows"),
    );
    let evaluated = shop.json("evaluate --checkpoint rows joined.jsonl.gz");
    for (stream, used, key) in [
        ("exposures", "trained", "rows"),
        ("clicks", "joined", "clicks"),
        ("conversions", "joined", "conversions"),
    ] {
        assert_eq!(
            (&trained[stream][used], &evaluated[key]),
            (&replayed[stream][used], &replayed[stream][used])
        );
    }
}

#[test]
fn timed_joined_rows_train_in_time_order_and_a_conversion_needs_a_click() {
    let shop = Shop::with(0);
    let mut rows = shop.rows("test.jsonl");
    shop.write_rows("sorted.jsonl", &rows);
    rows.iter_mut().find(|row| row["click"] == 0).unwrap()["conversion"] = json!(true);
    shop.write_rows("reversed.jsonl", rows.iter().rev());
    let replay = |name| {
        counts(&shop.json(&format!("replay --config postclick.toml --set joined.time=ts --joined {name}.jsonl --flush --checkpoint {name}")))
    };
    assert_eq!(
        (&replay("sorted")["conversions"]["orphan"], &replay("reversed")["conversions"]["orphan"]),
        (&json!(0), &json!(1))
    );
    assert!(shop.predictions("sorted") == shop.predictions("reversed"));
}

#[test]
fn memory_budgets_change_no_result() {
    let shop = Shop::with(30_000);
    let ids = "--set embedding.admit=2 --set embedding.ttl=10m --set features.request_id=id";
    shop.replay("roomy", ids);
    shop.replay(
        "tight",
        &format!("{ids} --set embedding.memory=200kB --set join.memory=100kB --set train.threads=1"),
    );
    shop.assert_same("roomy", "tight");
}
