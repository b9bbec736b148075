//! No request makes `serve` do unbounded work, and no client shuts out the others.

use std::io::Write;

use serde_json::{Value, json};

use crate::serving::{SERVE, head, post, reply, send, served};
use crate::support::{Shop, assert_says, lines};

const REPLAY: &str = "replay --config postclick.toml --joined rows.jsonl --flush --checkpoint c";

/// A model of two lists and their cross.
fn crossed_shop() -> Shop {
    let shop = Shop::empty();
    shop.write(
        "postclick.toml",
        "edition = 3\n[features]\na = \"ids\"\nb = \"ids\"\nab = { kind = \"cross\", of = [\"a\", \"b\"] }",
    );
    let row = |at: u64| json!({ "a": [at % 7], "b": [at % 11], "click": u8::from(at % 7 < at % 11), "conversion": 0 });
    shop.write_rows("rows.jsonl", &(0..2000).map(row).collect::<Vec<_>>());
    shop.ok(REPLAY);
    shop
}

/// A context with so many ids, and so many rows to cross them with.
fn crossed_request(ids: u64, rows: u64) -> Value {
    let rows: Vec<_> = (0..rows).map(|at| json!({ "b": [at % 13] })).collect();
    json!({ "context": { "a": Vec::from_iter(0..ids) }, "rows": rows })
}

#[test]
fn an_event_whose_cross_is_huge_is_refused_by_the_server_and_by_the_trainer() {
    let shop = crossed_shop();
    let row = json!({ "a": ["x".repeat(5000)], "b": Vec::from_iter(0..1000), "click": 0, "conversion": 0 });
    let mut server = shop.spawn(SERVE);
    let (status, error) = post(&server.address(), &json!({ "rows": [row] }).to_string());
    assert_eq!((status, &error["row"], &error["field"]), (413, &json!(0), &json!("b")));
    shop.append("rows.jsonl", &format!("{row}\n"));
    assert_says(&shop.ok(&format!("{REPLAY}2")).stderr, &["rows.jsonl", "2001", "the cross `ab`", "1 MiB"]);
}

#[test]
fn a_large_request_is_scored_in_pieces_as_a_file_is_and_a_larger_one_is_refused() {
    let shop = crossed_shop();
    let (mut server, request) = (shop.spawn(&format!("{SERVE} --max-ids 500000")), crossed_request(500, 400));
    let whole = |row: &Value| json!({ "a": request["context"]["a"], "b": row["b"] });
    shop.write_rows("test.jsonl", &request["rows"].as_array().unwrap().iter().map(whole).collect::<Vec<_>>());
    let (status, scored) = post(&server.address(), &request.to_string());
    let ctrs = |rows: &[Value]| rows.iter().map(|row| row["ctr"].as_f64().unwrap()).collect::<Vec<_>>();
    let (found, expected) =
        (ctrs(scored["predictions"].as_array().unwrap()), ctrs(&lines(&shop.predictions("c"))));
    assert!(status == 200 && found.len() == 400 && expected[0] != expected[1]);
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5));

    let (status, error) = post(&server.address(), &crossed_request(500, 1000).to_string());
    assert_eq!(status, 413);
    assert_says(&error.to_string(), &["500000 ids", "--max-ids"]);
}

#[test]
fn requests_past_their_deadline_or_the_queues_length_are_turned_away() {
    let (shop, request) = (crossed_shop(), crossed_request(1000, 900).to_string());
    let mut hurried = shop.spawn(&format!("{SERVE} --deadline 1ms"));
    let (status, error) = post(&hurried.address(), &request);
    assert_eq!(status, 503);
    assert_says(&error.to_string(), &["--deadline"]);

    let mut narrow = shop.spawn(&format!("{SERVE} --max-requests 1 --deadline 5m"));
    let (address, request) = (narrow.address(), head(request.len(), "") + &request);
    let mut statuses = [(); 4].map(|()| send(&address, &request)).map(|stream| reply(stream).0);
    statuses.sort_unstable();
    assert_eq!([statuses[0], statuses[3]], [200, 429]);
}

#[test]
fn clients_that_stall_shut_out_neither_small_requests_nor_large_ones() {
    let (_shop, mut server) = served("--max-requests 2 --timeout 5m");
    let (address, padding) = (server.address(), " ".repeat(7_900_000));
    let stall = |sent: &str| {
        let mut stream = send(&address, &head(7_999_999, ""));
        stream.write_all(sent.as_bytes()).map(|()| stream).unwrap()
    };
    let _silent: Vec<_> = (0..8).map(|_| stall("{")).collect();
    assert_eq!(post(&address, r#"{"rows":[{}]}"#).0, 200);
    let _heavy: Vec<_> = (0..17).map(|_| stall(&padding)).collect();
    assert_eq!(post(&address, r#"{"rows":[{}]}"#).0, 200);
    let large = format!(r#"{{"rows":[{{}}]}}{padding}"#);
    crate::support::wait_until("the stalled bodies have made room", || post(&address, &large).0 == 200);
}
