//! What edition 3 learns, and what must not unsettle it.

use serde_json::{Value, json};

use crate::features::{assert_near, happens, predict, train};
use crate::init_shapes::with;
use crate::support::pages::draw;
use crate::support::{LOGS, START, Shop, assert_says, counts};

const NETWORKS: [&str; 3] = ["mlp", "cross", "mmoe"];

fn sigmoid(logit: f64) -> f64 {
    1.0 / (1.0 + (-logit).exp())
}

fn uniform(at: usize, what: usize) -> f64 {
    draw([at, what], 100_000) as f64 / 100_000.0
}

/// The row with labels that are drawn at these rates.
fn labelled(at: usize, (row, ctr, cvr): (Value, f64, f64)) -> Value {
    let click = uniform(at, 90) < ctr;
    with(row, json!({ "click": click, "conversion": click && uniform(at, 91) < cvr }))
}

/// A shop whose checkpoint `m` has been trained in edition 3.
fn trained(settings: &str, rows: impl Iterator<Item = Value>) -> Shop {
    let shop = Shop::empty();
    train(&shop, &format!("edition = 3\n{settings}"), rows);
    shop
}

/// The squared error of CVR, over that of the best constant.
fn scaled_error(shop: &Shop, truth: impl Fn(usize) -> (Value, f64, f64)) -> f64 {
    let (rows, rates): (Vec<_>, Vec<_>) =
        (5_000_000..5_002_000).map(truth).map(|(row, _, cvr)| (row, cvr)).unzip();
    let mean = rates.iter().sum::<f64>() / rates.len() as f64;
    let error = |(scores, rate): (&Value, &f64)| (scores["cvr"].as_f64().unwrap() - rate).powi(2);
    predict(shop, &rows).iter().zip(&rates).map(error).sum::<f64>()
        / rates.iter().map(|rate| (rate - mean).powi(2)).sum::<f64>()
}

#[test]
fn every_network_learns_a_ratio_of_two_numbers() {
    let truth = |at| {
        let (bid, gap) = (500f64.powf(uniform(at, 0)), uniform(at, 1) - 0.5);
        (json!({ "bid": bid, "floor": bid * gap.exp() }), 0.5, sigmoid(-1.0 + 4.0 * gap))
    };
    for network in NETWORKS {
        let settings =
            format!("model.network = '{network}'\nfeatures = {{ bid = 'number', floor = 'number' }}");
        let error = scaled_error(&trained(&settings, (0..80_000).map(|at| labelled(at, truth(at)))), truth);
        assert!(error < 0.2, "{network}: {error}");
    }
}

#[test]
fn conversions_that_depend_on_three_fields_at_once_are_learned() {
    let truth = |at| {
        let [a, b, c] = [0, 1, 2].map(|field| draw([at, field], 4));
        (json!({ "a": a, "b": b, "c": c }), 0.5, [0.15, 0.45][(a + b + c) % 2])
    };
    let rows = (0..150_000).map(|at| labelled(at, truth(at)));
    let error = scaled_error(&trained("features = { a = 'id', b = 'id', c = 'id' }", rows), truth);
    assert!(error < 0.2, "{error}");
}

#[test]
fn a_rare_goal_learns_from_a_common_one() {
    let truth = |at| {
        let item = draw([at, 0], 600);
        (json!({ "item": item }), 0.4, sigmoid(-1.0 + 1.5 * (item as f64).cos()) / 25.0)
    };
    let row = |at| {
        let row = labelled(at, truth(at));
        let is_saved = row["click"] == true && uniform(at, 1) < 25.0 * truth(at).2;
        with(row, json!({ "conversion_save": is_saved }))
    };
    let [alone, with_goal] = ["", "goals.save = {}\n"].map(|goal| {
        scaled_error(&trained(&format!("{goal}features.item = 'id'"), (0..100_000).map(row)), truth)
    });
    assert!(with_goal < 0.5 * alone, "{with_goal} with the goal, and {alone} without");
}

/// A row of a shop in which the item decides the click, a second after the last.
fn visit(at: usize) -> Value {
    let item = draw([at, 0], 30);
    let row = json!({ "ts": START + 1000 * at as i64, "user": draw([at, 1], 300), "item": item, "w": 1 });
    labelled(at, (row, [0.1, 0.3][item % 2], 0.2))
}

const VISITS: &str = "joined = { time = 'ts', weight = 'w' }\nfeatures = { user = 'id', item = 'id' }";

/// The mean CTR of the shop's users on one item.
fn ctr_of_item(shop: &Shop, item: usize) -> Value {
    let scores =
        predict(shop, &(0..300).map(|user| json!({ "user": user, "item": item })).collect::<Vec<_>>());
    json!(scores.iter().map(|scores| scores["ctr"].as_f64().unwrap()).sum::<f64>() / 300.0)
}

