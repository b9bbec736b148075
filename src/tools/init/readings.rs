//! Chooses how each log is read, by joining the samples: which events are the exposures, and which lists are unrolled.

use std::rc::Rc;

use super::keys::{KeyDemands, KeyGuess};
use super::lists;
use super::log::SampledLog;
use super::options::InitOptions;
use super::roles::StreamLogs;
use super::times::{TimeField, TimedLog};
use super::undecided::{CandidateSetting, undecided};
use super::words::{event_kind, has, is_item_list};
use crate::types::{Error, Result, Stream};

/// A log that accounts for this share of the clicks is taken for the exposures, and no other is tried.
const ENOUGH: f64 = 0.8;
const MIN_PRECEDED: f64 = 0.5;
/// Two readings account for as many events if one has this share of the other's.
const AS_MANY: f64 = 0.9;
/// A list is the items shown only if it has those of this share of the clicks that find their page.
const MIN_LISTED: f64 = 0.5;
/// A list with more than this share of its items clicked is a list of the clicks.
const MAX_CLICK_RATE: f64 = 0.8;

/// A log of clicks or conversions, with the key that ties it to the first log.
pub struct PartnerLog {
    pub timed: TimedLog,
    pub key: KeyGuess,
}

/// The logs as they are to be read.
pub struct LinkedLogs {
    pub first: TimedLog,
    pub partners: Vec<PartnerLog>,
}

impl LinkedLogs {
    pub fn all(&self) -> impl Iterator<Item = &TimedLog> {
        [&self.first].into_iter().chain(self.partners.iter().map(|partner| &partner.timed))
    }

    pub fn lacks_conversions(&self) -> bool {
        self.all().all(|timed| timed.stream() != Stream::Conversion)
    }
}

/// The first two logs, read in one way.
struct LinkedPair {
    first: TimedLog,
    partner: PartnerLog,
}

impl LinkedPair {
    /// The share of the partners' events that come after an exposure of their key.
    fn share_in_order(&self) -> f64 {
        self.partner.key.share * self.partner.key.delays.share_in_order()
    }

    fn list(&self) -> &str {
        self.first.log.options.unroll.first().map_or("", String::as_str)
    }
}

pub fn link(logs: StreamLogs, options: &InitOptions<'_>) -> Result<LinkedLogs> {
    let mut partners: Vec<_> = logs.partners.into_iter().map(Rc::new).collect();
    let LinkedPair { first, partner } = match link_exposures(logs.exposures, &partners[0], options)? {
        Some(pair) => pair,
        None if partners.len() > 1 => link_first(partners.remove(0), &partners[0], options)?,
        None => {
            let name = &partners[0].name;
            let advice = "say which are the exposures with --set exposure.where.FIELD=VALUE";
            return Err(Error::Input(format!(
                "no kind of event in {name} comes before the clicks; {advice}"
            )));
        }
    };
    let clicked = partner.key.matched_exposures(&first);
    let mut linked = vec![partner];
    for log in &partners[1..] {
        let given = options.key(log.stream.unwrap_or(Stream::Conversion))?;
        let demands =
            KeyDemands { given: &given, clicked: Some(&clicked), names_item: false, takes_position: false };
        linked.push(link_partner(&first, &partner_readings(log, &first, options)?, demands)?);
    }
    Ok(LinkedLogs { first, partners: linked })
}

/// Of the logs that may be the exposures, the one that comes before most clicks. A kind of event whose name does not say
/// that it is the exposures must come before half of them.
fn link_exposures(
    logs: Vec<SampledLog>,
    clicks: &Rc<SampledLog>,
    options: &InitOptions<'_>,
) -> Result<Option<LinkedPair>> {
    let mut best = None::<LinkedPair>;
    let mut first_error = None;
    for (at, log) in logs.into_iter().enumerate() {
        let is_known = |kind: &String| event_kind(kind) == Some((Stream::Exposure, 0));
        let is_guess =
            !log.kinds.is_empty() && !log.options.only.values().any(|kinds| kinds.iter().any(is_known));
        let least = best
            .as_ref()
            .map_or(if is_guess { MIN_PRECEDED } else { 0.0 }, |best| best.share_in_order() / AS_MANY);
        match link_first(Rc::new(log), clicks, options) {
            Ok(pair) if pair.share_in_order() >= least => best = Some(pair),
            Err(error) if at == 0 => first_error = Some(error),
            _ => {}
        }
        if best.as_ref().is_some_and(|best| best.share_in_order() >= ENOUGH) {
            break;
        }
    }
    first_error.filter(|_| best.is_none()).map_or(Ok(best), Err)
}

