//! librdkafka's settings, logs and shutdown.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rdkafka::client::OAuthToken;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::{ClientContext, TopicPartitionList};

use super::msk_iam;
use crate::config::Settings;
use crate::types::{Error, Result};

/// How long a broker may take to answer when a command starts.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

const ZERO_ID: &str = "AAAAAAAAAAAAAAAAAAAAAA";

const DEFAULTS: [(&str, &str); 4] = [
    ("bootstrap.servers", "localhost:9092"),
    ("client.id", "postclick"),
    ("reconnect.backoff.max.ms", "1000"),
    ("allow.auto.create.topics", "false"),
];

/// The consumer's defaults. Only one fetch is in flight per broker, so a long wait for an empty partition
/// would stall the busy ones. The queue limits are per partition. A queued record takes a few hundred bytes
/// beyond its payload, and a whole fetch is decompressed into the queue whatever the limits, so both count
/// and fetch size are kept small.
const CONSUMER_DEFAULTS: [(&str, &str); 6] = [
    ("group.id", "postclick"),
    ("fetch.wait.max.ms", "20"),
    ("fetch.queue.backoff.ms", "2"),
    ("queued.max.messages.kbytes", "1024"),
    ("queued.min.messages", "4000"),
    ("max.partition.fetch.bytes", "131072"),
];

/// The settings that exactly-once reading depends on. Users cannot override them.
const FIXED: [(&str, &str); 4] = [
    ("enable.auto.commit", "false"),
    ("enable.partition.eof", "true"),
    ("isolation.level", "read_committed"),
    ("auto.offset.reset", "error"),
];

pub fn config(settings: &Settings, defaults: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    let given = settings.kafka.iter().map(|(key, value)| (key.as_str(), value.0.as_str()));
    for (key, value) in DEFAULTS.iter().chain(defaults).copied().chain(given) {
        config.set(if key == "metadata.broker.list" { "bootstrap.servers" } else { key }, value);
    }
    msk_iam::translate(&mut config);
    config.set_log_level(RDKafkaLogLevel::Debug);
    config
}

pub fn consumer(settings: &Settings) -> Result<BaseConsumer<KafkaContext>> {
    let mut config = config(settings, &CONSUMER_DEFAULTS);
    for (key, value) in FIXED {
        config.set(key, value);
    }
    // When a topic is created again, librdkafka reads on from the old offsets, and reports it only in its
    // `topic` debug log.
    let debug = config.get("debug").map_or("topic".into(), |given| format!("{given},topic"));
    config.set("debug", debug);
    if settings.source.allow_data_loss {
        config.set("auto.offset.reset", "earliest");
    }
    create_consumer(&config)
}

/// A client for asking where partitions end with the records of open transactions. It reads no records.
pub fn uncommitted_reader(settings: &Settings) -> Result<BaseConsumer<KafkaContext>> {
    let mut config = config(settings, &CONSUMER_DEFAULTS);
    create_consumer(config.set("isolation.level", "read_uncommitted"))
}

fn create_consumer(config: &ClientConfig) -> Result<BaseConsumer<KafkaContext>> {
    let consumer: BaseConsumer<_> =
        config.create_with_context(KafkaContext::default()).map_err(config_error)?;
    if msk_iam::is_chosen(config) {
        // The client asks for its first token only when it is polled, and cannot connect before that.
        consumer.poll(Duration::from_millis(100));
    }
    Ok(consumer)
}

/// Checks the `[kafka]` settings as librdkafka would, before any work is done.
pub fn check_settings(settings: &Settings) -> Result<()> {
    for (key, value) in FIXED {
        if settings.kafka.get(key).is_some_and(|given| given.0 != value) {
            tracing::warn!(
                "kafka.{key} is ignored: positions come from the checkpoint, and it must be {value}"
            );
        }
    }
    msk_iam::check(&config(settings, &[]))?;
    config(settings, &[]).create_native_config().map(drop).map_err(config_error)
}

/// Converts a configuration error. rdkafka's own message would show the value, which may be a password.
pub fn config_error(error: KafkaError) -> Error {
    Error::Settings(match error {
        KafkaError::ClientConfig(_, cause, key, _) => format!("kafka.{key}: {cause}"),
        KafkaError::ClientCreation(cause) if cause.contains("No provider for SASL mechanism GSSAPI") => {
            "kafka.sasl.mechanism: GSSAPI, which is also the default, needs a build with `--features gssapi`"
                .into()
        }
        error => format!("[kafka]: {error}"),
    })
}

pub fn unreachable(settings: &Settings, cause: &str) -> Error {
    let config = config(settings, &[]);
    let brokers = config.get("bootstrap.servers").unwrap_or_default();
    Error::Kafka(format!(
        "cannot reach Kafka at {brokers}: {cause}; check --brokers and the [kafka] settings"
    ))
}

/// The client's callbacks. They keep librdkafka's last connection error, to explain a failure once instead of
/// logging each retry.
#[derive(Default)]
pub struct KafkaContext {
    last_error: Mutex<Option<String>>,
    recreated: Mutex<Option<String>>,
}

impl KafkaContext {
    pub fn explain(&self, error: &KafkaError) -> String {
        self.last_error
            .lock()
            .ok()
            .and_then(|last_error| last_error.clone())
            .unwrap_or_else(|| error.to_string())
    }

    /// Returns a topic whose id has changed since the last call, which means that it was created again.
    pub fn take_recreated(&self) -> Option<String> {
        self.recreated.lock().ok()?.take()
    }
}

impl ClientContext for KafkaContext {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    /// OIDC does not come here: librdkafka fetches those tokens itself.
    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        Ok(msk_iam::token(config)?)
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // A change from the zero id only means that the client has learned the topic's id for the first time.
        let changed = message
            .split_once("Topic ")
            .filter(|(_, rest)| rest.contains(" changed id from ") && !rest.contains(ZERO_ID));
        if let (Some((_, rest)), Ok(mut recreated)) = (changed, self.recreated.lock()) {
            *recreated = rest.split(' ').next().map(str::to_owned);
        }
        tracing::debug!("librdkafka: {level:?}: {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("librdkafka: {error}: {reason}");
        // "1/1 brokers are down" follows each failure, and must not replace the message that has its cause.
        if let (false, Ok(mut last_error)) =
            (reason.contains("brokers are down") || reason.contains("reached end"), self.last_error.lock())
        {
            *last_error = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for KafkaContext {}

/// Commits a consumer's offsets and closes it, on another thread. Closing blocks for most of a minute while
/// the broker is down.
pub struct ConsumerCloser {
    pub consumer: Option<Arc<BaseConsumer<KafkaContext>>>,
    /// The offsets to commit before closing.
    pub offsets: Option<TopicPartitionList>,
}

impl Drop for ConsumerCloser {
    fn drop(&mut self) {
        let (consumer, offsets) = (self.consumer.take(), self.offsets.take());
        let (committed, wait) = crossbeam_channel::bounded::<()>(0);
        std::thread::spawn(move || {
            if let (Some(consumer), Some(offsets)) = (&consumer, offsets) {
                _ = consumer.commit(&offsets, CommitMode::Sync);
            }
            drop(committed);
        });
        _ = wait.recv_timeout(Duration::from_secs(2));
    }
}
