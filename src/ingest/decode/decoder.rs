//! What the settings want of an event: which fields, and what each becomes.

use std::collections::BTreeSet;

use super::coverage::FieldCoverage;
use super::csv_layout::normalize_name;
use super::timestamp::TimeParser;
use crate::config::{ReadOptions, Settings};
use crate::features::FeatureSettings;
use crate::types::{
    BodyWriter, Cause, Error, EventTime, FieldValue, Result, Span, Stream, ValueDialect, put_id,
};

/// The fields that `join` adds to an exposure.
pub const ADDED_BY_JOIN: [&str; 4] = ["click", "conversion", "click_time", "conversion_time"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RecordRole<'a> {
    Event(Stream),
    /// A joined row to train on.
    Joined,
    /// A joined row to evaluate on. Its id is the field `group`, and its click key the field `slice`. Its
    /// conversion key is its `true_cvr`, its time and its `conversion_time`, as text, each if it has one.
    Labelled {
        group: Option<&'a str>,
        slice: Option<&'a str>,
    },
    /// A row to score.
    Unlabelled,
    /// A row of which nothing is known yet.
    Sampled,
}

/// Whether a body carries the whole event as JSON.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeepJson {
    Nothing,
    /// As it came, to be read again with the same settings.
    Original,
    /// With `rename` and `null` applied, and without the fields that `join` adds.
    Cleaned,
}

#[derive(Clone, Debug)]
pub struct WantedField {
    /// Its name in the settings.
    pub name: String,
    /// Its name in the events.
    pub source: String,
    /// The setting that makes it indispensable, if any.
    pub needed_by: Option<String>,
}

#[derive(Debug)]
pub struct EventDecoder {
    pub options: ReadOptions,
    pub keep: KeepJson,
    pub fields: Vec<WantedField>,
    pub section: &'static str,
    time_parser: TimeParser,
    max_ahead: Span,
    time: Option<usize>,
    filters: Vec<(usize, Vec<String>)>,
    /// The fields of the id, the click key and the conversion key, and whether each key may be absent.
    keys: [(Vec<usize>, bool); 3],
    features: Vec<(usize, FeatureSettings)>,
    labels: Vec<usize>,
    /// Fields that follow the last key, and are no fault whatever they hold.
    remarks: Vec<usize>,
    /// Fields that a cleaned event does not pass on as they are.
    pub(super) replaced: Vec<usize>,
}

impl EventDecoder {
    pub fn new(settings: &Settings, role: RecordRole<'_>, keep: KeepJson) -> Result<Self> {
        let (section, reading) = match role {
            RecordRole::Event(stream) => {
                let origin = stream.origin(settings).unwrap_or(stream);
                (origin.name(), origin.read_options(settings))
            }
            _ => ("joined", settings.joined.read_options()),
        };
        let clock = TimeParser::new(reading.time_format.as_deref(), reading.timezone.as_deref())
            .map_err(|fault| Error::Settings(format!("{section}.{fault}")))?;
        let mut decoder = Self {
            options: reading.clone(),
            keep,
            fields: Vec::new(),
            section,
            time_parser: clock,
            max_ahead: settings.source.max_ahead,
            time: None,
            filters: Vec::new(),
            keys: Default::default(),
            features: Vec::new(),
            labels: Vec::new(),
            remarks: Vec::new(),
            replaced: Vec::new(),
        };
        decoder.plan(settings, role, &reading);
        Ok(decoder)
    }

    fn plan(&mut self, settings: &Settings, role: RecordRole<'_>, reading: &ReadOptions) {
        let section = self.section;
        if matches!(role, RecordRole::Event(_) | RecordRole::Joined) {
            self.time = reading.time.as_ref().map(|name| self.field(name, Some(&format!("{section}.time"))));
        }
        // Scores must line up with their rows, so no row is left out.
        for (name, values) in reading.only.iter().filter(|_| role != RecordRole::Unlabelled) {
            let ids = values
                .0
                .iter()
                .filter_map(|text| Some(FieldValue::Text(text).id().ok()?.into_owned()))
                .collect();
            let field = self.field(name, Some(&format!("{section}.where")));
            self.filters.push((field, ids));
        }
        reading.unroll.iter().for_each(|name| _ = self.field(name, None));
        let (click, conversion) = (&settings.click.key.0, &settings.conversion.key.0);
        match role {
            RecordRole::Event(Stream::Exposure) if !settings.has_exposures() => {
                self.keys =
                    [self.key(click, Some("click.key")), Default::default(), self.key(conversion, None)];
            }
            RecordRole::Event(Stream::Exposure) => {
                self.keys = [
                    self.key(&settings.exposure.id.0, Some("exposure.id")),
                    self.key(click, Some("click.key")),
                    self.key(conversion, None),
                ];
            }
            RecordRole::Event(Stream::Click) => self.keys[1] = self.key(click, Some("click.key")),
            RecordRole::Event(Stream::Conversion) => {
                self.keys[2] = self.key(conversion, Some("conversion.key"))
            }
            RecordRole::Labelled { group, slice } => {
                for (at, name) in [group, slice].into_iter().enumerate() {
                    self.keys[at] = self.key(name.map(str::to_owned).as_slice(), None);
                }
                let time =
                    reading.time.as_deref().or(settings.exposure.time.as_deref()).unwrap_or("click_time");
                self.remarks =
                    ["true_cvr", time, "conversion_time"].map(|name| self.field(name, None)).into();
            }
            _ => {}
        }
        if !matches!(role, RecordRole::Event(Stream::Click | Stream::Conversion) | RecordRole::Sampled) {
            self.features = settings
                .features
                .iter()
                .map(|(name, feature)| (self.field(name, None), feature.clone()))
                .collect();
        }
        if matches!(role, RecordRole::Joined | RecordRole::Labelled { .. }) {
            let joined = &settings.joined;
            self.labels = vec![
                self.field(&joined.click, Some("joined.click")),
                self.field(&joined.conversion, Some("joined.conversion")),
            ];
        }
        if self.keep == KeepJson::Cleaned {
            let names = reading.rename.values().map(String::as_str).chain(ADDED_BY_JOIN);
            self.replaced = names.map(|name| self.field(name, None)).collect();
        }
    }

