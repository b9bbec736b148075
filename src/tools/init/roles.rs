//! Decides which log holds which stream.

use std::path::Path;

use super::draft::SettingsDraft;
use super::log::SampledLog;
use super::sample::SampleColumn;
use super::sampling::SampleSources;
use super::words;
use super::words::shown;
use crate::config::OneOrMany;
use crate::types::{Error, FieldValue, PerStream, Result, Stream, quoted};

/// The logs that will be trained on, each with its role.
pub enum AssignedLogs {
    /// Joined rows, with the fields of their click and their conversion.
    Joined(Box<SampledLog>, [String; 2]),
    /// Two or three logs, in the order of their streams.
    Streams(Vec<(Stream, SampledLog)>),
}

impl SampledLog {
    fn labels(&self) -> Option<[String; 2]> {
        let label = |stream| {
            let named = self.sample.scalars().filter(|column| words::label(&column.name) == Some(stream));
            let binary =
                named.filter(|column| column.fraction(|text| FieldValue::Text(text).label().is_ok()) == 1.0);
            binary
                .min_by_key(|column| !column.name.contains(&stream.name()[..4]))
                .map(|column| column.name.clone())
        };
        Some([label(Stream::Click)?, label(Stream::Conversion)?])
    }

    /// Splits the log into one for each stream, if some field's values name several streams.
    fn split(self, draft: &mut SettingsDraft) -> Vec<Self> {
        let kinds = |column: &SampleColumn| {
            let mut kinds = PerStream::from_fn(|stream| {
                let named = column.texts().filter(|text| words::stream(text) == Some(stream));
                named.map(str::to_owned).collect::<Vec<_>>()
            });
            // Where there is a `view_item_list`, that is the exposure, and `view_item` is the item's own page.
            let is_listing = |value: &String| words::has(value, "list impression");
            if kinds[Stream::Exposure].iter().any(is_listing) {
                kinds[Stream::Exposure].retain(is_listing);
            }
            kinds
        };
        let count =
            |column: &&SampleColumn| kinds(column).values().filter(|values| !values.is_empty()).count();
        let field = self
            .sample
            .scalars()
            .filter(|column| column.distinct() <= 32 && count(column) > 1)
            .max_by_key(count);
        let Some(field) = field.filter(|_| self.stream.is_none() || self.stream_is_explicit) else {
            return vec![self];
        };
        let named = kinds(field).as_slice().concat();
        let others: Vec<_> =
            field.texts().filter(|text| !named.iter().any(|named| named == text)).map(quoted).collect();
        if !others.is_empty() && self.stream.is_none() {
            draft.note(&format!(
                "Events whose {} is {} are left out of training.",
                shown(&field.name),
                others.join(" or ")
            ));
        }
        let parts = kinds(field).into_iter().filter(|(_, values)| !values.is_empty());
        let part = |(stream, values): (Stream, Vec<String>)| {
            let rows = self
                .events
                .iter()
                .zip(&field.rows)
                .filter(|(_, code)| values.contains(&field.values[**code as usize]));
            let events = rows.map(|(event, _)| event.clone()).collect();
            let mut options = self.options.clone();
            options.only.insert(field.name.clone(), OneOrMany(values));
            let (name, arguments, topics) = (self.name.clone(), self.arguments.clone(), self.topics.clone());
            Self {
                name,
                stream: Some(stream),
                arguments,
                topics,
                options,
                share: self.share,
                ..Self::default()
            }
            .with_events(events)
        };
        let parts: Vec<_> = parts
            .filter(|(stream, _)| self.stream.is_none_or(|explicit_stream| explicit_stream == *stream))
            .map(part)
            .collect();
        if parts.is_empty() { vec![self] } else { parts }
    }
}

pub fn assign(mut logs: Vec<SampledLog>, draft: &mut SettingsDraft) -> Result<AssignedLogs> {
    let named = logs.iter().filter(|log| log.stream.is_some()).count();
    let is_joined = |log: &SampledLog| {
        log.topics.is_empty() && (log.stream.is_none() || named == 1) && log.labels().is_some()
    };
    let mut joined: Vec<_> = logs.extract_if(.., |log| is_joined(log)).collect();
    let mut logs: Vec<_> = logs.into_iter().flat_map(|log| log.split(draft)).collect();
    let is_test = |log: &SampledLog| {
        words::has(
            &log.files[0].file_name().unwrap_or_default().to_string_lossy(),
            "test valid validation val dev holdout eval",
        )
    };
    joined.sort_by_key(|log| (is_test(log), std::cmp::Reverse(log.sample.rows)));
    let chosen = (logs.len() < 2 && !joined.is_empty()).then(|| joined.remove(0));
    let unused = joined.iter().chain(logs.iter().filter(|_| chosen.is_some()));
    unused.for_each(|log| draft.note(&format!("{} is left out of training.", log.name)));
    if let Some((labels, log)) = chosen.and_then(|log| Some((log.labels()?, log))) {
        return Ok(AssignedLogs::Joined(log.into(), labels));
    }
    logs.iter_mut().for_each(super::lists::unroll_objects);
    let logs = by_stream(logs, draft)?;
    note_sources(&logs, draft);
    Ok(AssignedLogs::Streams(logs))
}

