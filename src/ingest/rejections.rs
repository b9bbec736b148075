//! Reports rejected events without flooding the log, and keeps them where the settings ask.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::kafka::KafkaProducer;
use crate::config::Settings;
use crate::types::{Cause, Error, IoContext, Result};

/// This many rejections of each stream are logged, and after that one in each [`INTERVAL`].
const BURST: u64 = 5;
const INTERVAL: Duration = Duration::from_secs(10);

/// A record that could not be read.
pub struct RejectedRecord {
    /// The section of the settings that the record was read by.
    pub section: Arc<str>,
    /// The file and line, or the topic, partition and offset.
    pub place: String,
    pub cause: Cause,
    pub bytes: Vec<u8>,
}

impl std::fmt::Display for RejectedRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.place, self.cause)
    }
}

/// The rejections of one section of the settings.
struct RejectionCount {
    section: Arc<str>,
    count: u64,
    /// The place and the cause of the first rejection.
    first: (String, Cause),
    reported: Instant,
}

/// Logs rejected records, and writes them to `rejected.file` and `rejected.topic`.
#[derive(Default)]
pub struct RejectionLog {
    counts: Vec<RejectionCount>,
    unlogged: bool,
    file: Option<(PathBuf, BufWriter<File>)>,
    topic: Option<(String, KafkaProducer)>,
}

impl RejectionLog {
    pub fn open(settings: &Settings) -> Result<Self> {
        let mut rejections = Self::default();
        if let Some(path) = &settings.rejected.file {
            let file =
                File::options().create(true).append(true).open(path).at("append to rejected.file", path)?;
            rejections.file = Some((path.clone(), BufWriter::new(file)));
        }
        if let Some(topic) = &settings.rejected.topic {
            rejections.topic =
                Some((topic.clone(), KafkaProducer::connect(settings, &[topic], None)?.lenient()));
        }
        Ok(rejections)
    }

    pub fn unlogged() -> Self {
        Self { unlogged: true, ..Self::default() }
    }

    /// A line for each stream that had rejections: how many, and why the first.
    pub fn summary(&self) -> Vec<String> {
        let line = |RejectionCount { section, count, first: (_, cause), .. }: &RejectionCount| {
            format!("{count} {}s are rejected, the first because {cause}", noun(section))
        };
        self.counts.iter().map(line).collect()
    }

    pub fn add(&mut self, rejected: &RejectedRecord) -> Result<()> {
        self.report(rejected);
        let RejectedRecord { section, place, cause, bytes } = rejected;
        if let Some((path, file)) = &mut self.file {
            let mut line = json!({ "stream": **section, "place": place, "cause": cause });
            match std::str::from_utf8(bytes) {
                Ok(text) => line["event"] = text.into(),
                Err(_) => line["event_base64"] = BASE64_STANDARD.encode(bytes).into(),
            }
            // The whole line goes in one write, so that a kill does not leave half of it.
            file.write_all(format!("{line}\n").as_bytes()).map_err(|error| unwritable(path, &error))?;
        }
        if let Some((topic, producer)) = &self.topic {
            producer.send(topic, None, bytes, &[("stream", section), ("place", place), ("cause", cause)])?;
        }
        Ok(())
    }

    pub fn are_kept(&self) -> bool {
        self.file.is_some() || self.topic.is_some()
    }

    /// Fails if nothing was `usable` and the section had a rejection, and names the first one.
    pub fn require(&self, section: &str, usable: bool) -> Result<()> {
        match self.counts.iter().find(|seen| *seen.section == *section).filter(|_| !usable) {
            Some(RejectionCount { first: (place, cause), .. }) => Err(Error::Input(format!(
                "no {} could be used; the first was rejected at {place}: {cause}",
                noun(section)
            ))),
            None => Ok(()),
        }
    }

    /// Makes the rejections so far durable. A checkpoint waits for this, so each rejection is kept at least
    /// once.
    pub fn flush(&mut self, go_on: impl Fn() -> Result<()>) -> Result<()> {
        if let Some((path, file)) = &mut self.file {
            file.flush().map_err(|error| unwritable(path, &error))?;
            if file.get_ref().metadata().is_ok_and(|metadata| metadata.is_file()) {
                file.get_ref().sync_data().map_err(|error| unwritable(path, &error))?;
            }
        }
        match &self.topic {
            Some((_, producer)) => producer.flush(&go_on),
            None => Ok(()),
        }
    }

    fn report(&mut self, RejectedRecord { section, place, cause, .. }: &RejectedRecord) {
        let at = self.counts.iter().position(|seen| seen.section == *section).unwrap_or_else(|| {
            self.counts.push(RejectionCount {
                section: section.clone(),
                count: 0,
                first: (place.clone(), cause.clone()),
                reported: Instant::now(),
            });
            self.counts.len() - 1
        });
        let seen = &mut self.counts[at];
        seen.count += 1;
        if !self.unlogged && (seen.count <= BURST || seen.reported.elapsed() >= INTERVAL) {
            seen.reported = Instant::now();
            let more = if seen.count >= BURST {
                format!(" ({} so far; not all are shown)", seen.count)
            } else {
                String::new()
            };
            let what = noun(section);
            tracing::warn!("{place}: {what} rejected: {cause}{more}");
        }
    }
}

fn noun(section: &str) -> &str {
    match section.split('.').next() {
        Some("joined" | "tables") => "row",
        Some("goals") => "goal event",
        _ => section,
    }
}

/// This is not an [`Error::Io`], because the command takes a closed pipe among those for a reader that has had enough.
fn unwritable(path: &Path, error: &std::io::Error) -> Error {
    Error::Storage(format!("cannot write to rejected.file {}: {error}", path.display()))
}
