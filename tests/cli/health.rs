//! The metrics, and the files that name them.

use std::collections::BTreeSet;

use crate::kafka::{TRAIN, shop};
use crate::support::{Broker, LOGS, Running, STREAMS, assert_says, repository, wait_until};

fn metric_names(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    words
        .filter(|word| word.starts_with("postclick_"))
        .map(|word| word.trim_end_matches("_bucket").into())
        .collect()
}

#[test]
fn the_metrics_are_the_summary_and_the_ones_that_the_docs_dashboard_and_alerts_name() {
    let broker = Broker::shared();
    let shop = shop(&broker, "health", 20_000);
    shop.ok(&format!("produce {LOGS}"));
    let goal = r#"--set goals.again={time="ts",key=["request_id","item_id"]}"#;
    let mut run = shop.spawn(&format!(
        "{TRAIN} --metrics 127.0.0.1:0 --set checkpoint.every=1s --set source.quiet=1h {goal} --json"
    ));
    // Once every partition is idle, the watermark is `disorder` behind the last event.
    let last =
        STREAMS.map(|stream| shop.rows(&format!("{stream}.jsonl")).last().unwrap()["ts"].as_f64().unwrap());
    let watermark = last.into_iter().fold(0.0, f64::max) / 1000.0 - 30.0;
    wait_until("all is read", || run.metric("postclick_watermark_seconds") > Some(watermark - 0.001));
    // An idle trainer goes on finding its checkpoint up to date, and writes no other.
    let wait_for_check = |run: &mut Running| {
        wait_until("the checkpoint ages", || run.metric("postclick_checkpoint_age_seconds") > Some(0.5));
        wait_until("it is checked", || run.metric("postclick_checkpoint_age_seconds") < Some(0.5));
    };
    (0..2).for_each(|_| wait_for_check(&mut run));
    let checkpoints = run.stderr().matches("wrote").count();
    (0..2).for_each(|_| wait_for_check(&mut run));
    assert_eq!(run.stderr().matches("wrote").count(), checkpoints);

    assert!(run.get("/healthz").contains("200") && run.get("/readyz").contains("200"));
    assert!(run.metric("postclick_progressive_auc{task=\"ctr\"}") > Some(0.6));
    for near_one in ["postclick_propensity_mean_weight", "postclick_progressive_calibration{task=\"ctr\"}"] {
        assert!((run.metric(near_one).unwrap() - 1.0).abs() < 0.1, "{near_one}");
    }
    assert_eq!(run.metric("postclick_consumer_lag{topic=\"health.clicks\",partition=\"3\"}"), Some(0.0));
    let page = run.get("/metrics");
    let summary = run.signal("TERM").finish(0).json();
    assert_says(&page, &[&format!("postclick_steps_total {}\n", summary["steps"])]);
    let joined = &summary["goals"]["again"]["joined"];
    assert_says(
        &page,
        &[&format!("postclick_goal_events_total{{goal=\"again\",outcome=\"joined\"}} {joined}\n")],
    );
    assert_says(&page, &["postclick_progressive_calibration{task=\"cvr_again\"}"]);
    for stream in STREAMS {
        for (count, value) in summary[stream].as_object().unwrap() {
            let suffix = if count == "pending" { "" } else { "_total" };
            assert_says(
                &page,
                &[&format!("postclick_events_{count}{suffix}{{stream=\"{stream}\"}} {value}\n")],
            );
        }
    }

    let (served, named_in) =
        (metric_names(&page), |file| metric_names(&std::fs::read_to_string(repository(file)).unwrap()));
    assert_eq!(named_in("docs/operations.md"), served);
    let served = &served | &named_in("docs/serving.md");
    for named in ["deploy/dashboard.json", "deploy/alerts.yml"].map(named_in) {
        assert!(named.len() > 10 && named.is_subset(&served), "{:?}", named.difference(&served));
    }
}

#[test]
fn each_alert_has_a_test_and_says_what_to_do() {
    let alerts = |file, prefix| -> Vec<String> {
        let text = std::fs::read_to_string(repository(file)).unwrap();
        text.lines().filter_map(|line| line.trim().strip_prefix(prefix)).map(str::to_owned).collect()
    };
    let rules = alerts("deploy/alerts.yml", "- alert: Postclick");
    assert!(rules.len() > 10);
    assert_eq!(rules, alerts("deploy/alerts.test.yml", "- name: Postclick"));
    assert_eq!(rules.len(), alerts("deploy/alerts.yml", "description: ").len());
}
