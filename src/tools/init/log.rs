//! A log that `init` has sampled.

use std::path::PathBuf;

use indicatif::HumanCount;

use super::draft::SettingsDraft;
use super::keys::KeyGuess;
use super::sample::ColumnarSample;
use crate::config::ReadOptions;
use crate::ingest::unroll;
use crate::types::{JsonObject, Stream};

/// Files or topics that hold the same kind of event, and a sample of them.
#[derive(Default)]
pub struct SampledLog {
    pub name: String,
    /// The log's stream, as its name suggests or as the user said.
    pub stream: Option<Stream>,
    pub stream_is_explicit: bool,
    pub files: Vec<PathBuf>,
    /// The files, as a command would name them.
    pub arguments: Vec<PathBuf>,
    pub topics: Vec<String>,
    pub options: ReadOptions,
    /// The share of the log's events that is in the sample.
    pub share: f64,
    /// The sampled events as JSON, after unrolling.
    pub events: Vec<String>,
    pub sample: ColumnarSample,
}

impl SampledLog {
    pub fn with_events(self, events: Vec<String>) -> Self {
        Self { sample: ColumnarSample::of(&events), events, ..self }
    }

    pub fn is_whole(&self) -> bool {
        self.share == 1.0
    }

    pub fn describe(&self) -> String {
        let which = if self.is_whole() { "all" } else { "a sample of" };
        format!("From {which} {} events of {}.", HumanCount(self.sample.rows as u64), self.name)
    }

    pub fn unroll(&mut self, names: Vec<String>) {
        let mut items = Vec::new();
        let mut events = self.events.iter().filter_map(|event| JsonObject::parse(event).ok());
        while items.len() < 500_000
            && let Some(event) = events.next()
        {
            _ = unroll(&event, &names, |item| items.push(String::from_utf8_lossy(item).into_owned()));
        }
        self.share *= 1.0 - events.count() as f64 / self.events.len() as f64;
        self.options.unroll.0.extend(names);
        *self = std::mem::take(self).with_events(items);
    }

    /// Writes the reading options that are not the defaults, apart from the time.
    pub fn write_options(&self, join_key: Option<&KeyGuess>, draft: &mut SettingsDraft) {
        let mut options = ReadOptions { time: None, ..self.options.clone() };
        options.rename.extend(join_key.into_iter().flat_map(KeyGuess::renames));
        options.null.0.extend(self.sample.nulls.iter().cloned());
        let as_table = |options: &ReadOptions| toml::Table::try_from(options).unwrap_or_default();
        let defaults = as_table(&ReadOptions::default());
        for (key, value) in
            as_table(&options).into_iter().filter(|(key, value)| defaults.get(key) != Some(value))
        {
            let why = match key.as_str() {
                "unroll" => "each item of this list is an event",
                "rename" => "the same field under another name",
                "columns" => "there is no header",
                _ => "",
            };
            draft.set(&key, value, why);
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.name = format!("{} and {}", self.name, other.name);
        self.arguments.extend(other.arguments);
        self.topics.extend(other.topics);
        self.share = self.share.min(other.share);
        let events = [std::mem::take(&mut self.events), other.events].concat();
        *self = std::mem::take(self).with_events(events);
    }
}
