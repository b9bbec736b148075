//! Finds the fields of two logs that have values in common, and so may be part of a key.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::log::SampledLog;
use super::sample::SampleColumn;
use super::times::{TimeField, TimedLog};
use super::words::{IDS, QUANTITIES, alike, has, is_position, own_name, words};
use crate::ingest::{EVENT_PREFIX, INDEX, POSITION};

/// The most pairs that keys are made from.
const MAX_PAIRS: usize = 40;

/// A field of the exposures, and one of their partners that has its values.
pub struct FieldPair<'a> {
    pub exposure: &'a SampleColumn,
    pub partner: &'a SampleColumn,
    /// For each of the partner's values, its index among the exposure's values, or 0 if it is none of them.
    pub codes: Vec<u32>,
    /// Whether the partner repeats the exposure's time.
    pub is_time: bool,
}

impl<'a> FieldPair<'a> {
    pub fn new(
        ours: &'a TimedLog,
        exposure: &'a SampleColumn,
        theirs: &TimedLog,
        partner: &'a SampleColumn,
    ) -> Self {
        let is_time = exposure.name == ours.timing.field;
        let mut codes: Vec<_> =
            partner.values.iter().map(|value| exposure.index.get(value).copied().unwrap_or(0)).collect();
        if let Some(repeated) = is_time.then(|| TimeField::of(partner, &theirs.log.options)).flatten() {
            let known: HashMap<_, _> = ours
                .timing
                .times
                .iter()
                .zip(&exposure.rows)
                .filter_map(|(time, code)| Some(((*time)?.0, *code)))
                .collect();
            for (time, code) in repeated.times.iter().zip(&partner.rows) {
                let found = time.and_then(|time| known.get(&time.0));
                codes[*code as usize] = codes[*code as usize].max(found.copied().unwrap_or(0));
            }
        }
        Self { exposure, partner, codes, is_time }
    }

    pub fn is_named_alike(&self) -> bool {
        own_name(&self.exposure.name) == own_name(&self.partner.name)
            || alike(&self.exposure.name, &self.partner.name)
    }

    /// Whether equal values are unlikely to be chance: the fields are ids of the same thing by their names, or their
    /// values are more than small numbers. A field that numbers the partner's own rows is neither.
    pub fn is_telling(&self) -> bool {
        let is_opaque = self.partner.fraction(|id| id.len() > 8 || id.parse::<f64>().is_err()) > 0.9;
        let is_named = self.is_named_alike() && words(&self.partner.name) != ["id"];
        (is_opaque || is_named) && !counts_rows(self.partner)
    }
}

/// Whether each row's value is mostly one more than that of the row before.
fn counts_rows(column: &SampleColumn) -> bool {
    let number = |row| column.text(row).trim_start_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().ok();
    let steps = (1..column.rows.len())
        .filter(|row| number(*row).is_some_and(|now| now.checked_sub(1) == number(row - 1)));
    column.rows.len() > 10 && 10 * steps.count() > 8 * column.rows.len()
}

/// Whether a field measures something. Two amounts may be equal, but neither points to the other.
fn is_amount(column: &SampleColumn) -> bool {
    let name = own_name(&column.name);
    let is_number = |text: &str| text.replace(',', ".").parse::<f64>().is_ok();
    !has(name, IDS)
        && column.fraction(is_number) > 0.9
        && (column.fraction(|text| text.contains(['.', ','])) > 0.2
            || has(name, QUANTITIES)
            || name == "value")
}

fn may_be_in_key(column: &SampleColumn, log: &SampledLog) -> bool {
    column.name != "$timestamp" && !log.options.only.contains_key(&column.name) && !is_amount(column)
}

/// The pairs of fields that share values, the likeliest first: those named alike, and then those with the most values.
/// `probes` are rows of the partners.
pub fn find<'a>(ours: &'a TimedLog, theirs: &'a TimedLog, probes: &[usize]) -> Vec<FieldPair<'a>> {
    let exposures: Vec<_> =
        ours.log.sample.scalars().filter(|column| may_be_in_key(column, &ours.log)).collect();
    // An item's position in an order says nothing about where it was shown.
    let is_own = |column: &SampleColumn| {
        let is_counted =
            column.name == POSITION && !theirs.log.origins.is_empty() && !theirs.log.is_of_item(POSITION);
        column.name == theirs.timing.field || column.name == INDEX || is_counted
    };
    let mut found = Vec::new();
    for partner in
        theirs.log.sample.scalars().filter(|column| may_be_in_key(column, &theirs.log) && !is_own(column))
    {
        for exposure in &exposures {
            let is_alike =
                own_name(&exposure.name) == own_name(&partner.name) || alike(&exposure.name, &partner.name);
            let is_index = has(own_name(&partner.name), "index idx ordinal");
            let are_positions = is_position(&exposure.name) && (is_position(&partner.name) || is_index);
            let is_shared = if exposure.name == ours.timing.field {
                TimeField::of(partner, &theirs.log.options).is_some_and(|times| times.repeats(&ours.timing))
            } else if (are_positions && partner.index.contains_key("0") != exposure.index.contains_key("0"))
                || (exposure.name == INDEX && !are_positions)
            {
                false
            } else {
                let shared = probes.iter().filter(|row| exposure.index.contains_key(partner.text(**row)));
                let least = if is_alike || are_positions { 2 } else { 10.min(probes.len() / 2) };
                exposure.distinct().min(partner.distinct()) >= least && 50 * shared.count() >= probes.len()
            };
            found.extend(is_shared.then_some((*exposure, partner, is_alike || are_positions)));
        }
    }
    found.sort_by_key(|(exposure, partner, is_alike)| {
        let is_envelope = |column: &SampleColumn| {
            column.name.starts_with('$') && !column.name.starts_with(EVENT_PREFIX) && column.name != INDEX
        };
        let is_last_resort =
            is_envelope(exposure) || is_envelope(partner) || exposure.name == ours.timing.field;
        let values = exposure.distinct().min(partner.distinct());
        (is_last_resort, !is_alike, Reverse(values), exposure.name != partner.name, exposure.distinct())
    });
    found.truncate(MAX_PAIRS);
    found.into_iter().map(|(exposure, partner, _)| FieldPair::new(ours, exposure, theirs, partner)).collect()
}
