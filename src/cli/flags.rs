//! Flags that several commands share.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::checkpoint::Snapshot;
use crate::config::{Purpose, Scalar, Settings};
use crate::error::{Doing, Error, Result};
use crate::report::Report;
use crate::train::Input;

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
        self.load_with(&[], purpose)
    }

    /// With `more` overrides after those of the flags.
    pub fn load_with(&self, more: &[String], purpose: Purpose) -> Result<Settings> {
        Settings::load(&self.config, &[&self.set, more].concat(), purpose).inspect(start_threads)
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

/// Three logs, or rows that are joined already.
#[derive(Args)]
pub struct Files {
    #[command(flatten)]
    logs: Logs,
    /// Rows that carry their labels, instead of three logs
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "logs", required_unless_present = "logs")]
    joined: Vec<PathBuf>,
}

impl Files {
    pub fn input(self) -> Result<(Input, Purpose)> {
        Ok(if self.joined.is_empty() {
            (Input::Logs(self.logs.paths()?), Purpose::Replay)
        } else {
            (Input::Joined(self.joined), Purpose::ReplayJoined)
        })
    }
}

#[derive(Args)]
pub struct Checkpoint {
    /// A training directory, meaning its newest checkpoint, or one checkpoint in it
    #[arg(long, value_name = "DIR")]
    checkpoint: PathBuf,
    #[command(flatten)]
    reading: Reading,
}

impl Checkpoint {
    pub fn open(&self) -> Result<(Snapshot, Settings)> {
        self.reading.open(&self.checkpoint)
    }
}

#[derive(Args)]
pub struct Reading {
    /// Override a stored setting that says how rows are read, like joined.click=clicked
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Reading {
    /// The snapshot, and its settings as this command should use them.
    pub fn open(&self, path: &Path) -> Result<(Snapshot, Settings)> {
        let snapshot = Snapshot::open(path)?;
        let settings = snapshot.settings.for_reading(&self.set).inspect(start_threads)?;
        Ok((snapshot, settings))
    }
}

/// Where a report goes. It is tried before the work that it reports on.
#[derive(Args)]
pub struct ReportFile {
    /// Also write a self-contained page with tables and plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl ReportFile {
    pub fn check(&self) -> Result<()> {
        self.report.iter().try_for_each(|path| {
            if !path
                .extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case("html") || extension == "htm")
            {
                return Err(Error::Settings(format!("--report: {} must end in .html", path.display())));
            }
            tempfile::tempfile_in(path.with_file_name(".")).map(drop).at("write", path)
        })
    }

    pub fn write(&self, report: impl FnOnce() -> Report) -> Result<()> {
        let Some(path) = &self.report else { return Ok(()) };
        std::fs::write(path, report().html()).at("write", path)
    }
}
