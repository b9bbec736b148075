//! Real Apache Kafka, through `scripts/kafka`, on ports and in a directory of its own.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::{STREAMS, Shop, free_port, repository, wait_until};

pub const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Broker {
    directory: tempfile::TempDir,
    /// For clients, the controller, and SASL over TLS.
    ports: [u16; 3],
}

impl Broker {
    /// The broker that other tests are using now, or a new one. It stops when the last of them ends.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Broker>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap();
        shared.upgrade().unwrap_or_else(|| {
            let broker = Arc::new(Self::private());
            *shared = Arc::downgrade(&broker);
            broker
        })
    }

    pub fn private() -> Self {
        let ports = [(); 3].map(|()| free_port());
        let broker = Self { directory: tempfile::tempdir().unwrap(), ports };
        assert_eq!(broker.script("start").lines().last(), Some(&broker.address()[..]));
        broker
    }

    pub fn script(&self, action: &str) -> String {
        let names = ["POSTCLICK_KAFKA_PORT", "POSTCLICK_KAFKA_CONTROLLER_PORT", "POSTCLICK_KAFKA_TLS_PORT"];
        let mut command = Command::new(repository("scripts/kafka"));
        command
            .arg(action)
            .env("POSTCLICK_KAFKA_DIR", self.directory.path())
            .envs(names.into_iter().zip(self.ports.map(|port| port.to_string())));
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Makes the broker answer as the last one of a cluster does while it stops: with an empty list of brokers. It stays
    /// so until it is started again.
    pub fn unregister(&self) {
        // This is UnregisterBroker (key 64, version 0) for broker 1, which librdkafka cannot send.
        let request = [0, 0, 0, 16, 0, 64, 0, 0, 0, 0, 0, 1, 255, 255, 0, 0, 0, 0, 1, 0];
        let (mut stream, mut reply) = (TcpStream::connect(self.address()).unwrap(), [0; 15]);
        stream.write_all(&request).unwrap();
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(reply[13..], [0, 0], "the reply's error code");
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.ports[0])
    }

    /// The address of the SASL listener, and its certificate.
    pub fn tls(&self) -> (String, PathBuf) {
        (format!("127.0.0.1:{}", self.ports[2]), self.directory.path().join("cert.pem"))
    }

    /// Points the shop's settings at this broker and at topics named `prefix.exposures` and so on.
    pub fn serve(&self, shop: &Shop, prefix: &str) {
        let rename = |settings: String, stream: &str| {
            settings.replace(&format!("\"{stream}\""), &format!("\"{prefix}.{stream}\""))
        };
        let settings = STREAMS.into_iter().fold(shop.read("postclick.toml"), rename);
        shop.write(
            "postclick.toml",
            format!("{settings}[kafka]\nbootstrap.servers = \"{}\"\n", self.address()),
        );
    }

    pub fn config(&self) -> ClientConfig {
        ClientConfig::from_iter([
            ("bootstrap.servers".to_owned(), self.address()),
            ("group.id".to_owned(), "postclick".to_owned()),
        ])
    }

    pub fn send(&self, topic: &str, partition: i32, payloads: &[Option<&[u8]>]) {
        let producer: BaseProducer = self.config().set("enable.idempotence", "true").create().unwrap();
        for payload in payloads {
            producer
                .send(BaseRecord::<(), [u8]> {
                    payload: *payload,
                    ..BaseRecord::to(topic).partition(partition)
                })
                .unwrap();
        }
        producer.flush(TIMEOUT).unwrap();
    }

    pub fn create(&self, topic: &str, partitions: i32) {
        self.create_with(NewTopic::new(topic, partitions, TopicReplication::Fixed(1)));
    }

    pub fn create_compacted(&self, topic: &str, partitions: i32) {
        self.create_with(
            NewTopic::new(topic, partitions, TopicReplication::Fixed(1)).set("cleanup.policy", "compact"),
        );
    }

    fn create_with(&self, new: NewTopic<'_>) {
        self.administer(async |admin| {
            admin.create_topics([&new], &AdminOptions::new()).await.unwrap().remove(0).map(drop).unwrap()
        });
        self.await_partitions(new.name, new.num_partitions as usize);
    }

    pub fn delete(&self, topic: &str) {
        self.administer(async |admin| {
            admin.delete_topics(&[topic], &AdminOptions::new()).await.unwrap().remove(0).map(drop).unwrap()
        });
        self.await_partitions(topic, 0);
    }

    pub fn grow(&self, topic: &str, partitions: usize) {
        let new = NewPartitions::new(topic, partitions);
        self.administer(async |admin| {
            admin.create_partitions([&new], &AdminOptions::new()).await.unwrap().remove(0).map(drop).unwrap()
        });
        self.await_partitions(topic, partitions);
    }

    /// Does what retention would to partition 0.
    pub fn remove_before(&self, topic: &str, offset: i64) {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(topic, 0, Offset::Offset(offset)).unwrap();
        self.administer(async |admin| {
            admin.delete_records(&offsets, &AdminOptions::new()).await.map(drop).unwrap()
        });
    }

    fn await_partitions(&self, topic: &str, partitions: usize) {
        let admin: AdminClient<_> = self.config().create().unwrap();
        wait_until("the broker knows the topic's partitions", || {
            let metadata = admin.inner().fetch_metadata(None, TIMEOUT).unwrap();
            metadata
                .topics()
                .iter()
                .find(|found| found.name() == topic)
                .map_or(0, |found| found.partitions().len())
                == partitions
        });
    }

    fn administer(&self, task: impl AsyncFnOnce(&AdminClient<DefaultClientContext>)) {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(task(&self.config().create().unwrap()));
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.script("stop");
    }
}
