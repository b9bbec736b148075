//! Decides which log holds which stream.

use std::cmp::Reverse;

use super::draft::SettingsDraft;
use super::labels::LabelFields;
use super::log::SampledLog;
use super::options::InitOptions;
use super::sample::{SampleColumn, ValueShape};
use super::times::TimeField;
use super::undecided::undecided;
use super::words::{HELD_OUT, ITEMS, has, is_id_of, is_item_list, shown};
use super::{changes, kinds, labels, lists, parts};
use crate::types::{Error, PerStream, Result, Stream};

const ADVICE: &str = "Say which log is which with --exposures, --clicks and --conversions, or name the labels with \
                      --set joined.click=FIELD --set joined.conversion=FIELD";

/// The logs that will be trained on, each with its role.
pub enum AssignedLogs {
    Joined(Box<SampledLog>, LabelFields),
    Streams(StreamLogs),
}

/// Separate logs. Each has its stream.
pub struct StreamLogs {
    /// The logs that may be the exposures, the likeliest first.
    pub exposures: Vec<SampledLog>,
    /// The clicks, and the conversions if there are any.
    pub partners: Vec<SampledLog>,
    /// The tables without a time that lay beside the logs.
    pub catalogues: Vec<SampledLog>,
}

pub fn assign(
    logs: Vec<SampledLog>,
    options: &InitOptions<'_>,
    draft: &mut SettingsDraft,
) -> Result<AssignedLogs> {
    let named = logs.iter().filter(|log| log.stream.is_some()).count();
    let mut logs: Vec<_> = logs.into_iter().map(changes::new_rows).map(lists::unroll_rows).collect();
    let is_table = |log: &mut SampledLog| {
        let is_labelled =
            labels::are_given(options) || ((log.stream.is_none() || named == 1) && labels::has_both(log));
        log.topics.is_empty() && is_labelled
    };
    let mut tables: Vec<_> = logs.extract_if(.., is_table).collect();
    let (mut parts, others) = parts::split(logs, options)?;
    let is_event_log = |log: &&SampledLog| !is_held_out(log) && TimeField::any(log);
    let has_streams = parts.iter().filter(is_event_log).count() + others.len().min(1) >= 2;
    if !has_streams && tables.is_empty() && parts.iter().all(|log| log.topics.is_empty()) {
        let has_labels = |log: &mut SampledLog| !matches!(labels::find(log, options), Ok(None));
        tables.extend(parts.extract_if(.., has_labels));
    }
    tables.sort_by_key(|log| (is_held_out(log), Reverse(log.sample.rows)));
    let table = (!has_streams && !tables.is_empty()).then(|| tables.remove(0));
    tables.iter().chain(parts.iter().filter(|_| table.is_some())).for_each(|log| leave_out(log, draft));
    let Some(table) = table else {
        return by_stream(parts, others, options, draft).map(AssignedLogs::Streams);
    };
    match labels::find(&table, options) {
        Ok(Some(labels)) => Ok(AssignedLogs::Joined(table.into(), labels)),
        Err(_) if labels::named(&table, Stream::Click).is_empty() && is_log_of_codes(&table) => {
            Err(one_kind(&table))
        }
        Ok(None) => Err(one_kind(&table)),
        Err(error) => Err(error),
    }
}

fn is_held_out(log: &SampledLog) -> bool {
    log.files
        .first()
        .and_then(|file| file.file_name())
        .is_some_and(|name| has(&name.to_string_lossy(), HELD_OUT))
}

/// Whether a log has a time, and a field that is named like the kind of event.
fn is_log_of_codes(log: &SampledLog) -> bool {
    log.sample.scalars().any(|field| kinds::is_named_like_kind(&field.name)) && TimeField::any(log)
}

fn leave_out(log: &SampledLog, draft: &mut SettingsDraft) {
    draft.note(&format!("{} is left out of training.", log.name));
}

fn one_kind(log: &SampledLog) -> Error {
    let fields: Vec<_> = log.sample.columns.iter().take(30).map(|column| shown(&column.name)).collect();
    let problem = format!("{} has one kind of event, with {}. {ADVICE}", log.title(), fields.join(", "));
    undecided(&problem, if TimeField::any(log) { kinds::candidates(log) } else { Vec::new() })
}

