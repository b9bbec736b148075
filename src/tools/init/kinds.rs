//! Tells the kinds of event in one log apart.

use std::cmp::Reverse;

use super::log::SampledLog;
use super::options::InitOptions;
use super::sample::SampleColumn;
use super::undecided::{CandidateSetting, undecided};
use super::words::{NOT_DONE, event_kind, has, own_name, shown, words};
use crate::types::{Result, Stream, quoted};

/// A field with more values than this does not hold kinds of event.
const MAX_KINDS: usize = 200;
/// The most kinds that are tried as the exposures although their names do not say so.
const MAX_TRIED: usize = 4;

/// The words for an event itself.
const EVENTS: &str = "event action behavior behaviour interaction activity verb";

/// The parts of a log that has several kinds of event.
#[derive(Default)]
pub struct EventKinds {
    /// The events whose kinds name a stream.
    pub named: Vec<SampledLog>,
    /// Other kinds that may be the exposures, the likeliest first. Those named like views have that stream.
    pub others: Vec<SampledLog>,
}

/// Whether a field's name has no words but those of `event_type`, `action` and the like.
pub fn is_named_like_kind(name: &str) -> bool {
    let own = own_name(name);
    let is_telling = |word: &String| has(word, EVENTS) || has(word, "type subtype kind table");
    let words = words(own);
    words.iter().any(is_telling)
        && words.iter().all(|word| is_telling(word) || has(word, "name category se log"))
}

/// The values of a field that name a stream best, and their rank.
fn best_values(field: &SampleColumn, stream: Stream) -> Option<(u8, Vec<String>)> {
    let rank = |value: &str| event_kind(value).filter(|(named, _)| *named == stream).map(|(_, rank)| rank);
    let best = field.texts().filter_map(rank).min()?;
    Some((best, field.texts().filter(|value| rank(value) == Some(best)).map(str::to_owned).collect()))
}

fn streams_named(field: &SampleColumn) -> usize {
    Stream::ALL.into_iter().filter(|stream| best_values(field, *stream).is_some()).count()
}

/// The fields that may hold the kind of event, the likeliest first. `is_mixed` says that the log should have several.
fn kind_fields(log: &SampledLog, is_mixed: bool) -> Vec<&SampleColumn> {
    let is_candidate = |field: &&SampleColumn| {
        field.distinct() <= MAX_KINDS
            && !log.options.only.contains_key(&field.name)
            && match streams_named(field) {
                0 => false,
                _ if is_named_like_kind(&field.name) => true,
                named => is_mixed && named > 1 && field.distinct() <= 32,
            }
    };
    let mut fields: Vec<_> = log.sample.scalars().filter(is_candidate).collect();
    fields.sort_by_key(|field| {
        (
            !is_named_like_kind(&field.name),
            Reverse(streams_named(field)),
            has(&field.name, "name"),
            field.distinct(),
        )
    });
    fields
}

/// For each stream, the field and the values that select it. A later field counts if it names the stream better, and
/// selects none of another stream's events.
fn selections<'a>(fields: &[&'a SampleColumn]) -> Vec<(Stream, u8, &'a SampleColumn, Vec<String>)> {
    let mut chosen: Vec<(Stream, u8, &SampleColumn, Vec<String>)> = Vec::new();
    for (field, stream) in fields.iter().flat_map(|field| Stream::ALL.map(|stream| (*field, stream))) {
        let Some((rank, values)) = best_values(field, stream) else { continue };
        let selects = |field: &SampleColumn, values: &[String], row| {
            values.iter().any(|value| value == field.text(row))
        };
        let is_in_the_way =
            |(other, other_rank, other_field, others): &(Stream, u8, &SampleColumn, Vec<String>)| {
                if *other == stream {
                    return *other_rank <= rank;
                }
                (0..field.rows.len())
                    .any(|row| selects(field, &values, row) && selects(other_field, others, row))
            };
        if !chosen.iter().any(is_in_the_way) {
            chosen.retain(|(other, ..)| *other != stream);
            chosen.push((stream, rank, field, values));
        }
    }
    chosen
}

/// Keeps the purchases, where a second field tells them from lesser conversions such as additions to the cart.
fn refine(part: SampledLog) -> SampledLog {
    let refinement = kind_fields(&part, false).into_iter().find_map(|field| {
        let (best, values) = best_values(field, Stream::Conversion)?;
        let is_lesser = |value| matches!(event_kind(value), Some((Stream::Conversion, rank)) if rank > best);
        (best == 0 && field.texts().any(is_lesser)).then(|| part.select(&field.name, values))
    });
    refinement.unwrap_or(part)
}

