//! librdkafka's settings, logs and shutdown.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use rdkafka::client::OAuthToken;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult};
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

/// The settings of a client that reads records.
pub fn consumer_config(settings: &Settings) -> ClientConfig {
    let mut config = config(settings, &CONSUMER_DEFAULTS);
    for (key, value) in FIXED {
        config.set(key, value);
    }
    if settings.source.allow_data_loss {
        config.set("auto.offset.reset", "earliest");
    }
    config
}

/// Makes a client report to [`KafkaContext::take_recreated`]. When a topic is created again, librdkafka reads on from
/// the old offsets, and says so only in its `topic` debug log.
pub fn watch_topic_ids(config: &mut ClientConfig) {
    let debug = config.get("debug").map_or("topic".into(), |given| format!("{given},topic"));
    config.set("debug", debug);
}

/// A consumer that closes on another thread, because closing blocks for most of a minute while the broker is down.
pub struct KafkaConsumer {
    client: Arc<BaseConsumer<KafkaContext>>,
    /// Dropping this tells the closing thread to release the last reference to the client.
    _open: Sender<()>,
    created: Instant,
}

impl KafkaConsumer {
    pub fn connect(config: &ClientConfig) -> Result<Self> {
        let client: BaseConsumer<_> =
            config.create_with_context(KafkaContext::default()).map_err(config_error)?;
        if msk_iam::is_chosen(config) {
            // The client asks for its first token only when it is polled, and cannot connect before that.
            client.poll(Duration::from_millis(100));
        }
        let client = Arc::new(client);
        let (open, closed) = crossbeam_channel::bounded::<()>(0);
        let last = client.clone();
        std::thread::spawn(move || {
            _ = closed.recv();
            drop(last);
        });
        Ok(Self { client, _open: open, created: Instant::now() })
    }

    /// Serves all that waits in the client's common queue: logs, errors, and requests for a new token. Every consumer
    /// needs this regularly, or its token expires and its queue grows. No record may be due in that queue.
    pub fn serve_events(&self) -> Result<()> {
        loop {
            // A poll gives `None` both when the queue is empty and when it has passed one event to the context.
            let callbacks = self.context().callbacks.load(Ordering::Relaxed);
            match self.poll(Duration::ZERO) {
                None if self.context().callbacks.load(Ordering::Relaxed) == callbacks => return Ok(()),
                None => {}
                Some(Ok(_)) => {
                    return Err(Error::Kafka(
                        "a record came outside its partition's queue; start again to resume".into(),
                    ));
                }
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => {
                    return Err(Error::Kafka(self.context().explain(&error)));
                }
                Some(Err(error)) => tracing::debug!("{error}"),
            }
        }
    }

    /// Whether a client whose requests fail has had time enough to connect, and should be replaced.
    pub fn is_due_for_renewal(&self) -> bool {
        self.created.elapsed() > 2 * CONNECT_TIMEOUT
    }

    /// Commits `offsets`, and waits up to two seconds for the broker's answer.
    pub fn commit_briefly(&self, offsets: TopicPartitionList) {
        let client = self.client.clone();
        let (committed, wait) = crossbeam_channel::bounded::<()>(0);
        std::thread::spawn(move || {
            _ = client.commit(&offsets, CommitMode::Sync);
            drop(committed);
        });
        _ = wait.recv_timeout(Duration::from_secs(2));
    }
}

impl Deref for KafkaConsumer {
    type Target = Arc<BaseConsumer<KafkaContext>>;

    fn deref(&self) -> &Self::Target {
        &self.client
    }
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
    recreated: Mutex<Vec<String>>,
    /// How many events a poll has passed to these callbacks, and not to its caller.
    callbacks: AtomicU64,
}

impl KafkaContext {
    pub fn explain(&self, error: &KafkaError) -> String {
        self.last_error
            .lock()
            .ok()
            .and_then(|last_error| last_error.clone())
            .unwrap_or_else(|| error.to_string())
    }

    /// Returns a topic whose id has changed, which means that it was created again. Each change is returned once.
    pub fn take_recreated(&self) -> Option<String> {
        self.recreated.lock().ok()?.pop()
    }
}

impl ClientContext for KafkaContext {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    /// OIDC does not come here: librdkafka fetches those tokens itself.
    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.callbacks.fetch_add(1, Ordering::Relaxed);
        Ok(msk_iam::token(config)?)
    }

    fn stats_raw(&self, statistics: &[u8]) {
        self.callbacks.fetch_add(1, Ordering::Relaxed);
        tracing::debug!("librdkafka: {}", String::from_utf8_lossy(statistics));
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.callbacks.fetch_add(1, Ordering::Relaxed);
        // A change from the zero id only means that the client has learned the topic's id for the first time.
        let changed = message
            .split_once("Topic ")
            .filter(|(_, rest)| rest.contains(" changed id from ") && !rest.contains(ZERO_ID));
        if let (Some((_, rest)), Ok(mut recreated)) = (changed, self.recreated.lock()) {
            recreated.extend(rest.split(' ').next().map(str::to_owned));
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

impl ConsumerContext for KafkaContext {
    fn commit_callback(&self, _: KafkaResult<()>, _: &TopicPartitionList) {
        self.callbacks.fetch_add(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_call_serves_every_event_that_waits() {
        // Without brokers, the client only logs how it was set up.
        let mut config = ClientConfig::new();
        config.set("group.id", "postclick").set("debug", "conf").set_log_level(RDKafkaLogLevel::Debug);
        let consumer = KafkaConsumer::connect(&config).unwrap();
        consumer.serve_events().unwrap();
        assert!(consumer.context().callbacks.load(Ordering::Relaxed) >= 5);
    }
}