/// Assigns each log to a stream. Logs whose names say nothing get the streams that are left, by size.
fn by_stream(
    mut logs: Vec<SampledLog>,
    mut others: Vec<SampledLog>,
    options: &InitOptions<'_>,
    draft: &mut SettingsDraft,
) -> Result<StreamLogs> {
    if let ([log], []) = (&logs[..], &others[..]) {
        return Err(one_kind(log));
    }
    let has_streams = logs.iter().filter(|log| TimeField::any(log)).count() + others.len().min(1) >= 2;
    let catalogues: Vec<_> =
        logs.extract_if(.., |log| has_streams && log.stream.is_none() && !TimeField::any(log)).collect();
    catalogues.iter().for_each(|log| leave_out(log, draft));
    logs.sort_by_key(|log| (log.stream.is_none(), Reverse(log.size())));
    if logs.iter().any(|log| log.stream == Some(Stream::Exposure))
        && logs.iter().any(|log| log.stream == Some(Stream::Click))
    {
        others.clear();
    }
    let mut slots = PerStream::<Option<SampledLog>>::default();
    let count = logs.len();
    for log in logs {
        let may_be_exposures = match &slots[Stream::Click] {
            Some(clicks) => slots[Stream::Conversion].is_some() || log.size() > clicks.size(),
            None => count > 2,
        };
        let is_free =
            |stream: &Stream| slots[*stream].is_none() && (*stream != Stream::Exposure || may_be_exposures);
        let Some(stream) = log.stream.or_else(|| Stream::ALL.into_iter().find(is_free)) else {
            leave_out(&log, draft);
            continue;
        };
        if log.stream.is_none() && (stream != Stream::Exposure || others.is_empty()) {
            draft.note(&format!("By its size, {} is taken for the {}.", log.name, stream.plural()));
        }
        match &mut slots[stream] {
            Some(first) => first.merge(log),
            empty => *empty = Some(log),
        }
    }
    if slots[Stream::Click].is_none() {
        if let Some(exposures) =
            slots[Stream::Exposure].as_ref().filter(|_| others.iter().all(|log| log.stream.is_none()))
        {
            kinds::check_unnamed(exposures, Stream::Click, options)?;
        }
        slots[Stream::Click] = stand_in_for_clicks(&mut slots[Stream::Exposure], &mut others, draft);
    }
    if let (Some(clicks), None) = (&slots[Stream::Click], &slots[Stream::Conversion]) {
        kinds::check_unnamed(clicks, Stream::Conversion, options)?;
    }
    // A view of a page is no exposure of the items that were clicked.
    if slots[Stream::Click].as_ref().is_some_and(names_items) {
        others.retain(|log| names_items(log) || !lists::all(log).is_empty());
    }
    let read_as = |stream, log| SampledLog { stream: Some(stream), ..log }.with_given(options);
    let exposures = slots[Stream::Exposure].take().into_iter().chain(others);
    let exposures = exposures.map(|log| read_as(Stream::Exposure, log)).collect::<Result<Vec<_>>>()?;
    let partners = slots.into_iter().filter_map(|(stream, log)| Some(read_as(stream, log?)));
    let partners = partners.collect::<Result<Vec<_>>>()?;
    if exposures.len().min(1) + partners.len() < 2 {
        return Err(Error::Input(format!("there is only one kind of event. {ADVICE}")));
    }
    let has_log = |stream: &Stream| exposures.iter().chain(&partners).any(|log| log.stream == Some(*stream));
    match options.streams().find(|stream| !has_log(stream) && !options.denies(*stream)) {
        Some(stream) => Err(Error::Settings(format!(
            "--set {}.…: no log is known to be the {1}; say which is with --{1}",
            stream.name(),
            stream.plural()
        ))),
        None => Ok(StreamLogs { exposures, partners, catalogues }),
    }
}

fn names_items(log: &SampledLog) -> bool {
    let is_item = |column: &SampleColumn| match column.shape {
        ValueShape::Scalar => is_id_of(&column.name, ITEMS),
        _ => is_item_list(&column.name),
    };
    log.sample.columns.iter().any(is_item)
}

/// Where no events are called clicks: the exposures that are marked as clicked, or else the views, because an item's
/// own page is viewed after a click.
fn stand_in_for_clicks(
    exposures: &mut Option<SampledLog>,
    others: &mut Vec<SampledLog>,
    draft: &mut SettingsDraft,
) -> Option<SampledLog> {
    if let Some(log) = exposures
        && let [flag] = labels::named(log, Stream::Click)[..]
    {
        let is_true = |text: &&str| crate::types::FieldValue::Text(text).label() == Ok(true);
        let values: Vec<_> = flag.texts().filter(is_true).map(str::to_owned).collect();
        if !values.is_empty() {
            return Some(log.select(&flag.name, values));
        }
    }
    let views =
        std::mem::take(others).into_iter().find(|log| log.stream.is_some()).or_else(|| exposures.take())?;
    draft.note(&format!("No events are called clicks, so those of {} are taken for them.", views.title()));
    Some(views)
}