/// Splits a log by its kinds of event, if it has several. `is_mixed` says that it should.
pub fn split(log: &SampledLog, is_mixed: bool) -> Option<EventKinds> {
    let fields = kind_fields(log, is_mixed);
    let main = *fields.first()?;
    let chosen = selections(&fields);
    let is_of_events = has(own_name(&main.name), EVENTS);
    let is_own =
        |(stream, rank, ..): &(Stream, u8, _, _)| *rank == 0 && log.stream.is_none_or(|own| own == *stream);
    let is_credible = match chosen.len() {
        _ if !is_mixed => {
            is_of_events && chosen.iter().any(is_own) && main.texts().any(|kind| has(kind, "click"))
        }
        1 => is_of_events && chosen.iter().any(is_own),
        _ => true,
    };
    if !is_credible || (main.distinct() == 1 && main.present() == log.sample.rows) {
        return None;
    }
    let part = |stream, field: &SampleColumn, values| SampledLog {
        stream,
        kind_field: main.name.clone(),
        kinds: main.values.iter().cloned().zip(main.counts()).filter(|(kind, _)| !kind.is_empty()).collect(),
        ..log.select(&field.name, values)
    };
    let mut kinds = EventKinds::default();
    for (stream, rank, field, values) in &chosen {
        let part = part(Some(*stream), field, values.clone());
        match stream {
            Stream::Exposure if *rank > 0 && field.name == main.name => {}
            Stream::Exposure if *rank > 0 => kinds.others.push(part),
            Stream::Conversion => kinds.named.push(refine(part)),
            _ => kinds.named.push(part),
        }
    }
    let view_rank = |kind: &str| match event_kind(kind) {
        Some((Stream::Exposure, rank)) => Some(rank).filter(|rank| *rank > 0),
        Some(_) => None,
        None => Some(u8::MAX),
    };
    let counted = main.values.iter().zip(main.counts()).filter(|(_, count)| *count > 0);
    let mut others: Vec<_> =
        counted.filter_map(|(kind, count)| Some((view_rank(kind)?, Reverse(count), kind))).collect();
    others.sort();
    kinds.others.extend(
        others.into_iter().take(MAX_TRIED).map(|(rank, _, kind)| {
            part((rank < u8::MAX).then_some(Stream::Exposure), main, vec![kind.clone()])
        }),
    );
    Some(kinds)
}

/// Fails if no kind of event is named like the `stream`, but some kind with a name that says nothing is rarer than the
/// events that come `before` it.
pub fn check_unnamed(before: &SampledLog, stream: Stream, options: &InitOptions<'_>) -> Result<()> {
    let is_taken = |kind: &String| {
        let given = options.streams().filter_map(|stream| options.read_options(Some(stream)).ok());
        given.into_iter().any(|given| given.only.values().any(|kinds| kinds.contains(kind)))
    };
    let is_open = |(kind, count): &&(String, usize)| {
        *count < before.sample.rows && event_kind(kind).is_none() && !has(kind, NOT_DONE) && !is_taken(kind)
    };
    let mut open: Vec<_> = before.kinds.iter().filter(is_open).collect();
    if open.is_empty() || options.denies(stream) {
        return Ok(());
    }
    open.sort_by_key(|(_, count)| Reverse(*count));
    let candidate = |(kind, count): &(String, usize)| {
        let selection = toml::Table::from_iter([(before.kind_field.clone(), kind.as_str().into())]);
        CandidateSetting::new(format!("{count} events")).set(stream.name(), "where", selection)
    };
    let none = CandidateSetting::new("if there are none").set(stream.name(), "where", toml::Table::new());
    let problem = format!("no kind of event in {} is named like the {}.", before.name, stream.plural());
    Err(undecided(&problem, open.into_iter().take(5).map(candidate).chain([none])))
}

/// The stream that a log's events name, if all are of one kind.
pub fn only_stream(log: &SampledLog) -> Option<Stream> {
    let is_constant = |field: &&SampleColumn| field.distinct() == 1 && field.present() == log.sample.rows;
    let field = kind_fields(log, false).into_iter().find(is_constant)?;
    event_kind(field.texts().next()?).filter(|(_, rank)| *rank == 0).map(|(stream, _)| stream)
}

/// For each field that may hold kinds with names that say nothing, the reading in which the rarer kinds are the later
/// steps.
pub fn candidates(log: &SampledLog) -> Vec<CandidateSetting> {
    let mut fields: Vec<_> =
        log.sample.scalars().filter(|field| (2..=12).contains(&field.distinct())).collect();
    fields.sort_by_key(|field| !is_named_like_kind(&field.name));
    let candidate = |field: &SampleColumn| {
        let mut kinds: Vec<_> =
            field.values.iter().zip(field.counts()).skip(1).filter(|(_, count)| *count > 0).collect();
        kinds.sort_by_key(|(_, count)| Reverse(*count));
        let counts: Vec<_> = kinds.iter().map(|(kind, count)| format!("{} {count}", quoted(kind))).collect();
        let about = format!(
            "if {} is the kind of event; its values, by count: {}",
            shown(&field.name),
            counts.join(", ")
        );
        let streams = &Stream::ALL[Stream::ALL.len().saturating_sub(kinds.len())..];
        streams.iter().zip(kinds).fold(CandidateSetting::new(about), |candidate, (stream, (kind, _))| {
            candidate.set(
                stream.name(),
                "where",
                toml::Table::from_iter([(field.name.clone(), kind.as_str().into())]),
            )
        })
    };
    fields.into_iter().take(3).map(candidate).collect()
}
