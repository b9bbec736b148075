//! Reports rejected events without flooding the log, and keeps them where the settings ask.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::kafka::Publisher;
use crate::config::Settings;
use crate::types::{Cause, Doing, Error, Result};

/// So many are reported for each kind of event, and after that one in each interval.
const BURST: u64 = 5;
const INTERVAL: Duration = Duration::from_secs(10);

pub struct Rejected {
    /// The section of the settings that it was read by.
    pub section: &'static str,
    /// The file and line, or the topic, partition and offset.
    pub place: String,
    pub cause: Cause,
    pub bytes: Vec<u8>,
}

impl std::fmt::Display for Rejected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.place, self.cause)
    }
}

struct Tally {
    section: &'static str,
    count: u64,
    /// The place and the cause of the first.
    first: (String, Cause),
    reported: Instant,
}

#[derive(Default)]
pub struct Rejects {
    tallies: Vec<Tally>,
    unlogged: bool,
    file: Option<(PathBuf, BufWriter<File>)>,
    topic: Option<(String, Publisher)>,
}

impl Rejects {
    pub fn open(settings: &Settings) -> Result<Self> {
        let mut rejects = Self::default();
        if let Some(path) = &settings.rejected.file {
            let file =
                File::options().create(true).append(true).open(path).at("append to rejected.file", path)?;
            rejects.file = Some((path.clone(), BufWriter::new(file)));
        }
        if let Some(topic) = &settings.rejected.topic {
            rejects.topic = Some((topic.clone(), Publisher::connect(settings, &[topic], None)?.lenient()));
        }
        Ok(rejects)
    }

    pub fn unlogged() -> Self {
        Self { unlogged: true, ..Self::default() }
    }

    /// How many of each kind there were, and why.
    pub fn summary(&self) -> Vec<String> {
        let line = |Tally { section, count, first: (_, cause), .. }: &Tally| {
            format!("{count} {}s are rejected, the first because {cause}", noun(section))
        };
        self.tallies.iter().map(line).collect()
    }

    pub fn add(&mut self, rejected: &Rejected) -> Result<()> {
        self.report(rejected);
        let Rejected { section, place, cause, bytes } = rejected;
        if let Some((path, file)) = &mut self.file {
            let mut line = json!({ "stream": section, "place": place, "cause": cause });
            match std::str::from_utf8(bytes) {
                Ok(text) => line["event"] = text.into(),
                Err(_) => line["event_base64"] = BASE64_STANDARD.encode(bytes).into(),
            }
            // One write for the whole line, so that a kill does not leave half of it.
            file.write_all(format!("{line}\n").as_bytes()).at("write", path)?;
        }
        if let Some((topic, publisher)) = &self.topic {
            publisher.send(topic, None, bytes, &[("stream", section), ("place", place), ("cause", cause)])?;
        }
        Ok(())
    }

    pub fn are_kept(&self) -> bool {
        self.file.is_some() || self.topic.is_some()
    }

    /// Fails with the first rejection by a section, if there is one and nothing was `usable`.
    pub fn require(&self, section: &str, usable: bool) -> Result<()> {
        match self.tallies.iter().find(|tally| tally.section == section).filter(|_| !usable) {
            Some(Tally { first: (place, cause), .. }) => Err(Error::Input(format!(
                "no {} could be used; the first was rejected at {place}: {cause}",
                noun(section)
            ))),
            None => Ok(()),
        }
    }

    /// Makes what was added so far durable. A checkpoint waits for this, so each is kept at least once.
    pub fn flush(&mut self, go_on: impl Fn() -> Result<()>) -> Result<()> {
        if let Some((path, file)) = &mut self.file {
            file.flush().at("write", path)?;
            if file.get_ref().metadata().is_ok_and(|metadata| metadata.is_file()) {
                file.get_ref().sync_data().at("write", path)?;
            }
        }
        self.topic.iter().try_for_each(|(_, publisher)| publisher.flush(&go_on))
    }

    fn report(&mut self, Rejected { section, place, cause, .. }: &Rejected) {
        let at = self.tallies.iter().position(|tally| tally.section == *section).unwrap_or_else(|| {
            self.tallies.push(Tally {
                section,
                count: 0,
                first: (place.clone(), cause.clone()),
                reported: Instant::now(),
            });
            self.tallies.len() - 1
        });
        let tally = &mut self.tallies[at];
        tally.count += 1;
        if !self.unlogged && (tally.count <= BURST || tally.reported.elapsed() >= INTERVAL) {
            tally.reported = Instant::now();
            let more = if tally.count >= BURST {
                format!(" ({} so far; not all are shown)", tally.count)
            } else {
                String::new()
            };
            let what = noun(section);
            tracing::warn!("{place}: {what} rejected: {cause}{more}");
        }
    }
}

fn noun(section: &str) -> &str {
    if section == "joined" { "row" } else { section }
}
