//! `serve`, over real connections.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::pages::draw;
use crate::support::{LOGS, Running, START, Shop, assert_says, lines, repository, tree, wait_until};

pub const SERVE: &str = "serve --listen 127.0.0.1:0 --checkpoint c";

pub fn served(flags: &str) -> (Shop, Running) {
    let shop = Shop::with(3000);
    shop.replay("c", "");
    let server = shop.spawn(&format!("{SERVE} {flags}"));
    (shop, server)
}

pub fn head(length: usize, more: &str) -> String {
    format!(
        "POST /v1/predict HTTP/1.1\r\nHost: shop\r\nConnection: close\r\nContent-Length: {length}\r\n{more}\r\n"
    )
}

pub fn send(address: &str, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

pub fn reply(mut stream: TcpStream) -> (u16, Value) {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    (text[9..12].parse().unwrap(), serde_json::from_str(text.split_once("\r\n\r\n").unwrap().1).unwrap())
}

pub fn post(address: &str, body: &str) -> (u16, Value) {
    reply(send(address, &(head(body.len(), "") + body)))
}

fn test_rows(shop: &Shop) -> String {
    json!({ "rows": shop.rows("test.jsonl") }).to_string()
}

#[test]
fn replies_equal_predict_whatever_the_memory_budget() {
    let (shop, mut server) = served("");
    let expected = json!({ "step": shop.json("inspect --checkpoint c")["steps"], "predictions": lines(&shop.predictions("c")) });
    assert_eq!(post(&server.address(), &test_rows(&shop)), (200, expected.clone()));
    assert_eq!(post(&server.address(), r#"{"rows": []}"#).1["predictions"], json!([]));

    let mut small = shop.spawn(&format!("{SERVE} --threads 1 --set embedding.memory=1kB"));
    (0..3).for_each(|_| assert_eq!(post(&small.address(), &test_rows(&shop)).1, expected));
}

#[test]
fn the_context_is_in_every_row_unless_the_row_says_otherwise() {
    let (shop, mut server) = served("");
    let (rows, address) = (shop.rows("exposures.jsonl"), server.address());
    let (one, other) = (&rows[0]["user_id"], &rows[900]["user_id"]);
    let shared =
        json!({ "rows": [{}, { "item_id": 1 }, { "user_id": other }], "context": { "user_id": one } });
    let plain =
        json!({ "rows": [{ "user_id": one }, { "user_id": one, "item_id": 1 }, { "user_id": other }] });
    let (_, found) = post(&address, &shared.to_string());
    assert_close(&found["predictions"], &post(&address, &plain.to_string()).1["predictions"]);
    assert_ne!(found["predictions"][0], found["predictions"][2]);
}

#[track_caller]
fn assert_close(found: &Value, expected: &Value) {
    assert_eq!(found.as_array().unwrap().len(), expected.as_array().unwrap().len());
    for (found, expected) in found.as_array().unwrap().iter().zip(expected.as_array().unwrap()) {
        for (name, expected) in expected.as_object().unwrap() {
            let (found, expected) = (found[name].as_f64().unwrap(), expected.as_f64().unwrap());
            assert!((found - expected).abs() <= 1e-6 * expected.max(1.0), "{name}: {found}, {expected}");
        }
    }
}

#[test]
fn any_fields_in_the_context_give_what_predict_gives_for_whole_rows() {
    let shop = Shop::with_everything(6000);
    shop.replay("c", "");
    let rows = &shop.rows("test.jsonl")[..150];
    let names: Vec<_> = rows[0].as_object().unwrap().keys().collect();
    for precision in ["f32", "bf16"] {
        let mut server = shop.spawn(&format!("{SERVE} --set train.precision={precision}"));
        for round in 0..12 {
            let is_shared = |name: &String| {
                round == 0 || draw([round, names.iter().position(|other| *other == name).unwrap()], 2) == 0
            };
            let part = |row: &Value, shared: bool| -> Value {
                row.as_object()
                    .unwrap()
                    .clone()
                    .into_iter()
                    .filter(|(name, _)| is_shared(name) == shared)
                    .collect()
            };
            let (context, mut own): (_, Vec<_>) =
                (part(&rows[round], true), rows.iter().map(|row| part(row, false)).collect());
            own[7][names[round]] = Value::Null;
            let whole = |own: &Value| -> Value {
                [&context, own].into_iter().flat_map(|part| part.as_object().unwrap().clone()).collect()
            };
            shop.write_rows("whole.jsonl", &own.iter().map(whole).collect::<Vec<_>>());
            let expected = lines(
                &shop
                    .ok(&format!("predict --checkpoint c --set train.precision={precision} whole.jsonl"))
                    .stdout,
            );
            let (_, found) = post(&server.address(), &json!({ "context": context, "rows": own }).to_string());
            assert_close(&found["predictions"], &json!(expected));
        }
    }
}

#[test]
fn grouping_by_id_scores_every_kind_of_feature_as_pooling_does() {
    let shop = Shop::with_everything(6000);
    shop.replay("c", "");
    let [grouped, pooled] = ["fused", "candle"].map(|backend| {
        json!(lines(
            &shop.ok(&format!("predict --checkpoint c --set train.backend={backend} test.jsonl")).stdout
        ))
    });
    assert_close(&grouped, &pooled);
}

#[test]
fn a_cache_that_is_kept_over_swaps_gives_what_predict_gives() {
    let shop = Shop::with_everything(12_000);
    shop.append("postclick.toml", "[embedding]\nadmit = 2\nttl = \"2m\"\n[gate]\nenabled = false\n");
    let train = |seconds: i64| {
        shop.json(&format!("replay {LOGS} --checkpoint c --until {}", START + 1000 * seconds))["steps"]
            .as_f64()
    };
    train(100);
    let mut server = shop.spawn(&format!("{SERVE} --threads 2"));
    for seconds in [100, 150, 200, 400, 450] {
        if seconds == 200 {
            shop.write("items.csv", shop.read("items.csv").replace(",b1,", ",b2,"));
        }
        let step = train(seconds);
        wait_until("it is served", || server.metric("postclick_serve_step") == step);
        assert_eq!(
            post(&server.address(), &test_rows(&shop)).1["predictions"],
            json!(lines(&shop.predictions("c")))
        );
    }
}

#[test]
fn errors_are_json_and_name_the_row_and_field() {
    let (_shop, mut server) = served("");
    let address = server.address();
    let (status, error) = post(&address, r#"{"rows": [{}, {"user_id": [1, 2]}]}"#);
    assert_eq!((status, &error["row"], &error["field"]), (400, &json!(1), &json!("user_id")));
    assert_eq!(post(&address, r#"{"rows": [{}, {}, 7]}"#).1["row"], 2);
    let deep = format!(r#"{{"rows": [{{"a": {}}}]}}"#, "[".repeat(100_000));
    for body in [
        "",
        "[]",
        "{}",
        r#"{"row": []}"#,
        r#"{"rows": {}}"#,
        r#"{"rows": [], "context": 1}"#,
        r#"{"rows": []} x"#,
        &deep,
    ] {
        let (status, error) = post(&address, body);
        assert!(status == 400 && error["error"].as_str().unwrap().contains("send {"), "{error}");
    }
    assert_eq!(reply(send(&address, "GET /v1/predict HTTP/1.0\r\n\r\n")).0, 405);
    assert_eq!(reply(send(&address, "GET /predict HTTP/1.0\r\n\r\n")).0, 404);
    assert_eq!(reply(send(&address, &head(0, "Content-Encoding: gzip\r\n"))).0, 415);
}

#[test]
fn requests_past_a_limit_are_refused_before_they_are_read() {
    let (_shop, mut server) = served("--max-body 1kB --max-rows 20");
    let (address, rows) = (server.address(), |count| json!(vec![json!({}); count]));
    assert_eq!(reply(send(&address, &head(1 << 40, "Expect: 100-continue\r\n"))).0, 413);
    assert_eq!(post(&address, &" ".repeat(5_000_000)).0, 413);
    let chunked = "POST /v1/predict HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(reply(send(&address, &format!("{chunked}800\r\n{}\r\n0\r\n\r\n", " ".repeat(0x800)))).0, 413);
    assert_eq!(
        [20, 21].map(|count| post(&address, &json!({ "rows": rows(count) }).to_string()).0),
        [200, 413]
    );
    assert_eq!(
        post(&address, &json!({ "rows": rows(20), "context": { "a": "x".repeat(800) } }).to_string()).0,
        413
    );
}

const EMPTY: &str = r#"{"rows":[]}"#;

/// A request that the server has admitted, and whose body it waits for.
fn begun(address: &str) -> TcpStream {
    let (mut stream, mut go_on) = (send(address, &head(EMPTY.len(), "Expect: 100-continue\r\n")), [0; 25]);
    stream.read_exact(&mut go_on).unwrap();
    assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");
    stream
}

#[test]
fn a_client_that_stalls_is_dropped() {
    let (_shop, mut server) = served("--timeout 300ms");
    assert_eq!(reply(send(&server.address(), &(head(20, "") + "{"))).0, 408);
    assert_eq!(send(&server.address(), "POST /v1/pre").read_to_end(&mut Vec::new()).unwrap(), 0);
}

#[test]
fn a_shutdown_finishes_the_requests_that_have_begun() {
    let (_shop, mut server) = served("");
    let address = server.address();
    let (mut slow, _idle) = (begun(&address), server.connect());
    let server = server.signal("TERM");
    wait_until("it stops listening", || TcpStream::connect(&address).is_err());
    slow.write_all(EMPTY.as_bytes()).unwrap();
    assert_eq!(reply(slow).0, 200);
    server.finish(0);
}

#[test]
fn a_token_guards_the_model_and_not_the_health_checks() {
    let (shop, _) = served("");
    shop.write("token", "\u{feff}s3cret\r\n");
    let mut server = shop.spawn(&format!("{SERVE} --token-file token"));
    let address = server.address();
    let status = |header: &str| reply(send(&address, &(head(EMPTY.len(), header) + EMPTY))).0;
    assert_eq!(
        ["", "Authorization: Bearer s3cre\r\n", "authorization: bearer s3cret\r\n"].map(status),
        [401, 401, 200]
    );
    assert_says(&server.get("/v1/model"), &["401", "www-authenticate: Bearer"]);
    assert_says(&server.get("/healthz"), &["200 OK"]);
    assert!(!server.stderr().contains("s3cret"));
    shop.write("token", "\n");
    assert_says(&shop.fails(2, &format!("{SERVE} --token-file token")), &["token must be"]);
}

#[test]
fn each_reply_comes_from_one_checkpoint_while_they_are_swapped_and_pruned() {
    let shop = Shop::with(4000);
    fs::create_dir(shop.path("c")).unwrap();
    let mut server = shop.spawn(SERVE);
    let (address, body, done) = (server.address(), test_rows(&shop), AtomicBool::new(false));
    assert_eq!(post(&address, &body).0, 503);

    let mut expected = BTreeMap::new();
    let mut train = |seconds: i64| {
        let flags = format!(
            "--checkpoint c --set checkpoint.keep=1 --set join.window=5s --until {}",
            START + 1000 * seconds
        );
        let step = shop.json(&format!("replay {LOGS} {flags}"))["steps"].as_u64().unwrap();
        expected.insert(step, json!(lines(&shop.predictions("c"))));
        wait_until("it is served", || post(&address, EMPTY).1["step"] == step);
    };
    train(60);
    let replies = std::thread::scope(|scope| {
        let ask = || (!done.load(Ordering::Relaxed)).then(|| post(&address, &body));
        let client = scope.spawn(move || std::iter::from_fn(ask).collect::<Vec<_>>());
        let trained = scope.spawn(|| (4..10).for_each(|round| train(20 * round))).join();
        done.store(true, Ordering::Relaxed);
        trained.and(client.join()).unwrap()
    });
    assert!(expected.len() == 7 && replies[0].1["step"] != replies[replies.len() - 1].1["step"]);
    for (status, reply) in replies {
        assert!(status == 200 && reply["predictions"] == expected[&reply["step"].as_u64().unwrap()]);
    }
}

#[test]
fn a_damaged_checkpoint_is_reported_and_the_old_model_stays() {
    let (shop, mut server) = served("");
    let before = post(&server.address(), &test_rows(&shop));
    shop.replay("other", "--set train.batch=50");
    let (whole, newer) = (shop.checkpoints("other").remove(0), shop.path("c/ckpt-0000000007"));
    let (table, bytes) = tree(&whole)
        .into_iter()
        .find(|(path, _)| path.extension().is_some_and(|ending| ending == "sst"))
        .unwrap();
    fs::write(&table, &bytes[1..]).and_then(|()| fs::rename(&whole, &newer)).unwrap();
    server.wait_for_log("is damaged");
    wait_until("it is counted", || server.metric("postclick_serve_swap_failures_total") == Some(1.0));
    assert_eq!(post(&server.address(), &test_rows(&shop)), before);

    // It was only being copied.
    fs::write(newer.join(table.file_name().unwrap()), bytes).unwrap();
    wait_until("it is served", || post(&server.address(), EMPTY).1["step"] != before.1["step"]);
}

#[test]
fn the_metrics_show_the_outputs_and_the_features_that_requests_lack_or_spell_otherwise() {
    let (shop, mut server) = served("");
    let mut rows = shop.rows("test.jsonl");
    for row in &mut rows[..100] {
        (row["user_id"], row["position"]) = (Value::Null, json!("first"));
    }
    let (_, reply) = post(&server.address(), &json!({ "rows": rows }).to_string());
    let ctrs = reply["predictions"].as_array().unwrap().iter().map(|scores| scores["ctr"].as_f64().unwrap());
    let low = ctrs.filter(|ctr| *ctr <= 0.2).count() as f64;
    let mut metric = |name: &str| server.metric(&format!("postclick_serve_{name}")).unwrap();
    assert!(low > 0.0 && metric("output_bucket{output=\"ctr\",le=\"0.2\"}") == low);
    let mut of_feature = |name: &str, feature: &str| metric(&format!("{name}{{feature=\"{feature}\"}}"));
    assert_eq!(
        ["feature_rows_total", "feature_missing_total"].map(|name| of_feature(name, "user_id")),
        [300.0, 100.0]
    );
    assert_eq!(
        ["feature_ids_total", "feature_unseen_total"].map(|name| of_feature(name, "position")),
        [300.0, 100.0]
    );
    assert_eq!(of_feature("training_missing_ratio", "user_id"), 0.0);
    assert!(
        of_feature("training_unseen_ratio", "user_id")
            > 2.0 * of_feature("training_unseen_ratio", "position")
    );
}

#[test]
fn the_manual_lists_the_servers_metrics() {
    let (shop, mut server) = served("");
    assert_eq!(post(&server.address(), &test_rows(&shop)).0, 200);
    let (metrics, manual) =
        (server.get("/metrics"), fs::read_to_string(repository("docs/serving.md")).unwrap());
    let mut served: Vec<_> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let mut listed: Vec<_> = manual.split('`').filter(|word| word.starts_with("postclick_serve_")).collect();
    served.sort_unstable();
    listed.sort_unstable();
    assert_eq!(served, listed);
}
