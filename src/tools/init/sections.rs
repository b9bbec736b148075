//! Writes the sections that say how each log is read.

use std::collections::BTreeSet;
use std::path::Path;

use super::draft::SettingsDraft;
use super::keys::KeyGuess;
use super::log::SampledLog;
use super::options::InitOptions;
use super::readings::{LinkedLogs, PartnerLog};
use super::sample::SampleColumn;
use super::spelling;
use super::times::TimedLog;
use super::words::PER_EVENT;
use crate::config::{OneOrMany, ReadOptions};
use crate::types::{Result, Stream, quoted};

/// A kind of event is dropped if its events join at less than this share of the rate of the best kind.
const MIN_RELATIVE_RATE: f64 = 0.1;

/// Fewer events than this that lack the key are left to be rejected.
const MIN_UNKEYED: usize = 20;

/// The name that the settings have for a field of the events.
pub fn renamed<'a>(options: &'a ReadOptions, field: &'a str) -> &'a str {
    options.rename.get(field).map_or(field, String::as_str)
}

/// Writes the reading options that are not the defaults, apart from the time.
pub fn write_options(log: &SampledLog, options: &ReadOptions, draft: &mut SettingsDraft) {
    let only = options.only.iter().map(|(field, values)| (renamed(options, field).into(), values.clone()));
    let mut options = ReadOptions { time: None, only: only.collect(), ..options.clone() };
    options.null.0.extend(log.sample.nulls.iter().filter(|null| !log.options.null.contains(null)).cloned());
    let as_table = |options: &ReadOptions| toml::Table::try_from(options).unwrap_or_default();
    let defaults = as_table(&ReadOptions::default());
    for (key, value) in as_table(&options).into_iter().filter(|(key, value)| defaults.get(key) != Some(value))
    {
        let why = match key.as_str() {
            "unroll" => "each item of this list is an event",
            "rename" => "the same field under another name",
            "columns" => "there is no header",
            "where" if !log.row_prefix.is_empty() => "new rows count, and later changes to them do not",
            _ => "",
        };
        draft.set(&key, value, why);
    }
}

/// Writes a section for each stream.
pub fn write_streams(logs: &LinkedLogs, given: &InitOptions<'_>, draft: &mut SettingsDraft) -> Result<()> {
    let first = &logs.first;
    let next = &logs.partners[0];
    let mut written = vec![narrowed(first, &next.key.matched_exposures(first), given)];
    select_keyed(&mut written[0], &first.log, next.key.fields.iter().map(|(own, _)| own));
    write_source(first, &written[0], draft);
    match (first.stream(), given.key(first.stream())?) {
        (Stream::Exposure, id) if id.is_empty() => write_id(first, &next.key, draft),
        (Stream::Exposure, id) => draft.set("id", id, ""),
        (_, key) => {
            key.first().inspect(|_| draft.set("key", key.clone(), ""));
            draft.note("There are no exposures, so only CVR is trained, and nothing can be debiased.");
        }
    }
    for PartnerLog { timed, key } in &logs.partners {
        let mut options =
            narrowed(timed, &key.matches.iter().map(Option::is_some).collect::<Vec<_>>(), given);
        select_keyed(&mut options, &timed.log, key.fields.iter().map(|(_, theirs)| theirs));
        add_renames(&mut options, timed, first, key);
        write_source(timed, &options, draft);
        draft.set("key", key_names(first, key), &format!("{:.0}% have an exposure's", 100.0 * key.share));
        spelling::mismatches(&first.log, &timed.log).iter().for_each(|(_, note)| draft.note(note));
        written.push(options);
    }
    if logs.lacks_conversions() {
        draft.section("conversion", "");
        draft.note("There are no conversions, so CVR cannot be learned. Describe them under [conversion] once there are.");
        next.timed.timing.write(&next.timed.timing.field, draft);
        draft.set("key", key_names(first, &next.key), "");
    }
    note_sources(logs, &written, draft);
    Ok(())
}

fn write_source(timed: &TimedLog, options: &ReadOptions, draft: &mut SettingsDraft) {
    draft.section(timed.stream().name(), &timed.log.describe());
    if !timed.log.topics.is_empty() {
        draft.set("topic", timed.log.topics.clone(), "");
    }
    timed.timing.write(renamed(options, &timed.timing.field), draft);
    write_options(&timed.log, options, draft);
}

fn key_names(first: &TimedLog, key: &KeyGuess) -> Vec<String> {
    key.fields.iter().map(|(own, _)| renamed(&first.log.options, own).to_owned()).collect()
}

/// Gives the partners' fields of the key the exposures' names. A field that had such a name, and is needed too, gets
/// another.
fn add_renames(options: &mut ReadOptions, partner: &TimedLog, first: &TimedLog, key: &KeyGuess) {
    for (name, (_, field)) in
        key_names(first, key).into_iter().zip(&key.fields).filter(|(name, (_, field))| name != field)
    {
        if name == partner.timing.field || options.only.contains_key(&name) {
            options.rename.entry(name.clone()).or_insert(format!("{}_{name}", partner.stream().name()));
        }
        options.rename.insert(field.clone(), name);
    }
}

