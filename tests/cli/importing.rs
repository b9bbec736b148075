//! `import ali-ccp`, on files generated in that format.

use serde_json::json;

use crate::support::{Shop, assert_says, counts, lines, repository};

const IMPORT: &str = "import ali-ccp --skeleton skeleton.csv --common common.csv";

/// `field:id:value` with spaces between, as the count and the features of a line.
fn features(text: &str) -> String {
    let features: Vec<_> = text
        .split_whitespace()
        .map(|feature| feature.replacen(':', "\u{2}", 1).replacen(':', "\u{3}", 1))
        .collect();
    format!("{},{}", features.len(), features.join("\u{1}"))
}

#[test]
fn a_row_has_its_own_features_and_the_shared_ones_with_their_weights() {
    let shop = Shop::empty();
    shop.write(
        "common.csv",
        format!(
            "u1,{}\r\nu2,{}\r\n",
            features("101:7:1.0 109_14:5:0.69 109_14:6:2.5 124:3:1.0"),
            features("")
        ),
    );
    let skeleton = [
        format!("1,1,0,u1,{}", features("205:9:1.0 210:4:1.0 508:2:1.38")),
        format!("2,0,1,u2,{}", features("205:9:1.0 205:8:1.0 853:1:1.0 853:1:2.0")),
        format!("3,1,1,u1,{}", features("124:4:1.0")),
        format!("4,0,0,u3,{}", features("205:9:1.0")),
        format!("5,0,0,u1,{}", features("205:9:much")),
        format!("6,2,0,u1,{}", features("")),
        format!("7,0,0,u1,{}", features("205:9:1.0 206:1:1.0").split('\u{1}').next().unwrap()),
    ];
    shop.write("skeleton.csv", skeleton.join("\n"));
    let run = shop.ok(IMPORT);
    let history = json!({ "5": 0.69, "6": 2.5 });
    let expected = [
        json!({ "sample_id": "1", "click": 1, "conversion": 0, "101": "7", "109_14": history, "124": "3", "205": "9", "210": { "4": 1.0 }, "508": { "2": 1.38 } }),
        json!({ "sample_id": "2", "click": 0, "conversion": 1, "205": { "8": 1.0, "9": 1.0 }, "853": { "1": 3.0 } }),
        json!({ "sample_id": "3", "click": 1, "conversion": 1, "101": "7", "109_14": history, "124": { "3": 1.0, "4": 1.0 } }),
    ];
    assert_eq!(lines(&run.stdout), expected);
    assert_says(
        &run.stderr,
        &[
            "skeleton.csv, line 4",
            "no usable line \"u3\"",
            "line 5",
            "line 6",
            "line 7",
            "its count is \"2\"",
            "4 lines rejected",
        ],
    );
    shop.write("rows.jsonl", "kept");
    assert_says(
        &shop.fails(1, "import ali-ccp --skeleton common.csv --common skeleton.csv --output rows.jsonl"),
        &["swapped"],
    );
    assert_eq!(shop.read("rows.jsonl"), "kept");
    shop.append("common.csv", "u2,0,\n");
    assert_says(&shop.ok(IMPORT).stderr, &["common.csv, line 3", "an earlier line has the index"]);
}

#[test]
fn imported_rows_train_with_the_papers_settings() {
    let shop = Shop::empty();
    let fields =
        "101 109_14 110_14 127_14 150_14 121 122 124 125 126 127 128 129 206 207 210 216 301 508 509 702 853";
    let shared = |user: usize| {
        fields.split(' ').map(|field| format!("{field}:{user}:1.0 {field}:x:0.5 ")).collect::<String>()
    };
    shop.write(
        "common.csv",
        (0..7).map(|user| format!("u{user},{}\n", features(&shared(user)))).collect::<String>(),
    );
    let sample = |id: usize| {
        format!(
            "{id},{},{},u{},{}\n",
            u8::from(id % 10 < 2),
            u8::from(id % 10 < 1),
            id % 7,
            features(&format!("205:{}:1.0", id % 10))
        )
    };
    shop.write("skeleton.csv", (0..4000).map(sample).collect::<String>());
    assert_eq!(shop.json(&format!("{IMPORT} --output rows.jsonl.gz"))["clicks"], 800);

    std::fs::copy(repository("examples/ali-ccp.toml"), shop.path("paper.toml")).unwrap();
    let run = shop.ok("replay --config paper.toml --joined rows.jsonl.gz --flush --checkpoint c --set train.epochs=15 --json");
    assert!(
        counts(&run.json())["exposures"]["trained"] == 4000 && !run.stderr.contains("WARN"),
        "{}",
        run.stderr
    );
    let evaluation = shop.json("evaluate --checkpoint c rows.jsonl.gz");
    assert!(
        evaluation["ctr"]["auc"].as_f64() > Some(0.9) && evaluation["cvr"]["auc"].as_f64() > Some(0.9),
        "{evaluation}"
    );
}
