//! Training from real Apache Kafka gives what a replay of the same events gives.

use std::io::{Read, Write};
use std::net::TcpListener;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{Headers, Message};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::json;

use crate::crashes::kill_until_done;
use crate::support::{
    Broker, LOGS, Running, START, STREAMS, Shop, TIMEOUT, assert_says, counts, tree, wait_until,
};

pub const TRAIN: &str = "train --config postclick.toml";
pub const TO_END: &str = "train --config postclick.toml --stop-at-end --flush --checkpoint";

/// A shop whose settings name topics of its own, and the model `whole` of a replay of its logs.
pub fn shop(broker: &Broker, prefix: &str, exposures: u64) -> Shop {
    let shop = Shop::with(exposures);
    broker.serve(&shop, prefix);
    shop.replay("whole", "");
    shop
}

#[test]
fn any_partition_count_and_codec_gives_the_model_of_the_files() {
    let broker = Broker::shared();
    for (partitions, codec) in [(1, "gzip"), (4, "snappy"), (7, "lz4"), (3, "zstd")] {
        let shop = shop(&broker, codec, 10_000);
        shop.ok(&format!("produce {LOGS} --partitions {partitions} --set kafka.compression.type={codec}"));
        shop.ok(&format!("{TO_END} topics"));
        shop.assert_same("whole", "topics");
        shop.ok(&format!("{TRAIN} --stop-at-end --checkpoint open"));
        shop.ok(&format!("replay {LOGS} --checkpoint open-files"));
        shop.assert_same("open-files", "open");
    }
}

#[test]
fn training_that_is_killed_and_resumed_equals_an_unbroken_run() {
    let broker = Broker::shared();
    let shop = shop(&broker, "killed", 150_000);
    shop.ok(&format!("produce {LOGS}"));
    // The kills also come while the backfill's events are being skipped.
    shop.ok(&format!("replay {} --checkpoint killed", shop.part("early", |_, time| time < 2500.0)));
    kill_until_done(&shop, &format!("{TO_END} killed"));
    shop.assert_same("whole", "killed");
}

