//! Finds the labels of rows that are already joined.

use super::log::SampledLog;
use super::options::InitOptions;
use super::sample::SampleColumn;
use super::undecided::{CandidateSetting, undecided};
use super::words::{self, event_kind, has, own_name, shown};
use crate::types::{Error, Result, Stream};

/// One label implies another only if, were they independent, this many rows would contradict that.
const MIN_EXPECTED_EXCEPTIONS: f64 = 10.0;

/// The fields of the click and of the conversion. One of them is empty if the rows lack it.
pub type LabelFields = [String; 2];

/// The fields that can be labels.
fn binary(log: &SampledLog) -> impl Iterator<Item = &SampleColumn> + Clone {
    log.sample.scalars().filter(|column| column.is_binary())
}

/// The fields that are named most like the label of a stream.
pub fn named(log: &SampledLog, stream: Stream) -> Vec<&SampleColumn> {
    let rank = |column: &&SampleColumn| {
        (!column.name.contains(&stream.name()[..4]), event_kind(&column.name).map(|(_, rank)| rank))
    };
    let label = |name: &str| {
        if name == log.clicked_list { Some(Stream::Click) } else { words::label(own_name(name)) }
    };
    let named = binary(log).filter(move |column| label(&column.name) == Some(stream));
    let best = named.clone().map(|column| rank(&column)).min();
    named.filter(|column| Some(rank(column)) == best).collect()
}

pub fn has_both(log: &SampledLog) -> bool {
    !named(log, Stream::Click).is_empty() && !named(log, Stream::Conversion).is_empty()
}

pub fn are_given(options: &InitOptions<'_>) -> bool {
    options.has(None, "click") || options.has(None, "conversion")
}

/// Whether rows have the second label only if they have the first, and not by chance. One in a hundred may.
fn implies(second: &[bool], first: &[bool]) -> bool {
    let count = |truths: &[bool]| truths.iter().filter(|truth| **truth).count() as f64;
    let exceptions = second.iter().zip(first).filter(|(second, first)| **second && !**first).count() as f64;
    let expected = count(second) * (1.0 - count(first) / first.len() as f64);
    expected >= MIN_EXPECTED_EXCEPTIONS && 100.0 * exceptions <= expected && count(second) < count(first)
}

/// The labels of a table, or `None` if no field can be one.
pub fn find(log: &SampledLog, options: &InitOptions<'_>) -> Result<Option<LabelFields>> {
    let joined = options.settings(None)?.joined;
    let known = |stream: Stream, given: &String| -> Result<Vec<String>> {
        if !options.has(None, stream.name()) {
            return Ok(named(log, stream).iter().map(|column| column.name.clone()).collect());
        }
        let source = log.options.source_of(given);
        if given.is_empty() || binary(log).any(|column| column.name == source) {
            return Ok(vec![source.to_owned()]);
        }
        Err(Error::Settings(format!(
            "--set joined.{}: {} is no field of 0 and 1 in {}, which has {}",
            stream.name(),
            shown(given),
            log.name,
            log.sample.describe()
        )))
    };
    let readings =
        readings(log, &known(Stream::Click, &joined.click)?, &known(Stream::Conversion, &joined.conversion)?);
    let is_count = |column: &&SampleColumn| {
        words::label(own_name(&column.name)) == Some(Stream::Click)
            && !column.is_binary()
            && column.index.contains_key("0")
    };
    if let Some(count) = log
        .sample
        .scalars()
        .find(is_count)
        .filter(|_| !options.has(None, "click") && named(log, Stream::Click).is_empty())
    {
        return Err(Error::Input(format!(
            "{} in {} counts clicks, but a label is 0 or 1; write a row for each exposure, or cap the count at 1",
            shown(&count.name),
            log.name
        )));
    }
    match &readings[..] {
        [] => Ok(None),
        [labels] => Ok(Some(labels.clone())),
        _ => Err(undecided(
            &format!("the labels of {} can be read in more than one way.", log.name),
            readings.iter().map(|labels| {
                CandidateSetting::new(describe(labels)).set("joined", "click", labels[0].as_str()).set(
                    "joined",
                    "conversion",
                    labels[1].as_str(),
                )
            }),
        )),
    }
}

/// The readings that fit, given the fields that are known to be the click or the conversion by their names.
fn readings(log: &SampledLog, clicks: &[String], conversions: &[String]) -> Vec<LabelFields> {
    let product = |clicks: &[String], conversions: &[String]| -> Vec<LabelFields> {
        clicks
            .iter()
            .flat_map(|click| conversions.iter().map(|conversion| [click.clone(), conversion.clone()]))
            .collect()
    };
    let is_open = |known: &[String], name: &String| known.is_empty() || known.contains(name);
    let truths: Vec<_> = binary(log).map(|column| (&column.name, column.truths())).collect();
    let pairs = truths.iter().flat_map(|first| truths.iter().map(move |second| (first, second)));
    let implied = pairs
        .filter(|(first, second)| {
            is_open(clicks, first.0) && is_open(conversions, second.0) && implies(&second.1, &first.1)
        })
        .map(|(first, second)| [first.0.clone(), second.0.clone()]);
    let implied: Vec<_> = implied.collect();
    let none = [String::new()];
    let alone = |fields: &[String]| match log.stream {
        Some(Stream::Exposure) => product(fields, &none),
        Some(Stream::Click) => product(&none, fields),
        _ => [product(fields, &none), product(&none, fields)].concat(),
    };
    let varying: Vec<_> =
        binary(log).filter(|column| column.distinct() > 1).map(|column| column.name.clone()).collect();
    let generic: Vec<_> =
        varying.iter().filter(|name| has(name, "label target y outcome")).cloned().collect();
    let has_generic = |labels: &LabelFields| labels.iter().any(|name| generic.contains(name));
    match (clicks, conversions) {
        ([_, ..], [_, ..]) => product(clicks, conversions),
        _ if implied.iter().any(has_generic) => implied.into_iter().filter(has_generic).collect(),
        ([], []) if !generic.is_empty() => [alone(&generic), implied].concat(),
        _ if !implied.is_empty() => implied,
        ([], []) => [product(&varying, &none), product(&none, &varying)].concat(),
        ([], _) => product(&none, conversions),
        _ => product(clicks, &none),
    }
    .into_iter()
    .filter(|labels| labels[0] != labels[1])
    .collect()
}

pub fn describe(labels: &LabelFields) -> String {
    match labels.each_ref().map(|name| (!name.is_empty()).then(|| shown(name))) {
        [Some(click), Some(conversion)] => format!("{click} is the click, and {conversion} the conversion"),
        [Some(click), None] => {
            format!("{click} is the click, and there are no conversions, so only CTR is learned")
        }
        [None, conversion] => format!(
            "every row is a click, and {} is its conversion, so only CVR is learned",
            conversion.unwrap_or_default()
        ),
    }
}