fn timed(log: Rc<SampledLog>, exposures: Option<&TimeField>) -> Result<TimedLog> {
    let timing = TimeField::find(&log, exposures)?.ok_or_else(|| {
        let advice = "name its pattern with --set time_format=…";
        let fields = log.sample.describe();
        Error::Input(format!("no field of {} looks like a time; {advice}. It has {fields}", log.name))
    })?;
    Ok(TimedLog { log, timing: timing.into() })
}

/// The lists of a log that are worth unrolling, unless the user said which.
fn tried_lists(
    log: &SampledLog,
    other: &SampledLog,
    is_first: bool,
    options: &InitOptions<'_>,
) -> Vec<lists::ItemList> {
    let is_settled =
        log.stream.is_some_and(|stream| options.applies(stream, "unroll")) || !log.origins.is_empty();
    if is_settled { Vec::new() } else { lists::worth_trying(log, other, is_first) }
}

/// The log as it is, and with each of its lists unrolled. A log whose items have the times is only read unrolled.
fn partner_readings(
    log: &Rc<SampledLog>,
    first: &TimedLog,
    options: &InitOptions<'_>,
) -> Result<Vec<TimedLog>> {
    let unrolled =
        tried_lists(log, &first.log, false, options).into_iter().map(|list| lists::unroll(log, &list).into());
    let (mut readings, mut first_error) = (Vec::new(), None);
    for log in [log.clone()].into_iter().chain(unrolled) {
        match timed(log, Some(&first.timing)) {
            Ok(reading) => readings.push(reading),
            Err(error) => _ = first_error.get_or_insert(error),
        }
    }
    first_error.filter(|_| readings.is_empty()).map_or(Ok(readings), Err)
}

/// Finds the reading of a partner's log that joins best. Its items are joined one by one if that loses few events, or if
/// the key of the whole event leaves open which item is meant.
fn link_partner(first: &TimedLog, readings: &[TimedLog], demands: KeyDemands<'_>) -> Result<PartnerLog> {
    let link = |timed: &TimedLog| {
        Ok(PartnerLog { key: KeyGuess::find(first, timed, demands)?, timed: timed.clone() })
    };
    let whole = link(&readings[0]);
    let is_better = |by_item: &PartnerLog| {
        let Ok(whole) = &whole else { return true };
        let fields: Vec<_> = by_item.key.fields.iter().map(|(own, _)| own.as_str()).collect();
        let is_copy = |list: &String| {
            whole.key.explains(first, &whole.timed, list)
                && whole.key.share >= by_item.key.share
                && by_item.timed.log.items_per_event() > 1.2
        };
        !by_item.timed.log.options.unroll.iter().any(is_copy)
            && (by_item.key.share >= AS_MANY * whole.key.share || !whole.key.determines(first, &fields))
    };
    let by_item = readings[1..].iter().filter_map(|timed| link(timed).ok()).filter(is_better);
    by_item
        .reduce(|best, next| if AS_MANY * next.key.share > best.key.share { next } else { best })
        .map_or(whole, Ok)
}

/// Finds the reading of the first log that its partners join best. It is unrolled if they name the items of a list.
fn link_first(
    log: Rc<SampledLog>,
    partner: &Rc<SampledLog>,
    options: &InitOptions<'_>,
) -> Result<LinkedPair> {
    let given = options.key(partner.stream.unwrap_or(Stream::Click))?;
    let link = |log: &Rc<SampledLog>, takes_position| {
        let first = timed(log.clone(), None)?;
        let demands = KeyDemands { given: &given, clicked: None, names_item: true, takes_position };
        let partner = link_partner(&first, &partner_readings(partner, &first, options)?, demands)?;
        Ok(LinkedPair { first, partner })
    };
    let whole = link(&log, true);
    let tried = tried_lists(&log, partner, true, options);
    let unrolled: Vec<_> =
        tried.iter().map(|list| Rc::new(lists::unroll_with_parallel(&log, list))).collect();
    for takes_position in [false, true] {
        let by_item = unrolled.iter().filter_map(|log| link(log, takes_position).ok());
        let by_item: Vec<_> = by_item.filter(|pair| lists_the_items(pair, whole.as_ref().ok())).collect();
        if !by_item.is_empty() {
            return likeliest_list(by_item);
        }
    }
    whole
}

