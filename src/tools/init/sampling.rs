//! Reads a sample of each group of similar files, or of each topic.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::log::SampledLog;
use super::options::InitOptions;
use super::{header, words};
use crate::config::Settings;
use crate::ingest::files::{FileScanner, ScannedRecord, check_readable, expand};
use crate::ingest::kafka::sample_records;
use crate::ingest::{EventDecoder, KeepJson, RecordRole};
use crate::train::RunControl;
use crate::types::{BodyPart, Error, EventBody, Result, Stream};

/// A sample ends at this many events, or at [`MAX_BYTES`].
const MAX_EVENTS: usize = 300_000;
pub const MAX_BYTES: usize = 128 << 20;

/// The extensions and names of files that often lie beside logs, and are not logs.
const NOT_LOGS: &str = "toml md html png pdf py sh yml yaml avsc proto license readme";

/// What `init` was asked to sample.
pub enum SampleSources {
    /// Each path with its stream, if the user said which.
    Files(Vec<(Option<Stream>, PathBuf)>),
    Topics(Vec<String>),
}

pub fn sample_logs(
    sources: &SampleSources,
    options: &InitOptions<'_>,
    control: &RunControl<'_>,
) -> Result<Vec<SampledLog>> {
    let logs: Vec<SampledLog> = match sources {
        SampleSources::Topics(topics) => {
            topics.iter().map(|topic| sample_topic(topic, options)).collect::<Result<_>>()?
        }
        SampleSources::Files(paths) => {
            group(paths)?.into_iter().map(|log| sample_files(log, options, control)).collect::<Result<_>>()?
        }
    };
    match options.decoded_streams().find(|target| logs.iter().all(|log| log.stream != Some(*target))) {
        Some(target) => Err(Error::Settings(format!(
            "--set {}.…: no log is known by its name to be the {1}; say which is with --{1}",
            target.name(),
            target.plural()
        ))),
        None => logs.into_iter().map(|log| log.with_given(options)).collect(),
    }
}

/// The settings that a log is sampled with. Its events are selected and unrolled afterwards.
fn sampling_settings(options: &InitOptions<'_>, stream: Option<Stream>) -> Result<Settings> {
    let mut settings = options.settings(stream)?;
    (settings.joined.only, settings.joined.unroll) = Default::default();
    Ok(settings)
}

/// Groups files into logs. Files belong together if their names suggest the same stream, or differ only in
/// their digits.
fn group(paths: &[(Option<Stream>, PathBuf)]) -> Result<Vec<SampledLog>> {
    let mut groups: BTreeMap<(Option<Stream>, Vec<String>), SampledLog> = BTreeMap::new();
    for (explicit_stream, path) in paths {
        let files = expand(std::slice::from_ref(path))?;
        let is_log = |file: &&PathBuf| {
            !words::has(
                &file.extension().or(file.file_name()).unwrap_or_default().to_string_lossy(),
                NOT_LOGS,
            )
        };
        let names_stream = |file: &&PathBuf| {
            words::stream(&file.file_name().unwrap_or_default().to_string_lossy()).is_some()
        };
        let telling: BTreeSet<_> =
            files.iter().filter(names_stream).filter_map(|file| file.parent()).collect();
        let keyed: Vec<_> = files
            .iter()
            .map(|file| (is_log(&file).then(|| group_key(*explicit_stream, path, file, &telling)), file))
            .collect();
        // The suggested command names a directory instead of its files, if they are all of one log.
        let mut directories = BTreeMap::new();
        for (key, file) in &keyed {
            for above in file.ancestors().take_while(|above| above.starts_with(path)).chain([path.as_path()])
            {
                let sole = directories.entry(above).or_insert(key);
                *sole = if *sole == key { key } else { &None };
            }
        }
        for (key, file) in keyed.iter().filter_map(|(key, file)| Some((key.as_ref()?, *file))) {
            let log = groups.entry(key.clone()).or_insert_with(|| SampledLog {
                stream: key.0,
                stream_is_explicit: explicit_stream.is_some(),
                ..SampledLog::default()
            });
            let is_whole = |above: &&Path| directories.get(above).is_some_and(|sole| sole.is_some());
            let argument =
                file.ancestors().chain([path.as_path()]).filter(is_whole).last().unwrap_or(file).to_owned();
            log.arguments.extend((log.arguments.last() != Some(&argument)).then_some(argument));
            log.files.push(file.clone());
        }
    }
    Ok(groups.into_values().collect())
}

