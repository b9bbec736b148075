//! Writes records to topics, and creates the topics that are not there.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use rdkafka::ClientContext;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{DeliveryResult, Header, Message, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, ProducerContext};

use super::client;
use super::client::{CONNECT_TIMEOUT, KafkaContext};
use crate::config::Settings;
use crate::types::{Error, IoContext, Result};

/// The producer's defaults. Idempotence keeps each partition in order through retries.
const DEFAULTS: [(&str, &str); 4] = [
    ("enable.idempotence", "true"),
    ("compression.type", "lz4"),
    ("linger.ms", "20"),
    ("message.max.bytes", "1048588"),
];

const POLL: Duration = Duration::from_millis(20);

/// The producer's callbacks, which collect the deliveries that failed.
#[derive(Default)]
struct DeliveryContext {
    connection: KafkaContext,
    failures: Mutex<Vec<(String, KafkaError)>>,
}

impl ClientContext for DeliveryContext {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.connection.generate_oauth_token(config)
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.connection.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.connection.error(error, reason);
    }
}

impl ProducerContext for DeliveryContext {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let (Err((error, message)), Ok(mut failures)) = (result, self.failures.lock()) {
            failures.push((message.topic().to_owned(), error.clone()));
        }
    }
}

/// A producer whose failed deliveries come back as errors.
pub struct KafkaProducer {
    producer: BaseProducer<DeliveryContext>,
    /// Whether a record that is too large for its topic is only warned of.
    lenient: bool,
}

impl KafkaProducer {
    /// Connects, and creates the topics that are missing, with `partitions` or else the broker's default.
    pub fn connect(settings: &Settings, topics: &[&str], partitions: Option<i32>) -> Result<Self> {
        let producer = client::config(settings, &DEFAULTS)
            .create_with_context(DeliveryContext::default())
            .map_err(client::config_error)?;
        let producer = Self { producer, lenient: false };
        // A client that makes its own tokens asks for the first one when it is polled.
        producer.producer.poll(POLL);
        let exists = |topic: &str| match producer
            .producer
            .client()
            .fetch_metadata(Some(topic), CONNECT_TIMEOUT)
        {
            Ok(metadata) => Ok(metadata.topics().iter().any(|topic| !topic.partitions().is_empty())),
            Err(error) => {
                producer.producer.poll(POLL);
                Err(client::unreachable(settings, &producer.producer.context().connection.explain(&error)))
            }
        };
        for topic in topics {
            if !exists(topic)? {
                create_topic(settings, topic, partitions)?;
                let started = Instant::now();
                while !exists(topic)? && started.elapsed() < CONNECT_TIMEOUT {
                    std::thread::sleep(POLL);
                }
            }
        }
        Ok(producer)
    }

    /// Makes a record that is too large a warning. This is for dead letters, where one that the topic will
    /// never take must not stop training for good.
    pub fn lenient(self) -> Self {
        Self { lenient: true, ..self }
    }

    pub fn send(
        &self,
        topic: &str,
        key: Option<&[u8]>,
        payload: &[u8],
        headers: &[(&str, &str)],
    ) -> Result<()> {
        let mut record = BaseRecord::<[u8], [u8]>::to(topic).payload(payload);
        record.key = key;
        if !headers.is_empty() {
            let add = |all: OwnedHeaders, (key, value): &(&str, &str)| {
                all.insert(Header { key, value: Some(*value) })
            };
            record.headers = Some(headers.iter().fold(OwnedHeaders::new(), add));
        }
        loop {
            match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), unsent)) => record = unsent,
                Err((error, _)) => return self.check_failure(topic, &error),
            }
            self.poll()?;
        }
    }

    /// Waits until every record is delivered, or `message.timeout.ms` has passed, or `go_on` fails.
    pub fn flush(&self, go_on: impl Fn() -> Result<()>) -> Result<()> {
        while self.producer.in_flight_count() > 0 {
            go_on()?;
            self.poll()?;
        }
        self.check_deliveries()
    }

    fn poll(&self) -> Result<()> {
        self.producer.poll(POLL);
        self.check_deliveries()
    }

    fn check_deliveries(&self) -> Result<()> {
        let failures =
            self.producer.context().failures.lock().map(|mut failures| std::mem::take(&mut *failures));
        failures.unwrap_or_default().iter().try_for_each(|(topic, error)| self.check_failure(topic, error))
    }

    fn check_failure(&self, topic: &str, error: &KafkaError) -> Result<()> {
        let too_large = error.rdkafka_error_code() == Some(RDKafkaErrorCode::MessageSizeTooLarge);
        let advice =
            if too_large { "; raise kafka.message.max.bytes and the topic's max.message.bytes" } else { "" };
        let message = format!("cannot write a record to {topic}: {error}{advice}");
        if !(too_large && self.lenient) {
            return Err(Error::Kafka(message));
        }
        tracing::warn!("{message}");
        Ok(())
    }
}

fn create_topic(settings: &Settings, topic: &str, partitions: Option<i32>) -> Result<()> {
    let new = NewTopic::new(topic, partitions.unwrap_or(-1), TopicReplication::Fixed(-1));
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Kafka(format!("the topic {topic} does not exist, and cannot be created: {cause}"))
    };
    match block_on(admin(settings)?.create_topics([&new], &AdminOptions::new()))?
        .map_err(|error| failed(&error))?
        .pop()
    {
        Some(Err((_, code))) if code != RDKafkaErrorCode::TopicAlreadyExists => Err(failed(&code)),
        _ => Ok(()),
    }
}

pub fn delete_topics(settings: &Settings, topics: &[&str]) -> Result<()> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Kafka(format!("cannot delete the topics {}: {cause}", topics.join(", ")))
    };
    let outcomes = block_on(admin(settings)?.delete_topics(topics, &AdminOptions::new()))?
        .map_err(|error| failed(&error))?;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop).map_err(|(_, code)| failed(&code)))
}

fn admin(settings: &Settings) -> Result<AdminClient<KafkaContext>> {
    let config = client::config(settings, &[]);
    if super::msk_iam::is_chosen(&config) {
        // rdkafka's admin client never asks for a token.
        return Err(Error::Kafka(
            "topics cannot be created or deleted with AWS_MSK_IAM; use the cluster's own tools".into(),
        ));
    }
    config.create_with_context(KafkaContext::default()).map_err(client::config_error)
}

fn block_on<T>(future: impl Future<Output = T>) -> Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread()
        .build()
        .context("start the I/O runtime")?
        .block_on(future))
}
