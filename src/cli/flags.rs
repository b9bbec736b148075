//! Flags that several commands share.

use std::path::PathBuf;

use clap::Args;

use crate::checkpoint::Snapshot;
use crate::config::{Purpose, Scalar, Settings};
use crate::error::{Error, Result};

#[derive(Args)]
pub struct Config {
    /// The settings, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Override a setting, like model.estimator=esmm
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Config {
    pub fn load(&self, purpose: Purpose) -> Result<Settings> {
        Settings::load(&self.config, &self.set, purpose).inspect(start_threads)
    }
}

fn start_threads(settings: &Settings) {
    // It fails only if the pool is running already.
    _ = rayon::ThreadPoolBuilder::new().num_threads(settings.train.threads.unwrap_or(0)).build_global();
}

#[derive(Args)]
pub struct Brokers {
    /// Kafka's bootstrap servers, instead of kafka.bootstrap.servers
    #[arg(long, value_name = "HOST:PORT")]
    pub brokers: Option<String>,
}

impl Brokers {
    pub fn apply(&self, settings: &mut Settings) {
        if let Some(brokers) = &self.brokers {
            settings.kafka.remove("metadata.broker.list");
            settings.kafka.insert("bootstrap.servers".into(), Scalar(brokers.clone()));
        }
    }
}

/// Each is JSON Lines or CSV, plain or gzip, in any order.
#[derive(Args)]
#[group(id = "logs", multiple = true)]
pub struct Logs {
    /// Logs of exposures: JSON Lines or CSV, plain or gzip, in any order
    #[arg(long, value_name = "FILE", num_args = 1..)]
    exposures: Vec<PathBuf>,
    /// Logs of clicks
    #[arg(long, value_name = "FILE", num_args = 1..)]
    clicks: Vec<PathBuf>,
    /// Logs of conversions
    #[arg(long, value_name = "FILE", num_args = 1..)]
    conversions: Vec<PathBuf>,
}

impl Logs {
    /// A log that is left out would silently make every label negative, so all three are required.
    pub fn paths(self) -> Result<[Vec<PathBuf>; 3]> {
        let paths = [self.exposures, self.clicks, self.conversions];
        match ["--exposures", "--clicks", "--conversions"]
            .into_iter()
            .zip(&paths)
            .find(|(_, paths)| paths.is_empty())
        {
            Some((flag, _)) => Err(Error::Settings(format!(
                "{flag} is missing; give all three logs, and /dev/null for one that is empty"
            ))),
            None => Ok(paths),
        }
    }
}

#[derive(Args)]
pub struct Checkpoint {
    /// A training directory, meaning its newest checkpoint, or one checkpoint in it
    #[arg(long, value_name = "DIR")]
    checkpoint: PathBuf,
    /// Override a stored setting that says how rows are read, like joined.click=clicked
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Checkpoint {
    /// The snapshot, and its settings as this command should use them.
    pub fn open(&self) -> Result<(Snapshot, Settings)> {
        let snapshot = Snapshot::open(&self.checkpoint)?;
        let settings = snapshot.settings.for_reading(&self.set).inspect(start_threads)?;
        Ok((snapshot, settings))
    }
}