#[test]
fn a_bot_does_not_raise_the_ctr_of_the_item_that_it_clicks() {
    let row = |at| match at {
        50_000..53_000 if at % 2 == 0 => with(visit(at), json!({ "user": "bot", "item": 4, "click": true })),
        _ => visit(at),
    };
    let shop = trained(VISITS, (0..56_000).map(row));
    assert_near(&ctr_of_item(&shop, 4), 0.1, 0.3);
}

#[test]
fn one_very_heavy_row_leaves_the_other_ids_alone() {
    let heavy = json!({ "user": 7, "item": 4, "click": true, "w": 1e6 });
    let shop = trained(
        VISITS,
        (0..50_000).map(|at| if at == 48_000 { with(visit(at), heavy.clone()) } else { visit(at) }),
    );
    assert_near(&ctr_of_item(&shop, 6), 0.1, 0.25);
    assert_near(&ctr_of_item(&shop, 7), 0.3, 0.15);
}

#[test]
fn an_id_that_changes_is_followed_within_its_own_evidence() {
    let row = |at| match visit(at) {
        row if at > 90_000 && row["item"] == 4 => {
            with(row, json!({ "click": happens(at, 5, 400), "conversion": false }))
        }
        row => row,
    };
    // The item's mean over all its rows is 0.15.
    assert_near(&ctr_of_item(&trained(VISITS, (0..110_000).map(row)), 4), 0.4, 0.25);
}

#[test]
fn a_downsampled_log_with_weights_is_believed() {
    let kept = |at| {
        let row = visit(at);
        let weight = if row["click"] == true { 1000 } else { 5000 };
        (weight == 1000 || happens(at, 6, 200)).then(|| with(row, json!({ "w": weight })))
    };
    let shop = trained(VISITS, (0..200_000).filter_map(kept));
    assert_near(&ctr_of_item(&shop, 6), 0.1, 0.15);
    assert_near(&ctr_of_item(&shop, 7), 0.3, 0.15);
}

#[test]
fn epochs_over_noise_do_little_harm() {
    let truth = |at| (json!({ "user": draw([at, 0], 5000), "item": draw([at, 1], 2000) }), 0.3, 0.3);
    let shop = trained(
        "train.epochs = 8\nfeatures = { user = 'id', item = 'id' }",
        (0..20_000).map(|at| labelled(at, truth(at))),
    );
    let scores = predict(&shop, &(50_000..51_000).map(|at| truth(at).0).collect::<Vec<_>>());
    for rate in ["ctr", "cvr"] {
        let error: f64 = scores.iter().map(|scores| (scores[rate].as_f64().unwrap() - 0.3).abs()).sum();
        assert!(error / 1000.0 < 0.05, "{rate}: {error}");
    }
}

#[test]
fn every_network_resumes_to_the_bit_with_goals_and_every_kind_of_feature() {
    let shop = Shop::with_everything(3000);
    for network in NETWORKS {
        let setting = format!("--set model.network={network}");
        shop.replay(&format!("whole-{network}"), &setting);
        shop.ok(&format!("replay {LOGS} --checkpoint {network} --until 2025-01-01T00:01:30Z {setting}"));
        shop.replay(network, &setting);
        shop.assert_same(&format!("whole-{network}"), network);
    }
    assert!(shop.predictions("mlp") != shop.predictions("cross"));
    assert_says(
        &shop.fails(2, &format!("replay {LOGS} --checkpoint c --set model.network=dcn")),
        &["mlp", "mmoe"],
    );
}

#[test]
fn one_join_gives_each_goal_the_counts_of_a_join_of_its_own() {
    let shop = Shop::with_everything(4000);
    let [one, own] =
        [3, 2].map(|edition| shop.replay(&format!("c{edition}"), &format!("--set edition={edition}")));
    for count in ["read", "joined", "orphan", "duplicate"] {
        assert_eq!(one["goals"]["cart"][count], own["goals"]["cart"][count], "{count}");
        assert_eq!(counts(&one)["conversions"][count], own["conversions"][count], "{count}");
    }
}

#[test]
fn the_estimator_decides_cvr() {
    let shop = Shop::with(6000);
    let predictions = ["base", "multi-ipw", "multi-dr"].map(|estimator| {
        shop.replay(estimator, &format!("--set model.estimator={estimator}"));
        crate::support::lines(&shop.predictions(estimator)).remove(0)["cvr"].clone()
    });
    assert!(predictions[0] != predictions[1] && predictions[1] != predictions[2], "{predictions:?}");
}

#[test]
fn compare_covers_every_output() {
    let shop = Shop::with_everything(4000);
    assert_says(
        &shop.ok(&format!("compare {LOGS} --estimators multi-dr --seeds 1")).stdout,
        &["cvr_cart", "value"],
    );
}