#[test]
fn a_backfill_and_then_topics_that_overlap_it_equal_one_replay() {
    let broker = Broker::shared();
    let shop = shop(&broker, "backfill", 20_000);
    shop.ok(&format!("replay {} --checkpoint c", shop.part("old", |_, time| time < 400.0)));
    shop.ok(&format!("produce {}", shop.part("live", |_, time| (250.0..600.0).contains(&time))));
    assert_eq!(shop.json(&format!("{TRAIN} --stop-at-end --checkpoint c"))["exposures"]["skipped"], 150 * 20);
    // And again, now that the checkpoint has positions in the topics.
    shop.ok(&format!(
        "replay {} --checkpoint c",
        shop.part("newer", |_, time| (500.0..800.0).contains(&time))
    ));
    shop.ok(&format!("produce {}", shop.part("rest", |_, time| time >= 600.0)));
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn from_and_until_bound_training_and_a_later_run_takes_the_rest() {
    let broker = Broker::shared();
    let shop = shop(&broker, "bounded", 20_000);
    shop.ok(&format!("produce {LOGS}"));
    let bounds = "--from 2025-01-01T00:02:00Z --until 2025-01-01T00:10:00Z";
    shop.replay("files", bounds);
    shop.ok(&format!("{TRAIN} --flush --checkpoint topics {bounds}"));
    shop.assert_same("files", "topics");
    shop.ok(&format!("{TRAIN} --checkpoint c --until 2025-01-01T00:05:00Z"));
    shop.ok(&format!("{TRAIN} --checkpoint c --until 2025-01-01T00:05:10Z"));
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
}

#[test]
fn three_kinds_of_event_may_share_one_topic() {
    let broker = Broker::shared();
    let shop = shop(&broker, "shared", 3000);
    let tag = |stream| {
        shop.read(&format!("{stream}.jsonl")).replace("{\"ts\"", &format!("{{\"kind\":\"{stream}\",\"ts\""))
    };
    shop.write("all.jsonl", STREAMS.map(tag).concat());
    let kinds = ["exposure", "click", "conversion"]
        .map(|kind| format!(" --set {kind}.topic=one --set {kind}.where.kind={kind}s"))
        .concat();
    shop.ok(&format!("produce --config postclick.toml --exposures all.jsonl --clicks all.jsonl --conversions all.jsonl {kinds}"));
    shop.ok(&format!("{TO_END} c {kinds}"));
    shop.assert_same("whole", "c");
}

#[test]
fn only_committed_transactions_are_read_and_their_gaps_hold_nothing_up() {
    let broker = Broker::shared();
    let shop = shop(&broker, "transactions", 2000);
    let producer: BaseProducer = broker.config().set("transactional.id", "test").create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    for stream in STREAMS {
        let (topic, events) = (format!("transactions.{stream}"), shop.read(&format!("{stream}.jsonl")));
        broker.create(&topic, 1);
        for commit in [false, true, false] {
            producer.begin_transaction().unwrap();
            events
                .lines()
                .for_each(|event| producer.send(BaseRecord::<(), str>::to(&topic).payload(event)).unwrap());
            producer.flush(TIMEOUT).unwrap();
            if commit { producer.commit_transaction(TIMEOUT) } else { producer.abort_transaction(TIMEOUT) }
                .unwrap();
        }
    }
    shop.ok(&format!("{TO_END} c"));
    shop.ok(&format!("{TO_END} c"));
    shop.assert_same("whole", "c");
    // With no end to stop at, the partitions must be seen to be idle for the last windows to close.
    let quick = "--set join.window=1s --set join.disorder=1s --set join.skew=0s --set source.quiet=0s --set train.batch=1";
    shop.spawn(&format!("{TRAIN} --checkpoint live --metrics 127.0.0.1:0 {quick}")).wait_for_count(
        "exposures",
        "trained",
        2000,
    );
}

#[test]
fn sasl_over_tls_works_and_the_password_stays_out_of_logs_and_checkpoints() {
    let broker = Broker::shared();
    let shop = shop(&broker, "secure", 1000);
    let (address, certificate) = broker.tls();
    let settings = "security.protocol = \"SASL_SSL\"\nsasl.mechanism = \"PLAIN\"\nsasl.username = \"tester\"\nsasl.password = \"${PASSWORD}\"";
    shop.append("postclick.toml", &format!("{settings}\nssl.ca.location = {certificate:?}\n"));
    let run = |password: &str, arguments: &str| {
        let mut command = shop.command(&format!("{arguments} --brokers {address}"));
        command.env("PASSWORD", password).env("POSTCLICK_LOG", "debug");
        crate::support::Running::start(command)
    };
    let refused = run("wrong-secret", &format!("{TO_END} refused"));
    let logs = [format!("produce {LOGS}"), format!("{TO_END} c")]
        .map(|arguments| run("tester-secret", &arguments).finish(0).stderr)
        .concat();
    shop.assert_same("whole", "c");
    let refusal = refused.finish(1).stderr;
    assert_says(refusal.lines().last().unwrap(), &["cannot reach Kafka", "Invalid username or password"]);
    let stored =
        tree(&shop.path("c")).into_iter().map(|(_, bytes)| String::from_utf8_lossy(&bytes).into_owned());
    assert!(
        !stored
            .chain([logs, refusal, shop.ok("inspect --checkpoint c --json").stdout])
            .any(|text| text.contains("-secret"))
    );
}

/// Starts an HTTP server that gives every request the JSON that `answer` makes of its first line, and returns its URL.
fn http_server(answer: impl Fn(&str) -> String + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = [0; 4096];
            _ = stream.read(&mut request);
            let body = answer(String::from_utf8_lossy(&request).lines().next().unwrap_or_default());
            let headers = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: application/json";
            _ = stream
                .write_all(format!("{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes());
        }
    });
    url
}

/// Starts an OIDC provider that gives anyone an unsigned token, and returns its address.
fn token_endpoint() -> String {
    let parts =
        [json!({ "alg": "none" }), json!({ "sub": "tester", "iat": START / 1000, "exp": 4_000_000_000_u64 })];
    let [header, claims] = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    http_server(move |_| json!({ "access_token": format!("{header}.{claims}.") }).to_string()) + "/token"
}

#[test]
fn msk_iam_takes_the_role_of_the_instance_without_the_aws_command() {
    let (shop, broker) = (Shop::with(10), TcpListener::bind("127.0.0.1:0").unwrap());
    let train = |credentials: serde_json::Value| {
        let role_service = http_server(move |request| {
            if request.contains("/security-credentials/trainer") {
                credentials.to_string()
            } else {
                "trainer".into()
            }
        });
        let mut command = shop.command(&format!(
            "{TRAIN} --brokers {} --set kafka.security.protocol=SASL_SSL --set kafka.sasl.mechanism=AWS_MSK_IAM",
            broker.local_addr().unwrap()
        ));
        command.env_clear().env("PATH", shop.path("no-commands"));
        command.env("AWS_REGION", "eu-west-1").env("AWS_METADATA_ENDPOINT", role_service);
        Running::start(command)
    };
    assert_says(&train(json!({})).finish(2).stderr, &["there are no AWS credentials", "attach a role"]);

    // A client connects only once it has a token.
    let _run = train(json!({
        "AccessKeyId": "key", "SecretAccessKey": "secret", "Token": "token", "Expiration": "2099-01-01T00:00:00Z"
    }));
    broker.set_nonblocking(true).unwrap();
    wait_until("it connects", || broker.accept().is_ok());
}