    fn key(&mut self, names: &[String], needed_by: Option<&str>) -> (Vec<usize>, bool) {
        (names.iter().map(|name| self.field(name, needed_by)).collect(), needed_by.is_none())
    }

    fn field(&mut self, name: &str, needed_by: Option<&str>) -> usize {
        let at = self.fields.iter().position(|field| field.name == name).unwrap_or_else(|| {
            let source = self.options.source_of(name).to_owned();
            self.fields.push(WantedField { name: name.to_owned(), source, needed_by: None });
            self.fields.len() - 1
        });
        let field = &mut self.fields[at];
        field.needed_by = field.needed_by.take().or(needed_by.map(str::to_owned));
        at
    }

    pub fn is_timed(&self) -> bool {
        self.time.is_some()
    }

    /// Whether anything is made of a top-level field with this name.
    pub fn wants(&self, name: &str) -> bool {
        let is_or_holds = |source: &str| {
            source.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        self.keep != KeepJson::Nothing || self.fields.iter().any(|field| is_or_holds(&field.source))
    }

    /// Gives columns the spelling of the settings, where they differ only in letter case or spaces.
    pub fn match_column_names(&self, names: &mut [String]) {
        let is_field = |name: &String| self.fields.iter().any(|field| field.source == *name);
        for field in &self.fields {
            if !names.contains(&field.source)
                && let Some(name) = names
                    .iter_mut()
                    .find(|name| !is_field(name) && normalize_name(name) == normalize_name(&field.source))
            {
                name.clone_from(&field.source);
            }
        }
    }

    pub(super) fn reads_as_number(&self, source: &str) -> bool {
        let numbers = self
            .features
            .iter()
            .filter(|(_, feature)| feature.kind.ops().is_numeric())
            .map(|(field, _)| field);
        numbers.chain(&self.labels).any(|field| self.fields[*field].source == source)
    }

    /// Whether an event with these values is of this decoder's kind.
    pub(super) fn selects(&self, values: &[FieldValue<'_>]) -> bool {
        self.filters
            .iter()
            .all(|(field, ids)| values[*field].id().is_ok_and(|id| ids.iter().any(|wanted| *wanted == id)))
    }

    /// Writes every part but the last, and returns the event's time.
    pub(super) fn decode(
        &self,
        values: &[FieldValue<'_>],
        dialect: ValueDialect<'_>,
        now: EventTime,
        body: &mut BodyWriter<'_>,
    ) -> Result<EventTime, Cause> {
        let blame = |field: usize| move |cause| format!("`{}`: {cause}", self.fields[field].source);
        let time = match self.time {
            Some(field) if matches!(values[field], FieldValue::Missing) => return Err(self.missing(field)),
            Some(field) => values[field]
                .text()
                .and_then(|text| self.time_parser.read(&text, now + self.max_ahead))
                .map_err(blame(field))?,
            None => EventTime::MIN,
        };
        for (at, (fields, optional)) in self.keys.iter().enumerate() {
            let start = body.out.len();
            for &field in fields {
                let respelled;
                let id = match values[field].plain_id() {
                    Some(id) => id,
                    None => {
                        respelled = values[field].id().map_err(blame(field))?;
                        &respelled
                    }
                };
                if id.is_empty() && *optional {
                    body.out.truncate(start);
                    break;
                } else if id.is_empty() {
                    return Err(self.missing(field));
                }
                // A time is one id however it is spelled.
                let mut digits = itoa::Buffer::new();
                put_id(
                    body.out,
                    if Some(field) == self.time { digits.format(time.0) } else { id }.as_bytes(),
                );
            }
            for field in self.remarks.iter().filter(|_| at + 1 == self.keys.len()) {
                put_id(body.out, values[*field].text().unwrap_or_default().as_bytes());
            }
            body.end_part();
        }
        for (field, feature) in &self.features {
            feature.parse(values[*field], dialect, body.out).map_err(blame(*field))?;
        }
        for &field in &self.labels {
            body.out.push(values[field].label().map_err(blame(field))?.into());
        }
        body.end_part();
        Ok(time)
    }

    #[cold]
    fn missing(&self, field: usize) -> Cause {
        let WantedField { source, needed_by, .. } = &self.fields[field];
        format!("`{source}` is missing, and {} needs it", needed_by.as_deref().unwrap_or("a setting"))
    }

    /// Reports the features and optional keys that no event had.
    pub fn warn_of_unseen(&self, coverage: &FieldCoverage) {
        let features = self.features.iter().map(|(field, _)| field);
        let used: BTreeSet<_> = features.chain(self.keys.iter().flat_map(|key| &key.0)).collect();
        for field in used.into_iter().filter(|field| coverage.lacks(**field)) {
            let (name, events, section) = (&self.fields[*field].source, coverage.events, self.section);
            tracing::warn!(
                "`{name}` is missing from all {events} events; check its spelling, or map it in \
                 {section}.rename"
            );
        }
    }
}