/// Whether an unrolled list can be the items that were shown. `whole` is the reading without unrolling, if it joins.
fn lists_the_items(by_item: &LinkedPair, whole: Option<&LinkedPair>) -> bool {
    let (log, key) = (&by_item.first.log, &by_item.partner.key);
    let clicked = key.matched_exposures(&by_item.first).into_iter().filter(|clicked| *clicked).count();
    let is_single = log.items_per_event() <= 1.2;
    let is_known = |whole: &LinkedPair| {
        let named = key.fields.iter().filter(|(own, _)| log.is_of_item(own)).map(|(_, theirs)| theirs);
        let mut fields = named.chain(by_item.partner.timed.log.options.unroll.iter().filter(|_| !is_single));
        fields.any(|field| whole.partner.key.explains(&whole.first, &whole.partner.timed, field))
    };
    let listed = (0..log.sample.rows).filter(|row| {
        log.item_fields
            .iter()
            .any(|field| log.sample.column(field).is_some_and(|column| column.rows[*row] > 0))
    });
    (clicked as f64) < MAX_CLICK_RATE * listed.count() as f64
        && whole.is_none_or(|whole| key.share >= MIN_LISTED * whole.partner.key.share && !is_known(whole))
}

/// Of the lists that account for most partners: the shortest, because the items shown are among
/// the candidates, and then the one with the likeliest name.
fn likeliest_list(mut pairs: Vec<LinkedPair>) -> Result<LinkedPair> {
    let most = pairs.iter().map(|pair| pair.partner.key.share).fold(0.0, f64::max);
    pairs.retain(|pair| pair.partner.key.share >= AS_MANY * most);
    let paths: Vec<_> = pairs.iter().map(|pair| pair.list().to_owned()).collect();
    // A list inside another is the items, unless only the outer one is named so: then it is their tags or the like.
    let loses = |own: &str, other: &String| {
        let is_attribute = |inner: &str, outer: &str| is_item_list(outer) && !is_item_list(inner);
        (other.starts_with(&format!("{own}.")) && !is_attribute(other, own))
            || (own.starts_with(&format!("{other}.")) && is_attribute(own, other))
    };
    pairs.retain(|pair| !paths.iter().any(|other| loses(pair.list(), other)));
    let shortest = pairs.iter().map(|pair| pair.first.log.items_per_event()).fold(f64::MAX, f64::min);
    pairs.retain(|pair| AS_MANY * pair.first.log.items_per_event() <= shortest);
    let naming = |pair: &LinkedPair| {
        (has(pair.list(), "shown displayed visible impression"), is_item_list(pair.list()))
    };
    let likeliest = pairs.iter().map(naming).max();
    pairs.retain(|pair| Some(naming(pair)) == likeliest);
    // Lists that are unrolled side by side are one reading.
    let beside = pairs[0].first.log.options.unroll.clone();
    let is_same = |pair: &LinkedPair| {
        let rows = |pair: &LinkedPair| pair.partner.key.matched_exposures(&pair.first);
        beside.iter().any(|path| path == pair.list()) && rows(pair) == rows(&pairs[0])
    };
    if pairs[1..].iter().all(is_same) {
        return Ok(pairs.remove(0));
    }
    let candidate = |pair: &LinkedPair| {
        let about = format!("it has the items of {:.0}% of them", 100.0 * pair.partner.key.share);
        CandidateSetting::new(about).set(pair.first.stream().name(), "unroll", pair.list())
    };
    let name = pairs[0].first.log.title();
    let partners = pairs[0].partner.timed.stream().plural();
    Err(undecided(
        &format!("more than one list of {name} has the items of the {partners}."),
        pairs.iter().map(candidate),
    ))
}
