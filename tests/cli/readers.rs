//! `evaluate`, `predict` and `inspect`.

use serde_json::{Value, json};

use crate::support::{LOGS, Shop, assert_says, lines, tree};

fn trained() -> Shop {
    let shop = Shop::with(5000);
    shop.replay("c", "");
    shop
}

#[test]
fn evaluate_measures_the_scores_that_predict_gives() {
    let shop = trained();
    let (rows, scores, evaluation) = (
        shop.rows("test.jsonl"),
        lines(&shop.predictions("c")),
        shop.json("evaluate --checkpoint c test.jsonl --group-by device"),
    );
    for (task, label, only_clicked) in
        [("ctr", "click", false), ("cvr", "conversion", true), ("ctcvr", "conversion", false)]
    {
        let used = rows.iter().zip(&scores).filter(|(row, _)| !only_clicked || row["click"] == 1);
        let points: Vec<_> = used
            .map(|(row, score)| {
                (f64::from(score[task].as_f64().unwrap() as f32), row[label] == 1, &row["device"])
            })
            .collect();
        let auc = |points: &[(f64, bool, &Value)]| {
            let pairs = points.iter().filter(|a| a.1).flat_map(|a| {
                points.iter().filter(|b| !b.1).map(|b| f64::from(a.0 > b.0) + f64::from(a.0 == b.0) / 2.0)
            });
            pairs.clone().sum::<f64>() / pairs.count() as f64
        };
        let mean = |value: fn(&(f64, bool, &Value)) -> f64| {
            points.iter().map(value).sum::<f64>() / points.len() as f64
        };
        let weighted_auc = |device: &str| {
            let group: Vec<_> = points.iter().copied().filter(|point| point.2 == device).collect();
            auc(&group) * rows.iter().filter(|row| row["device"] == device).count() as f64 / rows.len() as f64
        };
        let expected = [
            ("auc", auc(&points)),
            ("gauc", ["phone", "tablet", "desktop"].map(weighted_auc).iter().sum()),
            ("mean", mean(|point| point.0)),
            ("observed", mean(|point| point.1.into())),
            ("logloss", mean(|point| -if point.1 { point.0 } else { 1.0 - point.0 }.ln())),
        ];
        for (figure, expected) in expected {
            assert!((evaluation[task][figure].as_f64().unwrap() - expected).abs() < 1e-9, "{task} {figure}");
        }
    }
}

#[test]
fn a_rows_score_does_not_depend_on_the_rows_with_it() {
    let shop = trained();
    let (rows, scores) = (shop.rows("test.jsonl"), lines(&shop.predictions("c")));
    for (first, count) in [(7, 1), (100, 65), (3, 5000)] {
        shop.write_rows("some.jsonl", rows.iter().cycle().skip(first).take(count));
        assert!(
            lines(&shop.ok("predict --checkpoint c some.jsonl").stdout).iter().eq(scores
                .iter()
                .cycle()
                .skip(first)
                .take(count))
        );
    }
}

#[test]
fn a_test_file_with_one_class_has_null_aucs_and_the_other_figures() {
    let shop = trained();
    shop.write_rows("unclicked.jsonl", shop.rows("test.jsonl").iter().filter(|row| row["click"] == 0));
    let evaluation = shop.json("evaluate --checkpoint c unclicked.jsonl");
    assert_eq!(
        evaluation["cvr"],
        json!({ "auc": null, "logloss": null, "mean": null, "observed": null, "gauc": null })
    );
    assert!(
        evaluation["ctr"]["auc"].is_null()
            && evaluation["ctr"]["logloss"].is_f64()
            && evaluation["ctr"]["observed"] == 0.0
    );
}

#[test]
fn in_edition_1_an_unseen_id_scores_as_a_missing_one_and_every_row_gets_its_line() {
    let shop = Shop::with(3000);
    shop.replay("c", "--set edition=1");
    let rows = [
        json!({ "item_id": "new", "tags": ["new"] }),
        json!({ "price": "dear" }),
        json!({}),
        json!({ "item_id": 1 }),
        json!({ "tags": 3 }),
    ];
    shop.write_rows("rows.jsonl", &rows);
    let scores = lines(&shop.ok("predict --checkpoint c rows.jsonl").stdout);
    assert!(
        scores.len() == 5
            && scores[0]["ctcvr"].is_f64()
            && scores[0] == scores[2]
            && scores[2] != scores[3]
            && scores[2] != scores[4]
    );
    assert!(
        scores[1]["ctr"].is_null()
            && scores[1]["error"].as_str().unwrap().starts_with("rows.jsonl, line 2: `price`")
    );
}

#[test]
fn evaluate_needs_labels_and_cannot_change_the_model() {
    let shop = trained();
    assert_says(
        &shop.fails(1, "evaluate --checkpoint c exposures.jsonl"),
        &["no row could be used", "`click`: it is missing"],
    );
    assert_says(
        &shop.fails(2, "evaluate --checkpoint c test.jsonl --set model.dim=2"),
        &["cannot change a trained model"],
    );
    shop.write("renamed.jsonl", shop.read("test.jsonl").replace("\"click\"", "\"tapped\""));
    assert_eq!(
        shop.json("evaluate --checkpoint c renamed.jsonl --set joined.click=tapped"),
        shop.json("evaluate --checkpoint c test.jsonl")
    );
    let says_uncalibrated = |more: &str| {
        shop.ok(&format!("evaluate --checkpoint c test.jsonl {more}")).stdout.contains("ranking score")
    };
    assert!(says_uncalibrated("--set model.imputed_ctcvr=false") && !says_uncalibrated(""));
}

#[test]
fn readers_take_a_directory_or_one_checkpoint_and_write_nothing() {
    let shop = Shop::with(3000);
    let summary = shop.json(&format!("replay {LOGS} --checkpoint c --set kafka.sasl.password=hunter2"));
    shop.replay("c", "--set kafka.sasl.password=hunter2");
    let before = tree(&shop.path("c"));
    let first = shop.json("inspect --checkpoint c/ckpt-0000000001");
    ["steps", "exposures", "clicks", "conversions"]
        .iter()
        .for_each(|key| assert_eq!(first[key], summary[key]));
    assert!(
        shop.predictions("c") == shop.predictions("c/ckpt-0000000002")
            && shop.predictions("c") != shop.predictions("c/ckpt-0000000001")
    );
    assert!(tree(&shop.path("c")) == before);
    assert!(!before.iter().any(|(_, bytes)| bytes.windows(7).any(|window| window == b"hunter2")));
    assert_says(&shop.fails(1, "inspect --checkpoint ."), &["holds no checkpoint"]);
}

#[test]
fn a_reader_sees_whole_checkpoints_while_old_ones_are_pruned() {
    let shop = Shop::with(100_000);
    let mut trainer = shop
        .spawn(&format!("replay {LOGS} --checkpoint c --set checkpoint.every=5ms --set checkpoint.keep=1"));
    trainer.wait_for_log("wrote");
    let mut steps = Vec::new();
    while !trainer.has_exited() {
        let read = shop.ok("inspect --checkpoint c --json");
        assert_eq!(read.stderr, "");
        steps.push(crate::support::counts(&read.json())["steps"].as_u64().unwrap());
    }
    trainer.finish(0);
    assert!(steps.is_sorted() && steps.first() < steps.last(), "{steps:?}");
    assert_eq!(shop.checkpoints("c").len(), 1);
}