#[test]
fn oauthbearer_takes_its_tokens_from_an_oidc_provider() {
    let broker = Broker::shared();
    let shop = shop(&broker, "oidc", 1000);
    let ((address, certificate), endpoint) = (broker.tls(), token_endpoint());
    shop.append(
        "postclick.toml",
        &format!(
            "security.protocol = 'SASL_SSL'\nssl.ca.location = {certificate:?}\nsasl.mechanism = 'OAUTHBEARER'\n\
             sasl.oauthbearer.method = 'oidc'\nsasl.oauthbearer.token.endpoint.url = '{endpoint}'\n\
             sasl.oauthbearer.client.id = 'shop'\nsasl.oauthbearer.client.secret = 'secret'\n"
        ),
    );
    for arguments in [format!("produce {LOGS}"), format!("{TO_END} c")] {
        let mut command = shop.command(&format!("{arguments} --brokers {address}"));
        command.env("no_proxy", "127.0.0.1");
        Running::start(command).finish(0);
    }
    shop.assert_same("whole", "c");
}

#[test]
fn bad_records_are_placed_counted_and_sent_to_the_dead_letter_topic() {
    let broker = Broker::shared();
    let shop = shop(&broker, "bad", 1000);
    STREAMS.iter().for_each(|stream| broker.create(&format!("bad.{stream}"), 2));
    broker.create("bad.letters", 1);
    let bad: [Option<&[u8]>; 4] = [
        Some(b"\xff{"),
        None,
        Some(b"\0\0\0\0\x07avro"),
        Some(br#"{"ts":"2099-01-01","request_id":1,"item_id":1}"#),
    ];
    broker.send("bad.clicks", 1, &bad);
    shop.ok(&format!("produce {LOGS}"));
    let run = shop.ok(&format!("{TO_END} c --set rejected.topic=bad.letters --json"));
    assert_says(
        &run.stderr,
        &[
            "bad.clicks, partition 1, offset 0",
            "tombstone",
            "Confluent's wire format (schema 7)",
            "source.max_ahead",
        ],
    );
    assert!(
        counts(&run.json())["clicks"]["rejected"] == 4 && shop.predictions("c") == shop.predictions("whole")
    );

    let (consumer, mut letters): (BaseConsumer, _) =
        (broker.config().create().unwrap(), TopicPartitionList::new());
    letters
        .add_partition_offset("bad.letters", 0, Offset::Beginning)
        .and_then(|()| consumer.assign(&letters))
        .unwrap();
    for (offset, (payload, letter)) in bad.into_iter().zip(consumer.iter().flatten()).enumerate() {
        assert_eq!(letter.payload().unwrap_or_default(), payload.unwrap_or_default());
        assert_eq!(
            letter.headers().unwrap().get(1).value.unwrap(),
            format!("bad.clicks, partition 1, offset {offset}").as_bytes()
        );
    }
}

#[test]
fn a_change_logs_updates_deletes_and_tombstones_are_neither_counted_nor_rejected() {
    let broker = Broker::shared();
    let shop = shop(&broker, "changes", 2000);
    let whole = shop.replay("whole", "");
    STREAMS.iter().for_each(|stream| broker.create(&format!("changes.{stream}"), 1));
    let orders = shop.rows("conversions.jsonl");
    let change = |op, row| serde_json::json!({ "op": op, "after": row }).to_string();
    let changes: Vec<_> = orders
        .iter()
        .flat_map(|row| {
            [Some(change("c", Some(row))), Some(change("u", Some(row))), Some(change("d", None)), None]
        })
        .collect();
    let payloads: Vec<_> = changes.iter().map(|change| change.as_deref().map(str::as_bytes)).collect();
    broker.send("changes.conversions", 0, &payloads);
    shop.write("conversions.jsonl", "");
    shop.ok(&format!("produce {LOGS}"));
    let renames = ["ts", "request_id", "user_id", "item_id"]
        .map(|name| format!("--set conversion.rename.after.{name}={name}"));
    let summary = shop.json(&format!("{TO_END} c --set conversion.where.op=c {}", renames.join(" ")));
    assert_eq!(counts(&summary)["conversions"], counts(&whole)["conversions"]);
}

#[test]
fn offsets_are_committed_for_lag_monitors_but_never_resumed_from() {
    let broker = Broker::shared();
    let shop = shop(&broker, "monitored", 1000);
    shop.ok(&format!("produce {LOGS} --partitions 1"));
    let mut run = shop.spawn(&format!("{TRAIN} --checkpoint first --set checkpoint.every=200ms"));
    let (consumer, mut partitions): (BaseConsumer, _) =
        (broker.config().create().unwrap(), TopicPartitionList::new());
    partitions.add_partition("monitored.exposures", 0);
    crate::support::wait_until("the offset is committed", || {
        let committed = consumer.committed_offsets(partitions.clone(), TIMEOUT);
        run.has_exited()
            || committed.is_ok_and(|offsets| offsets.elements()[0].offset() == Offset::Offset(1000))
    });
    run.signal("TERM").finish(0);
    shop.ok(&format!("{TO_END} second"));
    shop.assert_same("whole", "second");
}
