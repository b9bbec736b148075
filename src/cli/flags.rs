//! Flags that several commands share.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::config::{ScalarText, Settings, SettingsPurpose};
use crate::eval::report::Report;
use crate::ingest::TimeRange;
use crate::ingest::files::{LogPaths, expand};
use crate::state::Snapshot;
use crate::train::TrainInput;
use crate::types::{Error, EventTime, IoContext, Result, Stream};

#[derive(Args)]
pub struct ConfigFlags {
    /// The settings, in TOML
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// Override a setting, like model.estimator=esmm
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl ConfigFlags {
    pub fn load(&self, purpose: SettingsPurpose) -> Result<Settings> {
        self.load_with(&[], purpose)
    }

    /// Loads another file of settings, with the same overrides.
    pub fn load_other(&self, path: &Path, purpose: SettingsPurpose) -> Result<Settings> {
        Settings::load(path, &self.set, purpose)
    }

    /// Loads the settings, with `more` overrides applied after those of `--set`.
    pub fn load_with(&self, more: &[String], purpose: SettingsPurpose) -> Result<Settings> {
        Settings::load(&self.config, &[&self.set, more].concat(), purpose).inspect(start_threads)
    }
}

fn start_threads(settings: &Settings) {
    // Building the pool fails only if it is running already, which is harmless.
    _ = rayon::ThreadPoolBuilder::new().num_threads(settings.train.threads.unwrap_or(0)).build_global();
}

#[derive(Args)]
pub struct BrokerFlags {
    /// Kafka's bootstrap servers, instead of kafka.bootstrap.servers
    #[arg(long, value_name = "HOST:PORT")]
    pub brokers: Option<String>,
}

impl BrokerFlags {
    pub fn apply(&self, settings: &mut Settings) {
        if let Some(brokers) = &self.brokers {
            settings.kafka.remove("metadata.broker.list");
            settings.kafka.insert("bootstrap.servers".into(), ScalarText(brokers.clone()));
        }
    }
}

/// The logs of the three streams. Each is a file in any format, a directory, a glob, or - for stdin.
#[derive(Args)]
#[group(id = "logs", multiple = true)]
pub struct LogFlags {
    /// Logs of exposures: files, directories or globs of JSON, CSV, Parquet or Avro, in any order
    #[arg(long, value_name = "FILE", num_args = 1..)]
    exposures: Vec<PathBuf>,
    /// Logs of clicks
    #[arg(long, value_name = "FILE", num_args = 1..)]
    clicks: Vec<PathBuf>,
    /// Logs of conversions
    #[arg(long, value_name = "FILE", num_args = 1..)]
    conversions: Vec<PathBuf>,
}

impl LogFlags {
    pub fn given(&self) -> LogPaths {
        enum_map::enum_map! { Stream::Exposure => self.exposures.clone(), Stream::Click => self.clicks.clone(), Stream::Conversion => self.conversions.clone() }
    }

    /// Returns the files of each stream, and the settings for them. If no exposures are given, `[exposure]` is
    /// ignored.
    pub fn open(self, config: &mut ConfigFlags, purpose: SettingsPurpose) -> Result<(LogPaths, Settings)> {
        // A log that is left out would silently make every label negative.
        let logs = [("--clicks", &self.clicks), ("--conversions", &self.conversions)];
        if let Some((flag, _)) = logs.iter().find(|(_, paths)| paths.is_empty()) {
            return Err(Error::Settings(format!(
                "{flag} is missing; give /dev/null for a log that is empty"
            )));
        }
        config.set.extend(self.exposures.is_empty().then(|| "exposure={}".into()));
        let settings = config.load(purpose)?;
        if !self.exposures.is_empty() && !settings.has_exposures() {
            let message =
                "exposure.time: name the field that holds the event's time, or leave out --exposures";
            return Err(Error::Settings(message.into()));
        }
        let paths = self.given();
        if paths.values().flatten().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Error::Settings("stdin can be read only once; save it to a file".into()));
        }
        Ok((paths.try_map(|_, paths| expand(&paths))?, settings))
    }
}

/// Three logs, or rows that are joined already.
#[derive(Args)]
pub struct InputFlags {
    #[command(flatten)]
    logs: LogFlags,
    /// Rows that carry their labels, instead of three logs
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "logs", required_unless_present = "logs")]
    joined: Vec<PathBuf>,
}

impl InputFlags {
    pub fn purpose(&self) -> SettingsPurpose {
        if self.joined.is_empty() { SettingsPurpose::Replay } else { SettingsPurpose::ReplayJoined }
    }

    pub fn open(self, config: &mut ConfigFlags) -> Result<(TrainInput, Settings)> {
        let purpose = self.purpose();
        if self.joined.is_empty() {
            return self
                .logs
                .open(config, purpose)
                .map(|(paths, settings)| (TrainInput::Logs(paths), settings));
        }
        let settings = config.load(purpose)?;
        Ok((TrainInput::Joined(expand(&self.joined)?), settings))
    }
}

#[derive(Args)]
pub struct CheckpointFlags {
    /// A training directory, meaning its newest checkpoint, or one checkpoint in it. Either may be a URL
    #[arg(long, value_name = "DIR|URL")]
    pub checkpoint: PathBuf,
    #[command(flatten)]
    pub reading: OverrideFlags,
}

impl CheckpointFlags {
    pub fn open(&self) -> Result<(Snapshot, Settings)> {
        self.reading.open(&self.checkpoint)
    }
}

#[derive(Args)]
pub struct OverrideFlags {
    /// Override a stored setting that says how rows are read, like joined.click=clicked
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl OverrideFlags {
    /// Opens a checkpoint, and returns it with its settings after the overrides.
    pub fn open(&self, path: &Path) -> Result<(Snapshot, Settings)> {
        self.apply(Snapshot::open(path)?)
    }

    pub fn apply(&self, snapshot: Snapshot) -> Result<(Snapshot, Settings)> {
        let settings = snapshot.settings.for_reading(&self.set).inspect(start_threads)?;
        Ok((snapshot, settings))
    }
}

/// The `--report` flag. Its path is checked before the work begins, so that a long run cannot fail at its end.
#[derive(Args)]
pub struct ReportFlags {
    /// Also write a self-contained page with tables and plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl ReportFlags {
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

/// The range that `--from` and `--until` give.
pub fn time_range(from: Option<EventTime>, until: Option<EventTime>) -> Result<TimeRange> {
    let range = TimeRange { from: from.unwrap_or(EventTime::MIN), until: until.unwrap_or(EventTime::MAX) };
    if range.from < range.until {
        Ok(range)
    } else {
        Err(Error::Settings("--from must be before --until".into()))
    }
}