/// In the `telling` directories, the names of files say what they hold, and the directory's own name says nothing.
fn group_key(
    explicit_stream: Option<Stream>,
    given: &Path,
    file: &Path,
    telling: &BTreeSet<&Path>,
) -> (Option<Stream>, Vec<String>) {
    // Of the directories above what the user gave, only the nearest is likely to be about the logs.
    let depth = (file.iter().count() + 2).saturating_sub(given.iter().count());
    let depth = if file.parent().is_some_and(|parent| telling.contains(parent)) { 1 } else { depth };
    let names: Vec<_> = file.iter().rev().take(depth).map(|name| name.to_string_lossy()).collect();
    let is_split = words::has(&names[0], words::HELD_OUT) || words::has(&names[0], "train joined");
    match explicit_stream
        .or(names.iter().take(if is_split { 1 } else { depth }).find_map(|name| words::stream(name)))
    {
        Some(stream) if explicit_stream.is_some() || !is_split => (Some(stream), Vec::new()),
        stream => {
            // Spark's and Hadoop's file names are generated, and say nothing about the log.
            let own = names.iter().filter(|name| !name.starts_with("part") && !name.contains('='));
            (stream, own.flat_map(|name| words::words(name.split('.').next().unwrap_or_default())).collect())
        }
    }
}

/// The events of a sample that is being read.
#[derive(Default)]
struct SampledEvents {
    json: Vec<String>,
    bytes: usize,
}

impl SampledEvents {
    /// Adds an event, and returns whether the sample had room for it.
    fn push(&mut self, json: &[u8]) -> bool {
        self.bytes += json.len();
        let room = self.json.len() < MAX_EVENTS && self.bytes < MAX_BYTES;
        self.json.extend(room.then(|| String::from_utf8_lossy(json).into_owned()));
        room
    }
}

fn sample_topic(topic: &str, options: &InitOptions<'_>) -> Result<SampledLog> {
    let settings = &sampling_settings(options, words::stream(topic))?;
    let mut events = SampledEvents::default();
    let total = sample_records(settings, topic, MAX_EVENTS - 1000, |json| _ = events.push(json))?;
    let mut log = SampledLog {
        name: format!("the topic {topic}"),
        stream: words::stream(topic),
        topics: vec![topic.into()],
        ..SampledLog::default()
    };
    log.share = (events.json.len() as f64 / total as f64).min(1.0);
    log.options = settings.joined.read_options();
    Ok(log.with_events(events.json))
}

fn sample_files(
    mut log: SampledLog,
    options: &InitOptions<'_>,
    control: &RunControl<'_>,
) -> Result<SampledLog> {
    let more = if log.files.len() > 1 { format!(" and {} more", log.files.len() - 1) } else { String::new() };
    log.name = format!("{}{more}", log.files[0].display());
    let mut events = SampledEvents::default();
    let mut first_rejection = None;
    let mut settings = sampling_settings(options, log.stream)?;
    let mut scan = |settings: &Settings, events: &mut SampledEvents, most: usize| {
        let decoder = EventDecoder::new(settings, RecordRole::Sampled, KeepJson::Original)?;
        let progress = |share| control.reading(share);
        let scanner = FileScanner::new(&log.files, &progress)?;
        let scanned = scanner.scan(&log.files, decoder, |_, entry| match entry {
            ScannedRecord::Event { body, .. }
                if events.json.len() < most && events.push(EventBody::from(body).part(BodyPart::Json)) =>
            {
                Ok(())
            }
            ScannedRecord::Event { .. } => Err(Error::Interrupted),
            ScannedRecord::Rejected(row) => {
                Ok(_ = first_rejection.get_or_insert_with(|| format!("{}: {}", row.place, row.cause)))
            }
        });
        match scanned {
            Err(Error::Interrupted) if !control.stopped() => Ok(scanner.fraction_read().min(0.999)),
            scanned => scanned.map(|_| 1.0),
        }
    };
    // Looking for a missing header takes an extra read, which a pipe does not allow.
    let can_reread = log.files.iter().all(|file| check_readable(file).is_ok_and(|size| size > 0));
    if can_reread && settings.joined.columns.is_empty() {
        let mut first = SampledEvents::default();
        scan(&settings, &mut first, header::ROWS)?;
        settings.joined.columns.0 = header::made_up_columns(&first.json);
    }
    log.share = scan(&settings, &mut events, MAX_EVENTS)?;
    if events.json.is_empty() {
        return Err(Error::Input(
            first_rejection.unwrap_or(format!("{} has no events to learn from", log.name)),
        ));
    }
    log.options = settings.joined.read_options();
    Ok(log.with_events(events.json))
}