/// The log's options, without the guessed kinds of event whose rows hardly ever join.
fn narrowed(timed: &TimedLog, is_joined: &[bool], given: &InitOptions<'_>) -> ReadOptions {
    let log = &timed.log;
    let mut options = timed.log.options.clone();
    let is_guessed =
        !given.applies(timed.stream(), "where") && !log.kinds.is_empty() && log.row_prefix.is_empty();
    for (field, kinds) in options.only.iter_mut().filter(|_| is_guessed) {
        let Some(column) = log.sample.column(field) else { continue };
        let rate = |kind: &String| {
            let rows = (0..log.sample.rows).filter(|row| column.text(*row) == kind);
            rows.clone().filter(|row| is_joined[*row]).count() as f64 / rows.count().max(1) as f64
        };
        let best = kinds.iter().map(rate).fold(0.0, f64::max);
        kinds.0.retain(|kind| rate(kind) >= MIN_RELATIVE_RATE * best);
    }
    options
}

/// Adds a second field to a guessed `where`, if its values tell the events that have the key from those that lack it, as
/// they tell the clicks on products from those on banners.
fn select_keyed<'a>(options: &mut ReadOptions, log: &SampledLog, key: impl Iterator<Item = &'a String>) {
    let key: Vec<_> = key.filter_map(|field| log.sample.column(field)).collect();
    let is_keyed = |row: &usize| key.iter().all(|column| column.rows[*row] > 0);
    let (keyed, others): (Vec<_>, Vec<_>) = (0..log.sample.rows).partition(is_keyed);
    if log.kinds.is_empty() || others.len() < MIN_UNKEYED {
        return;
    }
    let selection = |column: &SampleColumn| {
        let values: BTreeSet<_> = keyed.iter().map(|row| column.text(*row)).collect();
        let separates = values.len() <= 3 && others.iter().all(|row| !values.contains(column.text(*row)));
        separates.then(|| (column.name.clone(), OneOrMany(values.into_iter().map(str::to_owned).collect())))
    };
    let fields =
        log.sample.scalars().filter(|column| column.distinct() <= 32 && column.present() == log.sample.rows);
    options
        .only
        .extend(fields.filter(|column| !log.options.only.contains_key(&column.name)).find_map(selection));
}

/// Writes `exposure.id`, if exposures that share the key and the time are copies of each other. A key that names one
/// request is used without the time, and so also catches an exposure that was sent again later.
fn write_id(TimedLog { log, timing }: &TimedLog, key: &KeyGuess, draft: &mut SettingsDraft) {
    let fields: Vec<_> = key.fields.iter().map(|(own, _)| own.as_str()).collect();
    let with_time =
        [&fields[..], &[timing.field.as_str()][..usize::from(!fields.contains(&timing.field.as_str()))]]
            .concat();
    let alone = fields.iter().any(|name| super::words::is_id_of(name, PER_EVENT)).then_some(fields);
    for id in alone.into_iter().chain([with_time]) {
        let ids = log.sample.combinations(|name| id.contains(&name));
        let events = log
            .sample
            .combinations(|name| id.contains(&name) || !(name.starts_with('$') || name == timing.field));
        if 1000 * ids >= 995 * events {
            let names: Vec<_> = id.iter().map(|field| renamed(&log.options, field)).collect();
            return draft.set("id", names, &format!("{} in the sample are repeats", log.sample.rows - ids));
        }
    }
}

/// Notes the kinds of event that no stream takes, and the logs that two streams take whole.
fn note_sources(logs: &LinkedLogs, written: &[ReadOptions], draft: &mut SettingsDraft) {
    let is_taken = |kind: &&String| {
        written.iter().flat_map(|options| options.only.values()).any(|kinds| kinds.contains(kind))
    };
    let mut unused: Vec<_> = logs
        .all()
        .flat_map(|timed| &timed.log.kinds)
        .map(|(kind, _)| kind)
        .filter(|kind| !is_taken(kind))
        .map(|kind| quoted(kind))
        .collect();
    unused.sort();
    unused.dedup();
    if !unused.is_empty() {
        draft.note(&format!("These kinds of event are left out of training: {}.", unused.join(", ")));
    }
    for timed in logs.all().filter(|timed| timed.log.options.only.is_empty()) {
        let is_shared = |other: &TimedLog| {
            other.stream() != timed.stream()
                && other.log.name == timed.log.name
                && (timed.stream() != Stream::Exposure || other.log.options.only.is_empty())
        };
        if logs.all().any(is_shared) {
            let name = &timed.log.name;
            let events = timed.stream().plural();
            let section = timed.stream().name();
            draft.note(&format!(
                "Every event of {name} is taken for one of the {events}. If only some are, add --set '{section}.where={{FIELD=\"VALUE\"}}'."
            ));
        }
    }
    if logs.all().any(|timed| timed.log.arguments.iter().any(|path| path == Path::new("-"))) {
        draft.note(
            "Standard input cannot be read again. Save the events to a file, and give that in place of `-`.",
        );
    }
}