fn note_sources(logs: &[(Stream, SampledLog)], draft: &mut SettingsDraft) {
    for (stream, log) in logs.iter().filter(|(_, log)| log.options.only.is_empty()) {
        let is_shared = |(other, theirs): &(Stream, SampledLog)| {
            other != stream && (&theirs.arguments, &theirs.topics) == (&log.arguments, &log.topics)
        };
        if logs.iter().any(is_shared) {
            let (name, events, section) = (&log.name, stream.plural(), stream.name());
            draft.note(&format!(
                "Every event of {name} is taken for one of the {events}. If only some are, add --set '{section}.where={{FIELD=\"VALUE\"}}'."
            ));
        }
    }
    if logs.iter().any(|(_, log)| log.arguments.iter().any(|path| path == Path::new("-"))) {
        draft.note(
            "Standard input cannot be read again. Save the events to a file, and give that in place of `-`.",
        );
    }
}

/// Assigns each log to a stream. Logs whose names say nothing get the streams that are left, by size.
fn by_stream(mut logs: Vec<SampledLog>, draft: &mut SettingsDraft) -> Result<Vec<(Stream, SampledLog)>> {
    let advice = "Say which is which with --exposures, --clicks and --conversions, or give rows with the labels `click` and `conversion`";
    if let [log] = &logs[..] {
        let fields = log
            .sample
            .columns
            .iter()
            .take(30)
            .map(|column| shown(&column.name))
            .collect::<Vec<_>>()
            .join(", ");
        return Err(Error::Input(format!("{} has one kind of event, with {fields}. {advice}", log.name)));
    }
    logs.sort_by(|a, b| {
        (a.stream.is_none(), b.sample.rows as f64 / b.share)
            .partial_cmp(&(b.stream.is_none(), a.sample.rows as f64 / a.share))
            .unwrap_or(std::cmp::Ordering::Equal)
    });
    let (mut slots, skip) = (
        PerStream::<Option<SampledLog>>::default(),
        usize::from(logs.len() == 2 && logs.iter().all(|log| log.stream != Some(Stream::Exposure))),
    );
    for log in logs {
        let free = || Stream::ALL.into_iter().skip(skip).find(|stream| slots[*stream].is_none());
        let Some(stream) = log.stream.or_else(free) else {
            draft.note(&format!("{} is left out of training.", log.name));
            continue;
        };
        if log.stream.is_none() {
            draft.note(&format!("By its size, {} is taken for the {}.", log.name, stream.plural()));
        }
        match &mut slots[stream] {
            Some(first) => first.merge(log),
            empty => *empty = Some(log),
        }
    }
    // With only views and purchases, the views are the clicks: a product's page is viewed after one.
    if slots[Stream::Click].is_none() {
        slots.swap(Stream::Exposure, Stream::Click);
    }
    let logs: Vec<_> = slots.into_iter().filter_map(|(stream, log)| Some((stream, log?))).collect();
    if logs.len() < 2 {
        Err(Error::Input(format!("there is only one kind of event. {advice}")))
    } else {
        Ok(logs)
    }
}

impl AssignedLogs {
    pub fn command(&self, sources: &SampleSources) -> Vec<String> {
        let flagged = |flag: &str, log: &SampledLog| {
            [format!("--{flag}")]
                .into_iter()
                .chain(log.arguments.iter().map(|path| path.display().to_string()))
                .collect::<Vec<_>>()
        };
        let files: Vec<String> = match (self, sources) {
            (_, SampleSources::Topics(_)) => return vec!["train".into()],
            (Self::Joined(log, _), _) => flagged("joined", log),
            (Self::Streams(logs), _) => {
                let none = logs
                    .iter()
                    .all(|(stream, _)| *stream != Stream::Conversion)
                    .then(|| ["--conversions", "/dev/null"].map(String::from));
                logs.iter()
                    .flat_map(|(stream, log)| flagged(stream.plural(), log))
                    .chain(none.into_iter().flatten())
                    .collect()
            }
        };
        [vec!["replay".into()], files, vec!["--flush".into()]].concat()
    }
}
