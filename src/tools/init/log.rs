//! A log that `init` has sampled.

use std::path::PathBuf;

use indicatif::HumanCount;

use super::sample::ColumnarSample;
use crate::config::{OneOrMany, ReadOptions};
use crate::types::{FieldValue, Stream};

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
    /// How the log is read. Its `where` names the fields as the events do.
    pub options: ReadOptions,
    /// The share of the log's events that is in the sample.
    pub share: f64,
    /// If these events are some of several kinds: the field that tells which, and every kind with its count.
    pub kind_field: String,
    pub kinds: Vec<(String, usize)>,
    /// What the paths of a changed row's fields start with, if this is a database's change log.
    pub row_prefix: String,
    /// The sampled events as JSON, after unrolling.
    pub events: Vec<String>,
    pub sample: ColumnarSample,
    /// After unrolling: the number of the event that each row came from.
    pub origins: Vec<usize>,
    /// After unrolling: the fields of the list's items.
    pub item_fields: Vec<String>,
    /// The field that lists the items which were clicked, if there is one.
    pub clicked_list: String,
}

impl SampledLog {
    /// The same log with other events.
    pub fn with_events(&self, events: Vec<String>) -> Self {
        Self {
            name: self.name.clone(),
            files: self.files.clone(),
            arguments: self.arguments.clone(),
            topics: self.topics.clone(),
            options: self.options.clone(),
            kind_field: self.kind_field.clone(),
            kinds: self.kinds.clone(),
            row_prefix: self.row_prefix.clone(),
            sample: ColumnarSample::of(&events),
            events,
            origins: Vec::new(),
            item_fields: self.item_fields.clone(),
            clicked_list: self.clicked_list.clone(),
            ..*self
        }
    }

    /// The events whose `field` has one of the values. The empty value selects those without the field.
    pub fn select(&self, field: &str, values: Vec<String>) -> Self {
        let ids: Vec<_> = values.iter().filter_map(|value| FieldValue::Text(value).id().ok()).collect();
        let column = self.sample.column(field);
        let is_selected = |row: &usize| ids.contains(&column.map_or("", |column| column.text(*row)).into());
        let rows: Vec<_> = (0..self.sample.rows).filter(is_selected).collect();
        let mut part = self.with_events(rows.iter().map(|row| self.events[*row].clone()).collect());
        part.origins = rows.iter().filter_map(|row| self.origins.get(*row).copied()).collect();
        part.options.only.insert(field.into(), OneOrMany(values));
        part
    }

    pub fn is_whole(&self) -> bool {
        self.share == 1.0
    }

    /// About how many events the whole log has.
    pub fn size(&self) -> usize {
        (self.sample.rows as f64 / self.share) as usize
    }

    /// The number of the event that a row is, or is an item of.
    pub fn origin(&self, row: usize) -> usize {
        self.origins.get(row).copied().unwrap_or(row)
    }

    /// The mean number of rows that an event has become.
    pub fn items_per_event(&self) -> f64 {
        self.origins.len().max(1) as f64 / self.origins.chunk_by(|a, b| a == b).count().max(1) as f64
    }

    /// Whether the field's value comes from the items of the list that was unrolled.
    pub fn is_of_item(&self, field: &str) -> bool {
        self.item_fields.iter().any(|own| own == field)
    }

    /// The log's name, with the kinds of event that are selected from it.
    pub fn title(&self) -> String {
        let kinds: Vec<_> = self
            .options
            .only
            .values()
            .flat_map(|values| values.iter())
            .map(|kind| crate::types::quoted(kind))
            .collect();
        if kinds.is_empty() { self.name.clone() } else { format!("{} ({})", self.name, kinds.join(", ")) }
    }

    pub fn describe(&self) -> String {
        let which = if self.is_whole() { "all" } else { "a sample of" };
        let rows = if self.origins.is_empty() { "events" } else { "items" };
        format!("From {which} {} {rows} of {}.", HumanCount(self.sample.rows as u64), self.name)
    }

    pub fn merge(&mut self, other: Self) {
        self.name = format!("{} and {}", self.name, other.name);
        self.arguments.extend(other.arguments);
        self.topics.extend(other.topics);
        self.share = self.share.min(other.share);
        // One `where` must select the events of both logs.
        for (field, own) in &mut self.options.only {
            let absent = OneOrMany(vec![String::new()]);
            let theirs = other.options.only.get(field).cloned();
            let present = || {
                other
                    .sample
                    .column(field)
                    .map(|column| OneOrMany(column.texts().map(str::to_owned).collect()))
            };
            own.0.extend(theirs.or_else(present).unwrap_or(absent).0);
            own.0.sort();
            own.0.dedup();
        }
        let events = [std::mem::take(&mut self.events), other.events].concat();
        *self = self.with_events(events);
    }
}
